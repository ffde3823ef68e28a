"""The time to an answer, beside other solvers: mpiexec -n 2 python drivers/answers.py [SPEC ...].

From CSR rows to a true residual of 1e-8, or 1e-5 for a structure, set-up included. The contenders take turns, on one
rank and then on all. Times are given over that of the first. Those that this environment lacks are left out.
"""

import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from helpers.benchmark_tables import Row, print_heading, print_table, spread
from helpers.hard_problems import HARD_PROBLEMS
from helpers.matrices import whole_problem
from helpers.probes import seconds_and_peak
from helpers.race import CONTENDERS, RTOL, STRUCTURES_RTOL, Race, is_available
from helpers.structures import STRUCTURES
from helpers.turns import one_rank_then_all, start_petsc

from pcg.base.command_line import DONE, Parser, number
from pcg.base.errors import InputError
from pcg.drivers.launch import on_all_ranks
from pcg.parallel.comm import Comm

PROBLEMS = ["elastic:42", "tetrahedra:80", "porous:100", "plane:1000", "diffusion3d:128"]
PROBLEMS += ["roof:80", "plate:80", "rubber:100", "slender-beam:4"]
HARD = [
    "patches:700",
    "inclusions:64",
    "picture:700",
    "quadratic:30",
    "cubic:150",
    "discontinuous:200",
    "rotated:400",
    "boundary-layer:50",
    "incompressible:24",
    "shell:80",
]
# A contender whose first turn takes this many times as long as the first one's has lost beyond doubt, and gets no more.
_FAR_BEHIND = 6


def rows_of(race: Race, names: Sequence[str], repeats: int) -> Iterator[Row]:
    turns: defaultdict[str, list[tuple[float, float]]] = defaultdict(list)
    steps, residuals = {}, {}
    running = names
    for _ in range(repeats):
        for name in running:
            turns[name].append(seconds_and_peak(race.comm, partial(race.run, name)))
            steps[name], residuals[name] = race.steps, race.true_residual()
        first = {name: turns[name][0][0] for name in names}
        running = [name for name in names if first[name] < _FAR_BEHIND * first[names[0]]]
    for name in names:
        seconds, peaks = np.array(turns[name]).T
        row: Row = {"contender": name, "time": spread(seconds.tolist()), "steps": steps[name]}
        firsts = [seconds for seconds, _ in turns[names[0]]]
        row[f"time over {names[0]}'s"] = f"{np.median(seconds / firsts):.2f}"
        yield row | {"peak MB": f"{np.median(peaks) / 1e6:.0f}", "true residual": f"{residuals[name]:.1e}"}


def main(world: Comm) -> int:
    parser = Parser(description=__doc__)
    parser.add_argument("matrices", metavar="SPEC", nargs="*", default=PROBLEMS, help="hard stands for ten hard ones")
    parser.add_argument("--repeats", type=number(int, 1), default=3)
    parser.add_argument("--contenders", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    options = parser.parse_args()

    start_petsc()
    # The tables show what these notes would say.
    warnings.filterwarnings("ignore", "multigrid |the matrix's rows differ")
    names = list(filter(is_available, options.contenders))
    if missing := [name for name in options.contenders if name not in names]:
        print(f"Not installed here: {', '.join(missing)}. docs/performance.md says how to get them.")
    if not names:
        raise InputError("none of the contenders is installed")
    rows: list[Row] = []
    for spec in (spec for given in options.matrices for spec in (HARD if given == "hard" else [given])):
        problem = whole_problem(spec, world)
        for comm in one_rank_then_all(spec):
            heading: Row = {"matrix": spec, "rows": problem.matrix.shape[0], "ranks": comm.size}
            kind = spec.partition(":")[0]
            race = Race(problem, comm, kind in HARD_PROBLEMS, STRUCTURES_RTOL if kind in STRUCTURES else RTOL)
            if admitted := list(filter(race.admits, names)):
                rows += [heading | row for row in rows_of(race, admitted, options.repeats)]
    if world.rank == 0:
        print_heading()
        print_table(f"From CSR rows to the answer; under 1, {names[0]} loses", rows)
    return DONE


if __name__ == "__main__":
    sys.exit(on_all_ranks(main))
