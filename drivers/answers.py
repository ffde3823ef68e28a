"""The time to an answer, beside other solvers: mpiexec -n 2 python drivers/answers.py [SPEC ...].

From CSR rows to a true residual of 1e-8, set-up included. The contenders take turns, on one rank and then on all.
Those that this environment lacks are left out.
"""

import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from helpers.benchmark_tables import Row, print_heading, print_table, spread
from helpers.matrices import whole_problem
from helpers.probes import seconds_and_peak
from helpers.race import CONTENDERS, RTOL, Race, is_available
from helpers.turns import one_rank_then_all, start_petsc

from pcg.drivers.commands import DONE, Parser, number
from pcg.drivers.launch import on_all_ranks
from pcg.parallel.comm import Comm

PROBLEMS = ["elastic:42", "tetrahedra:80", "porous:100", "plane:1000", "diffusion3d:128"]
_OURS = "amg"
# These take hundreds of steps or more, and run once.
_SLOW = ("jacobi", "icc", "pyamg")


def rows_of(race: Race, names: Sequence[str], repeats: int) -> Iterator[Row]:
    turns: defaultdict[str, list[tuple[float, float]]] = defaultdict(list)
    steps, residuals = {}, {}
    for turn in range(repeats):
        for name in (name for name in names if turn == 0 or name not in _SLOW):
            turns[name].append(seconds_and_peak(race.comm, partial(race.run, name)))
            steps[name], residuals[name] = race.steps, race.true_residual()
    for name in names:
        seconds, peaks = np.array(turns[name]).T
        row: Row = {"contender": name, "time": spread(seconds.tolist()), "steps": steps[name]}
        if _OURS in turns:
            ours = [seconds for seconds, _ in turns[_OURS]]
            row[f"time over {_OURS}'s"] = f"{np.median(seconds / ours):.2f}"
        yield row | {"peak MB": f"{np.median(peaks) / 1e6:.0f}", "true residual": f"{residuals[name]:.1e}"}


def main(world: Comm) -> int:
    parser = Parser(description=__doc__)
    parser.add_argument("matrices", metavar="SPEC", nargs="*", default=PROBLEMS)
    parser.add_argument("--repeats", type=number(int, 1), default=3)
    parser.add_argument("--contenders", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    options = parser.parse_args()

    start_petsc()
    names = list(filter(is_available, options.contenders))
    if missing := [name for name in options.contenders if name not in names]:
        print(f"Not installed here: {', '.join(missing)}. docs/performance.md says how to get them.")
    rows: list[Row] = []
    for spec in options.matrices:
        problem = whole_problem(spec, world)
        for comm in one_rank_then_all(spec):
            heading: Row = {"matrix": spec, "rows": problem.matrix.shape[0], "ranks": comm.size}
            running = [name for name in names if name != "pyamg" or comm.size == 1]
            rows += [heading | row for row in rows_of(Race(problem, comm), running, options.repeats)]
    if world.rank == 0:
        print_heading()
        print_table(f"CG from CSR rows to a residual of {RTOL:g}; under 1, pcg's multigrid loses", rows)
    return DONE


if __name__ == "__main__":
    sys.exit(on_all_ranks(main))
