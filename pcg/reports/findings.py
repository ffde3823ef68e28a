"""The finding in plain words, worked out from the numbers."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from pcg.analysis.comparison import Comparison, compare, is_delayed
from pcg.analysis.diagnostics import EPS1_LIMIT, Diagnosis
from pcg.analysis.eigenvalues import Spectrum
from pcg.analysis.preconditioning import operator_name
from pcg.base.words import counted, listed
from pcg.record.reader import Run, RunFile
from pcg.solving.result import Reason


def findings(file: RunFile, diagnoses: Sequence[Diagnosis], spectrum: Spectrum) -> list[str]:
    """Say how each run ended, whether the rates differ, and what went wrong, the worst first."""
    comparison = compare([diagnosis.run for diagnosis in diagnoses], file.b_norm)
    paragraphs = [_outcomes(file), _rates(file, comparison)]
    for diagnosis in sorted(diagnoses, key=lambda diagnosis: -comparison.best[diagnosis.run.variant]):
        parts = (
            _parting(file, diagnosis, comparison),
            _recurrence(file, diagnosis, spectrum),
            _restarts(file, diagnosis),
        )
        paragraphs.append(sentence for part in parts for sentence in part)
    paragraphs.append(_of_all_runs(file))
    return [text for text in map(" ".join, paragraphs) if text]


def _goal(file: RunFile) -> str | None:
    rtol, stop = file.options.get("rtol"), file.options.get("stop")
    if stop == "ksp":
        return "what the KSP's test asks"
    if stop == "error" and (rtol or file.options.get("atol")):
        return f"an estimated relative error of {rtol:g}" if rtol else "a small estimated error"
    return f"a relative residual of {file.tolerance:.3g}" if file.tolerance else None


def _outcomes(file: RunFile) -> Iterator[str]:
    goal = _goal(file)
    if goal:
        yield f"The tolerance was {goal}."
    for run in file.runs.values():
        steps = counted(run.iterations, "step")
        if run.reason == Reason.CONVERGED:
            outcome = f"converged in {steps}"
        elif goal:
            outcome = f"did not converge ({run.reason}) in {steps}"
        else:
            outcome = f"ended ({run.reason}) after {steps}"
        yield f"{run.variant.upper()} {outcome}, with a true residual of {run.relative_residual:.1e}."


def _rates(file: RunFile, comparison: Comparison) -> Iterator[str]:
    """Compare the steps to the tolerance if the runs got there, and else to a level that all of them passed."""
    converged = {name: run.iterations for name, run in file.runs.items() if run.reason == Reason.CONVERGED}
    if len(converged) == len(file.runs):
        if not any(converged.values()):
            yield "The first guess was already good enough."
        elif len(converged) > 1:
            yield _delays(converged, "to converge") or _one_rate(converged)
        return
    if converged and (delays := _delays(converged, "to converge")):
        yield delays
        return

    measure, best, level, steps = comparison
    if level is None:
        worst = max(best, key=best.__getitem__)
        if len(best) > 1:
            yield f"{worst.upper()}'s {measure} fell too little to compare rates."
    elif delays := _delays(steps, f"to reduce the {measure} to {level:.0e}"):
        yield delays
    else:
        counts = listed(f"{name.upper()} took {counted(count, 'step')}" for name, count in steps.items())
        yield f"To reduce the {measure} to {level:.0e}, {counts}."
        if len(steps) > 1:
            yield "Down to there, the variants kept the same rate."


def _one_rate(steps: Mapping[str, int]) -> str:
    spread = max(steps.values()) - min(steps.values())
    differences = f"no two differ by more than {counted(spread, 'step')}" if spread else "all took the same steps"
    return f"The choice of variant did not change the rate of convergence: {differences}."


def _delays(steps: Mapping[str, int], goal: str) -> str | None:
    fastest = min(steps, key=steps.__getitem__)
    least = steps[fastest]
    delayed = {name: count for name, count in steps.items() if least and is_delayed(count, least)}
    if not delayed:
        return None
    costs = listed(f"{name.upper()} took {count} ({count / least - 1:.0%} more)" for name, count in delayed.items())
    return (
        f"The choice of variant changed the rate of convergence. {fastest.upper()} took {least} steps {goal}; {costs}."
    )


def _parting(file: RunFile, diagnosis: Diagnosis, comparison: Comparison) -> Iterator[str]:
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
    elif run.residual_gap is None and not diagnosis.later and run.reason != Reason.CONVERGED:
        updated = np.fmin.reduce(run.residual_norm) / (file.b_norm or 1)
        if updated < run.relative_residual / 2:
            yield f"{name}'s updated residual fell to {updated:.1e}, below the true one of the x that it returned."


def _recurrence(file: RunFile, diagnosis: Diagnosis, spectrum: Spectrum) -> Iterator[str]:
    name = diagnosis.run.variant.upper()
    if diagnosis.eps1_passes_at is not None:
        yield (
            f"{name}'s residuals stopped following a Lanczos recurrence: ε₁ passed {EPS1_LIMIT:.0e} at step "
            f"{diagnosis.eps1_passes_at}."
        )
    if (step := diagnosis.leaves_at(spectrum)) is not None:
        smallest, largest = diagnosis.ends_of_t()
        yield (
            f"The spectrum of {name}'s tridiagonal matrix T left that of {operator_name(file)} at step {step}, and in "
            f"the end reached from {smallest:.4g} to {largest:.4g}; so the bound in κ need not hold for it."
        )
    if diagnosis.indefinite_at is not None:
        yield f"{name}'s T became indefinite at step {diagnosis.indefinite_at}."


def _restarts(file: RunFile, diagnosis: Diagnosis) -> Iterator[str]:
    run = file.run(diagnosis.run.variant)
    if run.restarts:
        first = run.restarts[0]
        # A restart cycle starts with the true residual as its updated one.
        before = run.residual_norm[first] / file.b_norm
        yield (
            f"From step {first}, {counted(len(run.restarts), 'restart')} and {run.iterations - first} more steps took "
            f"{run.variant.upper()}'s true residual from {before:.1e} to {run.relative_residual:.1e}."
        )


def _of_all_runs(file: RunFile) -> Iterator[str]:
    if all(map(_kept_to_the_true_residual, file.runs.values())):
        yield "The updated residual agreed with the true one, to within 10%, at every step."
    if file.interrupted:
        yield "The run was interrupted, so its last variant had fewer steps than it was given."


def _kept_to_the_true_residual(run: Run) -> bool:
    return run.residual_gap is not None and bool((run.residual_gap <= run.residual_norm / 10).all())
