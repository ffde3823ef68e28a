"""From a variant's rehearsals and real runs to its verdict. "Safe" is a promise, so any doubt makes it unknown."""

import math
from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from pcg.analysis.evidence import Shown
from pcg.analysis.miniature import MiniatureRun

# A floor may be this many times its forecast, so a variant is safe only for tolerances that much higher.
MARGIN = 30
# The same for its steps, which must stay within the step limit. The spread of its rehearsals widens that.
_STEP_MARGIN = 1.25
# A tolerance that is only this many times below a forecast floor is often met.
_CLOSE = 3


class Verdict(StrEnum):
    SAFE = "safe"
    AT_RISK = "at risk"
    OUT_OF_REACH = "out of reach"
    UNKNOWN = "unknown"


class Doubt(StrEnum):
    """Why a verdict is unknown, or at risk for another reason than the floor."""

    UNEXPLORED = "unexplored"
    SHIFTS = "shifts"
    INEXACT_M = "inexact M"
    VARYING_M = "varying M"
    CHECK = "check of the answer"
    SLOW = "slow"
    STEP_LIMIT = "step limit"


class Prospect(NamedTuple):
    """What to expect of one variant: medians over the rehearsals, and their least and greatest values."""

    variant: str
    steps: int | None  # None if the tolerance is out of reach
    steps_range: tuple[int, int] | None  # of the rehearsals that reached it
    floor: float
    floor_range: tuple[float, float]
    verdict: Verdict
    doubt: Doubt | None
    has_run: bool  # whether the file has a run of it, which then counts for more than the rehearsals
    norms: np.ndarray  # √(ν_k / ν_0) in its first rehearsal

    @property
    def safe(self) -> bool:
        return self.verdict == Verdict.SAFE


class Expected(NamedTuple):
    steps: np.ndarray  # of each rehearsal or run; infinite where the tolerance was not reached
    floors: np.ndarray
    doubt: Doubt | None


class Target(NamedTuple):
    rtol: float
    # The relative residual at which the check of the answer lets the solve end. It is rtol, or less.
    needed: float
    step_limit: int


def _outranked(expected: Expected, shown: Sequence[Shown]) -> Expected:
    """Correct the rehearsals' figures by the variant's real runs."""
    steps, floors, doubt = expected
    if stalled := [each.least for each in shown if each.stalled]:
        floors, doubt = np.array(stalled), None
    else:
        # A floor lies between the gap that a run has gathered and the residual that it has reached.
        floors = np.fmin(np.fmax(floors, min(each.gap for each in shown)), max(each.least for each in shown))
    if all(each.steps is not None or each.stalled for each in shown):
        return Expected(np.array([math.inf if each.steps is None else each.steps for each in shown]), floors, None)
    return Expected(np.maximum(steps, max(each.last_step for each in shown)), floors, doubt)


def prospect_of(
    name: str, expected: Expected, shown: Sequence[Shown], rehearsals: Sequence[MiniatureRun], target: Target
) -> Prospect:
    rtol, needed, step_limit = target
    steps, floors, doubt = _outranked(expected, shown) if shown else expected
    floor, floor_range = float(np.median(floors)), (float(floors.min()), float(floors.max()))
    median, reached = np.median(steps), steps[np.isfinite(steps)]
    is_in_reach = floor <= rtol and median < math.inf
    is_proved = bool(shown) and all(
        each.steps is not None and MARGIN * min(each.gap, each.least) <= rtol for each in shown
    )
    has_room = len(reached) == len(steps) and (is_proved or max(MARGIN * floor, floors.max()) <= needed)
    if doubt:
        verdict = Verdict.UNKNOWN
    elif not is_in_reach:
        is_close = floor <= _CLOSE * rtol and not any(each.stalled for each in shown)
        verdict = Verdict.AT_RISK if is_close else Verdict.OUT_OF_REACH
    elif has_room and _STEP_MARGIN * steps.max() * (steps.max() / max(steps.min(), 1)) ** 2 > step_limit:
        verdict, doubt = Verdict.AT_RISK, Doubt.STEP_LIMIT
    else:
        verdict = Verdict.SAFE if has_room else Verdict.AT_RISK
    count, ends = (round(median), (round(reached.min()), round(reached.max()))) if is_in_reach else (None, None)
    return Prospect(name, count, ends, floor, floor_range, verdict, doubt, bool(shown), rehearsals[0].norms)


def prospect_with_varying_m(name: str, shown: Sequence[Shown]) -> Prospect:
    """Judge a variant without rehearsals, which say nothing of such an M. A good run of it may have been luck."""
    steps = [each.steps for each in shown if each.steps is not None]
    floors = [each.least for each in shown if each.stalled and each.steps is None] or [math.nan]
    count, ends = (round(np.median(steps)), (min(steps), max(steps))) if 2 * len(steps) > len(shown) else (None, None)
    cause = Doubt.UNEXPLORED if name == "flexible" else Doubt.VARYING_M
    verdict, doubt = (Verdict.UNKNOWN, cause) if math.isnan(floors[0]) else (Verdict.OUT_OF_REACH, None)
    floor_range = min(floors), max(floors)
    return Prospect(name, count, ends, float(np.median(floors)), floor_range, verdict, doubt, bool(shown), np.zeros(0))
