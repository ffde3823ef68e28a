"""The steps and the floor of any variant, from the coefficients of one run. docs/forecast.md has the method."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pcg.analysis.calibration import FloorScale, StepScale
from pcg.analysis.comparison import steps_to
from pcg.analysis.costs import Choice, fastest_by_reduction_time
from pcg.analysis.ending import Ending, ending_of
from pcg.analysis.evidence import shown_by
from pcg.analysis.linearity import Linearity, linearity_of
from pcg.analysis.rehearsals import Rehearsals
from pcg.analysis.verdicts import Doubt, Expected, Prospect, Target, prospect_of, prospect_with_varying_m
from pcg.base.precision import Precision, at_precision
from pcg.base.progress import progress
from pcg.files.record import FIXED_PRECONDITIONERS
from pcg.files.record.reader import Run, RunFile
from pcg.space.space import Variant
from pcg.variants import BUILT_IN, WITH_FRESH_Z

DEFAULT_RTOL = 1e-8


@dataclass(frozen=True)
class Forecast:
    run: Run  # that it is made from
    norms: np.ndarray  # √(ν_k / ν_0) at the run's trusted steps
    explored: float  # the least relative residual of those steps
    rtol: float
    rehearsals: int
    # None for an M that the analysis can set up again.
    linearity: Linearity | None
    ending: Ending  # of the run, at this tolerance
    step_limit: int
    precision: Precision
    prospects: list[Prospect]
    # Of the safe variants; or, with none, of those that reach the tolerance.
    choices: list[Choice]

    @property
    def beyond_the_run(self) -> bool:
        return self.rtol < self.explored

    @property
    def m_varies(self) -> bool:
        return self.linearity is not None and self.linearity.varies

    @property
    def recommended(self) -> str | None:
        """The variant to choose, at the time that a reduction took in the run."""
        if self.m_varies:
            return next((each.variant for each in self.prospects if each.variant == "flexible"), None)
        reached = [choice for choice in self.choices if choice.reduction_seconds <= self.run.reduction_seconds]
        return reached[-1].variant if reached else None


def forecast(
    file: RunFile, variants: Mapping[str, Variant], rtol: float | None = None, rehearsals: Rehearsals | None = None
) -> Forecast:
    rehearsals = rehearsals or Rehearsals(file)
    run, a, b = rehearsals.run, rehearsals.a, rehearsals.b
    rtol = rtol or file.tolerance or float(f"{at_precision(DEFAULT_RTOL, file.precision.of_gap, 0.5):.0e}")
    own = BUILT_IN.get(run.variant, BUILT_IN["hscg"])
    residuals, norms = run.residual_norm[: len(a) + 1] / file.b_norm, np.cumprod([1, *np.sqrt(b[1:])])
    ending, needed = _ending(file, file.run(run.variant), residuals, rtol)
    # If the check has passed no x, a solve takes at least all the steps of the run.
    ends_at = (ending.step or file.run(run.variant).iterations) if ending.goes_on else None
    step_scale = StepScale(residuals, norms, rtol, ends_at, rehearsals.of(own))
    floor_scale = FloorScale(file, run, rehearsals.nodes, rehearsals.weights, rehearsals.of(own, len(a) - 1))
    linearity, target = linearity_of(file), Target(rtol, needed, max(10 * file.n, file.options.get("maxiter") or 0))
    # A run that has stalled has explored all that there is, unless M has stalled it.
    has_stalled = any(each.stalled for each in shown_by(file, "hscg", rtol)) and not linearity.varies
    is_explored = residuals.min() <= rtol or has_stalled
    prospects = []
    for name, variant in progress(variants.items(), desc="forecast", unit=" variants"):
        shown = shown_by(file, name, rtol)
        # Flexible does no worse than the run, whose steps are therefore an estimate from above.
        if linearity.varies and not (name == "flexible" and (is_explored or any(each.steps for each in shown))):
            prospects.append(prospect_with_varying_m(name, shown))
            continue
        found = rehearsals.of(variant)
        floors, doubt = floor_scale.floors(found), None
        if not is_explored:
            doubt = Doubt.UNEXPLORED
        elif ending.goes_on and ending.step is None:
            doubt = Doubt.CHECK
        elif found[0].has_shifts and rehearsals.solvers_trial is None:
            doubt = Doubt.SHIFTS
        elif linearity.is_inexact and name not in WITH_FRESH_Z:
            doubt = Doubt.INEXACT_M
        elif np.median(floors) > rtol and any(each.is_cut_short for each in found):
            doubt = Doubt.SLOW
        prospects.append(prospect_of(name, Expected(step_scale.steps(found), floors, doubt), shown, found, target))

    suited = [each for each in prospects if each.variant == "flexible" or not linearity.varies]
    candidates = [each for each in suited if each.safe] or suited
    contenders = {each.variant: (variants[each.variant], each.steps) for each in candidates if each.steps is not None}
    choices = fastest_by_reduction_time(file, run, own, contenders)
    of_users_m, explored = (None if file.preconditioner in FIXED_PRECONDITIONERS else linearity, float(residuals.min()))
    return Forecast(
        run,
        norms,
        explored,
        rtol,
        rehearsals.count,
        of_users_m,
        ending,
        target.step_limit,
        file.precision,
        prospects,
        choices,
    )


def _ending(file: RunFile, run: Run, residuals: np.ndarray, rtol: float) -> tuple[Ending, float]:
    """Return how the run would end at this tolerance, and the relative residual that it needs for that."""
    ending = ending_of(file, run, rtol, steps_to(residuals, rtol) if residuals.min() <= rtol else None)
    if not (ending.goes_on and ending.step):
        return ending, rtol
    return ending, min(rtol, np.fmin.reduce(run.residual_norm[: ending.step + 1]) / file.b_norm)
