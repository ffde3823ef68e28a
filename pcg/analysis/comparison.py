"""The rates and best errors of variants, side by side."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pcg.record.reader import Run

# Insensitive problems differ by up to 3% in steps, and sensitive ones by 50% or more.
MARKED_DELAY = 0.1
# Near its floor a variant slows down for another reason, so rates are compared this many times higher.
ABOVE_A_FLOOR = 5


def steps_to(values: np.ndarray, level: float) -> int:
    return int(np.flatnonzero(values <= level)[0])


def is_delayed(steps: int, baseline: int) -> bool:
    return steps > (1 + MARKED_DELAY) * baseline and steps >= baseline + 3


class Comparison(NamedTuple):
    """Variants side by side, on the best measure that was recorded."""

    measure: str
    best: dict[str, float]
    level: float | None  # a power of ten that all passed on their way down
    steps: dict[str, int]  # to that level


def compare(runs: Sequence[Run], b_norm: float = 0.0) -> Comparison:
    """Compare the runs. Errors are relative to step 0, and so are residuals unless `b_norm` is given."""
    measure, curves = "updated residual", [run.residual_norm for run in runs]
    if all(run.error_norm is not None for run in runs):
        measure, curves = "A-norm error", [run.error_norm for run in runs]
    elif all(run.true_residual_norm is not None for run in runs):
        measure, curves = "true residual", [run.true_residual_norm for run in runs]
    unit = b_norm if measure != "A-norm error" else 0.0
    relative = {run.variant: curve / (unit or curve[0] or 1) for run, curve in zip(runs, curves, strict=True)}
    best = {name: float(np.fmin.reduce(curve)) for name, curve in relative.items()}
    if measure == "updated residual":
        # It goes on falling where the true one does not.
        for run in filter(_has_stalled, runs):
            best[run.variant] = max(best[run.variant], run.relative_residual)
    # A run that was merely stopped has no floor yet.
    highest = max(
        1e-9, *(ABOVE_A_FLOOR * best[run.variant] if _has_stalled(run) else best[run.variant] for run in runs)
    )
    if not highest <= 0.1:
        return Comparison(measure, best, None, {})
    level = 10.0 ** math.ceil(math.log10(highest))
    return Comparison(measure, best, level, {name: steps_to(curve, level) for name, curve in relative.items()})


def _has_stalled(run: Run) -> bool:
    """Tell whether the run met its floor. In an old file with no gap, any run that did not converge counts."""
    return run.reason != "converged" and not run.final_gap < run.residual_norm.min() / 10
