"""The spectrum of A, or of M A: all of it where that is cheap, and otherwise its two ends."""

from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, eigsh

from pcg.analysis.linearity import linearity_of
from pcg.analysis.preconditioning import has_entries, symmetric_form
from pcg.analysis.trusted import is_indefinite, steadiest_run, trusted_coefficients
from pcg.base.coefficients import extreme_eigenvalues, steps_before_breakdown, steps_before_lost_z, tridiagonal
from pcg.base.errors import INDEFINITE_CURE, IndefiniteError, SingularError
from pcg.files.problems.reference import factorize, is_refinable
from pcg.files.record.reader import Run, RunFile
from pcg.matrices.rows import RowBlock
from pcg.parallel.comm import ALONE
from pcg.solving.trials import largest_eigenvalue, ritz_ends
from pcg.space.operators import stored_operator
from pcg.space.probes import NULL_FLATNESS
from pcg.variants import WITH_FRESH_Z

MOST_ROWS_IN_FULL = 5000
# A report should take seconds. A dense eigensolver is cubic, and a trial solve takes thousands of products.
_MOST_ROWS_IN_A_REPORT = 2500
_MOST_NONZEROS_IN_A_REPORT = 2_000_000
_MOST_RITZ_STEPS = 2560
_RITZ_TOLERANCES = (1e-2, 1e-3)
# Of ‖A‖. A dense solver cannot tell a smaller eigenvalue from zero.
_DENSE_ERROR = 1e-14
_SLACK = 1e-3
# An error in the Lanczos recurrence can move T's eigenvalues by its own size. The least must be this much larger.
_ABOVE_ERRORS = 10
# Of that error, from one step to the next.
_MOST_GROWTH = 100
_BY_FACTORIZATION = "estimates of the spectrum's ends, by Lanczos and a sparse factorization"


class Spectrum(NamedTuple):
    smallest: float
    largest: float
    values: np.ndarray | None  # all of them, ascending; None if only the ends were estimated
    method: str

    @property
    def kappa(self) -> float:
        return self.largest / self.smallest

    def enclosure(self) -> tuple[float, float]:
        """Move the ends outwards by their own error and T's. A Ritz value is only a bound from inside."""
        error = _DENSE_ERROR * self.largest
        if self.values is not None or self.method == _BY_FACTORIZATION:
            return (1 - _SLACK) * self.smallest - error, (1 + _SLACK) * self.largest + error
        return -error, np.inf


_UNKNOWN = Spectrum(np.nan, np.nan, None, "nothing, since M varies, or A or M is not positive definite")


def spectrum_of(matrix: object, most_rows_in_full: int = MOST_ROWS_IN_FULL) -> Spectrum:
    """Compute a matrix's eigenvalues, or estimate the extreme ones, as a `Spectrum`.

    Parameters
    ----------
    matrix : sparse matrix
        It is symmetric and positive definite or semidefinite. Eigenvalues that are zero are left out.
    most_rows_in_full : int
        For a matrix with more rows than this, only the ends of the spectrum are estimated.
    """
    try:
        return _definite_spectrum(RowBlock.from_root(matrix, ALONE), most_rows_in_full)
    except SingularError:
        return nonzero_spectrum(matrix, (), most_rows_in_full)


def spectrum_of_run(file: RunFile) -> Spectrum:
    """Return the `Spectrum` of M A, the operator that a run iterated on.

    Parameters
    ----------
    file : RunFile
        An open run file. The spectrum comes from the entries of A and M if they are known and few, and otherwise from
        the run's coefficients.
    """
    if is_indefinite(file) or linearity_of(file).varies:
        return _UNKNOWN
    if not has_entries(file) or file.nnz > _MOST_NONZEROS_IN_A_REPORT:
        return ritz_spectrum(file)
    matrix, factors = symmetric_form(file, file.matrix)
    if file.null_space is not None:
        return nonzero_spectrum(matrix, list(file.null_space / factors), _MOST_ROWS_IN_A_REPORT)
    try:
        return spectrum_of(matrix, _MOST_ROWS_IN_A_REPORT)
    except IndefiniteError:
        # A run can converge without meeting a negative eigenvalue.
        return _UNKNOWN


