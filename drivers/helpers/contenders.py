"""pcg, PETSc and SciPy behind one face: set up from this rank's CSR rows, then time some steps."""

from collections.abc import Mapping
from importlib.util import find_spec
from time import perf_counter
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

import pcg
from pcg.parallel.comm import Comm

if TYPE_CHECKING:
    from petsc4py import PETSc

HAS_PETSC = find_spec("petsc4py") is not None
PETSC_TYPES = {"hscg": "cg", "cgcg": "cg", "gvcg": "pipecg", "pipeprcg": "pipeprcg", "groppcg": "groppcg"}
# The options that an earlier problem has left in PETSc's database.
_SET_HERE: set[str] = set()


class Contender(Protocol):
    def step_seconds(self, variant: str, jacobi: bool, steps: int) -> float: ...


class Storage(NamedTuple):
    """Of a PETSc matrix."""

    kind: str
    block: int


PLAIN = Storage("aij", 1)


class Ours:
    """With `whole`, the matrix comes through from_root, which may reorder it."""

    def __init__(
        self, rows: sparse.csr_array, b: np.ndarray, comm: Comm, whole: sparse.csr_array | None = None
    ) -> None:
        if whole is None:
            self.matrix, self.b = pcg.DistributedMatrix.from_local_rows(rows, comm), b
        else:
            self.matrix = pcg.DistributedMatrix.from_root(whole, comm)
            self.b = np.concatenate(comm.allgather(b))[self.matrix.rows.start : self.matrix.rows.stop]

    def solve(self, variant: str, jacobi: bool, rtol: float, maxiter: int | None = None) -> pcg.Result:
        return pcg.solve(self.matrix, self.b, variant, rtol=rtol, maxiter=maxiter, M="jacobi" if jacobi else None)

    def step_seconds(self, variant: str, jacobi: bool, steps: int) -> float:
        """The checks of the true residual are counted."""
        return self.solve(variant, jacobi, rtol=0, maxiter=steps).seconds_per_iteration


class Scipy:
    def __init__(self, rows: sparse.csr_array, b: np.ndarray) -> None:
        self.matrix, self.b, self.jacobi = rows, b, sparse.diags(1 / rows.diagonal())

    def step_seconds(self, variant: str, jacobi: bool, steps: int) -> float:
        started = perf_counter()
        cg(self.matrix, self.b, rtol=0, maxiter=steps, M=self.jacobi if jacobi else None)
        return (perf_counter() - started) / steps


