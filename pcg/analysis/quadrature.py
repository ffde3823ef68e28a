"""T's eigenvalues and the first components of its eigenvectors, in memory that grows only as T's order."""

import ctypes
from collections.abc import Callable

import numpy as np
import scipy
from scipy.linalg import cython_lapack


def nodes_and_weights(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compute the ascending θ and |s| for which CG on diag(θ) y = |s| has these positive a_k and b_k.

    They give the bidiagonal B of T = B Bᵀ, whose singular values keep their digits however small they are.
    """
    size = a.min()
    diagonal, below = np.sqrt(size / a), np.append(np.sqrt(b[1:] * (size / a[:-1])), 0)
    first_row, unused, work = np.zeros(len(a)), np.zeros(1), np.zeros(4 * len(a))
    first_row[0] = 1
    integer = _lapack_integer()
    order, zero, one, failures = (np.array([value], integer) for value in (len(a), 0, 1, 0))
    arrays = order, zero, one, zero, diagonal, below, unused, one, first_row, one, unused, one, work, failures
    _dbdsqr()(b"L", *(array.ctypes.data for array in arrays))
    if failures[0]:
        raise np.linalg.LinAlgError("the eigenvalues of T did not converge")
    return diagonal[::-1] ** 2 / size, np.abs(first_row[::-1])


def _lapack_integer() -> type[np.signedinteger]:
    """Return the type of LAPACK's integers. SciPy can be built with 64 bits, and says so from version 1.18."""
    blas = scipy.show_config(mode="dicts").get("Build Dependencies", {}).get("blas", {})
    return np.int64 if blas.get("cython blas ilp64") else np.intc


def _dbdsqr() -> Callable[..., None]:
    """Load LAPACK's dbdsqr, which can carry one row of the vectors. SciPy offers it only to Cython, as a capsule."""
    capsule = cython_lapack.__pyx_capi__["dbdsqr"]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return ctypes.CFUNCTYPE(None, ctypes.c_char_p, *[ctypes.c_void_p] * 14)(address_of(capsule, name_of(capsule)))
