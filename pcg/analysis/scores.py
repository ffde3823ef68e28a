"""The test that the paper asks of every new variant: its rounding beside HSCG's, on problems that show it."""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcg.analysis.comparison import compare, is_delayed
from pcg.analysis.diagnostics import Diagnosis, diagnose
from pcg.analysis.eigenvalues import Spectrum, spectrum_of
from pcg.analysis.preconditioning import symmetric_form
from pcg.base.errors import InputError
from pcg.interfaces.petsc_methods import played_back
from pcg.parallel.comm import ALONE
from pcg.performance.profile import profile_steps
from pcg.preconditioners.jacobi import Jacobi
from pcg.problems.problem import Recipe, load_problem
from pcg.record.experiment import record_runs
from pcg.record.reader import open_run
from pcg.solving.method import Method, Tolerances
from pcg.solving.solver import Solver
from pcg.space.space import Variant
from pcg.variants.hscg import hscg


class Case(NamedTuple):
    recipe: Recipe
    kind: str
    jacobi: bool = False


_OFFLINE_CASES = (
    Case(Recipe("model"), "sensitive"),
    Case(Recipe("model:100:0.9"), "sensitive"),
    Case(Recipe("poisson2d:30"), "insensitive"),
    Case(Recipe("diffusion3d:10"), "insensitive"),
    Case(Recipe("diffusion3d:10"), "Jacobi", jacobi=True),
)
# A variant may update z in place of computing M r. That leaves an error of the size of z_0's rounding, which is no
# flaw, but grows beside r. So with a preconditioner, rounding is judged only until the residual has fallen this far.
PRECONDITIONED_FALL = 100
_MOST_STEPS = 5000
MOST_ROUNDING = 1e-12
MOST_LOST_ACCURACY = 100


class Scores(NamedTuple):
    eps1: float
    eps2: float
    eps3: float | None  # None for a method of PETSc's, which does not show the coefficients that it needs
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
        """Yield the names of the scores that fail. A score that is not a number fails."""
        ours, baseline = self.scores, self.baseline
        for name, score in zip(Scores._fields[:5], ours, strict=False):
            if score is not None and not score <= MOST_ROUNDING:
                yield name
        if ours.steps is None or baseline.steps is None or is_delayed(ours.steps, baseline.steps):
            yield "steps"
        if not ours.best_error <= MOST_LOST_ACCURACY * max(baseline.best_error, 1e-16):
            yield "best_error"


def offline_cases(seed: int) -> list[Case]:
    return [case._replace(recipe=replace(case.recipe, seed=seed)) for case in _OFFLINE_CASES]


def audit_on(case: Case, name: str, variant: Variant | None) -> Card:
    """Score a variant beside HSCG on one problem. Without a variant, `name` names one of PETSc's methods."""
    problem = load_problem(case.recipe, ALONE)
    if problem.solution is None:
        raise InputError(f"{problem.name} is singular, and the audit needs a positive definite matrix")
    M = Jacobi(problem.matrix) if case.jacobi else None
    # Twice the steps after which HSCG can do no better leave room for a slower variant.
    to_the_limit = Solver(problem.reduced.as_given(), Method(hscg, Tolerances(1e-30, 0, _MOST_STEPS // 2), M)).solve(
        problem.rhs
    )
    tolerances = Tolerances(0, 0, 2 * to_the_limit.iterations)
    variants = {"hscg": hscg, name: variant or played_back(name, problem.matrix, case.jacobi, tolerances.maxiter)}
    with tempfile.TemporaryDirectory() as folder:
        path, methods = Path(folder, "audit.h5"), {key: Method(each, tolerances, M) for key, each in variants.items()}
        record_runs(path, problem, methods, "vectors", {"precond": M.name if M else "none"})
        with open_run(path) as file:
            spectrum = spectrum_of(symmetric_form(file, file.matrix)[0], 2500)
            found = {name: diagnose(file, name, spectrum) for name in file.runs}
            comparison = compare(list(file.runs.values()))
    judged = {name: _judged_steps(each, case.jacobi) for name, each in found.items()}
    ours, baseline = (_scores(found[key], judged[key], spectrum, comparison.steps.get(key)) for key in (name, "hscg"))
    if variant is None:
        ours = ours._replace(eps3=None)
    errors = {name: each.run.error_a for name, each in found.items() if each.run.error_a is not None}
    eps1 = {name: each.rounding.eps1[: judged[name]] for name, each in found.items() if each.rounding}
    return Card(problem.name, case.kind, comparison.level, ours, baseline, errors, eps1)


def reductions_a_step(variant: Variant) -> dict[str, float]:
    step = profile_steps(load_problem(Recipe("poisson2d:30"), ALONE).matrix, variant, 9)
    return {"reductions": step["reductions"], "non_blocking": step["started_reductions"]}


def _judged_steps(diagnosis: Diagnosis, preconditioned: bool) -> int:
    """Count the steps to score. The paper's analysis ends where the true and the updated residual part."""
    steps, norms = diagnosis.parted_at or len(diagnosis.alpha), diagnosis.run.residual_norm
    if preconditioned and (fallen := norms < norms[0] / PRECONDITIONED_FALL).any():
        steps = min(steps, int(np.argmax(fallen)))
    return max(steps, 1)


def _scores(diagnosis: Diagnosis, sound: int, spectrum: Spectrum, steps: int | None) -> Scores:
    eps1 = eps2 = eps3 = defect = np.nan
    if diagnosis.rounding:
        eps1, eps2, eps3, defect = (float(values[:sound].max()) for values in diagnosis.rounding)
    smallest, largest = diagnosis.ends_of_t(sound)
    # An estimate of A's largest eigenvalue is itself a Ritz value, which T may rightly pass.
    above = largest - spectrum.largest * (1 if spectrum.values is not None else 1.01)
    outside = float(np.max([spectrum.smallest - smallest, above, 0]) / spectrum.largest)
    assert diagnosis.run.error_a is not None
    return Scores(eps1, eps2, eps3, defect, outside, steps, float(np.fmin.reduce(diagnosis.run.error_a)))
