"""Measuring ‖z‖ at every step, for a KSP's preconditioned norm, with no reduction of its own."""

from collections.abc import Callable
from functools import wraps

from pcg.space.formulas import Scalar, Vector
from pcg.space.lines import Dots
from pcg.space.reduction import Reduction
from pcg.space.workspace import Formulas, Sweep


class ZNorm:
    """Adds <z, z> to every sweep that ends with <r, r>. In the built-in variants, z is M r by then."""

    def __init__(self, r: Vector, z: Vector, trace: Callable[..., Sweep]) -> None:
        self._r, self._z, self._trace = r, z, trace
        # The sweeps hold only this list, so they and this object form no cycle.
        self._latest: list[tuple[Reduction, int]] = []

    @property
    def square(self) -> float | None:
        """<z, z> at the step that the variant has just yielded. A deep pipeline has no such sweep, and gets None."""
        return next((sums.sum_in(slot) for sums, slot in self._latest), None)

    def trace(self, formulas: Formulas, scalars: int | None = None) -> Sweep:
        r, z, latest, slots = self._r, self._z, self._latest, list[int]()

        @wraps(formulas)
        def with_norm(*scalars: Scalar) -> Dots | None:
            dots = formulas(*scalars)
            if r.trace().ends_with_dot_of(r.padded, r.padded):
                slots.append((z @ z).slot)
            return dots

        sweep = self._trace(with_norm, scalars=scalars)

        def run(*scalars: float) -> Reduction:
            sums = sweep(*scalars)
            latest[:] = [(sums, slots[0])]
            return sums

        return run if slots else sweep
