"""The finding in plain words, worked out from the numbers."""

import math
from collections.abc import Iterator, Sequence

from pcg.analysis.comparison import Comparison, compare, is_delayed
from pcg.analysis.diagnostics import EPS1_LIMIT, Diagnosis
from pcg.record.reader import RunFile


def findings(file: RunFile, diagnoses: Sequence[Diagnosis]) -> list[str]:
    comparison = compare([diagnosis.run for diagnosis in diagnoses])
    sentences = [_rates(comparison)]
    for diagnosis in sorted(diagnoses, key=lambda diagnosis: -comparison.best[diagnosis.run.variant]):
        if told := " ".join(_troubles(diagnosis, comparison)):
            sentences.append(told)
    parted = [diagnosis for diagnosis in diagnoses if diagnosis.parted_at is not None]
    if not parted and all(diagnosis.run.residual_gap is not None for diagnosis in diagnoses):
        sentences.append("The updated residual agreed with the true one to the last step.")
    if file.interrupted:
        sentences.append("The run was interrupted, so its last variant had fewer steps than it was given.")
    return sentences


def gaps_in_record(file: RunFile) -> list[str]:
    """What the report cannot say, and how to get it."""
    run = next(iter(file.runs.values()))
    notes = []
    if file.preconditioner != "none":
        notes.append(
            "This run is preconditioned. The paper's analysis is not, so ε₁, ε₂, ε₃, ‖q_k‖, the bounds and extend "
            "do not apply, and T's eigenvalues approach those of M A, not A's. The residual gap and T's definiteness "
            "do apply. To analyse Jacobi, run with --scale diagonal in place of --precond."
        )
    elif run.r is None:
        notes.append("ε₁, ε₂, ε₃ and ‖q_k‖ need the vectors: repeat the run with --record vectors.")
    if run.residual_gap is None:
        notes.append("The true residual and its gap need --record errors or --record vectors.")
    if file.solution is None:
        notes.append("The solution is not known (--rhs), so there is no A-norm error.")
    return notes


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
        digits = math.log10(max(best[run.variant], 1e-16) / max(best[leader], 1e-16))
        yield (
            f"{name}'s updated residual parted from the true one at step {diagnosis.parted_at}, and its best "
            f"{comparison.measure} was {best[run.variant]:.1e}"
            + (f", {digits:.1f} digits short of {leader.upper()}'s." if digits >= 1 else ".")
        )
    elif run.reason == "accuracy limit":
        yield f"{name} stopped at its accuracy limit, with a true residual of {run.relative_residual:.1e}."
    if diagnosis.eps1_passes_at is not None:
        yield (
            f"{name}'s residuals stopped following a Lanczos recurrence: ε₁ passed {EPS1_LIMIT:.0e} at step "
            f"{diagnosis.eps1_passes_at}."
        )
    if diagnosis.indefinite_at is not None:
        yield f"{name}'s tridiagonal matrix T became indefinite at step {diagnosis.indefinite_at}."
