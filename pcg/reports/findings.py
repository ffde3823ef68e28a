"""The finding in plain words, worked out from the numbers."""

import math
from collections.abc import Iterator, Sequence

import scipy.linalg

from pcg.analysis.comparison import Comparison, compare, is_delayed
from pcg.analysis.diagnostics import EPS1_LIMIT, Diagnosis
from pcg.base.words import counted
from pcg.record.reader import RunFile


def findings(file: RunFile, diagnoses: Sequence[Diagnosis]) -> list[str]:
    comparison = compare([diagnosis.run for diagnosis in diagnoses])
    sentences = [_rates(comparison)]
    for diagnosis in sorted(diagnoses, key=lambda diagnosis: -comparison.best[diagnosis.run.variant]):
        if told := " ".join([*_troubles(diagnosis, comparison), *_restarts(file, diagnosis)]):
            sentences.append(told)
    parted = [stretch for diagnosis in diagnoses for stretch in diagnosis.stretches if stretch.parted_at is not None]
    if not parted and all(diagnosis.run.residual_gap is not None for diagnosis in diagnoses):
        sentences.append("The updated residual agreed with the true one to the last step.")
    if file.interrupted:
        sentences.append("The run was interrupted, so its last variant had fewer steps than it was given.")
    return sentences


def gaps_in_record(file: RunFile) -> list[str]:
    """What the report cannot say, and how to get it."""
    run = next(iter(file.runs.values()))
    notes = list(_changes_to_the_system(file))
    if any(each.restarts for each in file.runs.values()):
        notes.append(
            "Each restart begins a new run of CG. The comparison and the first table, but for its count of steps, are "
            "of the steps before the first restart; a variant's own table has every stretch."
        )
    if file.preconditioner != "none":
        jacobi_as_scaling = "without" if file.scale == "diagonal" else "with --scale diagonal in place of"
        cure = f" To analyse Jacobi, run {jacobi_as_scaling} --precond." if file.preconditioner == "jacobi" else ""
        notes.append(
            "This run is preconditioned. The paper's analysis is not, so ε₁, ε₂, ε₃, ‖q_k‖, the bounds and extend "
            "do not apply, and T's eigenvalues approach those of M A, not A's. The residual gap and T's definiteness "
            f"do apply.{cure}"
        )
    elif run.r is None:
        notes.append("ε₁, ε₂, ε₃ and ‖q_k‖ need the vectors: repeat the run with --record vectors.")
    if run.residual_gap is None:
        notes.append("The true residual and its gap need --record errors or --record vectors.")
    if file.solution is None:
        cause = "--rhs" if file.options.get("rhs") else "the matrix is singular, and --null-space was not given"
        notes.append(f"The solution is not known ({cause}), so there is no A-norm error.")
    return notes


def _changes_to_the_system(file: RunFile) -> Iterator[str]:
    if file.fixed_unknowns:
        yield f"The matrix fixes {counted(file.fixed_unknowns, 'unknown')}; all this is of the system that remains."
    if file.negated:
        yield "The matrix is negative, so A here is minus the given one."


def _restarts(file: RunFile, diagnosis: Diagnosis) -> Iterator[str]:
    run = file.run(diagnosis.run.variant)
    if run.restarts:
        first = run.restarts[0]
        # A stretch starts with the true residual as its updated one.
        before = run.residual_norm[first] / scipy.linalg.norm(file.b)
        yield (
            f"From step {first}, {counted(len(run.restarts), 'restart')} and {run.iterations - first} more steps took "
            f"{run.variant.upper()}'s true residual from {before:.1e} to {run.relative_residual:.1e}."
        )


def _rates(comparison: Comparison) -> str:
    measure, best, level, steps = comparison
    if level is None:
        worst = max(best, key=best.__getitem__)
        if not best[worst]:
            return "The first guess already solved the system."
        return f"{worst.upper()}'s {measure} fell only to {best[worst]:.1e}, which is too little to compare rates."
    fastest = min(steps, key=steps.__getitem__)
    goal = f"to reduce the {measure} to {level:.0e}"
    if len(steps) == 1:
        return f"{fastest.upper()} took {steps[fastest]} steps {goal}, and reached {best[fastest]:.1e}."
    delayed = [name for name in steps if is_delayed(steps[name], steps[fastest])]
    if not delayed:
        counts = ", ".join(f"{name.upper()} {count}" for name, count in steps.items())
        return f"The choice of variant did not change the rate of convergence. Steps {goal}: {counts}."
    costs = (f"{name.upper()} took {steps[name]} ({steps[name] / steps[fastest] - 1:.0%} more)" for name in delayed)
    return (
        f"The choice of variant changed the rate of convergence. {fastest.upper()} took {steps[fastest]} steps "
        f"{goal}; {' and '.join(costs)}."
    )


def _troubles(diagnosis: Diagnosis, comparison: Comparison) -> Iterator[str]:
    run, best = diagnosis.run, comparison.best
    name, leader = run.variant.upper(), min(best, key=best.__getitem__)
    if diagnosis.parted_at is not None:
        until = " before a restart" if diagnosis.later else ""
        digits = math.log10(max(best[run.variant], 1e-16) / max(best[leader], 1e-16))
        yield (
            f"{name}'s updated residual parted from the true one at step {diagnosis.parted_at}, and its best "
            f"{comparison.measure}{until} was {best[run.variant]:.1e}"
            + (f", {digits:.1f} digits short of {leader.upper()}'s." if digits >= 1 else ".")
        )
    elif run.reason == "accuracy limit" and not diagnosis.later:
        yield f"{name} stopped at its accuracy limit, with a true residual of {run.relative_residual:.1e}."
    if diagnosis.eps1_passes_at is not None:
        yield (
            f"{name}'s residuals stopped following a Lanczos recurrence: ε₁ passed {EPS1_LIMIT:.0e} at step "
            f"{diagnosis.eps1_passes_at}."
        )
    if diagnosis.indefinite_at is not None:
        yield f"{name}'s tridiagonal matrix T became indefinite at step {diagnosis.indefinite_at}."