class Petsc:
    def __init__(
        self, rows: sparse.csr_array, b: np.ndarray, comm: Comm, storage: Storage, is_symmetric: bool = True
    ) -> None:
        from petsc4py import PETSc

        self._petsc, self._comm = PETSc, comm
        kind, block = storage
        sizes = (rows.shape[0], rows.shape[1])
        csr = rows.indptr.astype(PETSc.IntType, copy=False), rows.indices.astype(PETSc.IntType, copy=False), rows.data
        self.matrix = PETSc.Mat().createAIJ((sizes, sizes), block, csr=csr, comm=comm)
        self.matrix.setOption(PETSc.Mat.Option.SPD, is_symmetric)
        if kind != "aij":
            self.matrix.convert(kind)
        self.x, self.b = self.matrix.createVecs()
        self.b.array[:] = b
        self._solvers: dict[tuple[str, str], PETSc.KSP] = {}

    @staticmethod
    def storages(rows: sparse.csr_array, comm: Comm) -> list[Storage]:
        """Plain and sliced rows, one triangle, and every block size that adds few zeros."""
        found = [PLAIN, Storage("sell", 1), Storage("sbaij", 1)]
        for block in (2, 3, 4, 6):
            fits = rows.shape[0] % block == 0 and rows.shape[1] % block == 0
            if comm.allreduce(fits and rows.tobsr((block, block)).nnz < 2 * rows.nnz, op=min):
                found += [Storage("baij", block), Storage("sbaij", block)]
        return found

    def step_seconds(self, variant: str, jacobi: bool, steps: int) -> float:
        """Its start-up is counted as one more step."""
        solver = self._solver(variant, "jacobi" if jacobi else "none")
        solver.setTolerances(rtol=1e-300, atol=1e-300, divtol=1e300, max_it=steps)
        started = perf_counter()
        solver.solve(self.b, self.x)
        return (perf_counter() - started) / (solver.getIterationNumber() + 1)

    def median_step_seconds(self, variant: str, preconditioner: str, steps: int) -> float:
        """Time the steps by a monitor, which leaves the start-up out as a profile of pcg does."""
        solver, times = self._solver(variant, preconditioner), []
        solver.setTolerances(rtol=1e-300, atol=1e-300, divtol=1e300, max_it=steps + 1)
        solver.setMonitor(lambda *_: times.append(perf_counter()))
        solver.solve(self.b, self.x)
        solver.monitorCancel()
        return self._comm.allreduce(float(np.median(np.diff(times[1:])))) / self._comm.size

    def _solver(self, variant: str, preconditioner: str) -> "PETSc.KSP":
        if (variant, preconditioner) not in self._solvers:
            solver = self._solvers[variant, preconditioner] = self._petsc.KSP().create(self._comm)
            solver.setOperators(self.matrix)
            solver.setType(PETSC_TYPES[variant])
            solver.getPC().setType(preconditioner)
            # The natural norm spares it an inner product.
            solver.setNormType(self._petsc.KSP.NormType.NATURAL)
            if variant == "cgcg":
                solver.setOptionsPrefix("single_")
                self._petsc.Options()["single_ksp_cg_single_reduction"] = True
            solver.setFromOptions()
            solver.setUp()
        return self._solvers[variant, preconditioner]

    def ksp_over_solve(self, steps: int) -> float:
        """The whole time of pcg's HSCG as a KSP with PETSc's Jacobi, over that of pcg.solve on the same Mat."""
        if ("pcg", "jacobi") not in self._solvers:
            solver = self._solvers["pcg", "jacobi"] = self._petsc.KSP().create(self._comm)
            solver.setOperators(self.matrix)
            solver.setType("python")
            solver.setPythonType("pcg.petsc.HSCG")
            solver.getPC().setType("jacobi")
            solver.setTolerances(rtol=1e-8, atol=0, max_it=steps)
            solver.solve(self.b, self.x)
        started = perf_counter()
        self._solvers["pcg", "jacobi"].solve(self.b, self.x)
        between = perf_counter()
        pcg.solve(self.matrix, self.b.array_r, M="jacobi", rtol=1e-8, maxiter=steps, refine=True)
        return (between - started) / (perf_counter() - between)

    def set_rigid_motions(self, coordinates: np.ndarray) -> None:
        nodes = self.x.duplicate()
        nodes.array[:] = coordinates.ravel()
        self.matrix.setNearNullSpace(self._petsc.NullSpace().createRigidBody(nodes))

    def ksp(self, rtol: float, prefix: str, options: Mapping[str, object]) -> "PETSc.KSP":
        """PETSc's `cg` with these options. It stops on the same norm as pcg."""
        solver, database = self._petsc.KSP().create(self._comm), self._petsc.Options(prefix)
        for name, value in options.items():
            # PETSC_OPTIONS may tune a peer.
            if name not in database or prefix + name in _SET_HERE:
                database[name] = value
                _SET_HERE.add(prefix + name)
        solver.setOptionsPrefix(prefix)
        solver.setOperators(self.matrix)
        solver.setType("cg")
        solver.setNormType(self._petsc.KSP.NormType.UNPRECONDITIONED)
        solver.setTolerances(rtol=rtol)
        solver.setFromOptions()
        return solver

    def solve(self, rtol: float, prefix: str, options: Mapping[str, object]) -> tuple[np.ndarray, int]:
        """This rank's part of x by that `ksp`, and the steps."""
        solver = self.ksp(rtol, prefix, options)
        solver.solve(self.b, self.x)
        answer = self.x.array.copy(), solver.getIterationNumber()
        solver.destroy()
        return answer

    def free(self) -> None:
        for part in (*self._solvers.values(), self.x, self.b, self.matrix):
            part.destroy()
