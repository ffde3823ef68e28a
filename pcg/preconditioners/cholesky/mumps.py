"""MUMPS, through petsc4py. It spreads the factor over the ranks."""

import ctypes

import numpy as np
from scipy import sparse

from pcg.parallel.comm import Comm, as_mpi
from pcg.parallel.petsc_start import call_petsc, load_petsc
from pcg.preconditioners.cholesky.library import Library
from pcg.preconditioners.prices import Price, Size

# Places in MUMPS's arrays INFOG and RINFOG, by its manual.
_STATUS, _NEGATIVE_PIVOTS, _ENTRIES, _OPERATIONS = 1, 12, 20, 1
_BAD_PIVOT = -10, -40
# The place of the ordering in ICNTL. MUMPS takes another where it lacks METIS.
_ORDERING, _MINIMUM_DEGREE, _METIS = 7, 6, 5
# PETSc's MatFactorInfo is smaller than this, and all zeros ask for nothing special.
_NO_OPTIONS = ctypes.create_string_buffer(256)


class Mumps(Library):
    name, spreads, bytes_per_entry = "MUMPS", True, 16
    ordering_price = Price(6e5, 560, 26, operation=0.008)
    factorization_price = Price(3e5, 440, 14, entry=20, operation=0.05)
    solve_price = Price(6e4, 210, entry=2)

    def __init__(self, rows: sparse.csr_array, comm: Comm, dissects: bool) -> None:
        self._petsc = petsc = load_petsc(self.name, comm=comm)
        ranks = petsc.COMM_SELF if comm.size == 1 else as_mpi(comm)
        self._mat = petsc.Mat().createAIJ((rows.shape, rows.shape), csr=self._arrays(rows), comm=ranks)
        # Python cannot destroy a parallel factor when it drops one, since that is collective. PETSc does so here.
        petsc.garbage_cleanup(self._mat.comm)
        self._mat.setOption(petsc.Mat.Option.SPD, True)
        pc = petsc.PC().create(ranks)
        # The prefix keeps the options of the program's own solvers out.
        pc.setOptionsPrefix("pcg_")
        pc.setOperators(self._mat)
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
        pc.setFactorSetUpSolverType()
        self._factor, (self._x, self._b) = pc.getFactorMatrix(), self._mat.createVecs()
        pc.destroy()
        self._factor.setMumpsIcntl(_ORDERING, _METIS if dissects else _MINIMUM_DEGREE)
        # petsc4py runs the ordering only together with the factorization.
        call_petsc("MatCholeskyFactorSymbolic", self._factor, self._mat, None, _NO_OPTIONS)
        self._require_memory()
        entries = self._factor.getMumpsInfog(_ENTRIES)
        self.size = Size(entries if entries >= 0 else -1e6 * entries, self._factor.getMumpsRinfog(_OPERATIONS))

    def factorize(self, rows: sparse.csr_array) -> bool:
        self._mat.setValuesCSR(*self._arrays(rows))
        self._mat.assemble()
        call_petsc("MatFactorClearError", self._factor)
        call_petsc("MatCholeskyFactorNumeric", self._factor, self._mat, _NO_OPTIONS)
        if self._factor.getMumpsInfog(_STATUS) in _BAD_PIVOT:
            return False
        self._require_memory()
        return not self._factor.getMumpsInfog(_NEGATIVE_PIVOTS)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        if rhs.ndim == 2:
            return self._solve_columns(rhs)
        self._b.setArray(rhs)
        self._factor.solve(self._b, self._x)
        return self._x.getArray(readonly=True).copy()

    def _solve_columns(self, rhs: np.ndarray) -> np.ndarray:
        sizes, solution = (self._b.getSizes(), (None, rhs.shape[1])), np.zeros(rhs.shape, order="F")
        B, X = (
            self._petsc.Mat().createDense(sizes, array=each, comm=self._b.comm)
            for each in (np.array(rhs, order="F"), solution)
        )
        self._factor.matSolve(B, X)
        B.destroy()
        X.destroy()
        return solution

    def _arrays(self, rows: sparse.csr_array) -> tuple[np.ndarray, ...]:
        return *(each.astype(self._petsc.IntType, copy=False) for each in (rows.indptr, rows.indices)), rows.data

    def _require_memory(self) -> None:
        """For a valid matrix, MUMPS's other errors are all about room."""
        if self._factor.getMumpsInfog(_STATUS) < 0:
            raise MemoryError
