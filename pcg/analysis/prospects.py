"""The steps and the floor of any variant, from the coefficients of one run. docs/forecast.md has the method."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from pcg.analysis.calibration import FloorScale, StepScale
from pcg.analysis.costs import Choice, fastest_by_reduction_time
from pcg.analysis.miniature import Miniature, Trial
from pcg.analysis.quadrature import nodes_and_weights
from pcg.analysis.trusted import is_indefinite, steadiest_run, trusted_coefficients
from pcg.base.errors import InputError
from pcg.base.progress import progress
from pcg.record.reader import Run, RunFile
from pcg.solving.method import Tolerances
from pcg.solving.result import Reason
from pcg.space.space import Variant
from pcg.variants import VARIANTS
from pcg.variants.shifts import stable_shift

DEFAULT_RTOL = 1e-8
# A floor may be this many times its forecast, so a variant is safe only for tolerances that much higher.
MARGIN = 30
# A trial's work grows as the square of the run's steps.
_LEAST_TRIALS, _MOST_TRIALS, _MOST_WORK = 2, 7, 5e7
# A trial ends at its accuracy limit, or after this many times the run's steps.
_UNREACHABLE, _MOST_DELAY = 1e-30, 5
_STALLS = (Reason.ACCURACY_LIMIT, Reason.BREAKDOWN, Reason.NOT_FINITE)


class Prospect(NamedTuple):
    """What to expect of one variant: medians over the trials, and their least and greatest values."""

    variant: str
    steps: int | None  # None if the tolerance is out of reach
    steps_range: tuple[int, int] | None  # of the trials that reached it
    floor: float
    floor_range: tuple[float, float]
    safe: bool
    norms: np.ndarray  # √(ν_k / ν_0) in its first trial


@dataclass(frozen=True)
class Forecast:
    run: Run  # that it is made from
    norms: np.ndarray  # √(ν_k / ν_0) at the run's trusted steps
    explored: float  # the least relative residual of those steps
    rtol: float
    trials: int
    m_is_users: bool
    prospects: list[Prospect]
    # Of the safe variants; or, with none, of those that reach the tolerance.
    choices: list[Choice]

    @property
    def beyond_the_run(self) -> bool:
        return self.rtol < self.explored

    @property
    def recommended(self) -> str | None:
        """The variant to choose, at the time that a reduction took in the run."""
        reached = [choice for choice in self.choices if choice.reduction_seconds <= self.run.reduction_seconds]
        return reached[-1].variant if reached else None


def forecast(file: RunFile, variants: Mapping[str, Variant], rtol: float | None = None) -> Forecast:
    run, rtol = steadiest_run(file), rtol or file.tolerance or DEFAULT_RTOL
    a, b = trusted_coefficients(run)
    if is_indefinite(file):
        raise InputError(f"{file.path} gives no forecast, since its matrix or preconditioner is not positive definite")
    if not (len(a) and run.iterations):
        raise InputError(f"{file.path} gives no forecast, since {run.variant} took no sound step in it ({run.reason})")
    nodes, weights = nodes_and_weights(a, b)
    count = int(np.clip(_MOST_WORK / len(a) ** 2, _LEAST_TRIALS, _MOST_TRIALS))
    miniatures = [Miniature(nodes, weights, file.preconditioner != "none", seed) for seed in range(count)]
    shift = stable_shift(np.column_stack([a, b])) if file.options.get("shift") is None else file.options["shift"]
    to_the_limit = Tolerances(_UNREACHABLE, 0, _MOST_DELAY * len(a) + 50)

    @cache
    def trials(variant: Variant, tolerances: Tolerances = to_the_limit) -> list[Trial]:
        found = [miniature.trial(variant, tolerances, shift) for miniature in miniatures]
        if variant is VARIANTS["gvcg-shifted"] and file.options.get("shift") is None:
            # The solver looks for a shift in A itself, and may find none.
            found.append(miniatures[0].trial(variant, tolerances, 0.0))
        return found

    own = VARIANTS.get(run.variant, VARIANTS["hscg"])
    residuals, norms = run.residual_norm[: len(a) + 1] / file.b_norm, np.cumprod([1, *np.sqrt(b[1:])])
    step_scale = StepScale(residuals, norms, rtol, trials(own))
    floor_scale = FloorScale(run, file.b_norm, nodes, weights, trials(own, Tolerances(0, 0, len(a) - 1)))
    stalled = {name for name, each in file.runs.items() if each.reason in _STALLS and each.relative_residual > rtol}
    prospects = []
    for name, variant in progress(variants.items(), desc="forecast", unit=" variants"):
        found = trials(variant)
        floors = floor_scale.floors(found)
        if name == run.variant and not file.run(name).restarts and run.relative_residual:
            # This variant has shown what it can reach.
            floors = np.fmin(floors, run.relative_residual)
        prospect = _prospect(name, step_scale.steps(found), floors, found[0].norms, rtol)
        prospects.append(prospect._replace(safe=False) if name in stalled else prospect)

    candidates = [each for each in prospects if each.safe] or [
        each for each in prospects if each.variant not in stalled
    ]
    contenders = {each.variant: (variants[each.variant], each.steps) for each in candidates if each.steps is not None}
    choices = fastest_by_reduction_time(file, run, own, contenders)
    users_m = file.preconditioner not in ("none", "jacobi", "amg")
    return Forecast(run, norms, float(residuals.min()), rtol, count, users_m, prospects, choices)


def _prospect(name: str, steps: np.ndarray, floors: np.ndarray, norms: np.ndarray, rtol: float) -> Prospect:
    floor, floor_range = float(np.median(floors)), (float(floors.min()), float(floors.max()))
    median, reached = np.median(steps), steps[np.isfinite(steps)]
    if floor > rtol or median == math.inf:
        return Prospect(name, None, None, floor, floor_range, False, norms)
    safe = bool(max(MARGIN * floor, floors.max()) <= rtol and len(reached) == len(steps))
    return Prospect(name, round(median), (round(reached.min()), round(reached.max())), floor, floor_range, safe, norms)
