"""Watching a solve whose multigrid keeps parts from earlier matrices, so that a stale one cannot make it fail."""

import math

from pcg.preconditioners.multigrid.updatable import Kept, UpdatableMultigrid
from pcg.solving.goals import Check
from pcg.solving.method import Tolerances
from pcg.solving.system import System

# A solve may take twice the steps that new levels would, and this many more. The residual often rises at first.
_PATIENCE = 10
# With fewer steps to spare than this, old levels are not worth a try.
_LEAST_SPARE = 2
_MOST_DIGITS = 16.0


class Renewal:
    """Compares one solve's steps with those of new levels. Make it before the variant starts. It is collective."""

    def __init__(self, system: System, multigrid: UpdatableMultigrid, tolerances: Tolerances, recorded: bool) -> None:
        self._system, self._multigrid = system, multigrid
        self._first_step, self._first_norm, self._steps, self._digits = 0, system.at_start.true, 0, 0.0
        self._is_watching = self._has_tolerance = tolerances.are_given
        wanted = _digits(self._first_norm, max(tolerances.rtol * system.rhs_norm, tolerances.atol / system.unit))
        # Half of what the step limit leaves is for the case that this matrix is harder than the last.
        self._spare = (tolerances.maxiter - multigrid.pace.steps_for(wanted)) / 2
        # A run file describes one M.
        if multigrid.kept and (recorded or (self._is_watching and wanted and self._spare < _LEAST_SPARE)):
            multigrid.renew(Kept.NOTHING, multigrid.reduced)
        multigrid.renew_if_due()
        system.follow_preconditioner()

    @property
    def deadline(self) -> float:
        """The step by which the residual must have fallen further, or else the levels are made anew."""
        if not (self._is_watching and self._multigrid.kept):
            return math.inf
        expected = self._multigrid.pace.steps_for(self._digits)
        return math.ceil(expected + min(expected + _PATIENCE, self._spare))

    def note(self, check: Check, is_past_tolerance: bool) -> None:
        """Take in a check of the true residual."""
        # Near the attainable accuracy it is rounding that holds the residual up.
        self._is_watching = self._has_tolerance and not check.drifting
        if self._is_watching:
            self._steps = check.step - self._first_step
        # Stale levels can leave x wrong at the tolerance. The digits that it takes to mend that are no gain.
        if self._is_watching and not is_past_tolerance:
            self._digits = _digits(self._first_norm, check.true)

    def renew(self, step: int) -> None:
        """Make all levels anew, for the restart at this step."""
        # A solve that was given up counts as a whole one wasted.
        self._multigrid.note_fall(wasted_solves=1)
        self._multigrid.renew(Kept.NOTHING, self._multigrid.reduced)
        self._system.follow_preconditioner()
        self._first_step, self._first_norm, self._steps, self._digits = step, self._system.at_start.true, 0, 0.0

    def finish(self) -> None:
        """Tell the multigrid how this solve went, which decides what the next may keep."""
        self._multigrid.note_solve(self._steps, self._digits)


def _digits(before: float, after: float) -> float:
    """Count the digits by which a norm has fallen."""
    if not before > after:
        return 0.0
    return min(math.log10(before / after), _MOST_DIGITS) if after else _MOST_DIGITS
