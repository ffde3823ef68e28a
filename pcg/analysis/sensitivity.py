"""Whether the width of the intervals, and so the choice of variant, changes a matrix's convergence rate."""

from typing import NamedTuple

import numpy as np

from pcg.analysis.comparison import is_delayed, steps_to
from pcg.analysis.exact import POINTS_AN_INTERVAL, widened_cg

# About the size of ε₁ in HSCG and CGCG, and in GVCG before it stalls.
NARROW, WIDE = 1e-14, 1e-7
LEVEL = 1e-5
# Reorthogonalization costs the order of Â times the square of the steps; this is about a minute.
_MOST_WORK = 4e10


class Sensitivity(NamedTuple):
    level: float  # LEVEL, or the error that both runs reached within the limit on work
    narrow_steps: int
    wide_steps: int

    @property
    def sensitive(self) -> bool:
        return is_delayed(self.wide_steps, self.narrow_steps)

    @property
    def extra_share(self) -> float:
        return self.wide_steps / max(self.narrow_steps, 1) - 1


def measure_sensitivity(eigenvalues: np.ndarray, seed: int = 0, digits: int | None = None) -> Sensitivity:
    most_steps = int((_MOST_WORK / (POINTS_AN_INTERVAL * len(eigenvalues))) ** 0.5)
    narrow, wide = (widened_cg(eigenvalues, width, most_steps, digits, seed, LEVEL).errors for width in (NARROW, WIDE))
    level = float(max(LEVEL, narrow.min(), wide.min()))
    return Sensitivity(level, steps_to(narrow, level), steps_to(wide, level))
