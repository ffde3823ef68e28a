"""What the run command prints for several right-hand sides. It counts their columns from 1."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tabulate import tabulate

from pcg.base.outputs import as_json
from pcg.base.precision import Precision
from pcg.base.words import as_ranges, in_seconds, spread, tallied
from pcg.drivers.display import advice_by_reason, as_argument
from pcg.files.problems.problem import Problem
from pcg.kernels.threads import thread_count
from pcg.preconditioners import kind_of
from pcg.solving.preconditioner import Preconditioner
from pcg.solving.result import Reason, Result


class Outcome(NamedTuple):
    """One variant's results, a column each. They hold no x."""

    variant: str
    results: Sequence[Result]
    seconds: float

    def columns_with(self, reason: Reason) -> list[int]:
        return [number for number, result in enumerate(self.results, 1) if result.reason == reason]


class Recorded(NamedTuple):
    """A run file, and the column that it describes."""

    path: Path
    column: int


def describe_choice(M: Preconditioner) -> str:
    return f"--precond auto has ended with {kind_of(M.name).title}."


def describe_outcomes(outcomes: Sequence[Outcome], options: Namespace, recorded: Recorded | None) -> str:
    alignment = "left", "right", "right", "right", "left"
    lines = ["", tabulate(map(_row, outcomes), "keys", disable_numparse=True, colalign=alignment), ""]
    advice = advice_by_reason(options)
    for reason in Reason:
        if reason == Reason.CONVERGED or (reason == Reason.STEP_LIMIT and not options.rtol):
            continue
        failed = [(outcome.variant, columns) for outcome in outcomes if (columns := outcome.columns_with(reason))]
        for variant, columns in failed:
            lines.append(
                f"{reason} ({variant}): column{'s' * (len(columns) > 1)} {as_ranges(columns)}, counting from 1"
            )
        if failed and reason in advice:
            lines.append(f"  {advice[reason]}")
    lines.append(f"solution: {options.save_solution}")
    if outcomes[-1].columns_with(Reason.INTERRUPTED):
        lines.append(f"go on:    run with --x0 {as_argument(options.save_solution)} --x0-variable all --force")
    if recorded:
        lines.append(f"run file: {recorded.path}, of column {recorded.column}, the hardest")
        lines.append(f"next:     python -m pcg.analysis report {as_argument(recorded.path)}")
    return "\n".join(lines)


def _row(outcome: Outcome) -> dict[str, object]:
    results = outcome.results
    return {
        "variant": outcome.variant,
        "steps": spread([result.iterations for result in results], "d"),
        "worst true residual": f"{np.max([result.relative_residual for result in results]):.1e}",
        "time": in_seconds(outcome.seconds),
        "reason": tallied([result.reason for result in results]),
    }


def outcomes_as_json(
    outcomes: Sequence[Outcome],
    problem: Problem,
    options: Namespace,
    M: Preconditioner | None,
    recorded: Recorded | None,
    halo: tuple[int, int],
) -> str:
    domain = problem.matrix.domain
    return as_json(
        {
            "ranks": domain.comm.size,
            "threads": thread_count(),
            "ghosts": halo[0],
            "neighbours": halo[1],
            "interrupted": bool(outcomes[-1].columns_with(Reason.INTERRUPTED)),
            "kernels": domain.kernels.name,
            **Precision.checked(options.bits).summary(),
            "problem": {"name": problem.name, "n": domain.n, "nnz": problem.matrix.stored.nnz},
            "columns": len(outcomes[0].results),
            "preconditioner": M.name if M else "none",
            "runs": [_summary(outcome) for outcome in outcomes],
            "solution": options.save_solution,
            "run_file": recorded and recorded.path,
            "recorded_column": recorded and recorded.column,
        }
    )


def _summary(outcome: Outcome) -> dict[str, object]:
    results = outcome.results
    failed = [number for number, result in enumerate(results, 1) if not result.converged]
    by_column = {
        name: [getattr(result, name) for result in results]
        for name in ("iterations", "reason", "relative_residual", "error_estimate")
    }
    return {
        "variant": outcome.variant,
        "converged": not failed,
        "failed_columns": failed,
        "seconds": outcome.seconds,
    } | by_column
