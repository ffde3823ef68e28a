"""Set-ups that are left over from small solves, so that the next need not allocate its vectors and trace its sweeps.

That saves 7 to 37% of a short solve. A program that calls `cg` holds no object that could own them, so they are here.
"""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

from pcg.kernels.forms import Storage
from pcg.solving.engine import Engine
from pcg.solving.method import Method
from pcg.solving.set_up import SetUp
from pcg.solving.systems.reduced import ReducedSystem
from pcg.space.operators import Operator

# Tracing is under a twentieth of a larger solve. At this size a spare has under 20 MB of vectors.
_MOST_ROWS = 100_000
_MOST_SPARES = 3


class _Spare(NamedTuple):
    set_up: SetUp
    # The sweeps know only this matrix and its map, so it takes each new system's entries.
    operator: Operator


# A solve takes its spare out, so no two threads share one.
_spares: dict[Hashable, _Spare] = {}


@contextmanager
def engine_for_one_solve(reduced: ReducedSystem, method: Method) -> Iterator[Engine]:
    """Lend an engine for a system on this process, which is used up by that one solve.

    A spare keeps nothing of the user's.
    """
    if not _may_use_spare(reduced, method):
        yield Engine(reduced, method)
        return
    domain, execution, M = reduced.domain, method.execution, method.preconditioner
    key = (
        domain.n,
        domain.dtype,
        domain.kernels.name,
        method.variant,
        not M,
        execution.reproducible,
        execution.precision,
    )
    if spare := _spares.pop(key, None):
        spare.operator.stored.take_entries_of(reduced.operator.stored)
        reduced = replace(reduced, operator=spare.operator._replace(diagonal=reduced.operator.diagonal))
    engine = Engine(reduced, replace(method, execution=replace(execution, rebinds=True)), spare=spare and spare.set_up)
    yield engine
    # A better M has left other sweeps and vectors.
    if M is None or M.is_diagonal:
        engine.set_up.release()
        reduced.operator.stored.storage = Storage()
        _spares[key] = _Spare(engine.set_up, reduced.operator._replace(diagonal=None))
        for oldest in list(_spares)[:-_MOST_SPARES]:
            _spares.pop(oldest, None)


def _may_use_spare(reduced: ReducedSystem, method: Method) -> bool:
    M, is_small = method.preconditioner, reduced.operator.matrix is not None and reduced.domain.n <= _MOST_ROWS
    is_built_in = isinstance(method.variant, str) and (M is None or (M.is_for_reduced_system and M.is_diagonal))
    return is_small and is_built_in and not (reduced.fixed or reduced.null_vectors or reduced.domain.renumbering)
