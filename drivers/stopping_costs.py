"""The steps that `refine` and `stop="error"` take, on one rank: python drivers/stopping_costs.py."""

import math
import warnings
from statistics import median

import numpy as np
from scipy import sparse
from tabulate import tabulate

import pcg
from pcg.files.problems.problem import load_problem
from pcg.files.problems.recipe import Recipe
from pcg.parallel.comm import ALONE
from pcg.variants import VARIANTS

MATRICES = ("bcsstk03", "bcsstk14", "bcsstk15", "bcsstk16", "bcsstk17", "bcsstk18", "bcsstk27")
SEEDS = range(9)


def system(name: str, seed: int) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    problem = load_problem(Recipe(name, seed=seed), ALONE)
    assert problem.block and problem.solution is not None
    return problem.block.csr, problem.rhs, problem.solution


def refine_table(name: str, M: str | None, rtol: float) -> str:
    systems, rows = [system(name, seed) for seed in SEEDS], []
    for variant in VARIANTS:
        row = {f"{name}, rtol {rtol:g}": variant}
        for label, refine in (("plain", False), ("refined", True)):
            results = [pcg.solve(A, b, variant, M=M, rtol=rtol, maxiter=20_000, refine=refine) for A, b, _ in systems]
            row[f"{label}: steps"] = f"{median(result.iterations for result in results)}"
            row[f"{label}: residual"] = f"{median(result.relative_residual for result in results):.0e}"
        row["restarts"] = f"{median(len(result.restarts) for result in results)}"
        rows.append(row)
    return tabulate(rows, "keys", "github", disable_numparse=True)


def error_cell(A: sparse.csr_array, b: np.ndarray, solution: np.ndarray, M: str | None, rtol: float) -> str:
    """The first step that was good enough, the steps beyond it, and the true error over the tolerance."""

    def error_of(x: np.ndarray) -> float:
        return math.sqrt((x - solution) @ (A @ (x - solution)) / (solution @ b))

    errors = [1.0]

    def watch(x: np.ndarray) -> None:
        if errors[-1] > rtol:
            errors.append(error_of(x))

    result = pcg.solve(A, b, M=M, rtol=rtol, stop="error", callback=watch)
    if not result.converged:
        return result.reason
    enough = len(errors) - 1
    return f"{enough} + {result.iterations - enough} ({error_of(result.x) / rtol:.2f})"


def error_table() -> str:
    rows = []
    for name in MATRICES:
        row, given = {"matrix": name}, system(name, 0)
        for M in (None, "jacobi"):
            row |= {f"{M or 'no M'}, {rtol:.0e}": error_cell(*given, M, rtol) for rtol in (1e-4, 1e-8)}
        rows.append(row)
    return tabulate(rows, "keys", "github", disable_numparse=True)


warnings.filterwarnings("ignore", ".*(the solve went on|has not converged|out of reach)")
print(refine_table("bcsstk14", "jacobi", 1e-13), refine_table("bcsstk03", None, 1e-30), error_table(), sep="\n\n")
