"""What threads gain and cost: OMP_NUM_THREADS=1 mpiexec -n 2 python drivers/threads.py.

The first table has whole solves with multigrid on one thread, on as many threads as there are ranks, and on the ranks.
The others have a step's use of the memory's bandwidth, small problems, and several processes at once.
"""

import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from time import perf_counter
from timeit import timeit
from typing import TypeVar

import numpy as np
from helpers.benchmark_tables import Row, print_heading, print_table, spread
from helpers.matrices import whole_problem
from helpers.probes import seconds_and_peak, triad_rate
from helpers.race import Race
from helpers.turns import start_petsc

import pcg
from pcg.analysis.step_profile import profile_steps
from pcg.base.command_line import DONE, Parser, number
from pcg.base.cores import usable_cores
from pcg.base.words import counted
from pcg.drivers.launch import on_all_ranks
from pcg.interfaces.preconditioner_argument import updatable_in
from pcg.parallel.comm import ALONE, Comm, meet
from pcg.variants.hscg import hscg

T = TypeVar("T")
LARGE = ["elastic:42", "tetrahedra:80", "porous:100", "plane:1000"]
SMALL = [f"plane:{side}" for side in (10, 32, 100, 150, 200, 300, 400)]
SMALL += ["porous:30", "porous:40", "tetrahedra:30", "tetrahedra:40", "elastic:8", "elastic:12", "elastic:16"]
_SECONDS_PER_TURN = 0.05


def on(threads: int, work: Callable[[], T]) -> T:
    earlier = pcg.set_threads(threads)
    try:
        return work()
    finally:
        pcg.set_threads(earlier)


def large_row(spec: str, world: Comm, repeats: int) -> Row:
    from mpi4py import MPI

    problem, turns = whole_problem(spec, world), []
    alone, spread_out = Race(problem, MPI.COMM_SELF), Race(problem, world)
    for _ in range(repeats):
        timed = partial(seconds_and_peak, MPI.COMM_SELF, partial(alone.run, "amg"))
        seconds = [on(count, timed)[0] if world.rank == 0 else 0.0 for count in (1, world.size)]
        meet(world)
        turns.append([*seconds, on(1, partial(seconds_and_peak, world, partial(spread_out.run, "amg")))[0]])
    if world.rank:
        return {}
    one, threads, ranks = np.array(turns).T
    times: Row = {"one thread": spread(one), "threads": spread(threads), "ranks": spread(ranks)}
    ratios: Row = {"gain": f"{np.median(one / threads):.2f}", "threads over ranks": f"{np.median(threads / ranks):.2f}"}
    return {"matrix": spec, **times, **ratios}


def bandwidth_row(spec: str, world: Comm) -> Row:
    """Compare the bytes that a step with multigrid must move with what y += a x moves in that time."""
    from mpi4py import MPI

    matrix, nodes = whole_problem(spec, world)
    rates, row = {world.size: triad_rate(world)}, dict[str, object](matrix=spec)
    if world.rank == 0:
        rates[1], M = triad_rate(MPI.COMM_SELF), updatable_in(pcg.multigrid(matrix, nodes if len(nodes) else None))
        assert M
        for count, rate in sorted(rates.items()):
            step = on(count, partial(profile_steps, M.reduced.operator, hscg, 12, M))
            row[counted(count, "thread")] = f"{step['bytes'] / step['seconds'] / rate:.0%} of {rate / 1e9:.0f} GB/s"
    meet(world)
    return row


def small_rows(specs: Sequence[str], repeats: int) -> Iterator[Row]:
    for spec in specs:
        matrix, nodes = whole_problem(spec, ALONE)
        row: Row = {"matrix": spec, "rows": matrix.shape[0]}
        for M, coordinates in (("jacobi", None), ("amg", nodes if len(nodes) else None)):
            solve = partial(pcg.solve, matrix, np.ones(matrix.shape[0]), M=M, maxiter=300, coordinates=coordinates)
            timed = partial(timeit, solve, number=1 + int(_SECONDS_PER_TURN / timeit(solve, number=1)))
            one, several = np.array([[on(count, timed) for count in (1, usable_cores())] for _ in range(repeats)]).T
            row[M] = f"{np.median(several / one):.2f}"
        yield row


def crowded_row(spec: str, repeats: int) -> Row:
    """Time twice as many processes as there are cores. Each says when it has its matrix, and when it has solved."""
    script = (
        f"import sys; sys.path[:0] = {sys.path[:1]}\n"
        "import numpy as np, pcg; from helpers.matrices import whole_problem; from pcg.parallel.comm import ALONE\n"
        f"A, nodes = whole_problem({spec!r}, ALONE); pcg.set_threads(int(sys.argv[1])); print(flush=True); input()\n"
        "for _ in range(1 + 20_000_000 // A.nnz):\n"
        "    pcg.solve(A, np.ones(A.shape[0]), M='amg', coordinates=nodes if len(nodes) else None)\n"
        "print(flush=True)"
    )

    def seconds_on(threads: int) -> float:
        command = [sys.executable, "-W", "ignore", "-c", script, str(threads)]
        start = partial(subprocess.Popen, command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        processes = [start() for _ in range(2 * usable_cores())]
        pipes = [(each.stdin, each.stdout) for each in processes if each.stdin and each.stdout]
        assert all(out.readline() for _, out in pipes)
        started = perf_counter()
        for into, _ in pipes:
            print(file=into, flush=True)
        assert all(out.readline() for _, out in pipes)
        seconds = perf_counter() - started
        for process in processes:
            process.communicate()
        return seconds

    one, several = np.array([[seconds_on(count) for count in (1, usable_cores())] for _ in range(repeats)]).T
    return {"matrix": spec, "one thread each": spread(one), "threads over that": f"{np.median(several / one):.2f}"}


def main(world: Comm) -> int:
    parser = Parser(description=__doc__)
    parser.add_argument("--large", metavar="SPEC", nargs="*", default=LARGE)
    parser.add_argument("--small", metavar="SPEC", nargs="*", default=SMALL)
    parser.add_argument("--crowded", metavar="SPEC", nargs="*", default=["plane:300", "porous:100", "elastic:42"])
    parser.add_argument("--repeats", type=number(int, 1), default=7)
    options = parser.parse_args()
    start_petsc()
    warnings.simplefilter("ignore", RuntimeWarning)

    large = [large_row(spec, world, options.repeats) for spec in options.large]
    shares = [bandwidth_row(spec, world) for spec in options.large]
    if world.rank == 0:
        print_heading()
        print_table(f"Whole solves on {world.size} cores", large)
        print_table("A step's share of the memory's bandwidth", shares)
        print_table("The time on all cores over that on one", list(small_rows(options.small, 3 * options.repeats)))
        print_table("Two processes a core", [crowded_row(spec, options.repeats) for spec in options.crowded])
    meet(world)
    return DONE


if __name__ == "__main__":
    sys.exit(on_all_ranks(main))
