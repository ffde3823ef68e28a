"""Whole solves by pcg, PETSc and PyAMG, each from the same CSR rows."""

from importlib.util import find_spec
from itertools import count

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

import pcg
from helpers.applications import Application
from helpers.contenders import HAS_PETSC, Ours, Petsc, Storage
from helpers.turns import own_rows, whole_if_poorly_ordered
from pcg.parallel.comm import Comm

RTOL = 1e-8
# The multigrid gets an elastic body's coordinates, and M="amg" does not.
OURS = ("amg", "jacobi", "auto", "plain-amg")
# All of the others but the last run in PETSc's cg.
CONTENDERS = (*OURS, "pcg-pc", "gamg", "gamg-0.02", "icc", "boomeramg", "pyamg")
# A contender that has not converged by then has lost, and need not hold the others up.
_MOST_STEPS, _MOST_CYCLES = 10_000, 500
OUR_PC = {"pc_type": "python", "pc_python_type": "pcg.petsc.Multigrid"}
_BOOMERAMG = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
}
# With more entries a row, a problem is taken to have three dimensions.
_PLANE_ENTRIES = 5.5


def is_available(name: str) -> bool:
    if name == "boomeramg" and HAS_PETSC:
        from petsc4py import PETSc

        return bool(PETSc.Sys.hasExternalPackage("hypre"))
    return find_spec("pyamg") is not None if name == "pyamg" else name in OURS or HAS_PETSC


class Race:
    """One problem on one communicator. After `run`, it holds that contender's x and steps."""

    def __init__(self, problem: Application, comm: Comm, has_random_solution: bool = False) -> None:
        own, matrix = own_rows(problem.matrix, comm), problem.matrix
        self.comm, self.rows, self.whole = comm, matrix[own], whole_if_poorly_ordered(matrix)
        self.coordinates = problem.coordinates[own.start // 3 : own.stop // 3] if len(problem.coordinates) else None
        self.is_plane = matrix.nnz < _PLANE_ENTRIES * matrix.shape[0]
        # A uniform load. A b made from a random x has too little of the smooth modes, and flatters Jacobi.
        self.b = np.ones(self.rows.shape[0])
        # But where coefficients jump, no x of double precision meets the tolerance for that load.
        if has_random_solution:
            self.b = self.rows @ np.random.default_rng(0).standard_normal(matrix.shape[0])
        self.x, self.steps = np.zeros(0), 0

    def admits(self, name: str) -> bool:
        """PyAMG needs one process, and without coordinates M="amg" is the first contender again."""
        return {"pyamg": self.comm.size == 1, "plain-amg": self.coordinates is not None}.get(name, True)

    def run(self, name: str) -> None:
        if name in OURS:
            self.x, self.steps = self._pcg(name)
        elif name == "pyamg":
            self.x, self.steps = self._pyamg()
        else:
            self.x, self.steps = self._petsc(name)

    def true_residual(self) -> float:
        residual = self.b - self.rows @ np.concatenate(self.comm.allgather(self.x))
        return float(np.sqrt(self.comm.allreduce(residual @ residual) / self.comm.allreduce(self.b @ self.b)))

    def _pcg(self, name: str) -> tuple[np.ndarray, int]:
        ours = Ours(self.rows, self.b, self.comm, self.whole)
        M = pcg.multigrid(ours.matrix, self.coordinates) if name == "amg" else name.removeprefix("plain-")
        result = pcg.solve(ours.matrix, ours.b, rtol=RTOL, maxiter=_MOST_STEPS, M=M)
        return result.x, result.iterations

    def _petsc(self, name: str) -> tuple[np.ndarray, int]:
        options: dict[str, object] = dict(OUR_PC) if name == "pcg-pc" else {"pc_type": name}
        if name == "icc" and self.comm.size > 1:
            options = {"pc_type": "bjacobi", "sub_pc_type": "icc"}
        if name == "gamg-0.02":
            options = {"pc_type": "gamg", "pc_gamg_threshold": 0.02}
        if name == "boomeramg":
            options = {**_BOOMERAMG, "pc_hypre_boomeramg_agg_nl": 0 if self.is_plane else 1}
        options["ksp_max_it"] = _MOST_STEPS if name == "icc" else _MOST_CYCLES
        peer = Petsc(self.rows, self.b, self.comm, Storage("aij", 1 if self.coordinates is None else 3))
        if self.coordinates is not None:
            peer.set_rigid_motions(self.coordinates)
        answer = peer.solve(RTOL, f"{name.replace('.', '')}_{self.comm.size}_", options)
        peer.free()
        return answer

    def _pyamg(self) -> tuple[np.ndarray, int]:
        from pyamg import smoothed_aggregation_solver
        from pyamg.util.utils import coord_to_rbm

        matrix, modes, steps = sparse.csr_matrix(self.rows), None, count()
        if self.coordinates is not None:
            matrix, modes = (
                matrix.tobsr((3, 3)),
                np.asarray(coord_to_rbm(len(self.coordinates), 3, *self.coordinates.T)),
            )
        M = smoothed_aggregation_solver(matrix, modes).aspreconditioner()
        x, _ = cg(matrix, self.b, rtol=RTOL, M=M, callback=lambda x: next(steps))
        return x, next(steps)
