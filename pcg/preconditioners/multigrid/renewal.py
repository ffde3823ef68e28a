"""Judging by step counts when a multigrid that keeps parts from earlier matrices must be renewed.

No rule looks at a clock or at the ranks, so a sequence can have the same bits on any ranks.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

from pcg.solving.history import Check
from pcg.solving.preconditioner import Preconditioner, Progress, Watch
from pcg.solving.result import Reason, Result

# Convergence has fallen off if a solve takes more than this many times the steps of new levels, and one more.
_FALLEN_OFF = 1.2
# Until new levels have been seen at work, they are taken to be this good.
_STEPS_PER_DIGIT = 3.0
# A solve from zero gains about this much. That is assumed where a solver shows only how often it applies M.
USUAL_DIGITS = 8.0
_MOST_DIGITS = 16.0
# Kept prolongators may waste this share of the steps. Once they have wasted more, updates do without them for a while.
_WASTED_SHARE = 1 / 8
_LONGEST_PAUSE = 45
# A solve may take twice the steps that new levels would, and this many more. The residual often rises at first.
_PATIENCE = 10
# If the step limit leaves less room than this, old levels are not worth a try.
_LEAST_ROOM = 2
# After any other end, it is not M that is to blame.
_SOUND_ENDS = Reason.CONVERGED, Reason.STEP_LIMIT, Reason.ACCURACY_LIMIT


class Kept(IntEnum):
    """What a hierarchy has from earlier matrices."""

    NOTHING = 0
    PROLONGATORS = 1
    COARSE_LEVELS = 2


@dataclass
class Age:
    """What the levels have from earlier matrices, and how much their solves allow the next levels to keep."""

    kept: Kept = Kept.NOTHING
    may_keep: Kept = Kept.COARSE_LEVELS
    # The prolongators are not kept in so many of the next updates.
    pause: int = 0
    # The steps of all solves since the last whole set-up while the levels were new, and the digits that they gained.
    new_steps: int = 0
    new_digits: float = 0.0

    def steps_for(self, digits: float) -> float:
        """Return the steps that new levels would take to lower the residual by these digits."""
        return digits * (self.new_steps / self.new_digits if self.new_digits else _STEPS_PER_DIGIT)

    def note_solve(self, steps: int, digits: float) -> None:
        """Take note of a solve's steps, and of the digits by which they lowered the residual."""
        if self.kept == Kept.NOTHING:
            if digits >= 1:
                self.new_steps, self.new_digits = self.new_steps + steps, self.new_digits + digits
        elif steps > _FALLEN_OFF * (expected := self.steps_for(max(digits, 1))) + 1:
            # The few steps after a good guess are worth no set-up, however many times too many they are.
            self.note_fall((steps - 1 - expected) / self.steps_for(max(digits, USUAL_DIGITS)))

    def note_fall(self, wasted_solves: float) -> None:
        """Take note that convergence has fallen off, so that less is kept from now on."""
        if self.kept == Kept.PROLONGATORS:
            self.pause = min(max(int(wasted_solves / _WASTED_SHARE) - 1, 0), _LONGEST_PAUSE)
        self.may_keep = Kept(self.kept - 1)

    def room_in(self, progress: Progress) -> float:
        """Return the steps that old levels may waste. As many are left in case this matrix is harder than the last."""
        return (progress.maxiter - self.steps_for(_digits(progress.first_norm, progress.target))) / 2

    def is_worth_a_try(self, progress: Progress) -> bool:
        """Tell whether a solve should begin with old levels, and so risk a change of M."""
        needs_steps = progress.has_tolerance and progress.first_norm > progress.target
        return not (progress.is_recorded or (needs_steps and self.room_in(progress) < _LEAST_ROOM))


class RenewalWatch(Watch):
    """Compares one solve's steps with those of new levels, so that stale ones cannot make it fail.

    `renewed` makes all levels anew, and `advise` takes a solve's steps and the digits that they gained.
    """

    changes_kind = False

    def __init__(
        self, age: Age, progress: Progress, renewed: Callable[[], Preconditioner], advise: Callable[[int, float], None]
    ) -> None:
        self._age, self._progress, self._renewed, self._advise = age, progress, renewed, advise
        self._first_step, self._steps, self._digits = progress.history.steps, 0, 0.0
        self._judges = progress.has_tolerance and progress.may_change_m
        self.deadline = self._next_deadline() if self._judges else math.inf

    def note(self, check: Check, is_past_tolerance: bool) -> None:
        # Near the attainable accuracy it is rounding that holds the residual up.
        if check.drifting or not self._judges:
            self.deadline = math.inf
            return
        self._steps = check.step - self._first_step
        # Stale levels can leave x wrong at the tolerance. The digits that it takes to mend that are no gain.
        if not is_past_tolerance:
            self._digits = _digits(self._progress.first_norm, check.true)
        self.deadline = self._next_deadline()

    def better(self) -> Preconditioner:
        # A solve that was given up counts as a whole one wasted.
        self._age.note_fall(wasted_solves=1)
        return self._renewed()

    def finish(self, result: Result) -> None:
        self._age.note_solve(self._steps, self._digits)
        if self._progress.has_tolerance and result.reason in _SOUND_ENDS:
            self._advise(*self._progress.history.first_descent())

    def _next_deadline(self) -> float:
        if not self._age.kept:
            return math.inf
        expected = self._age.steps_for(self._digits)
        return math.ceil(expected + min(expected + _PATIENCE, self._age.room_in(self._progress)))


def _digits(before: float, after: float) -> float:
    """Count the digits by which a norm has fallen."""
    if not before > after:
        return 0.0
    return min(math.log10(before / after), _MOST_DIGITS) if after else _MOST_DIGITS
