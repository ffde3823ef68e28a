"""The three settings of multigrid that users may change."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import NamedTuple

from pcg.base.errors import InputError

COARSENINGS = ("auto", "aggregation", "classical")
# The smoother's polynomial is applied factor by factor, and with more factors its rounding errors would show.
MOST_SWEEPS = 16


class Settings(NamedTuple):
    """A setting of None leaves the choice to the coarsening."""

    coarsening: str = "auto"
    # A connection is strong from this share of its row's strongest on.
    threshold: float | None = None
    # The smoothing steps on every level, both before and after the coarse correction.
    sweeps: int | None = None

    @classmethod
    def checked(
        cls, coarsening: object, threshold: object, sweeps: object, names: Sequence[str] | None = None
    ) -> "Settings":
        """Check what a user gave. A message calls the three by these `names`, if they are not Python's."""
        names = names or cls._fields
        if not isinstance(coarsening, str) or coarsening not in COARSENINGS:
            raise InputError(f"{names[0]} must be auto, aggregation or classical, not {coarsening!r}")
        share = count = None
        if threshold is not None:
            if isinstance(threshold, bool) or not isinstance(threshold, Real) or not 0 <= float(threshold) <= 1:
                raise InputError(f"{names[1]} must be a number from 0 to 1, not {threshold!r}")
            share = float(threshold)
        if sweeps is not None:
            if isinstance(sweeps, bool) or not isinstance(sweeps, Integral) or not 1 <= int(sweeps) <= MOST_SWEEPS:
                raise InputError(f"{names[2]} must be a whole number from 1 to {MOST_SWEEPS}, not {sweeps!r}")
            count = int(sweeps)
        return cls(coarsening, share, count)

    def threshold_or(self, default: float) -> float:
        return default if self.threshold is None else self.threshold
