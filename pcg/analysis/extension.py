"""The paper's appendix: extend T_J to a matrix T whose eigenvalues all lie near A's.

Exact CG on T then repeats the finite precision run, and the distance of T's eigenvalues from A's
says how wide the intervals are that explain it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pcg.analysis.arithmetic import Basis, Double, Number, arithmetic_with, norm
from pcg.analysis.diagnostics import parting_step
from pcg.analysis.exact import Convergence, exact_cg
from pcg.analysis.lanczos import Coefficients, holds_nu, power_of_two, usable_steps
from pcg.analysis.preconditioning import has_entries, real_matrix, symmetric_form
from pcg.analysis.restart_cycles import restart_cycles
from pcg.analysis.tridiagonal import Tridiagonal
from pcg.base.errors import InputError
from pcg.base.progress import progress
from pcg.files.record.reader import Run, RunFile

MOST_ROWS = 1300
MOST_STEPS = 2000
_CLUSTER_WIDTHS = 10.0 ** np.arange(-14, -2.9)
_CONV_TOLS = 10.0 ** np.arange(-14, -2.9, 0.5)

# The Ritz values of each unconverged cluster, as (first, last + 1). A well-separated one is a cluster of one.
Clusters = tuple[tuple[int, int], ...]


class Properties(NamedTuple):
    """The appendix's three checks on the unconverged vectors Ŷ. All should be small."""

    orthonormality: float  # ‖ŶᵀŶ - I‖
    next_vector_overlap: float  # ‖Ŷᵀ q_(J+1)‖
    last_vector_distance: float  # of q_J from the span of Ŷ


@dataclass(frozen=True)
class Extension:
    """What `extend` returns.

    Attributes
    ----------
    alpha, beta : ndarray of mpmath numbers
        T's diagonals. T has order J + n - m.
    unconverged : int
        m, the number of unconverged Ritz and cluster vectors.
    interval_width : float
        The largest distance from an eigenvalue of T to the nearest of A, over ‖A‖.
    eigenvalues, ritz_values, eigenvalues_of_a : ndarray
        Of T, T_J and A, over ‖A‖.
    exact, recorded : Convergence
        `residuals` and `errors` of exact CG on T, and of the run, whose error is <r, A⁻¹ r>^(1/2).
        With Jacobi, A stands for M^(1/2) A M^(1/2) throughout, and r for M^(1/2) r.
    parted_at : int or None
        The step, up to J, at which the run's updated residual parted from the true one.
    """

    alpha: np.ndarray
    beta: np.ndarray
    cluster_width: float
    conv_tol: float
    unconverged: int
    properties: Properties
    interval_width: float
    eigenvalues: np.ndarray
    ritz_values: np.ndarray
    eigenvalues_of_a: np.ndarray
    exact: Convergence
    recorded: Convergence
    parted_at: int | None = None


