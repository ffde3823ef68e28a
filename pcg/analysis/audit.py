"""The test that the paper asks of every new variant: its rounding beside HSCG's, on problems that show it."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcg.analysis.comparison import compare, is_delayed
from pcg.analysis.diagnostics import Diagnosis, diagnose
from pcg.analysis.eigenvalues import Spectrum, spectrum_of
from pcg.base.errors import InputError
from pcg.parallel.comm import ALONE
from pcg.performance.profile import profile_steps
from pcg.problems.problem import Recipe, load_problem
from pcg.record.experiment import record_runs
from pcg.record.reader import open_run
from pcg.solving.loop import solve_system
from pcg.solving.method import Limits, Method
from pcg.space.space import Variant
from pcg.variants.hscg import hscg

OFFLINE_PROBLEMS = {
    "model": "sensitive",
    "model:100:0.9": "sensitive",
    "poisson2d:30": "insensitive",
    "diffusion3d:10": "insensitive",
}
_MOST_STEPS = 5000
MOST_ROUNDING = 1e-12
MOST_LOST_ACCURACY = 100


class Scores(NamedTuple):
    eps1: float
    eps2: float
    eps3: float
    norm_defect: float
    outside_spectrum: float
    steps: int | None  # to an error that both variants passed; None if there is none
    best_error: float


class Card(NamedTuple):
    problem: str
    kind: str
    level: float | None
    scores: Scores
    baseline: Scores
    errors: dict[str, np.ndarray]
    eps1: dict[str, np.ndarray]

    def flags(self) -> Iterator[str]:
        """The names of the scores that fail. A score that is not a number fails."""
        ours, baseline = self.scores, self.baseline
        yield from (name for name in Scores._fields[:5] if not getattr(ours, name) <= MOST_ROUNDING)
        if ours.steps is None or baseline.steps is None or is_delayed(ours.steps, baseline.steps):
            yield "steps"
        if not ours.best_error <= MOST_LOST_ACCURACY * max(baseline.best_error, 1e-16):
            yield "best_error"


def audit_on(recipe: Recipe, name: str, variant: Variant) -> Card:
    problem = load_problem(recipe, ALONE)
    if problem.solution is None:
        raise InputError(f"{problem.name} is singular, and the audit needs a positive definite matrix")
    # Twice the steps after which HSCG can do no better leave room for a slower variant.
    to_the_limit = solve_system(problem.matrix, problem.b, None, Method(hscg, Limits(1e-30, 0, _MOST_STEPS // 2)))
    limits = Limits(0, 0, 2 * to_the_limit.iterations)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "audit.h5")
        record_runs(path, problem, {"hscg": Method(hscg, limits), name: Method(variant, limits)}, "vectors", {})
        with open_run(path) as file:
            spectrum = spectrum_of(file.matrix, 2500)
            found = {name: diagnose(file, name, spectrum) for name in file.runs}
            comparison = compare(list(file.runs.values()))
    ours, baseline = (_scores(found[each], spectrum, comparison.steps.get(each)) for each in (name, "hscg"))
    errors = {name: each.run.error_a for name, each in found.items() if each.run.error_a is not None}
    eps1 = {name: each.rounding.eps1[: each.parted_at] for name, each in found.items() if each.rounding}
    return Card(
        problem.name, OFFLINE_PROBLEMS.get(recipe.matrix, "named"), comparison.level, ours, baseline, errors, eps1
    )


def reductions_a_step(variant: Variant) -> dict[str, float]:
    step = profile_steps(load_problem(Recipe("poisson2d:30"), ALONE).matrix, variant, 9)
    return {"reductions": step.reductions, "non_blocking": step.started_reductions}


def _scores(diagnosis: Diagnosis, spectrum: Spectrum, steps: int | None) -> Scores:
    # The paper's analysis ends where the residuals part.
    sound = max(diagnosis.parted_at or len(diagnosis.alpha), 1)
    eps1 = eps2 = eps3 = defect = np.nan
    if diagnosis.rounding:
        eps1, eps2, eps3, defect = (float(values[:sound].max()) for values in diagnosis.rounding)
    smallest, largest = diagnosis.ends_of_t(sound)
    # An estimate of A's largest eigenvalue is itself a Ritz value, which T may rightly pass.
    above = largest - spectrum.largest * (1 if spectrum.values is not None else 1.01)
    outside = float(np.max([spectrum.smallest - smallest, above, 0]) / spectrum.largest)
    assert diagnosis.run.error_a is not None
    return Scores(eps1, eps2, eps3, defect, outside, steps, float(np.fmin.reduce(diagnosis.run.error_a)))
