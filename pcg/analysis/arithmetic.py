"""One interface to double precision and multiprecision, so that each algorithm is written once.

Multiprecision vectors are NumPy arrays of mpmath numbers. Their matrix products go through FLINT,
which is about fifty times as fast.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol, TypeAlias

import flint
import mpmath
import numpy as np
from numpy.typing import ArrayLike

Number: TypeAlias = float | mpmath.mpf
as_mpf = np.frompyfunc(mpmath.mpf, 1, 1)


class Matrix(Protocol):
    def __matmul__(self, other: np.ndarray, /) -> np.ndarray: ...


class Double:
    epsilon: Number = float(np.finfo(float).eps)
    # One pass of Gram-Schmidt leaves errors that matter in double precision.
    passes = 2

    def numbers(self, values: ArrayLike) -> np.ndarray:
        return np.asarray(values, float)

    def dot(self, x: np.ndarray, y: np.ndarray) -> Number:
        return x @ y

    def matrix(self, entries: np.ndarray) -> Matrix:
        return entries

    def basis(self, length: int) -> "Basis":
        return Basis(length)


class Multiple(Double):
    passes = 1

    def __init__(self) -> None:
        self.epsilon = +mpmath.eps

    def numbers(self, values: ArrayLike) -> np.ndarray:
        return as_mpf(np.asarray(values, object))

    def dot(self, x: np.ndarray, y: np.ndarray) -> Number:
        return mpmath.fdot(x, y)

    def matrix(self, entries: np.ndarray) -> Matrix:
        return _FlintMatrix(entries)

    def basis(self, length: int) -> "Basis":
        return _FlintBasis()


@contextmanager
def arithmetic_with(digits: int | None) -> Iterator[Double]:
    """Compute with that many decimal digits during the block, or in double precision if `digits` is None."""
    if digits is None:
        yield Double()
        return
    before = flint.ctx.prec
    with mpmath.workdps(digits):
        flint.ctx.prec = mpmath.mp.prec
        try:
            yield Multiple()
        finally:
            flint.ctx.prec = before


def norm(vector: np.ndarray) -> Number:
    return (vector @ vector) ** 0.5


class Basis:
    """Orthonormal vectors, against which others are reorthogonalized."""

    def __init__(self, length: int) -> None:
        self._vectors = np.empty((16, length))
        self._count = 0

    def add(self, vector: np.ndarray) -> None:
        if self._count == len(self._vectors):
            self._vectors = np.concatenate([self._vectors, np.empty_like(self._vectors)])
        self._vectors[self._count] = vector
        self._count += 1

    def removed_from(self, vector: np.ndarray, passes: int) -> np.ndarray:
        vectors = self._vectors[: self._count]
        for _ in range(passes):
            vector = vector - (vectors @ vector) @ vectors
        return vector


class _FlintBasis(Basis):
    _VECTORS_PER_BLOCK = 32

    def __init__(self) -> None:
        # FLINT's matrices cannot grow, and multiply fastest from the left; so blocks, in both layouts.
        self._blocks: list[tuple[flint.arb_mat, flint.arb_mat]] = []
        self._newest: list[list[flint.arb]] = []

    def add(self, vector: np.ndarray) -> None:
        if len(self._newest) == self._VECTORS_PER_BLOCK:
            self._newest = []
        elif self._newest:
            self._blocks.pop()
        self._newest.append([flint.arb(value) for value in vector])
        block = flint.arb_mat(self._newest)
        self._blocks.append((block, block.transpose()))

    def removed_from(self, vector: np.ndarray, passes: int) -> np.ndarray:
        column = _to_flint(vector[:, None])
        for _ in range(passes):
            for rows, columns in self._blocks:
                column = (column - columns * (rows * column).mid()).mid()
        return _from_flint(column).ravel()


class _FlintMatrix:
    def __init__(self, entries: np.ndarray) -> None:
        self._entries = _to_flint(entries)

    def __matmul__(self, other: np.ndarray) -> np.ndarray:
        product = _from_flint(self._entries * _to_flint(other.reshape(len(other), -1)))
        return product if other.ndim == 2 else product.ravel()


def _to_flint(entries: np.ndarray) -> flint.arb_mat:
    return flint.arb_mat(entries.shape[0], entries.shape[1], [flint.arb(value) for value in entries.flat])


def _from_flint(matrix: flint.arb_mat) -> np.ndarray:
    zero = mpmath.mpf(0)
    values = [
        zero if value.is_zero() else mpmath.mpf(tuple(map(int, value.man_exp()))) for value in matrix.mid().entries()
    ]
    return np.array(values, object).reshape(matrix.nrows(), matrix.ncols())
