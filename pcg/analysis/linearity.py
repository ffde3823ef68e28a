"""How far a run file's M is from one linear map."""

from typing import NamedTuple

import numpy as np

from pcg.analysis.trusted import steadiest_run, trusted_coefficients
from pcg.base.precision import at_precision
from pcg.files.record import FIXED_PRECONDITIONERS
from pcg.files.record.reader import RunFile
from pcg.variants import WITH_FRESH_Z

# A sound ε₂ is a thousand times less, and that of an M in single precision a thousand times more.
_MOST_OVERLAP = 1e-11
# A factorization in double precision stays below the first, and one in single precision mostly below the second.
_MOST_OF_ROUNDING, _MOST_OF_FIXED = 1e-9, 1e-4


class Linearity(NamedTuple):
    """Two measures of it. Each is zero if the file does not have it."""

    # The share by which M (u + v) differed from M u + M v after the solve.
    variation: float
    # The run's median ε₂, if rounding does not explain it. It also shows an M that changes as the steps go on.
    overlap: float
    # If not, a drifting z can magnify the overlap.
    has_fresh_z: bool
    # An old file has no variation.
    is_measured: bool

    @property
    def varies(self) -> bool:
        """Whether only the flexible variant can be trusted with M."""
        return max(self.variation, self.overlap * self.has_fresh_z) > _MOST_OF_FIXED

    @property
    def is_inexact(self) -> bool:
        """Whether M errs by more than rounding, which stalls a variant that updates z."""
        return self.variation > _MOST_OF_ROUNDING or self.overlap > 0

    def in_words(self) -> str:
        """Say what is wrong with an M that `is_inexact`, and what shows that."""
        variation = f"M(u + v) differs from Mu + Mv by {self.variation:.1e} of its A-norm"
        overlap = f"successive residuals overlap by {self.overlap:.1e} in its inner product"
        if self.varies:
            return (
                f"M varies: {variation}"
                if self.variation > _MOST_OF_FIXED
                else f"M varies or is not symmetric: {overlap}"
            )
        return f"M is not linear to rounding: {variation if self.variation > _MOST_OF_ROUNDING else overlap}"


def linearity_of(file: RunFile) -> Linearity:
    run = steadiest_run(file)
    variations, overlap = [each.m_variation for each in file.runs.values() if each.m_variation >= 0], 0.0
    a, _ = trusted_coefficients(run)
    if file.preconditioner not in FIXED_PRECONDITIONERS and run.overlap is not None and len(a) > 1:
        # T's largest pivot stands for ‖M A‖.
        overlap = float(np.median(run.overlap[1 : len(a)]) * a.min())
    is_unexplained = overlap > at_precision(_MOST_OVERLAP, file.bits)
    return Linearity(
        max(variations, default=0.0), overlap if is_unexplained else 0.0, run.variant in WITH_FRESH_Z, bool(variations)
    )
