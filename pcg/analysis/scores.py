"""The test that the paper asks of every new variant: its rounding beside HSCG's, on problems that show it."""

import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcg.analysis.comparison import compare, is_delayed_beyond_chance
from pcg.analysis.diagnostics import Diagnosis, diagnose
from pcg.analysis.eigenvalues import Spectrum, spectrum_of
from pcg.analysis.preconditioning import symmetric_form
from pcg.analysis.step_profile import profile_steps
from pcg.base.errors import InputError
from pcg.base.precision import DOUBLE, Precision, at_precision, unit_roundoff
from pcg.files.problems.problem import load_problem
from pcg.files.problems.recipe import Recipe
from pcg.files.record.experiment import record_runs
from pcg.files.record.reader import Run, open_run
from pcg.interfaces.petsc_methods import played_back, shows_residuals
from pcg.parallel.comm import ALONE
from pcg.preconditioners import built_in
from pcg.solving.engine import Engine
from pcg.solving.method import Method, Tolerances
from pcg.space.space import Variant
from pcg.space.workspace import Execution
from pcg.variants.hscg import hscg


class Case(NamedTuple):
    recipe: Recipe
    kind: str
    jacobi: bool = False


_OFFLINE_CASES = (
    Case(Recipe("model"), "sensitive"),
    Case(Recipe("model:100:0.9"), "sensitive"),
    Case(Recipe("beam:40"), "oscillating"),
    Case(Recipe("rod:30"), "oscillating"),
    Case(Recipe("poisson2d:30"), "insensitive"),
    Case(Recipe("diffusion3d:10"), "insensitive"),
    Case(Recipe("diffusion3d:10"), "Jacobi", jacobi=True),
)
# A variant may update z in place of computing M r. That leaves an error of the size of z_0's rounding, which is no
# flaw, but grows beside r. So with a preconditioner, rounding is judged only until the residual has fallen this far.
PRECONDITIONED_FALL = 100
_MOST_STEPS = 5000
_MOST_ROUNDING = 1e-12
# Of the steps, which chance alone moves by several percent.
REPEATS = 5
MOST_LOST_ACCURACY = 100
# Where HSCG itself rounds badly, a variant may be this many times worse.
ABOVE_HSCG = 10
# A residual that oscillates magnifies the ε values of sound variants too, HSCG's own by up to this much.
MAGNIFIED = 1000
_SAMPLES_OF_T = 40
# With fewer bits, HSCG's own errors leave too little room above them, and the three-term recurrence can pass.
LEAST_BITS_TO_TELL = 24


class Scores(NamedTuple):
    """The first five are None where a method of PETSc's does not show what they need."""

    eps1: float | None
    eps2: float | None
    eps3: float | None
    norm_defect: float | None
    outside_spectrum: float | None
    steps: int | None  # to an error that both variants passed; None if there is none
    best_error: float
    floor: float  # the least true residual, over that of step 0


class Card(NamedTuple):
    problem: str
    kind: str
    level: float | None
    scores: Scores
    baseline: Scores
    is_slower: bool
    precision: Precision
    # For each score but the steps, each variant's curves: one, or one for each repeat.
    curves: dict[str, dict[str, list[np.ndarray]]]

    def flags(self) -> Iterator[str]:
        """Yield the names of the scores that fail. A score that is not a number fails."""
        for name, score, baseline in zip(Scores._fields, self.scores, self.baseline, strict=True):
            is_too_large = score is not None and not score <= self.limit(name, baseline)
            fails = self.is_slower if name == "steps" else is_too_large
            if fails:
                yield name

    def limit(self, name: str, baseline: float | None) -> float:
        """Return the most that passes, given HSCG's score."""
        if name in ("best_error", "floor"):
            return MOST_LOST_ACCURACY * max(baseline or 0, unit_roundoff(self.precision.of_gap))
        magnified = MAGNIFIED if self.kind == "oscillating" else 1
        return max(magnified * most_rounding(self.precision.least), ABOVE_HSCG * (baseline or 0))


def most_rounding(bits: int) -> float:
    return at_precision(_MOST_ROUNDING, bits)


def offline_cases(seed: int) -> list[Case]:
    return [case._replace(recipe=replace(case.recipe, seed=seed)) for case in _OFFLINE_CASES]


