"""The time to an answer, beside PETSc's multigrid: mpiexec -n 2 python drivers/answers.py [SPEC ...].

From CSR rows to a true residual of 1e-8, set-up included. The contenders take turns, on one rank and then on all.
"""

import sys
from argparse import ArgumentParser
from time import perf_counter

import numpy as np
from applications import Application
from benchmark_tables import Row, print_heading, print_table, spread
from contenders import HAS_PETSC, Ours, Petsc, Storage
from matrices import whole_problem
from turns import one_rank_then_all, own_rows, start_petsc, whole_if_poorly_ordered

import pcg
from pcg.base.errors import InputError
from pcg.drivers.commands import DONE
from pcg.drivers.launch import on_all_ranks
from pcg.parallel.comm import Comm, as_mpi

PROBLEMS = ["elastic:42", "tetrahedra:80", "porous:100", "plane:1000", "diffusion3d:128"]
_RTOL = 1e-8
# A contender's part of x, and its steps.
Answer = tuple[np.ndarray, int]


class Race:
    """One problem on one communicator."""

    def __init__(self, problem: Application, comm: Comm) -> None:
        own = own_rows(problem.matrix, comm)
        self.comm, self.rows = comm, problem.matrix[own]
        self.whole = whole_if_poorly_ordered(problem.matrix)
        self.elastic = len(problem.coordinates) > 0
        self.coordinates = problem.coordinates[own.start // 3 : own.stop // 3]
        # A uniform load. A b made from a random x has too little of the smooth modes, and flatters Jacobi.
        self.b = np.ones(self.rows.shape[0])

    def pcg_jacobi(self) -> Answer:
        result = Ours(self.rows, self.b, self.comm, self.whole).solve("hscg", True, _RTOL)
        return result.x, result.iterations

    def petsc_gamg(self) -> Answer:
        peer = self._peer()
        solver = peer.with_multigrid(_RTOL)
        solver.solve(peer.b, peer.x)
        answer = peer.x.array.copy(), solver.getIterationNumber()
        solver.destroy()
        peer.free()
        return answer

    def pcg_gamg(self) -> Answer:
        peer = self._peer()
        solver = peer.with_multigrid(_RTOL)
        result = pcg.solve(peer.matrix, self.b, rtol=_RTOL, M=solver.getPC())
        solver.destroy()
        peer.free()
        return result.x, result.iterations

    def _peer(self) -> Petsc:
        peer = Petsc(self.rows, self.b, self.comm, Storage("aij", 3 if self.elastic else 1))
        if self.elastic:
            peer.set_rigid_motions(self.coordinates)
        return peer

    def cells(self, repeats: int) -> Row:
        field = {"pcg, Jacobi": self.pcg_jacobi, "PETSc, gamg": self.petsc_gamg, "pcg, gamg as M": self.pcg_gamg}
        times: dict[str, list[float]] = {name: [] for name in field}
        steps, residuals = {}, []
        for _ in range(repeats):
            for name, contender in field.items():
                as_mpi(self.comm).Barrier()
                started = perf_counter()
                x, steps[name] = contender()
                times[name].append(self.comm.allreduce(perf_counter() - started, op=max))
                residuals.append(self._true_residual(x))
        cells: Row = {name: f"{spread(times[name])} ({steps[name]})" for name in field}
        for name in ("pcg, Jacobi", "pcg, gamg as M"):
            cells[f"PETSc / {name}"] = f"{np.median(np.divide(times['PETSc, gamg'], times[name])):.2f}"
        return cells | {"worst true residual": f"{max(residuals):.1e}"}

    def _true_residual(self, x: np.ndarray) -> float:
        residual = self.b - self.rows @ np.concatenate(self.comm.allgather(x))
        return float(np.sqrt(self.comm.allreduce(residual @ residual) / self.comm.allreduce(self.b @ self.b)))


def main(world: Comm) -> int:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("matrices", metavar="SPEC", nargs="*", default=PROBLEMS)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()

    if not HAS_PETSC:
        raise InputError("this needs petsc4py; docs/performance.md says how to build it")
    start_petsc()
    rows: list[Row] = []
    for spec in options.matrices:
        problem = whole_problem(spec, world)
        for comm in one_rank_then_all(spec):
            rows.append({"matrix": spec, "ranks": comm.size, **Race(problem, comm).cells(options.repeats)})
    if world.rank == 0:
        print_heading()
        print_table(f"HSCG from CSR rows to a residual of {_RTOL:g}, and (steps)", rows)
    return DONE


if __name__ == "__main__":
    sys.exit(on_all_ranks(main))
