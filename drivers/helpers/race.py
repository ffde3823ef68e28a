"""Whole solves by pcg, PETSc, PyAMG, AMGCL and direct solvers, each from the same CSR rows."""

from importlib.util import find_spec
from itertools import count

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg, splu

import pcg
from helpers.applications import Application
from helpers.contenders import HAS_PETSC, PLAIN, Ours, Petsc, Storage
from helpers.turns import own_rows, whole_if_poorly_ordered
from pcg.kernels.local_rows import LocalRows
from pcg.parallel.comm import Comm
from pcg.preconditioners.cholesky.forecast import guessed_size

RTOL = 1e-8
# On the structures, no solver gets much further in double precision.
STRUCTURES_RTOL = 1e-5
# All get an elastic body's coordinates, but for Jacobi and the last.
OURS = ("amg", "jacobi", "auto", "cholesky", "plain-amg")
DIRECT = ("mumps", "cholmod", "splu")
# Those between ours and PyAMG run in PETSc's cg.
CONTENDERS = (*OURS, "pcg-pc", "gamg", "gamg-0.02", "icc", "boomeramg", "pyamg", "amgcl", *DIRECT)
# Of a factor, by pcg's guess. More would take many minutes, or all the memory.
_MOST_OPERATIONS = {"mumps": 1e12, "cholmod": 1e12, "cholesky": 1e11, "splu": 2e10}
# A contender that has not converged by then has lost, and need not hold the others up.
_MOST_STEPS, _MOST_CYCLES = 10_000, 500
OUR_PC = {"pc_type": "python", "pc_python_type": "pcg.petsc.Multigrid"}
MUMPS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
_BOOMERAMG = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
}
# With more entries a row, a problem is taken to have three dimensions.
_PLANE_ENTRIES = 5.5


def is_available(name: str) -> bool:
    if name in ("boomeramg", "mumps") and HAS_PETSC:
        from petsc4py import PETSc

        return bool(PETSc.Sys.hasExternalPackage("hypre" if name == "boomeramg" else name))
    module = {"pyamg": "pyamg", "amgcl": "pyamgcl", "cholmod": "sksparse", "splu": "scipy"}.get(name)
    return find_spec(module) is not None if module else name in OURS or HAS_PETSC


class Race:
    """One problem on one communicator. After `run`, it holds that contender's x and steps."""

    def __init__(self, problem: Application, comm: Comm, has_random_solution: bool = False, rtol: float = RTOL) -> None:
        own, (matrix, nodes) = own_rows(problem.matrix, comm), problem
        self.comm, self.rows, self.whole, self.rtol = comm, matrix[own], whole_if_poorly_ordered(matrix), rtol
        self.block_size = size = matrix.shape[0] // len(nodes) if len(nodes) else 1
        self.coordinates = nodes[own.start // size : own.stop // size] if len(nodes) else None
        self.is_plane, self.most_steps = matrix.nnz < _PLANE_ENTRIES * matrix.shape[0], _MOST_STEPS
        self.operations = guessed_size(LocalRows.from_scipy(matrix)).operations
        # A uniform load. A b made from a random x has too little of the smooth modes, and flatters Jacobi.
        self.b = np.ones(self.rows.shape[0])
        # But where coefficients jump, no x of double precision meets the tolerance for that load.
        if has_random_solution:
            self.b = self.rows @ np.random.default_rng(0).standard_normal(matrix.shape[0])
        self.x, self.steps = np.zeros(0), 0

    def admits(self, name: str) -> bool:
        """Some need one process, and the peers get rigid motions only for a solid in space."""
        if name in ("pyamg", "amgcl", "cholmod", "splu") and self.comm.size > 1:
            return False
        if name in _MOST_OPERATIONS:
            return self.operations < _MOST_OPERATIONS[name]
        if name in ("plain-amg", "amgcl"):
            # AMGCL's Python package takes no rigid motions.
            return (self.coordinates is None) == (name == "amgcl")
        return name in OURS or self.coordinates is None or self.block_size == 3

    def run(self, name: str) -> None:
        if name in OURS:
            self.x, self.steps = self._pcg(name)
        elif name in DIRECT:
            self.x, self.steps = self._direct(name), 0
        elif name == "pyamg":
            self.x, self.steps = self._pyamg()
        elif name == "amgcl":
            self.x, self.steps = self._amgcl()
        else:
            self.x, self.steps = self._petsc(name)

    def true_residual(self) -> float:
        residual = self.b - self.rows @ np.concatenate(self.comm.allgather(self.x))
        return float(np.sqrt(self.comm.allreduce(residual @ residual) / self.comm.allreduce(self.b @ self.b)))

    def _pcg(self, name: str) -> tuple[np.ndarray, int]:
        ours = Ours(self.rows, self.b, self.comm, self.whole)
        nodes = None if name in ("jacobi", "plain-amg") else self.coordinates
        M = name.removeprefix("plain-")
        result = pcg.solve(ours.matrix, ours.b, rtol=self.rtol, maxiter=self.most_steps, M=M, coordinates=nodes)
        return result.x, result.iterations

    def _direct(self, name: str) -> np.ndarray:
        if name == "mumps":
            peer = Petsc(self.rows, self.b, self.comm, PLAIN)
            x, _ = peer.solve(self.rtol, f"mumps_{self.comm.size}_", MUMPS)
            peer.free()
            return x
        columns = sparse.csc_matrix((self.rows.data, self.rows.indices, self.rows.indptr), self.rows.shape)
        if name == "splu":
            return splu(columns, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve(self.b)
        from sksparse import cholmod

        if hasattr(cholmod, "cho_factor"):
            return cholmod.cho_factor(sparse.csc_array(columns)).solve(self.b)
        return cholmod.cholesky(columns)(self.b)

    def _petsc(self, name: str) -> tuple[np.ndarray, int]:
        options: dict[str, object] = dict(OUR_PC) if name == "pcg-pc" else {"pc_type": name}
        if name == "icc" and self.comm.size > 1:
            options = {"pc_type": "bjacobi", "sub_pc_type": "icc"}
        if name == "gamg-0.02":
            options = {"pc_type": "gamg", "pc_gamg_threshold": 0.02}
        if name == "boomeramg":
            options = {**_BOOMERAMG, "pc_hypre_boomeramg_agg_nl": 0 if self.is_plane else 1}
        options["ksp_max_it"] = _MOST_STEPS if name == "icc" else _MOST_CYCLES
        peer = Petsc(self.rows, self.b, self.comm, Storage("aij", self.block_size))
        if self.coordinates is not None:
            peer.set_rigid_motions(self.coordinates)
        answer = peer.solve(self.rtol, f"{name.replace('.', '')}_{self.comm.size}_", options)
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
        x, _ = cg(matrix, self.b, rtol=self.rtol, M=M, callback=lambda x: next(steps))
        return x, next(steps)

    def _amgcl(self) -> tuple[np.ndarray, int]:
        """Its defaults are smoothed aggregation and SPAI-0."""
        import pyamgcl

        M = pyamgcl.amg(sparse.csr_matrix(self.rows))
        solve = pyamgcl.solver(M, {"type": "cg", "tol": self.rtol, "maxiter": _MOST_CYCLES})
        return solve(self.b), solve.iters
