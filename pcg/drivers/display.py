"""What the run command prints."""

import shlex
from argparse import Namespace
from pathlib import Path
from statistics import median

import numpy as np
from tabulate import tabulate

from pcg.base.outputs import as_json
from pcg.base.precision import DOUBLE, DOUBLE_BITS, Precision, unit_roundoff
from pcg.base.words import counted, in_seconds, spread, tallied
from pcg.files.problems.generators import GRID_DIMENSIONS, is_grid
from pcg.files.problems.problem import Problem
from pcg.files.record.reader import Run, RunFile
from pcg.files.record.stopped_run import StoppedRun
from pcg.kernels.threads import thread_count
from pcg.matrices.compact import would_be_compacter
from pcg.preconditioners import kind_of
from pcg.solving.preconditioner import Preconditioner
from pcg.solving.result import Reason

# From about here on multigrid can be sooner; docs/performance.md has the figures.
_LONG_SOLVE = 300
# Multigrid is suggested to those who have chosen one of these.
_WEAK = ("none", "jacobi")


def describe_problem(problem: Problem, options: Namespace, halo: tuple[int, int]) -> str:
    """Describe the system, and how it will be solved. `halo` is the matrix's `worst_halo`."""
    matrix, ranks = problem.matrix, problem.matrix.domain.comm.size
    scaled = {"none": "", "norm": ", scaled to norm 1", "diagonal": ", scaled by its diagonal and to norm 1"}
    negated = ", negated since it is negative" if problem.reduced.is_negated else ""
    measure = "an estimated relative error" if options.stop == "error" else "a relative residual"
    goal = f"to {measure} of {options.rtol:g}" if options.rtol else "for a fixed number of steps"
    preconditioner = "" if options.precond == "none" else f"{kind_of(options.precond).title} preconditioner, "
    precision = Precision.checked(options.bits)
    bits = "" if precision == DOUBLE else f"rounded to {precision.in_words()}, "
    loads = f"; {len(problem.loads):,} right-hand sides" if problem.loads else ""
    threads = counted(thread_count(), "thread") + (" each" if ranks > 1 else "")
    size = f"n = {matrix.domain.n:,}, {matrix.stored.nnz:,} nonzeros"
    lines = [
        f"{problem.name}: {size}{negated}{scaled[options.scale]}{loads}",
        f"{counted(ranks, 'rank')}, {threads}, {matrix.domain.kernels.name} kernels, {bits}{preconditioner}{goal}",
    ]
    if options.precond == "none" and precision.has_coarse_m:
        lines.append("There is no --precond, so the preconditioner's bits change nothing.")
    if ranks > 1:
        lines.append(_describe_halo(problem, *halo))
    if options.record != "summary" and not options.rhs and not problem.refined:
        lines.append(_why_errors_are_inexact(problem))
    return "\n".join(lines)


def _describe_halo(problem: Problem, ghosts: int, neighbours: int) -> str:
    matrix, recipe = problem.matrix.stored, problem.recipe
    n, ranks = matrix.domain.n, matrix.domain.comm.size
    worst = f"{ghosts:,} ghosts and {counted(neighbours, 'neighbour')}"
    text = f"a rank has {n // ranks:,} rows on average, and at worst {worst}"
    dimensions = GRID_DIMENSIONS.get(recipe.matrix.partition(":")[0], 3)
    may_change = recipe.partition == "rows" and (is_grid(recipe.matrix) or not recipe.parallel_read)
    if may_change and would_be_compacter(ghosts, n, matrix.nnz, ranks, dimensions):
        return f"{text}; try --partition compact"
    return text


def describe_checkpoints(path: Path, options: Namespace, stopped: StoppedRun | None) -> list[str]:
    lines = []
    if stopped and stopped.checkpoint:
        _, variant, *repeat = stopped.checkpoint.group.split("/")
        of_repeat = f" in its repeat {repeat[0]}" if repeat else ""
        lines.append(f"going on with {variant}{of_repeat} from step {stopped.checkpoint.step:,}")
    elif stopped:
        lines.append(f"the run of {stopped.path} has finished, so it is only copied")
    if options.checkpoint_every is not None:
        lines.append(f"a checkpoint goes to {path} every {options.checkpoint_every:g} s")
    return lines


def describe_set_up(M: Preconditioner, seconds: float) -> str:
    description = M.describe()
    details = f"\n{description}\n" if description else ""
    return f"{details}set-up took {in_seconds(seconds)}"


def describe_change(step: int, old: str, new: str) -> str:
    return f"After {step} steps with {kind_of(old).title}, {kind_of(new).title} promises to be sooner."


def _why_errors_are_inexact(problem: Problem) -> str:
    if problem.solution is None:
        return "The matrix is singular, so errors are not measured. With --null-space they are."
    if problem.recipe.null_space:
        return "Errors are measured without the null space, and the smallest are not exact."
    return "Too large to recompute the solution from the rounded b: the smallest errors are not exact."


