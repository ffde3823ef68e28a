"""Solvers that are left over from small solves, so that the next need not allocate its vectors and trace its sweeps."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from pcg.solving.method import Method
from pcg.solving.solver import Solver
from pcg.solving.systems.reduced import ReducedSystem

# Tracing is under a twentieth of a larger solve. At this size a spare has under 20 MB of vectors.
_MOST_ROWS = 100_000
_MOST_SPARES = 3
# A solve takes its spare out, so no two threads share one.
_spares: dict[Hashable, Solver] = {}


@contextmanager
def solver_for_one_solve(reduced: ReducedSystem, method: Method) -> Iterator[Solver]:
    """Lend a solver for a system that will not be used again. A spare keeps nothing of the user's."""
    if not _may_use_spare(reduced, method):
        yield Solver(reduced, method)
        return
    domain, matrix = reduced.domain, reduced.operator.stored
    key = (
        domain.n,
        domain.dtype,
        domain.kernels.name,
        method.variant,
        not method.preconditioner,
        method.execution.reproducible,
        method.execution.bits,
    )
    if solver := _spares.pop(key, None):
        # Its sweeps know only its own matrix and that one's map.
        operator = solver.system.reduced.operator._replace(diagonal=reduced.operator.diagonal)
        operator.stored.replace_by(matrix)
        solver.adopt(replace(reduced, operator=operator), method)
    else:
        matrix.is_replaceable = True
        solver = Solver(reduced, method)
    yield solver
    # M="auto" may have changed it to multigrid.
    if solver.method.preconditioner is not method.preconditioner:
        return
    solver.system.let_go()
    del solver.method, solver._reduced, solver._trial  # noqa: SLF001
    _spares[key] = solver
    for oldest in list(_spares)[:-_MOST_SPARES]:
        _spares.pop(oldest, None)


def _may_use_spare(reduced: ReducedSystem, method: Method) -> bool:
    matrix, M = reduced.operator.matrix, method.preconditioner
    # Only a matrix for a single solve is deferred.
    is_small = matrix is not None and matrix.may_change and reduced.domain.n <= _MOST_ROWS
    is_built_in = isinstance(method.variant, str) and (
        M is None or (M.is_for_reduced_system and M.diagonal() is not None)
    )
    return is_small and is_built_in and not (reduced.fixed or reduced.null_vectors)
