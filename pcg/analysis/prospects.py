"""The steps and the floor of any variant, from the coefficients of one run. docs/forecast.md has the method."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from pcg.analysis.calibration import FloorScale, StepScale
from pcg.analysis.costs import Choice, fastest_by_reduction_time
from pcg.analysis.evidence import has_inexact_m, shown_by, solvers_trial
from pcg.analysis.miniature import Miniature, MiniatureRun
from pcg.analysis.quadrature import nodes_and_weights
from pcg.analysis.trusted import is_indefinite, steadiest_run, trusted_coefficients
from pcg.analysis.verdicts import Doubt, Expected, Prospect, prospect_of
from pcg.base.errors import InputError
from pcg.base.precision import at_precision
from pcg.base.progress import progress
from pcg.files.record import FIXED_PRECONDITIONERS
from pcg.files.record.reader import Run, RunFile
from pcg.solving.method import Tolerances
from pcg.space.space import Variant
from pcg.variants import BUILT_IN, name_of
from pcg.variants.given_shifts import GivenShifts

DEFAULT_RTOL = 1e-8
# A rehearsal's work grows as the square of the run's steps.
_LEAST_REHEARSALS, _MOST_REHEARSALS, _MOST_WORK = 2, 7, 5e7
# A rehearsal ends at its accuracy limit, or after this many times the run's steps.
_UNREACHABLE, MOST_DELAY = 1e-30, 5
# These apply M to r at every step, and so need no M that is linear.
_WITH_FRESH_Z = ("hscg", "cgcg", "flexible")


@dataclass(frozen=True)
class Forecast:
    run: Run  # that it is made from
    norms: np.ndarray  # √(ν_k / ν_0) at the run's trusted steps
    explored: float  # the least relative residual of those steps
    rtol: float
    rehearsals: int
    m_is_users: bool
    step_limit: int
    bits: int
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
    run = steadiest_run(file)
    rtol = rtol or file.tolerance or float(f"{at_precision(DEFAULT_RTOL, file.bits, 0.5):.0e}")
    a, b = _coefficients(file, run)
    nodes, weights = nodes_and_weights(a, b)
    count = int(np.clip(_MOST_WORK / len(a) ** 2, _LEAST_REHEARSALS, _MOST_REHEARSALS))
    miniatures = [
        Miniature(nodes, weights, file.preconditioner != "none", file.precision, seed) for seed in range(count)
    ]
    given_shifts = GivenShifts._make(map(file.options.get, GivenShifts._fields))
    known_trial = cache(partial(solvers_trial, file, run))
    to_the_limit = Tolerances(_UNREACHABLE, 0, MOST_DELAY * len(a) + 50)

    def for_shifts() -> np.ndarray:
        return np.column_stack([a, b]) if (known := known_trial()) is None else known

    @cache
    def rehearsals(variant: Variant, tolerances: Tolerances = to_the_limit) -> list[MiniatureRun]:
        shifted = partial(given_shifts.applied_to, name_of(variant), variant)
        return [each.run(shifted(each.scale), tolerances, for_shifts) for each in miniatures]

    own = BUILT_IN.get(run.variant, BUILT_IN["hscg"])
    residuals, norms = run.residual_norm[: len(a) + 1] / file.b_norm, np.cumprod([1, *np.sqrt(b[1:])])
    step_scale = StepScale(residuals, norms, rtol, rehearsals(own))
    floor_scale = FloorScale(file, run, nodes, weights, rehearsals(own, Tolerances(0, 0, len(a) - 1)))
    # A run that has stalled has explored all that there is.
    is_explored = residuals.min() <= rtol or any(each.stalled for each in shown_by(file, "hscg", rtol))
    is_m_inexact, step_limit = has_inexact_m(file, run, nodes[-1]), max(10 * file.n, file.options.get("maxiter") or 0)
    prospects = []
    for name, variant in progress(variants.items(), desc="forecast", unit=" variants"):
        found = rehearsals(variant)
        floors, doubt = floor_scale.floors(found), None
        if not is_explored:
            doubt = Doubt.UNEXPLORED
        elif found[0].has_shifts and known_trial() is None:
            doubt = Doubt.SHIFTS
        elif is_m_inexact and name not in _WITH_FRESH_Z:
            doubt = Doubt.INEXACT_M
        elif np.median(floors) > rtol and any(each.is_cut_short for each in found):
            doubt = Doubt.SLOW
        expected = Expected(step_scale.steps(found), floors, doubt)
        prospects.append(prospect_of(name, expected, shown_by(file, name, rtol), found, rtol, step_limit))

    candidates = [each for each in prospects if each.safe] or prospects
    contenders = {each.variant: (variants[each.variant], each.steps) for each in candidates if each.steps is not None}
    choices = fastest_by_reduction_time(file, run, own, contenders)
    users_m, explored = file.preconditioner not in FIXED_PRECONDITIONERS, float(residuals.min())
    return Forecast(run, norms, explored, rtol, count, users_m, step_limit, file.bits, prospects, choices)


def _coefficients(file: RunFile, run: Run) -> tuple[np.ndarray, np.ndarray]:
    a, b = trusted_coefficients(run)
    if is_indefinite(file):
        raise InputError(f"{file.path} gives no forecast, since its matrix or preconditioner is not positive definite")
    if run.m_may_vary:
        raise InputError(f"{file.path} gives no forecast, since its M may vary; if M is fixed, record a run of hscg")
    if not (len(a) and run.iterations):
        raise InputError(f"{file.path} gives no forecast, since {run.variant} took no sound step in it ({run.reason})")
    return a, b
