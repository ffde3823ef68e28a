"""The rates and best errors of variants, side by side."""

import math
from collections.abc import Sequence
from statistics import median_high
from typing import NamedTuple

import numpy as np

from pcg.analysis.restart_cycles import attempts
from pcg.base.precision import DOUBLE_BITS, at_precision
from pcg.files.record.reader import Run

# Insensitive problems differ by up to 3% in steps, and sensitive ones by 50% or more.
MARKED_DELAY = 0.1
# Near its floor a variant slows down for another reason, so rates are compared this many times higher.
ABOVE_A_FLOOR = 5
_LOWEST_LEVEL = 1e-9
# Curves fall in stairs, and one may wait a long time just above the other's last value.
_ABOVE_A_STAIR = 2


def steps_to(values: np.ndarray, level: float) -> int:
    return int(np.flatnonzero(values <= level)[0])


def is_delayed(steps: int, baseline: int) -> bool:
    return steps > (1 + MARKED_DELAY) * baseline and steps >= baseline + 3


def is_delayed_beyond_chance(steps: Sequence[int], baseline: Sequence[int]) -> bool:
    """Judge the steps of repeats. Their medians must differ markedly, and their ranges must not meet."""
    return is_delayed(median_high(steps), median_high(baseline)) and min(steps) > max(baseline)


class Comparison(NamedTuple):
    """Variants side by side, on the best measure that was recorded."""

    measure: str
    best: dict[str, float]  # of each variant's first run
    level: float | None  # a power of ten that all passed on their way down
    repeated_steps: dict[str, list[int]]  # to that level, in each repeat

    @property
    def steps(self) -> dict[str, int]:
        return {name: median_high(counts) for name, counts in self.repeated_steps.items()}

    @property
    def steady_measure(self) -> str:
        """What the steps are counted on."""
        return self.measure if self.measure == "A-norm error" else f"smoothed {self.measure}"


def compare(runs: Sequence[Run], b_norm: float = 0.0, bits: int = DOUBLE_BITS) -> Comparison:
    """Compare the runs and their repeats, up to the solver's first restart of each.

    Errors are relative to step 0, and so are residuals unless `b_norm` is given.
    """
    measure = _best_measure(runs)
    repeats = {run.variant: [attempts(each)[0] for each in run.with_repeats] for run in runs}
    highest, best = at_precision(_LOWEST_LEVEL, bits, 0.5), dict[str, float]()
    for name, parts in repeats.items():
        for part in parts:
            least = float(np.fmin.reduce(_curve(part, measure, b_norm)))
            if measure == "updated residual" and has_stalled(part):
                # It goes on falling where the true one does not.
                least = max(least, part.relative_residual)
            best.setdefault(name, least)
            # A run that was merely stopped has no floor yet.
            highest = max(highest, ABOVE_A_FLOOR * least if has_stalled(part) else least)
    if not highest <= 0.1:
        return Comparison(measure, best, None, {})
    level = 10.0 ** math.ceil(math.log10(highest))
    steps = {
        name: [steps_to(_steady(part, measure, b_norm), level) for part in parts] for name, parts in repeats.items()
    }
    return Comparison(measure, best, level, steps)


def falls_behind(run: Run, leader: Run) -> bool:
    """Tell whether a run is delayed on a measure that never rises, at the lowest value that both reached.

    The step at which a residual first dips below a tolerance can be luck. This comparison leaves that out.
    """
    measure = _best_measure([run, leader])
    curves = [[_steady(each, measure, 0.0) for each in variant.with_repeats] for variant in (run, leader)]
    level = _ABOVE_A_STAIR * max(np.fmin.reduce(curve) for repeats in curves for curve in repeats)
    ours, theirs = ([steps_to(curve, level) for curve in repeats] for repeats in curves)
    return is_delayed_beyond_chance(ours, theirs)


def has_stalled(run: Run) -> bool:
    """Tell whether the run met its floor. In an old file with no gap, any run that did not converge counts."""
    if run.reason == "accuracy limit":
        return True
    return run.reason != "converged" and not run.final_gap < run.residual_norm.min() / 10


def _best_measure(runs: Sequence[Run]) -> str:
    if all(run.error_norm is not None for run in runs):
        return "A-norm error"
    return "true residual" if all(run.true_residual_norm is not None for run in runs) else "updated residual"


def _curve(run: Run, measure: str, b_norm: float) -> np.ndarray:
    if measure == "A-norm error":
        assert run.error_a is not None
        return run.error_a
    norms = run.true_residual_norm if measure == "true residual" else run.residual_norm
    assert norms is not None
    return norms / (b_norm or norms[0] or 1)


def _steady(run: Run, measure: str, b_norm: float) -> np.ndarray:
    """Return a curve that does not oscillate. For residuals it is the least norm of any mean of them, as in MINRES."""
    curve = _curve(run, measure, b_norm)
    if measure == "A-norm error":
        return curve
    with np.errstate(all="ignore"):
        return np.fmin(np.nancumsum(curve**-2.0) ** -0.5, curve)
