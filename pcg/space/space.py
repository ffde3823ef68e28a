"""All that a variant sees. docs/writing-a-variant.md is its manual."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import count

from pcg.base.precision import DOUBLE_BITS, unit_roundoff
from pcg.space.formulas import Vector
from pcg.space.list_arguments import VariantSweep, allowing_lists
from pcg.space.maps import IDENTITY
from pcg.space.recycling import Recycler, key_of
from pcg.space.workspace import Formulas, Workspace

# A variant yields a_k, b_k, ν_k = <r_k, z_k> and ρ_k = <r_k, r_k> at every step from 0.
Steps = Iterator[tuple[float, float, float, float]]


class Space:
    """The operators A and M, and the vectors that the solver watches.

    Attributes
    ----------
    x, r : Vector
        The iterate and its residual. They start as x_0 and b - A x_0.
    z : Vector
        For M r. It is r itself when there is no preconditioner.
    p : Vector
        For the search direction.
    roundoff : float
        The unit roundoff of the sweeps: 2⁻⁵³, or more with `bits`.
    """

    def __init__(self, work: Workspace, is_preconditioned: bool, bits: int = DOUBLE_BITS) -> None:
        self._work, self._vectors, self._sweeps = work, Recycler[Vector](), Recycler[VariantSweep]()
        self._preconditioned, self._trace = is_preconditioned, partial(work.sweep, bits=bits)
        self.roundoff = unit_roundoff(bits)
        # The solver sets A, M and `stable_shift` for each system.
        self.A = self.M = IDENTITY
        # For gvcg_shifted.py alone, and not in the manual. It runs a trial solve, so all ranks call it together.
        self.stable_shift: Callable[[], float] = float
        self.x, self.r, self.p = work.vector(), work.vector(), work.vector()
        self.z = self.twin(self.r)

    def vector(self) -> Vector:
        """Return a new vector of zeros."""
        return self._vectors.get("any", self._work.vector)

    def twin(self, vector: Vector) -> Vector:
        """Return a vector for M times `vector`.

        Parameters
        ----------
        vector : Vector
            Without a preconditioner the result is this same vector, and the lines that assign to it are left out.
        """
        return self.vector() if self._preconditioned else vector.shadow

    def sweep(self, formulas: Formulas) -> VariantSweep:
        """Turn a function of array formulas into one that runs them in as few passes over memory as it can.

        Parameters
        ----------
        formulas : callable
            It runs once, on symbols. It takes scalars and lists of them, assigns with `v[:] = ...`, and may return
            inner products.

        Returns
        -------
        callable
            It takes the scalars' values, and returns the inner products as a reduction to `reduce` or `start`.
        """
        return self._sweeps.get(key_of(formulas), lambda: allowing_lists(self._trace, formulas))

    @contextmanager
    def recycling(self) -> Iterator[None]:
        """The solver starts a variant in this block. So a restart, or a later solve, allocates and traces nothing."""
        self._work.reducer.finish()
        for _, vector in self._vectors.made.values():
            vector.padded[:] = 0
        self._vectors.requests, self._sweeps.requests = count(), count()
        try:
            yield
        finally:
            self._vectors.requests = self._sweeps.requests = None


Variant = Callable[[Space], Steps]