def extend(
    file: RunFile,
    variant: str,
    steps: int,
    digits: int = 64,
    cluster_width: float | None = None,
    conv_tol: float | None = None,
) -> Extension:
    """Extend a run's T_J to a matrix T on which exact CG repeats the run. Returns an `Extension`.

    Parameters
    ----------
    file : RunFile
        An open run file that was recorded with `--record vectors`.
    variant : str
        The name of a variant that the file has.
    steps : int
        J, the number of steps to explain.
    digits : int
        The decimal digits to compute with.
    cluster_width : float, optional
        Ritz values that are closer than this times ‖A‖ form a cluster.
    conv_tol : float, optional
        A vector whose residual is below this times ‖A‖ counts as converged. For each of these two thresholds that is
        not given, the best value is searched in double precision.
    """
    run = _extendable(file, variant, steps)
    matrix, factors = symmetric_form(file, real_matrix(file))
    size = power_of_two(np.abs(matrix.data).max())
    A = matrix.toarray() / size
    eigenvalues, eigenvectors = scipy.linalg.eigh(A)
    norm_a = eigenvalues[-1]

    with arithmetic_with(digits) as multiple:
        coefficients = Coefficients(run, steps)
        exact = coefficients.alpha / size, coefficients.beta / size, coefficients.lanczos_vectors(run) * factors
        alpha, beta, vectors = (part.astype(float) for part in exact)
        ritz_values, ritz_basis = scipy.linalg.eigh_tridiagonal(alpha, beta[:-1])
        rough = _Continuation(A, alpha, beta, vectors, lambda index: ritz_basis[:, index], Double())

        @cache
        def width_with(clusters: Clusters) -> float:
            return _width(rough.extended(clusters)[0], eigenvalues) if len(clusters) <= len(A) else np.inf

        def clusters_for(pair: tuple[float, float]) -> Clusters:
            return _unconverged(ritz_values, ritz_basis[-1] * beta[-1], pair[0] * norm_a, pair[1] * norm_a)

        widths = _CLUSTER_WIDTHS if cluster_width is None else [cluster_width]
        pairs = list(product(widths, _CONV_TOLS if conv_tol is None else [conv_tol]))
        best = min(progress(pairs, desc="thresholds", unit=" pairs"), key=lambda pair: width_with(clusters_for(pair)))
        clusters = clusters_for(best)
        if len(clusters) > len(A):
            raise InputError(
                f"{len(clusters)} Ritz vectors are unconverged, which is more than n = {len(A)}; "
                "take larger thresholds or fewer steps"
            )

        leading = Tridiagonal(exact[0], exact[1][:-1])
        thetas = leading.eigenvalues()
        fine = _Continuation(A, *exact, lambda index: leading.eigenvector(thetas[index]), multiple)
        T, properties = fine.extended(clusters)
        xi_1 = multiple.numbers(np.identity(len(T.alpha))[0])
        convergence = exact_cg(T.multiply, xi_1, T.first_column_of_inverse(), steps, multiple)
        diagonals = T.alpha * size, T.beta * size
        residuals = ((coefficients.nu / coefficients.nu[0]) ** 0.5).astype(float)

    errors = residuals * np.linalg.norm(vectors @ eigenvectors / np.sqrt(np.abs(eigenvalues)), axis=1)
    parted_at = parting_step(run)
    return Extension(
        alpha=diagonals[0],
        beta=diagonals[1],
        cluster_width=float(best[0]),
        conv_tol=float(best[1]),
        unconverged=len(clusters),
        properties=properties,
        interval_width=_width(T, eigenvalues),
        eigenvalues=_eigenvalues(T) / norm_a,
        ritz_values=ritz_values / norm_a,
        eigenvalues_of_a=eigenvalues / norm_a,
        exact=convergence,
        recorded=Convergence(residuals, errors / errors[0]),
        parted_at=parted_at if parted_at is not None and parted_at <= steps else None,
    )


def _extendable(file: RunFile, variant: str, steps: int) -> Run:
    run = restart_cycles(file.run(variant))[0]
    if not has_entries(file):
        missing = f"the preconditioner {file.preconditioner}" if file.has_matrix else "its operator"
        raise InputError(f"extend needs the entries of A and M, and {file.path} does not hold those of {missing}")
    if run.r is None:
        raise InputError(f"{file.path} has no residual vectors; repeat the run with --record vectors")
    if not 1 <= steps <= usable_steps(run):
        where = "before its first restart" if file.run(variant).restarts else "in this file"
        raise InputError(f"--steps must be from 1 to {usable_steps(run)}, the usable steps of {variant} {where}")
    if file.preconditioner != "none" and not holds_nu(run)[: steps + 1].all():
        raise InputError("<r, M r> left the range of double precision in this run; rescale b, or take fewer steps")
    rows = file.b.view(float).size
    if rows > MOST_ROWS or steps > MOST_STEPS:
        raise InputError(f"extend takes up to {MOST_ROWS} real unknowns and {MOST_STEPS} steps, not {rows} and {steps}")
    return run


