"""What the run command prints."""

import shlex
from argparse import Namespace
from pathlib import Path

import numpy as np
from tabulate import tabulate

from pcg.base.outputs import as_json
from pcg.base.words import counted
from pcg.problems.problem import Problem
from pcg.record.reader import RunFile
from pcg.solving.result import Reason

_ADVICE = {
    Reason.STEP_LIMIT: "raise --maxiter, or try --precond jacobi",
    Reason.ACCURACY_LIMIT: "the updated residual has parted from the true one, so more steps would help little",
    Reason.BREAKDOWN: "a coefficient has a zero denominator; the matrix may be singular",
    Reason.NOT_FINITE: "a number left the range of double precision; try --scale diagonal, or rescale b",
}


def describe_problem(problem: Problem, options: Namespace, ranks: int) -> str:
    matrix = problem.matrix
    scaled = {"none": "", "norm": ", scaled to norm 1", "diagonal": ", scaled by its diagonal and to norm 1"}
    goal = f"to a relative residual of {options.rtol:g}" if options.rtol else "for a fixed number of steps"
    jacobi = "Jacobi preconditioner, " if options.precond == "jacobi" else ""
    lines = [
        f"{problem.name}: n = {matrix.domain.n:,}, {matrix.nnz:,} nonzeros{scaled[options.scale]}",
        f"{counted(ranks, 'rank')}, {matrix.domain.kernels.name} kernels, {jacobi}{goal}",
    ]
    if problem.solution is not None and not problem.refined and options.record != "summary":
        lines.append("Too large to recompute the solution from the rounded b: the smallest errors are not exact.")
    return "\n".join(lines)


def describe_outcome(file: RunFile, options: Namespace, plot: Path | None) -> str:
    runs = file.runs.values()
    rows = [
        (
            run.variant,
            run.iterations,
            f"{run.relative_residual:.1e}",
            "-" if run.error_a is None else f"{np.fmin.reduce(run.error_a):.1e}",
            in_seconds(run.seconds_per_iteration) if run.iterations else "-",
            run.reason,
        )
        for run in runs
    ]
    headers = ("variant", "steps", "true residual", "best error", "time a step", "reason")
    lines = ["", tabulate(rows, headers, disable_numparse=True, colalign=("left", *["right"] * 4, "left")), ""]
    for reason, advice in _ADVICE.items():
        names = [run.variant for run in runs if run.reason == reason]
        if names and (options.rtol or reason != Reason.STEP_LIMIT):
            lines.append(f"{reason} ({', '.join(names)}): {advice}")
    saved = {"run file": file.path, "plot": plot, "solution": options.save_solution}
    lines += [f"{name + ':':<10}{path}" for name, path in saved.items() if path]
    if file.interrupted:
        lines.append(f"go on:    repeat the command with --x0 {shlex.quote(str(file.path))} and a new --out")
    lines.append(f"next:     python -m pcg.analysis report {shlex.quote(str(file.path))}")
    return "\n".join(lines)


def outcome_as_json(file: RunFile, plot: Path | None) -> str:
    return as_json(
        {
            "ranks": file.ranks,
            "interrupted": file.interrupted,
            "kernels": file.kernels,
            "problem": {"name": file.name, "n": file.n, "nnz": file.nnz},
            "runs": [run.summary() for run in file.runs.values()],
            "run_file": file.path,
            "plot": plot,
        }
    )


def in_seconds(seconds: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3)):
        if seconds >= 0.9995 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} µs"
