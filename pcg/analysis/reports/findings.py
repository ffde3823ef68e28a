"""The finding in plain words, worked out from the numbers."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pcg.analysis.comparison import Comparison, compare, falls_behind
from pcg.analysis.diagnostics import Diagnosis, eps1_limit
from pcg.analysis.eigenvalues import Spectrum
from pcg.analysis.linearity import linearity_of
from pcg.analysis.preconditioning import operator_name
from pcg.analysis.rehearsals import Rehearsals
from pcg.analysis.reports.causes import of_rounded_parts, of_varying_m
from pcg.analysis.reports.kappa_bounds import bounded_curves
from pcg.analysis.reports.rates import in_steps, rates
from pcg.analysis.reports.work import work_sentences
from pcg.base.precision import unit_roundoff
from pcg.base.words import counted, spread, tallied
from pcg.files.record.reader import Run, RunFile
from pcg.solving.result import Reason
from pcg.variants import WITH_FRESH_Z

# A variant that comes within this factor of the best one's accuracy has matched it.
_SAME_ACCURACY = 100
# A small system can be solved exactly.
_LEAST_ERROR = 1e-16


def findings(
    file: RunFile, diagnoses: Sequence[Diagnosis], spectrum: Spectrum, rehearsals: Rehearsals | None
) -> list[str]:
    """Say how each run ended, whether the rates differ, and what went wrong, the worst first."""
    comparison = compare(list(file.runs.values()), file.b_norm, file.precision.of_gap)
    paragraphs = [_outcomes(file), of_varying_m(file), rates(file, comparison), of_rounded_parts(file, rehearsals)]
    for diagnosis in sorted(diagnoses, key=lambda diagnosis: -comparison.best[diagnosis.run.variant]):
        parts = (
            _parting(file, diagnosis, comparison),
            _recurrence(file, diagnosis, spectrum, comparison),
            _above_bound(file, diagnosis, spectrum),
            _restarts(file, diagnosis),
        )
        paragraphs.append(sentence for part in parts for sentence in part)
    paragraphs += [work_sentences(file, comparison), _of_all_runs(file)]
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
        runs = run.with_repeats
        steps = in_steps([each.iterations for each in runs])
        reasons, met = tallied([each.reason for each in runs]), sum(each.reason == Reason.CONVERGED for each in runs)
        if met == len(runs):
            outcome = f"converged in {steps}"
        elif goal:
            outcome = f"did not {'always ' * bool(met)}converge ({reasons}) in {steps}"
        else:
            outcome = f"ended ({reasons}) after {steps}"
        reached = f"a true residual of {spread([each.relative_residual for each in runs], '.1e')}"
        if file.options.get("stop") == "error" and run.error_norm is not None:
            estimates = spread([each.error_estimate for each in runs], ".1e")
            reached += f" and a true error of {spread([file.true_error(each) for each in runs], '.1e')}"
            reached += f", which it estimated at {estimates}"
        yield f"{run.variant.upper()} {outcome}, with {reached}."


def _parting(file: RunFile, diagnosis: Diagnosis, comparison: Comparison) -> Iterator[str]:
    run, best = diagnosis.run, comparison.best
    name, leader = run.variant.upper(), min(best, key=best.__getitem__)
    if diagnosis.parted_at is not None:
        until = " before a restart" if diagnosis.later else ""
        digits = math.log10(max(best[run.variant], _LEAST_ERROR) / max(best[leader], _LEAST_ERROR))
        leaders = f"{leader.upper()}'s" + " before its restart" * bool(file.run(leader).solvers_restarts)
        yield (
            f"{name}'s updated residual parted from the true one at step {diagnosis.parted_at}, and its best "
            f"{comparison.measure}{until} was {best[run.variant]:.1e}"
            + (f", {digits:.1f} digits short of {leaders}." if digits >= 1 else ".")
        )
    elif run.residual_gap is None and not diagnosis.later and run.reason != Reason.CONVERGED:
        updated = np.fmin.reduce(run.residual_norm) / (file.b_norm or 1)
        if updated < run.relative_residual / 2:
            yield f"{name}'s updated residual fell to {updated:.1e}, below the true one of the x that it returned."


def _is_unharmed(file: RunFile, diagnosis: Diagnosis, comparison: Comparison) -> bool:
    """Tell whether a preconditioned run did as well as any, so that a large ε₁ shows only the drift of its z."""
    run, best = file.run(diagnosis.run.variant), comparison.best
    if file.preconditioner == "none" or run.variant in WITH_FRESH_Z or linearity_of(file).varies:
        return False
    if run.restarts or any(falls_behind(run, other) for other in file.runs.values()):
        return False
    is_accurate = best[run.variant] <= _SAME_ACCURACY * max(min(best.values()), unit_roundoff(file.precision.of_gap))
    return run.reason == Reason.CONVERGED or (len(best) > 1 and is_accurate and not _goal(file))


def _recurrence(file: RunFile, diagnosis: Diagnosis, spectrum: Spectrum, comparison: Comparison) -> Iterator[str]:
    name, limit = diagnosis.run.variant.upper(), eps1_limit(file.bits)
    if diagnosis.eps1_passes_at is not None and _is_unharmed(file, diagnosis, comparison):
        yield f"{name}'s ε₁ grew as its updated z drifted from M r, which did no harm here."
        return
    if diagnosis.eps1_passes_at is not None:
        yield (
            f"{name}'s residuals stopped following a Lanczos recurrence: ε₁ passed {limit:.0e} at step "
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


def _above_bound(file: RunFile, diagnosis: Diagnosis, spectrum: Spectrum) -> Iterator[str]:
    run = file.run(diagnosis.run.variant)
    for curve in bounded_curves(file, run, spectrum.kappa) if spectrum.kappa > 0 else ():
        if (step := curve.above_from) is not None:
            cause = "" if spectrum.values is not None else ", but that κ is an estimate"
            if diagnosis.parted_at is not None and diagnosis.parted_at <= step:
                cause = ", as is usual once the residuals have parted"
            yield f"{run.variant.upper()}'s {curve.measure} ended above its bound in κ, from step {step} on{cause}."
            return


def _restarts(file: RunFile, diagnosis: Diagnosis) -> Iterator[str]:
    run = file.run(diagnosis.run.variant)
    if own := run.declared_restarts:
        often = f" {len(own)} times, first" if len(own) > 1 else ""
        yield f"{run.variant.upper()} started again by itself{often} at step {own[0]}."
    if run.solvers_restarts:
        first = run.solvers_restarts[0]
        # A restart cycle starts with the true residual as its updated one.
        before = run.residual_norm[first] / file.b_norm
        yield (
            f"From step {first}, {counted(len(run.solvers_restarts), 'restart')} and {run.iterations - first} "
            f"more steps took {run.variant.upper()}'s true residual from {before:.1e} to {run.relative_residual:.1e}."
        )


def _of_all_runs(file: RunFile) -> Iterator[str]:
    if all(map(_kept_to_the_true_residual, file.runs.values())):
        yield "The updated residual agreed with the true one, to within 10%, at every step."
    if file.interrupted:
        yield "The run was interrupted, so its last variant had fewer steps than it was given."


def _kept_to_the_true_residual(run: Run) -> bool:
    return run.residual_gap is not None and bool((run.residual_gap <= run.residual_norm / 10).all())
