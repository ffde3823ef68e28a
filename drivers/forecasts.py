"""The forecast beside real runs, on one rank: python drivers/forecasts.py [SPEC ...]."""

import sys
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from helpers.matrices import STIFFNESS, whole_problem
from tabulate import tabulate

import pcg
from pcg.analysis.prospects import MARGIN, forecast
from pcg.base.progress import progress
from pcg.drivers.commands import DONE, Parser, serial_command
from pcg.parallel.comm import ALONE
from pcg.variants import VARIANTS

MODELS = ["model", "model:100:0.9", "model:300:0.95", "poisson2d:100", "diffusion3d:24"]
MESHES = ["elastic:12", "tetrahedra:24", "porous:24", "plane:120"]
EXPLORED, RTOL, MOST_STEPS = 1e-10, 1e-6, 5000
# Multigrid solves a smaller system directly.
_LEAST_ROWS_FOR_MULTIGRID = 1000


class Case(NamedTuple):
    system: str
    variant: str
    steps: int | None
    forecast_steps: int | None
    floor: float
    forecast_floor: float

    @property
    def steps_hold(self) -> bool:
        if self.steps is None or self.forecast_steps is None:
            return self.steps == self.forecast_steps
        return abs(self.forecast_steps - self.steps) <= 0.1 * self.steps

    @property
    def floor_factor(self) -> float:
        return max(self.floor / self.forecast_floor, self.forecast_floor / self.floor)


def cases_of(spec: str, path: Path) -> Iterator[Case]:
    matrix, coordinates = whole_problem(spec, ALONE)
    A, n = pcg.DistributedMatrix.from_root(matrix, ALONE), matrix.shape[0]
    preconditioners: dict[str, object] = {"none": None, "Jacobi": "jacobi"}
    if n >= _LEAST_ROWS_FOR_MULTIGRID:
        preconditioners["multigrid"] = pcg.multigrid(A, coordinates if len(coordinates) else None)
    sides = {"random x": A @ np.random.default_rng(0).standard_normal(n), "b of ones": np.ones(n)}
    for (name, M), (side, b) in product(preconditioners.items(), sides.items()):
        system = f"{spec}, {name}, {side}"
        if pcg.solve(A, b, rtol=EXPLORED, maxiter=MOST_STEPS, M=M, record=path).reason == "step limit":
            print(f"left out, since HSCG takes over {MOST_STEPS} steps: {system}", flush=True)
            continue
        with pcg.analysis.open_run(path) as file:
            prospects = forecast(file, VARIANTS, RTOL).prospects
        for each in prospects[1:]:
            real, longest = (pcg.solve(A, b, each.variant, rtol=R, maxiter=10 * MOST_STEPS, M=M) for R in (RTOL, 1e-30))
            steps = real.iterations if real.converged else None
            yield Case(system, each.variant, steps, each.steps, min(longest.relative_residual, 1), each.floor)


@serial_command
def main(arguments: Sequence[str]) -> int:
    parser = Parser(description=__doc__)
    parser.add_argument("specs", metavar="SPEC", nargs="*", default=["bcsstk03", *STIFFNESS, *MODELS, *MESHES])
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        specs = progress(parser.parse_args(arguments).specs)
        cases = [case for spec in specs for case in cases_of(spec, Path(folder, "run.h5"))]
    rows = []
    for variant in dict.fromkeys(case.variant for case in cases):
        own = [case for case in cases if case.variant == variant]
        factors = np.array([case.floor_factor for case in own])
        held = sum(case.steps_hold for case in own), np.count_nonzero(factors <= MARGIN)
        rows.append([variant, len(own), *held, f"{np.median(factors):.2g}"])
    print(tabulate(rows, ["variant", "cases", "steps within 10%", f"floor within {MARGIN}", "median factor"], "github"))
    misses = [case for case in cases if not case.steps_hold or case.floor_factor > MARGIN]
    print(f"\n{tabulate(misses, Case._fields, 'github', floatfmt='.0e', missingval='-')}")
    return DONE


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
