"""The arithmetic of deep.py that every rank does alike, on single numbers. It uses no BLAS, whose rounding varies."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple


class Update(NamedTuple):
    """One step of every level j: (level j + 1, plus c[j] times level j, less δ times its last value) * inverse."""

    c: list[float]
    delta: float
    inverse: float


class Factor:
    """The banded G of Z = V G, a column at a time, and the entries of T that follow from it."""

    def __init__(self, shifts: Sequence[float]) -> None:
        depth = len(shifts)
        # The last l columns, each from its diagonal upwards. Those before column 0 are the identity's.
        self._columns = deque(([1.0] + [0.0] * 2 * depth for _ in range(depth)), depth)
        # γ and δ of the last l steps. While the pipeline fills, a shift and 1 stand for them.
        self._steps = deque(((shift, 1.0) for shift in shifts), depth)
        self._delta, self._i = 0.0, 0

    def extend(self, products: Sequence[float]) -> tuple[float, float]:
        """Add column i, and return γ and δ of step i - 1. δ is zero at a breakdown, where its square is not positive.

        `products` are those of z_i with v_(i-l), and then with z_(i-l+1) to z_i.
        """
        columns, depth = self._columns, len(self._columns)
        # The upper half follows by symmetry: <z_i, v_j> = <z_(j+l), v_(i-l)>.
        self._i += 1
        mirrored = [columns[-up][depth - up] if depth + up <= self._i else 0.0 for up in range(1, depth + 1)]
        new = [0.0] * depth + [products[0], *mirrored]
        for up in range(depth - 1, 0, -1):
            new[up] = (products[depth - up] - _dot(new[up + 1 :], columns[-up][1:])) / columns[-up][0]
        square = products[depth] - _dot(new[1:], new[1:])
        new[0] = math.sqrt(square) if square > 0 else 0.0

        last, (old_gamma, old_delta) = columns[-1], self._steps[0]
        gamma = old_gamma + (new[1] * old_delta - last[1] * self._delta) / last[0]
        self._delta = new[0] * old_delta / last[0]
        columns.append(new)
        self._steps.append((gamma, self._delta))
        return gamma, self._delta


def squared_norm(gram: Sequence[float], updates: Sequence[Update]) -> float:
    """Compute <u_k, u_k> from the levels as they were before these l - 1 updates, so that it needs no later reduction.

    `gram` is the lower triangle of the Gram matrix of levels 0 to l - 1 and the last values of levels 0 to l - 2.
    """
    # u_k is a combination of those vectors, whose weights come from undoing the updates one by one.
    now, before = [1.0], list[float]()
    for c, delta, inverse in reversed(updates):
        weights = [inverse * each for each in now]
        now = [0.0, *weights]
        for j, weight in enumerate(weights):
            now[j] += c[j] * weight + (before[j] if j < len(before) else 0.0)
        before = [-delta * weight for weight in weights]
    weights = now + before
    factors = [(1 if i == j else 2) * weights[i] * weights[j] for i in range(len(weights)) for j in range(i + 1)]
    return _dot(factors, gram)


def _dot(left: Sequence[float], right: Sequence[float]) -> float:
    """Sum from the left, as far as the shorter reaches. Python's `sum` rounds differently from version 3.12 on."""
    total = 0.0
    for ours, theirs in zip(left, right, strict=False):
        total += ours * theirs
    return total
