"""Many right-hand sides: mpiexec -n 2 python drivers/loads.py [CASE ...] [--tables loop peers link].

"loop" compares solve_many with a loop over solve. "peers" compares whole times with direct solvers and gamg. "link"
compares 8 columns with one, and is meant for drivers/delayed_link.sh.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from time import perf_counter

import numpy as np
from helpers.applications import Application
from helpers.benchmark_tables import Row, print_heading, print_table
from helpers.contenders import HAS_PETSC, PLAIN, Petsc, Storage
from helpers.matrices import whole_problem
from helpers.race import MUMPS, RTOL, Race, is_available
from helpers.turns import one_rank_then_all, start_petsc
from scipy import sparse
from scipy.sparse.linalg import splu

import pcg
from pcg.base.command_line import DONE, Parser, number
from pcg.base.errors import InputError
from pcg.base.words import in_seconds
from pcg.drivers.launch import on_all_ranks
from pcg.parallel.comm import Comm
from pcg.parallel.petsc_start import call_petsc

# A matrix, and then a preconditioner or a number of loads.
CASES = {
    "loop": [
        *("elastic:42,amg", "tetrahedra:80,amg", "porous:100,amg", "plane:1000,amg", "elastic:42,jacobi"),
        *("elastic:16,amg", "plane:300,amg", "plane:300,cholesky", "plane:300,jacobi"),
    ],
    "peers": ["poisson3d:42,64", "plane:300,64", "elastic:42,16"],
    "link": ["plane:100,amg", "elastic:10,amg", "porous:20,amg", "plane:30,jacobi"],
}
_LOADS, _WIDTH = 16, 8


class Timer:
    """Times collective calls. A call gets up to `repeats` turns while it is quick, and its best counts."""

    def __init__(self, comm: Comm, repeats: int) -> None:
        self._comm, self._repeats = comm, repeats

    def once(self, call: Callable[[], object]) -> float:
        self._comm.allreduce(0)
        started = perf_counter()
        call()
        return self._comm.allreduce(perf_counter() - started, op=max)

    def best(self, call: Callable[[], object]) -> float:
        turns = [self.once(call)]
        while len(turns) < self._repeats and sum(turns) < 20:
            turns.append(self.once(call))
        return min(turns)


def random_loads(problem: Application, count: int, rows: range) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((problem.matrix.shape[0], count))[rows.start : rows.stop].copy()


def solver_for(problem: Application, M: str, comm: Comm) -> tuple[pcg.Solver, range]:
    A = pcg.DistributedMatrix.from_root(problem.matrix, comm)
    has_nodes = len(problem.coordinates) and M in ("amg", "auto") and comm.rank == 0
    return pcg.Solver(A, M, rtol=RTOL, coordinates=problem.coordinates if has_nodes else None), A.rows


def solve_all(solver: pcg.Solver, B: np.ndarray) -> None:
    if not all(result.converged for result in solver.solve_many(B)):
        raise InputError("a column has not converged")


def against_the_loop(problem: Application, M: str, comm: Comm, timer: Timer) -> Row:
    solver, rows = solver_for(problem, M, comm)
    B = random_loads(problem, _LOADS, rows)
    columns = B.T.copy()
    steps = solver.solve(columns[0]).iterations
    loop = timer.best(lambda: [solver.solve(b) for b in columns])
    first, later = timer.once(partial(solve_all, solver, B)), timer.best(partial(solve_all, solver, B))
    times = {"steps": steps, "loop": in_seconds(loop), "solve_many": in_seconds(later)}
    return times | {"loop over it": f"{loop / later:.2f}", "in the first call": f"{loop / first:.2f}"}


def against_peers(problem: Application, loads: str, comm: Comm, timer: Timer) -> Row:
    race = Race(problem, comm)
    first_row = sum(comm.allgather(race.rows.shape[0])[: comm.rank])
    B = random_loads(problem, int(loads), range(first_row, first_row + race.rows.shape[0]))

    def by_pcg() -> None:
        A = pcg.DistributedMatrix.from_local_rows(race.rows, comm)
        solve_all(pcg.Solver(A, "auto", rtol=RTOL, coordinates=race.coordinates), B)

    peers: dict[str, Callable[[], object]] = {}
    if is_available("mumps") and race.admits("mumps"):
        peers["MUMPS"] = partial(by_petsc, race, B, "mumps")
    if race.admits("splu"):
        options = {"SymmetricMode": True}
        peers["splu"] = lambda: splu(sparse.csc_matrix(race.rows), "MMD_AT_PLUS_A", 0, options=options).solve(B)
    if HAS_PETSC:
        peers["gamg"] = partial(by_petsc, race, B, "gamg")
    ours = timer.best(by_pcg)
    ratios = {name: f"{timer.best(call) / ours:.2f}" for name, call in peers.items()}
    return {"auto": in_seconds(ours)} | {f"{name} over it": ratios.get(name, "") for name in ("MUMPS", "splu", "gamg")}


def by_petsc(race: Race, B: np.ndarray, name: str) -> None:
    """KSPMatSolve, from the same CSR rows."""
    from petsc4py import PETSc

    peer = Petsc(race.rows, race.b, race.comm, PLAIN if name == "mumps" else Storage("aij", race.block_size))
    if name == "gamg" and race.coordinates is not None:
        peer.set_rigid_motions(race.coordinates)
    ksp = peer.ksp(RTOL, f"{name}_{race.comm.size}_", MUMPS if name == "mumps" else {"pc_type": "gamg"})
    loads = PETSc.Mat().createDense(((len(B), None), (None, B.shape[1])), array=B.copy("F"), comm=race.comm)
    solutions = loads.duplicate()
    # Debian's petsc4py lacks the method.
    call_petsc("KSPMatSolve", ksp, loads, solutions)
    if ksp.getConvergedReason() < 0:
        raise InputError(f"{name} has not converged")
    for part in (ksp, loads, solutions):
        part.destroy()
    peer.free()


def against_one_column(problem: Application, M: str, comm: Comm, timer: Timer) -> Row:
    solver, rows = solver_for(problem, M, comm)
    B = random_loads(problem, _WIDTH, rows)
    one, many = (timer.best(partial(solve_all, solver, B[:, :count])) for count in (1, _WIDTH))
    return {"one column": in_seconds(one), f"{_WIDTH} columns over it": f"{many / one:.2f}"}


TABLES = {
    "loop": (against_the_loop, f"{_LOADS} random loads, without the set-up"),
    "peers": (against_peers, "Random loads, with the set-up"),
    "link": (against_one_column, "On all ranks, without the set-up"),
}


def main(world: Comm) -> int:
    parser = Parser(description=__doc__)
    parser.add_argument("cases", metavar="CASE", nargs="*", help="SPEC,M; or SPEC,LOADS for the table of peers")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=["loop", "peers"])
    parser.add_argument("--repeats", type=number(int, 1), default=3)
    options = parser.parse_args()
    start_petsc()
    warnings.simplefilter("ignore", RuntimeWarning)
    tables: dict[str, list[Row]] = {table: [] for table in options.tables}
    for table, rows in tables.items():
        for case in options.cases or CASES[table]:
            spec, _, choice = case.partition(",")
            if not choice or choice.isdecimal() != (table == "peers"):
                raise InputError(f"the table {table} takes cases such as {CASES[table][0]}, not {case}")
            problem = whole_problem(spec, world)
            for comm in one_rank_then_all(case):
                if table != "link" or comm.size == world.size:
                    row: Row = {"case": case, "rows": problem.matrix.shape[0], "ranks": comm.size}
                    rows.append(row | TABLES[table][0](problem, choice, comm, Timer(comm, options.repeats)))
    if world.rank == 0:
        print_heading()
        for table, rows in tables.items():
            print_table(TABLES[table][1], rows)
    return DONE


if __name__ == "__main__":
    sys.exit(on_all_ranks(main))