def audit_on(case: Case, name: str, variant: Variant | None, precision: Precision = DOUBLE) -> Card:
    """Score a variant beside HSCG on one problem. Without a variant, `name` names one of PETSc's methods."""
    problem = load_problem(case.recipe, ALONE)
    if problem.solution is None:
        raise InputError(f"{problem.name} is singular, and the audit needs a positive definite matrix")
    M = built_in("jacobi", problem.reduced) if case.jacobi else None
    precision = precision if M else precision.without_preconditioner()
    execution = Execution(precision=precision)
    # Twice the steps after which HSCG can do no better leave room for a slower variant.
    to_the_limit = Method(hscg, Tolerances(1e-30, 0, _MOST_STEPS // 2), M, execution=execution)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*the tolerance is out of reach")
        steps = Engine(problem.reduced.as_given(), to_the_limit).solve(problem.rhs).iterations
    tolerances = Tolerances(0, 0, 2 * steps)
    variants = {"hscg": hscg, name: variant or played_back(name, problem.matrix, case.jacobi, tolerances.maxiter)}
    methods = {key: Method(each, tolerances, M, execution=execution) for key, each in variants.items()}
    with tempfile.TemporaryDirectory() as folder:
        path, options = Path(folder, "audit.h5"), {"precond": M.name if M else "none", "bits": precision.as_bits()}
        record_runs(path, problem, methods, "vectors", options, repeats=REPEATS)
        with open_run(path) as file:
            spectrum = spectrum_of(symmetric_form(file, file.matrix)[0], 2500)
            curves = {
                key: _curves(diagnose(file, key, spectrum), run, spectrum, case.jacobi)
                for key, run in file.runs.items()
            }
            comparison = compare(list(file.runs.values()), bits=precision.of_gap)
    if variant is None:
        for score in ("eps3",) if shows_residuals(name) else Scores._fields[:5]:
            del curves[name][score]
    ours, baseline = (_scores(curves[key], comparison.steps.get(key)) for key in (name, "hscg"))
    if comparison.level:
        is_slower = is_delayed_beyond_chance(*(comparison.repeated_steps[key] for key in (name, "hscg")))
    else:
        is_slower = not ours.best_error <= 10 * baseline.best_error
    by_score = {score: {key: own[score] for key, own in curves.items()} for score in curves[name]}
    return Card(problem.name, case.kind, comparison.level, ours, baseline, is_slower, precision, by_score)


def reductions_per_step(variant: Variant) -> dict[str, float]:
    step = profile_steps(load_problem(Recipe("poisson2d:30"), ALONE).matrix, variant, 48)
    return {"reductions": step["reductions"], "non_blocking": step["started_reductions"]}


def _judged_steps(diagnosis: Diagnosis, preconditioned: bool) -> int:
    """Count the steps to score. The paper's analysis ends where the true and the updated residual part."""
    steps, norms = diagnosis.parted_at or len(diagnosis.alpha), diagnosis.run.residual_norm
    if preconditioned and (fallen := norms < norms[0] / PRECONDITIONED_FALL).any():
        steps = min(steps, int(np.argmax(fallen)))
    return max(steps, 1)


def _curves(diagnosis: Diagnosis, run: Run, spectrum: Spectrum, preconditioned: bool) -> dict[str, list[np.ndarray]]:
    """Return the curves behind each score. Those of rounding start at step 1, and end with the judged steps."""
    judged = _judged_steps(diagnosis, preconditioned)
    rounding = diagnosis.rounding or [np.full(1, np.nan)] * 4
    curves = {name: [values[:judged]] for name, values in zip(Scores._fields, rounding, strict=False)}
    # An estimate of A's largest eigenvalue is itself a Ritz value, which T may rightly pass.
    highest = spectrum.largest * (1 if spectrum.values is not None else 1.01)
    orders = np.unique(np.linspace(1, judged, _SAMPLES_OF_T).round().astype(int))
    smallest, largest = np.transpose([diagnosis.ends_of_t(order) for order in orders])
    outside = np.maximum(np.maximum(spectrum.smallest - smallest, largest - highest), 0) / spectrum.largest
    curves["outside_spectrum"] = [np.repeat(outside, np.diff(orders, append=judged + 1))]
    curves["best_error"] = [each.error_a for each in run.with_repeats if each.error_a is not None]
    true = [each.true_residual_norm for each in run.with_repeats if each.true_residual_norm is not None]
    curves["floor"] = [norms / (norms[0] or 1) for norms in true]
    return curves


def _scores(curves: dict[str, list[np.ndarray]], steps: int | None) -> Scores:
    worst = (float(curves[name][0].max()) if name in curves else None for name in Scores._fields[:5])
    best = (float(np.median([np.fmin.reduce(curve) for curve in curves[name]])) for name in ("best_error", "floor"))
    return Scores._make([*worst, steps, *best])
