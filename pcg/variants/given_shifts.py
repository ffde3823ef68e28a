"""The shifts that a user gives a variant, in place of those from a trial solve."""

import math
from collections.abc import Collection
from functools import partial
from numbers import Real
from typing import NamedTuple

import numpy as np

from pcg.base.errors import InputError
from pcg.base.words import counted
from pcg.space.space import Variant
from pcg.variants import DEPTHS, name_of
from pcg.variants.deep import deep
from pcg.variants.gvcg_shifted import gvcg_shifted
from pcg.variants.shifts import chebyshev_shifts


class GivenShifts(NamedTuple):
    """The arguments of these names. All are on the scale of M A."""

    shift: float | None = None  # of gvcg-shifted
    shifts: tuple[float, ...] | None = None  # of deep:L
    interval: tuple[float, ...] | None = None  # whose Chebyshev points are those

    @classmethod
    def checked(cls, shift: object, shifts: object, interval: object, variants: Collection[object]) -> "GivenShifts":
        """Check the numbers, and that each argument suits the variants that are to run."""
        depths = {name: DEPTHS[name] for name in variants if isinstance(name, str) and name in DEPTHS}
        if shift is not None and "gvcg-shifted" not in variants:
            cure = "; deep:L takes shifts, or an interval" if depths else ""
            raise InputError(f"a shift is only for the variant gvcg-shifted{cure}")
        if (shifts is not None or interval is not None) and not depths:
            raise InputError("shifts and an interval are only for the variant deep:L")
        if shifts is not None and interval is not None:
            raise InputError("give either the shifts or the interval that they come from, and not both")
        given = cls(
            None if shift is None else _number("the shift", shift),
            None if shifts is None else _numbers("shifts", shifts),
            None if interval is None else _numbers("interval", interval),
        )
        for name, depth in depths.items():
            if given.shifts is not None and len(given.shifts) != depth:
                raise InputError(f"{name} takes {counted(depth, 'shift')}, not {len(given.shifts)}")
        if given.interval is not None and not (len(given.interval) == 2 and given.interval[0] <= given.interval[1]):
            raise InputError(f"the interval must be its lower end and then its upper one, not {interval!r}")
        return given

    def applied_to(self, variant: Variant, scale: float = 1.0) -> Variant:
        """Give a built-in variant what it takes of these, for an M A that is `scale` times the user's."""
        if variant is gvcg_shifted and self.shift is not None:
            return partial(gvcg_shifted, sigma=scale * self.shift)
        if not (self.shifts or self.interval) or (name := name_of(variant)) not in DEPTHS:
            return variant
        shifts = chebyshev_shifts(self.interval[0], self.interval[1], DEPTHS[name]) if self.interval else self.shifts
        if shifts is None or len(shifts) != DEPTHS[name]:
            return variant
        return partial(deep, depth=len(shifts), shifts=[scale * each for each in shifts])


def _number(name: str, value: object) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"{name} must be a finite number that is not negative, not {value!r}")
    return float(value)


def _numbers(name: str, values: object) -> tuple[float, ...]:
    values = values.tolist() if isinstance(values, np.ndarray) else values
    if not isinstance(values, list | tuple):
        raise InputError(f"{name} must be a list of numbers, not {values!r}")
    return tuple(_number(f"each entry of {name}", value) for value in values)
