"""The paper's model problem, with the same bits on every processor.

LAPACK, plain BLAS products and the C library's functions all round in ways of their own, so none is relied on.
"""

from decimal import Context, Decimal

import numpy as np

from pcg.base.extended import portable_product

# NumPy's normal draws beyond this come from the C library's logarithm, whose last bit varies.
_TAIL = 3.65
_TAIL_GRID = 2.0**-44


def model_matrix(n: int, rho: float, seed: int) -> np.ndarray:
    """Build a matrix with random eigenvectors and the paper's spectrum, which spans 0.001 to 1 and is sparse at the
    top.
    """
    decimals = Context(prec=40)
    powers = np.array([float(decimals.power(Decimal(rho), n - 1 - i)) for i in range(n)])
    eigenvalues = 0.001 + np.arange(n) / (n - 1) * (1 - 0.001) * powers

    draws = np.random.default_rng(seed).standard_normal((n, n))
    tail = np.abs(draws) > _TAIL
    draws[tail] = np.rint(draws[tail] / _TAIL_GRID) * _TAIL_GRID
    # The second pass removes what the first one's rounding left.
    vectors = _orthonormal_rows(_orthonormal_rows(draws.T))
    matrix = portable_product(vectors.T * eigenvalues, vectors)
    return (matrix + matrix.T) / 2


def _orthonormal_rows(rows: np.ndarray) -> np.ndarray:
    """Orthonormalize the rows by Gram-Schmidt on halves, which puts the work into large products."""
    if len(rows) == 1:
        return rows / np.sqrt(portable_product(rows, rows.T))
    first, second = np.array_split(rows, 2)
    first = _orthonormal_rows(first)
    second = second - portable_product(portable_product(second, first.T), first)
    return np.concatenate([first, _orthonormal_rows(second)])
