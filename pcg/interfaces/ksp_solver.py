"""The solver of a KSP, which is set up again only when something that it depends on has changed."""

from collections.abc import Callable, Sequence

import numpy as np

from pcg.preconditioners.base import Updatable
from pcg.preconditioners.users import FunctionPreconditioner
from pcg.solving.engine import Engine
from pcg.solving.method import Method
from pcg.solving.systems.reduced import ReducedSystem

Product = Callable[[np.ndarray], np.ndarray]


class KspSolver:
    """A `Solver`, with what it was set up for. Its methods are collective.

    Our references to PETSc's objects end with each solve, so the Mat's product and the PC are handed in anew.
    """

    def __init__(
        self, reduced: ReducedSystem, null_vectors: Sequence[np.ndarray], method: Method, product: Product
    ) -> None:
        self._made_for = _dependencies(reduced, null_vectors, method)
        self._products = products = [product]
        if reduced.operator.matrix:
            reduced = reduced.with_original(lambda values: products[0](values))
        self.engine = Engine(reduced.with_null_space(null_vectors), method)

    def reuse(
        self, reduced: ReducedSystem, null_vectors: Sequence[np.ndarray], method: Method, product: Product
    ) -> bool:
        """Prepare for another solve. Returns False if a new set-up is needed instead."""
        (settings, arrays), (old_settings, old_arrays) = _dependencies(reduced, null_vectors, method), self._made_for
        same = settings == old_settings and all(map(np.array_equal, arrays, old_arrays))
        self._products[0], M, kept_m = product, method.preconditioner, self.engine.method.preconditioner
        if isinstance(M, FunctionPreconditioner) and isinstance(kept_m, FunctionPreconditioner):
            kept_m.apply = M.apply
        return reduced.domain.comm.allreduce(same, op=min)


def _dependencies(
    reduced: ReducedSystem, null_vectors: Sequence[np.ndarray], method: Method
) -> tuple[list[object], list[np.ndarray]]:
    M = method.preconditioner
    diagonal = [M.diagonal()] if M and M.is_diagonal else []
    # A function is handed in anew, so only its being one counts.
    kind = M if isinstance(M, Updatable) else type(M)
    settings = method.settings(), method.execution.measures_z, method.may_change_m
    return [reduced, kind, len(null_vectors), *settings], [*null_vectors, *diagonal]