def ritz_spectrum(file: RunFile) -> Spectrum:
    """Estimate the spectrum's ends from a run's coefficients. They are NaN if no step was sound."""
    run = steadiest_run(file)
    a, b = _lanczos_coefficients(file, run)
    smallest, largest = extreme_eigenvalues(*tridiagonal(a, b)) if len(a) else (np.nan, np.nan)
    method = f"the coefficients of {run.variant.upper()}'s run, so κ may be too small"
    # Bisection resolves no less.
    return Spectrum(max(smallest, np.finfo(float).eps * largest), largest, None, method)


def _lanczos_coefficients(file: RunFile, run: Run) -> tuple[np.ndarray, np.ndarray]:
    """Return a_k and b_k for as long as T's eigenvalues must lie close to the spectrum of M A."""
    a, b = trusted_coefficients(run)
    steps = len(a)
    if run.recurrence_error is not None and steps:
        errors = np.fmax.accumulate(run.recurrence_error)
        # The last coefficient has no next residual by which to measure it.
        errors = np.append(errors, _MOST_GROWTH * errors[-1])

        def has_left(order: int) -> bool:
            return bool(_ABOVE_ERRORS * errors[order] > extreme_eigenvalues(*tridiagonal(a[:order], b[:order]))[0])

        steps = max(bisect_left(range(1, steps + 1), True, key=has_left), 1)
    elif file.run(run.variant).declared_restarts:
        steps = steps_before_breakdown(steps)
    elif run.variant not in WITH_FRESH_Z and (linearity_of(file).is_inexact or file.precision.has_coarse_m):
        steps = steps_before_lost_z(run.residual_norm[:steps])
    return a[:steps], b[:steps]


def nonzero_spectrum(matrix: object, null_vectors: Sequence[np.ndarray], most_rows_in_full: int) -> Spectrum:
    """Find the eigenvalues that CG meets in a singular matrix. `null_vectors` are those that are known."""
    block = RowBlock.from_root(matrix, ALONE)
    if block.n > most_rows_in_full:
        ends = ritz_ends(stored_operator(block), _MOST_RITZ_STEPS, _RITZ_TOLERANCES, null_vectors, not null_vectors)
        return Spectrum(*ends, None, "estimates of the nonzero spectrum's ends by Lanczos, so κ may be too small")
    values = scipy.linalg.eigvalsh(block.csr.toarray(order="F"), overwrite_a=True)
    known = np.linalg.matrix_rank([vector / np.abs(vector).max() for vector in null_vectors if vector.any()] or 0)
    values = values[max(known, np.count_nonzero(values <= _DENSE_ERROR * values[-1])) :]
    return Spectrum(float(values[0]), float(values[-1]), values, "the full spectrum without the null space")


def _definite_spectrum(block: RowBlock, most_rows_in_full: int) -> Spectrum:
    if block.n <= most_rows_in_full:
        values = scipy.linalg.eigvalsh(block.csr.toarray(order="F"), overwrite_a=True)
        # A dense solver's error is about 1e-16 ‖A‖, which would swamp so small an eigenvalue.
        smallest = values[0] if values[0] > 1e-12 * values[-1] else _smallest_by_factorization(block)
        return Spectrum(float(smallest), float(values[-1]), np.maximum(values, smallest), "the full spectrum")
    operator = stored_operator(block)
    if is_refinable(block.n, block.csr.nnz):
        return Spectrum(_smallest_by_factorization(block), largest_eigenvalue(operator), None, _BY_FACTORIZATION)
    smallest, largest = ritz_ends(operator, _MOST_RITZ_STEPS, _RITZ_TOLERANCES)
    if abs(smallest) <= NULL_FLATNESS * largest:
        raise SingularError("the matrix is singular to rounding")
    if smallest <= 0:
        raise IndefiniteError(
            f"the matrix is not positive definite: it has an eigenvalue at or below {smallest:.3g}; {INDEFINITE_CURE}"
        )
    return Spectrum(smallest, largest, None, "estimates of the spectrum's ends by Lanczos, so κ may be too small")


def _smallest_by_factorization(block: RowBlock) -> float:
    real = block.as_real().csr
    size = real.diagonal().min()
    inverse = LinearOperator(real.shape, factorize(real / size).solve, dtype=float)
    start = np.random.default_rng(0).standard_normal(real.shape[0])
    return float(size / eigsh(inverse, 1, v0=start, tol=1e-8, return_eigenvectors=False)[0])
