"""Forecasts beside real runs, with one process a core: python drivers/forecasts.py [SPEC ...]."""

import re
import sys
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import product
from multiprocessing import Pool
from pathlib import Path
from typing import NamedTuple

import numpy as np
from helpers.matrices import STIFFNESS, whole_problem
from tabulate import tabulate

import pcg
from pcg.analysis.prospects import forecast
from pcg.analysis.verdicts import MARGIN, Prospect, Verdict
from pcg.base.command_line import DONE, Parser, serial_command
from pcg.base.cores import usable_cores
from pcg.base.progress import progress
from pcg.parallel.comm import ALONE
from pcg.variants import VARIANTS

# The rules for a verdict were made with these systems,
KNOWN = [
    *["bcsstk03", *STIFFNESS, "model", "model:100:0.9", "model:300:0.95", "poisson2d:100", "diffusion3d:24"],
    *["elastic:12", "tetrahedra:24", "porous:24", "plane:120"],
]
# and then tried on these.
HELD_OUT = [
    *["model:200:0.7", "model:500:0.98", "beam:100", "rod:200", "poisson3d:20", "patches:60", "inclusions:14"],
    *[
        "picture:40",
        "quadratic:8",
        "cubic:20",
        "discontinuous:20",
        "rotated:60",
        "boundary-layer:10",
        "incompressible:7",
    ],
    *["shell:14", "unstructured:5000"],
]
# The tolerances of the pilot and of the target.
TIGHTER, EQUAL, LOOSER = [(1e-8, 1e-6), (1e-10, 1e-8)], [(1e-8, 1e-8)], [(1e-6, 1e-8), (1e-8, 3e-9), (1e-8, 1e-10)]
_MOST_PILOT_STEPS, _MOST_STEPS = 3000, 15_000
# Multigrid solves a smaller system directly.
_LEAST_ROWS_FOR_MULTIGRID = 1000


class Case(NamedTuple):
    system: str
    pilot: float
    rtol: float
    expected: Prospect
    steps: int | None  # None if the real run failed
    went_on: bool  # past its tolerance
    floor: float

    @property
    def steps_hold(self) -> bool:
        if self.steps is None or self.expected.steps is None:
            return self.steps == self.expected.steps
        return abs(self.expected.steps - self.steps) <= 0.1 * self.steps

    @property
    def floor_factor(self) -> float:
        return max(self.floor / self.expected.floor, self.expected.floor / self.floor)


def cases_of(spec: str) -> list[Case]:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        matrix, coordinates = whole_problem(spec, ALONE)
        A, n = pcg.DistributedMatrix.from_root(matrix, ALONE), matrix.shape[0]
        preconditioners: dict[str, object] = {"none": None, "Jacobi": "jacobi"}
        if n >= _LEAST_ROWS_FOR_MULTIGRID:
            preconditioners["multigrid"] = pcg.multigrid(A, coordinates if len(coordinates) else None)
        sides = {"random x": A @ np.random.default_rng(0).standard_normal(n), "b of ones": np.ones(n)}
        return [
            case
            for (name, M), (side, b) in product(preconditioners.items(), sides.items())
            for case in _cases_of_system(f"{spec}, {name}, {side}", A, b, M, Path(folder, "run.h5"))
        ]


def _cases_of_system(system: str, A: pcg.DistributedMatrix, b: np.ndarray, M: object, path: Path) -> Iterator[Case]:
    most = min(10 * len(b), _MOST_STEPS)

    @cache
    def real(variant: str, rtol: float) -> tuple[pcg.Result, bool]:
        with warnings.catch_warnings(record=True, action="always") as notes:
            result = pcg.solve(A, b, variant, rtol=rtol, maxiter=most, M=M)
        return result, any(re.search("went on|has not converged", str(note.message)) for note in notes)

    if real("hscg", 1e-10)[0].iterations >= min(most, _MOST_PILOT_STEPS):
        return
    for pilot, rtol in TIGHTER + EQUAL + LOOSER:
        pcg.solve(A, b, rtol=pilot, maxiter=most, M=M, record=path)
        with pcg.analysis.open_run(path) as file:
            prospects = forecast(file, VARIANTS, rtol).prospects
        for each in prospects:
            (result, went_on), (longest, _) = real(each.variant, rtol), real(each.variant, 1e-30)
            steps = result.iterations if result.converged else None
            yield Case(system, pilot, rtol, each, steps, went_on, min(longest.relative_residual, 1))


