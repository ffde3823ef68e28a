"""Scaling a miniature's steps and floors to the system's, by the one variant that has run on both."""

import math
from collections.abc import Sequence

import numpy as np

from pcg.analysis.miniature import MiniatureRun
from pcg.base.precision import unit_roundoff
from pcg.files.record.reader import Run, RunFile

# A real row adds several terms where the miniature's has one.
_LONGER_ROWS = 1.5


class StepScale:
    """Scales a miniature's steps to the run's.

    The tolerance is on ‖r‖, but a miniature repeats only √ν. `repeated` holds rehearsals of the run's own variant. A
    solve that goes on past its tolerance `ends_at` a later step.
    """

    def __init__(
        self,
        residuals: np.ndarray,
        norms: np.ndarray,
        rtol: float,
        ends_at: int | None,
        repeated: Sequence[MiniatureRun],
    ) -> None:
        least, lowest = np.minimum.accumulate(residuals), np.minimum.accumulate(norms)
        steps = ends_at or _first_below(least, rtol)
        reached = lowest[int(min(steps, len(norms) - 1))]
        # Halfway to the level before, so that rounding alone cannot move the step at which it is passed.
        self._level = math.sqrt(reached * lowest[lowest > reached].min(initial=2))
        self._steps = steps if steps < math.inf else _extrapolated(least, rtol)
        self._repeated_steps = np.median([_first_below(rehearsal.norms, self._level) for rehearsal in repeated])

    def steps(self, rehearsals: Sequence[MiniatureRun]) -> np.ndarray:
        """Predict the steps from each rehearsal. They are infinite for one that never came down to the level."""
        if not 0 < self._repeated_steps < math.inf:
            return np.full(len(rehearsals), self._steps)
        steps = np.array([_first_below(rehearsal.norms, self._level) for rehearsal in rehearsals])
        return steps / self._repeated_steps * self._steps


class FloorScale:
    """Scales a miniature's floors, by comparing the run's gap ‖b - A x - r‖ with that of the `repeated` rehearsals."""

    def __init__(
        self, file: RunFile, run: Run, nodes: np.ndarray, weights: np.ndarray, repeated: Sequence[MiniatureRun]
    ):
        self._start, self._roundoff = run.residual_norm[0] / file.b_norm, unit_roundoff(file.precision.of_gap)
        # A product with a full matrix errs by about u ‖A‖ ‖x‖, and one with a diagonal matrix only by u ‖A x‖.
        full = self._roundoff * np.linalg.norm(weights * (nodes[-1] / nodes))
        gap = run.final_gap / run.residual_norm[0]
        if not gap < math.inf:
            # An old file may not hold it.
            gap = full
        # What neither explains comes from M, whose norm hides errors of the product that the 2-norm shows.
        self._magnified = max(1.0, gap / max(np.median([rehearsal.gap for rehearsal in repeated]), full))
        # No variant gets below HSCG's gap, but many get below another's.
        self._least = gap if run.variant == "hscg" else min(gap, self._magnified * full)

    def floors(self, rehearsals: Sequence[MiniatureRun]) -> np.ndarray:
        own = np.maximum(np.nan_to_num([rehearsal.residual for rehearsal in rehearsals], nan=1), self._roundoff)
        return self._start * np.clip(_LONGER_ROWS * self._magnified * own, self._least, 1)


def _first_below(values: np.ndarray, level: float) -> float:
    return float(np.argmax(values <= level)) if (values <= level).any() else math.inf


def _extrapolated(least: np.ndarray, rtol: float) -> float:
    """Predict the steps to `rtol` at the mean rate of the run's second half, or of all of it if the residual fell
    little there.
    """
    last = len(least) - 1
    first = last // 2 if least[last] < least[last // 2] / 10 else 0
    fall = math.log(least[first] / least[last])
    return last + math.ceil((last - first) * math.log(least[last] / rtol) / fall) if fall else math.inf