def _unconverged(ritz_values: np.ndarray, residuals: np.ndarray, width: float, tolerance: float) -> Clusters:
    firsts = np.flatnonzero(np.append(True, np.diff(ritz_values) > width))
    ends = np.append(firsts[1:], len(ritz_values))
    unconverged = np.sqrt(np.add.reduceat(residuals**2, firsts)) > tolerance
    return tuple(zip(firsts[unconverged].tolist(), ends[unconverged].tolist(), strict=True))


class _Continuation:
    """Continues Lanczos past step J in either arithmetic, and keeps it orthogonal to the unconverged vectors."""

    def __init__(
        self,
        A: np.ndarray,
        alpha: np.ndarray,
        beta: np.ndarray,
        vectors: np.ndarray,
        eigenvector: Callable[[int], np.ndarray],
        arithmetic: Double,
    ) -> None:
        self._A, self._Q = arithmetic.matrix(A), arithmetic.matrix(vectors[:-1].T)
        self._alpha, self._beta, self._last, self._next = alpha, beta, vectors[-2], vectors[-1]
        self._eigenvector, self._arithmetic = eigenvector, arithmetic
        self._random = np.random.default_rng(0)
        self._known: dict[tuple[int, int], np.ndarray] = {}

    def extended(self, clusters: Clusters) -> tuple[Tridiagonal, Properties]:
        n = len(self._next)
        Y = [self._cluster_vector(*cluster) for cluster in clusters]
        basis = self._arithmetic.basis(n)
        for y in Y:
            basis.add(self._orthonormal(y, basis)[0])
        rows = np.reshape(Y, (-1, n)).astype(float)
        properties = Properties(
            float(np.abs(np.linalg.eigvalsh(rows @ rows.T) - 1).max(initial=0)),
            float(norm(rows @ self._next.astype(float))),
            float(norm(basis.removed_from(self._last, 2))),
        )

        alpha, beta = list(self._alpha), list(self._beta[:-1])
        q, v = self._last, self._next
        for step in range(n - len(Y)):
            q_before, (q, length) = q, self._orthonormal(v, basis)
            basis.add(q)
            # β_J stays the run's own, so that exact CG on T also repeats ‖r_J‖.
            beta.append(length if step else self._beta[-1])
            v = self._A @ q - q_before * beta[-1]
            alpha.append(v @ q)
            v = v - q * alpha[-1]
        return Tridiagonal(np.array(alpha), np.array(beta)), properties

    def _cluster_vector(self, first: int, end: int) -> np.ndarray:
        """Compute Q_J Σ S_(J,l) s_l / w_C. It is cached, since most clusters are the same for many thresholds."""
        if (first, end) not in self._known:
            weights = np.sum([s * s[-1] for s in map(self._eigenvector, range(first, end))], axis=0)
            self._known[first, end] = self._Q @ (weights / norm(weights))
        return self._known[first, end]

    def _orthonormal(self, vector: np.ndarray, basis: Basis) -> tuple[np.ndarray, Number]:
        rest = basis.removed_from(vector, 2)
        length = norm(rest)
        if length > 100 * self._arithmetic.epsilon * max(norm(vector), self._arithmetic.epsilon):
            return rest / length, length
        # The space so far is invariant. Any new direction goes on, coupled by zero.
        rest = basis.removed_from(self._arithmetic.numbers(self._random.standard_normal(len(rest))), 2)
        return rest / norm(rest), 0 * length


def _eigenvalues(T: Tridiagonal) -> np.ndarray:
    return scipy.linalg.eigvalsh_tridiagonal(T.alpha.astype(float), T.beta.astype(float))


def _width(T: Tridiagonal, eigenvalues_of_a: np.ndarray) -> float:
    return float(np.abs(_eigenvalues(T)[:, None] - eigenvalues_of_a).min(axis=1).max() / eigenvalues_of_a[-1])