def verdict_table(cases: Sequence[Case]) -> str:
    rows = []
    for is_held_out, (pilot, pairs) in product(
        (False, True), {"100 times tighter": TIGHTER, "the same": EQUAL, "looser": LOOSER}.items()
    ):
        own = [
            case
            for case in cases
            if (case.pilot, case.rtol) in pairs and (case.system.partition(",")[0] not in KNOWN) == is_held_out
        ]
        safe, converged = [case for case in own if case.expected.safe], [case for case in own if case.steps is not None]
        failed = sum(case.steps is None for case in safe)
        share = f"{(len(safe) - failed) / max(len(converged), 1):.0%}"
        rows.append(["held out" if is_held_out else "known", pilot, len(own), len(safe), failed, len(converged), share])
    headers = ["systems", "pilot", "forecasts", "called safe", "of those, failed", "converged", "of those, called safe"]
    return tabulate(rows, headers, "github")


def figure_table(cases: Sequence[Case]) -> str:
    """Judge the steps and the floors, from the tightest pilot."""
    rows = []
    for variant in list(VARIANTS)[1:]:
        own = [case for case in cases if case.expected.variant == variant and (case.pilot, case.rtol) == TIGHTER[-1]]
        factors = np.array([case.floor_factor for case in own])
        by_ending = ([case for case in own if case.went_on == went_on] for went_on in (False, True))
        steps = [f"{sum(case.steps_hold for case in some)} of {len(some)}" for some in by_ending]
        floors = f"{np.count_nonzero(factors <= MARGIN)} of {len(own)}"
        converged = [case for case in own if case.steps is not None]
        safe = f"{sum(case.expected.safe for case in converged)} of {len(converged)}"
        rows.append([variant, safe, *steps, floors, f"{np.median(factors):.2g}"])
    headers = [
        "variant",
        "converged, and called safe",
        "steps within 10%",
        "if it went on",
        f"floor within {MARGIN}",
        "median factor",
    ]
    return tabulate(rows, headers, "github", disable_numparse=True)


@serial_command
def main(arguments: Sequence[str]) -> int:
    parser = Parser(description=__doc__)
    parser.add_argument("specs", metavar="SPEC", nargs="*", default=KNOWN + HELD_OUT)
    specs = parser.parse_args(arguments).specs
    with Pool(usable_cores()) as pool:
        cases = [case for own in progress(pool.imap(cases_of, specs), total=len(specs)) for case in own]
    print(f"{len({case.system for case in cases})} systems\n\n{verdict_table(cases)}\n\n{figure_table(cases)}")
    tightest = [case for case in cases if (case.pilot, case.rtol) == TIGHTER[-1]]
    for side, extreme in (("high", max), ("low", min)):
        worst = extreme(tightest, key=lambda case: case.expected.floor / case.floor)
        print(f"\nThe worst floor that was too {side}: {worst.floor_factor:,.0f} times, for {worst.expected.variant}.")
    hopeless = [case for case in cases if case.expected.verdict == Verdict.OUT_OF_REACH]
    print(f"\nOf {len(hopeless)} called out of reach, {sum(case.steps is not None for case in hopeless)} converged.")
    for case in cases:
        if case.expected.safe and case.steps is None:
            print(
                f"called safe, and failed: {case.expected.variant} to {case.rtol:g} from {case.pilot:g}, {case.system}"
            )
    return DONE


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
