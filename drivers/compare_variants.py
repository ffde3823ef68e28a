"""Steps, accuracy and cost of every variant, on one rank: python drivers/compare_variants.py."""

from statistics import median

import numpy as np
from tabulate import tabulate

import pcg
from pcg.analysis.step_profile import profile_steps
from pcg.files.problems.problem import Problem, load_problem
from pcg.files.problems.recipe import Recipe
from pcg.interfaces.distributed import Distributed
from pcg.parallel.comm import ALONE
from pcg.variants import VARIANTS


def errors(problem: Problem, variant: str, steps: int) -> np.ndarray:
    A, iterates = Distributed(problem.reduced.as_given()), [0 * problem.rhs]
    pcg.solve(A, problem.rhs, variant, rtol=0, maxiter=steps, callback=iterates.append)
    norms = np.sqrt([abs(error @ (A @ error)) for error in np.array(iterates) - problem.solution])
    return norms / norms[0]


def reproducible_cost(problem: Problem, variant: str) -> float:
    def seconds(exact: bool) -> float:
        A = Distributed(problem.reduced.as_given())
        return pcg.solve(A, problem.rhs, variant, rtol=0, maxiter=400, reproducible=exact).seconds_per_iteration

    return median(seconds(True) / seconds(False) for _ in range(7))


sensitive = [load_problem(Recipe("bcsstk03", "norm", seed), ALONE) for seed in range(5)]
insensitive = [load_problem(Recipe("bcsstk14", "diagonal", seed), ALONE) for seed in range(5)]
larger, grid = (load_problem(Recipe(spec), ALONE) for spec in ("bcsstk17", "poisson2d:64"))
rows = []
for variant, recurrence in VARIANTS.items():
    row = {"variant": variant}
    for name, problems in (("bcsstk03", sensitive), ("bcsstk14", insensitive)):
        curves = [errors(problem, variant, 1200) for problem in problems]
        row[f"{name}: steps"] = f"{median(int(np.argmax(curve <= 1e-6)) or np.inf for curve in curves)}".replace(
            "inf", "never"
        )
        row[f"{name}: best"] = f"{median(curve.min() for curve in curves):.0e}"
    step = profile_steps(grid.matrix, recurrence, 3)
    row["reductions (hidden)"] = f"{step['reductions']:.0f} ({step['started_reductions']:.0f})"
    row["vectors moved"] = f"{step['bytes'] / grid.rhs.nbytes:.0f}"
    row["reproducible"] = ", ".join(f"{reproducible_cost(problem, variant):.2f}" for problem in (sensitive[0], larger))
    rows.append(row)
print(tabulate(rows, "keys", "github", disable_numparse=True))
