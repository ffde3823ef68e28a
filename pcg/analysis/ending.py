"""The step at which a solve to some tolerance would end, with what the check of the answer adds to it."""

from typing import NamedTuple

import numpy as np

from pcg.base.precision import unit_roundoff
from pcg.files.record import STEPS_PER_DOUBT
from pcg.files.record.reader import Run, RunFile
from pcg.solving.history import FoundError
from pcg.solving.result import Reason
from pcg.solving.safeguard import far_above, first_doubt, tolerance_of_check

# The doubt was measured a few steps away, and differs among variants. Within this factor of its limit, it may pass it.
_CLOSE = 3


class Ending(NamedTuple):
    step: int | None  # None if the run did not get that far
    goes_on: bool = False  # past the tolerance, since the check finds x wrong there
    may_go_on: bool = False  # though the run cannot tell


def ending_of(file: RunFile, run: Run, rtol: float, met_at: int | None) -> Ending:
    """Tell how the whole `run` would have ended at this tolerance, which its residual has first `met_at` that step."""
    is_its_own = rtol == file.tolerance and file.options.get("stop") == "residual" and run.reason == Reason.CONVERGED
    if is_its_own and (run.note or met_at is not None):
        return Ending(run.iterations, goes_on=bool(run.note))
    if met_at is None:
        return Ending(None)
    if run.doubt_by_residual is None or run.doubt_by_m is None:
        # Either the system is never checked, or the file is an old one.
        return Ending(met_at, may_go_on=bool(run.note))
    measured = np.flatnonzero(np.isfinite(run.doubt_by_residual))
    if not len(measured):
        return Ending(met_at, may_go_on=True)
    nearest = measured[np.abs(measured - met_at).argmin()]
    if abs(nearest - met_at) > 1 + STEPS_PER_DOUBT * met_at:
        return Ending(met_at, may_go_on=True)

    tolerance = tolerance_of_check(rtol, unit_roundoff(file.precision.of_gap))
    doubt = first_doubt(FoundError(run.doubt_by_residual[nearest], run.doubt_by_m[nearest]))
    if doubt <= far_above(tolerance):
        return Ending(met_at, may_go_on=_CLOSE * doubt > far_above(tolerance))
    is_mended = np.maximum(run.doubt_by_residual, run.doubt_by_m) <= tolerance
    ends = np.flatnonzero(is_mended & (run.residual_norm <= rtol * file.b_norm))
    return Ending(int(ends[0]) if len(ends) else None, goes_on=True)
