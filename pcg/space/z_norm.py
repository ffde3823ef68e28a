"""Measuring ‖z‖ at every step, for a KSP's preconditioned norm, with no reduction of its own."""

import math
from collections.abc import Callable
from functools import wraps

from pcg.space.formulas import Scalar, Vector
from pcg.space.lines import Dots
from pcg.space.reduction import Reduction
from pcg.space.workspace import Formulas, Sweep


class ZNorm:
    """Adds <z, z> to every sweep that ends with <r, r>. In the variants that are KSPs, z is M r by then."""

    def __init__(self, r: Vector, z: Vector, trace: Callable[[Formulas], Sweep]) -> None:
        self._r, self._z, self._trace = r, z, trace
        # The sweeps hold only this list, so they and this object form no cycle.
        self._latest: list[Reduction] = []

    @property
    def value(self) -> float:
        """The norm at the step that the variant has just yielded."""
        return math.sqrt(self._latest[0].last_sum())

    def trace(self, formulas: Formulas) -> Sweep:
        r, z, latest, is_measured = self._r, self._z, self._latest, False

        @wraps(formulas)
        def with_norm(*scalars: Scalar) -> Dots | None:
            nonlocal is_measured
            dots = formulas(*scalars)
            if is_measured := r.trace().ends_with_dot_of(r.padded, r.padded):
                _ = z @ z
            return dots

        sweep = self._trace(with_norm)

        def run(*scalars: float) -> Reduction:
            latest[:] = [sweep(*scalars)]
            return latest[0]

        return run if is_measured else sweep