def describe_outcome(file: RunFile, options: Namespace, plot: Path | None) -> str:
    runs = file.runs.values()
    with_restarts = options.refine or any(each.restarts for run in runs for each in run.with_repeats)
    rows = [_row(run, options, with_restarts) for run in runs]
    alignment = "left", *["right"] * (len(rows[0]) - 2), "left"
    lines = ["", tabulate(rows, "keys", disable_numparse=True, colalign=alignment), ""]
    if any(run.repeats for run in runs):
        lines.append(
            "Figures are medians, and their ranges, of runs that differ only in rounding. x is the first run's."
        )
    # A run whose x was proved wrong has had its advice in a note.
    for reason, advice in advice_by_reason(options).items():
        names = [
            run.variant for run in runs if any(each.reason == reason and not each.note for each in run.with_repeats)
        ]
        if names and (options.rtol or reason != Reason.STEP_LIMIT):
            lines.append(f"{reason} ({', '.join(names)}): {advice}")
    steps = min(run.iterations for run in runs) if runs else 0
    stopped_short = any(run.reason == Reason.STEP_LIMIT for run in runs)
    may_gain = options.rtol and options.precond in _WEAK and not stopped_short
    if options.precond == "auto" and file.preconditioner == "jacobi":
        lines.append("Jacobi was kept, since neither multigrid nor Cholesky promised to be sooner.")
    elif may_gain and steps >= _LONG_SOLVE:
        lines.append(
            f"This took {steps:,} steps or more. --precond auto changes to multigrid or Cholesky where that pays."
        )
    saved = {"run file": file.path, "plot": plot, "solution": options.save_solution}
    lines += [f"{name + ':':<10}{path}" for name, path in saved.items() if path]
    if options.save_solution and file.answering_run is not list(runs)[-1]:
        lines[-1] += f", from {file.answering_run.variant}, the last variant that converged"
    name = as_argument(file.path)
    if file.interrupted:
        lines.append(f"go on:    run with --resume {name}; or with other flags, start again from --x0 {name}")
    lines.append(f"next:     python -m pcg.analysis report {name}")
    return "\n".join(lines)


def as_argument(path: Path) -> str:
    """Write a path so that neither a shell nor a parser of flags takes it for anything else."""
    return shlex.quote(f"./{path}" if str(path).startswith("-") else str(path))


def _row(run: Run, options: Namespace, with_restarts: bool) -> dict[str, object]:
    runs = run.with_repeats
    row: dict[str, object] = {"variant": run.variant, "steps": spread([each.iterations for each in runs], "d")}
    if with_restarts:
        row["restarts"] = spread([len(each.restarts) for each in runs], "d")
    row["true residual"] = spread([each.relative_residual for each in runs], ".1e")
    if options.stop == "error":
        row["estimated error"] = spread([each.error_estimate for each in runs], ".1e")
    errors = [np.fmin.reduce(each.error_a) for each in runs if each.error_a is not None]
    row["best error"] = spread(errors, ".1e") if errors else "-"
    seconds = median(each.seconds_per_iteration for each in runs)
    row["time a step"] = in_seconds(seconds) if run.iterations else "-"
    row["reason"] = tallied([each.reason for each in runs])
    return row


def advice_by_reason(options: Namespace) -> dict[Reason, str]:
    """Return the advice for each reason to stop. It never names an option that is already on."""
    advice = {
        Reason.STEP_LIMIT: "raise --maxiter, or try --precond auto",
        Reason.ACCURACY_LIMIT: (
            "the updated residual has parted from the true one; --refine starts again from that, which helps unless x "
            "is already as good as double precision allows"
        ),
        Reason.BREAKDOWN: "a coefficient has a zero denominator; if the matrix is singular, give its --null-space",
        Reason.NOT_FINITE: "a number left the range of double precision; try --scale diagonal, or rescale b",
    }
    if options.precond not in _WEAK:
        advice[Reason.STEP_LIMIT] = "raise --maxiter"
    if options.refine:
        advice[Reason.ACCURACY_LIMIT] = (
            "starting again from the true residual gains no more, so more steps would not help"
        )
    precision = Precision.checked(options.bits)
    bits = precision.of_gap
    if precision.has_coarse_m and options.precond != "none" and not options.refine:
        advice[Reason.ACCURACY_LIMIT] = (
            f"M's {precision.preconditioner} bits stall a variant that updates z, as hscg and cgcg do not; --refine "
            "starts again from the true residual"
        )
    if 0 < options.rtol < unit_roundoff(bits) and bits < DOUBLE_BITS:
        advice[Reason.ACCURACY_LIMIT] = (
            f"the tolerance is below the unit roundoff of {bits} bits, {unit_roundoff(bits):.0e}"
        )
    if options.null_space:
        advice[Reason.BREAKDOWN] = "a coefficient has a zero denominator; the null space may have more vectors"
    if options.scale == "diagonal":
        advice[Reason.NOT_FINITE] = "a number left the range of double precision; rescale b"
    return advice


def outcome_as_json(file: RunFile, plot: Path | None, halo: tuple[int, int]) -> str:
    return as_json(
        {
            "ranks": file.ranks,
            "threads": file.threads,
            "ghosts": halo[0],
            "neighbours": halo[1],
            "interrupted": file.interrupted,
            "kernels": file.kernels,
            **file.precision.summary(),
            "problem": {"name": file.name, "n": file.n, "nnz": file.nnz},
            "multigrid": file.multigrid,
            "cholesky": file.cholesky,
            "runs": [run.summary() for run in file.runs.values()],
            "run_file": file.path,
            "plot": plot,
        }
    )
