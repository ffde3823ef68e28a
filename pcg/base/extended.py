"""About twice double precision on whole arrays, on any processor. A number is a pair (high, low)."""

import numpy as np
from scipy import sparse

Pair = tuple[np.ndarray, np.ndarray]


def two_sum(x: np.ndarray, y: np.ndarray | float) -> Pair:
    """Return the rounded sum and its rounding error, by Knuth's method."""
    total = x + y
    from_y = total - x
    return total, (x - (total - from_y)) + (y - from_y)


def two_product(x: np.ndarray, y: np.ndarray) -> Pair:
    """Return the rounded product and its rounding error, by Dekker's method."""
    product = x * y
    (x_high, x_low), (y_high, y_low) = _halves(x), _halves(y)
    return product, x_low * y_low - (((product - x_high * y_high) - x_low * y_high) - x_high * y_low)


def add(x: Pair, y: Pair) -> Pair:
    high, low = two_sum(x[0], y[0])
    return two_sum(high, low + (x[1] + y[1]))


def multiply(x: Pair, y: Pair) -> Pair:
    high, low = two_product(x[0], y[0])
    return high, low + (x[0] * y[1] + x[1] * y[0])


def dot_rows(x: np.ndarray, y: np.ndarray) -> Pair:
    """Return the inner product of each row of x with the same row of y."""
    bits = _exact_bits(x.shape[-1])
    x_high, y_high = (_leading(v, np.abs(v).max(axis=-1, keepdims=True), bits) for v in (x, y))
    return two_sum((x_high * y_high).sum(axis=-1), (x_high * (y - y_high) + (x - x_high) * y).sum(axis=-1))


def portable_product(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Compute x @ y with the same bits under any BLAS. The entries must be of moderate size.

    Each factor is cut into three slices so short that their products have no rounding, in any order.
    """
    bits = _exact_bits(len(y))
    (x1, x2, x3), (y1, y2, y3) = _slices(x, 1, bits), _slices(y, 0, bits)
    return ((x3 @ y1 + x2 @ y2 + x1 @ y3) + (x2 @ y1 + x1 @ y2)) + x1 @ y1


class SplitMatrix:
    """A real matrix whose products carry some 20 more bits than double precision.

    The leading bits of a row and of a vector multiply and add up with no rounding at all (Ozaki's
    splitting), so only the small remainder is rounded.
    """

    def __init__(self, csr: sparse.csr_array) -> None:
        lengths = np.diff(csr.indptr)
        self._bits = _exact_bits(lengths.max())
        row_sizes = np.maximum.reduceat(np.abs(csr.data), csr.indptr[:-1])
        high = _leading(csr.data, np.repeat(row_sizes, lengths), self._bits)
        self._high, self._low = (
            sparse.csr_array((values, csr.indices, csr.indptr), csr.shape) for values in (high, csr.data - high)
        )

    def __matmul__(self, x: np.ndarray) -> Pair:
        high = _leading(x, np.abs(x).max(axis=0), self._bits)
        return two_sum(self._high @ high, self._high @ (x - high) + self._low @ x)

    def residual(self, b: np.ndarray, x: np.ndarray) -> np.ndarray:
        high, low = self @ x
        return (b - high) - low


def _halves(x: np.ndarray) -> Pair:
    spread = x * (2.0**27 + 1)
    high = spread - (spread - x)
    return high, x - high


def _exact_bits(terms: int) -> int:
    return (53 - int(terms).bit_length()) // 2


def _slices(matrix: np.ndarray, axis: int, bits: int) -> list[np.ndarray]:
    size = np.abs(matrix).max(axis=axis, keepdims=True)
    slices = []
    for count in (1, 2, 3):
        slices.append(_leading(matrix, size, count * bits))
        matrix = matrix - slices[-1]
    return slices


def _leading(values: np.ndarray, size: np.ndarray, bits: int) -> np.ndarray:
    shift = bits - np.frexp(size)[1]
    return np.ldexp(np.rint(np.ldexp(values, shift)), -shift)
