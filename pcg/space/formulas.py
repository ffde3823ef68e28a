"""Vectors and scalars that write down what is done with them, in place of doing it."""

from collections.abc import Callable
from functools import cached_property
from numbers import Real
from typing import NamedTuple

import numpy as np

from pcg.kernels.layout import TILE, Code, Op
from pcg.parallel.domain import Domain
from pcg.space.lines import Dot, Line, Trace

_ONE = np.ones(1)


class Scalar:
    """An argument of a sweep."""

    def __init__(self, value: np.ndarray, sign: float = 1.0) -> None:
        self.value, self.sign = value, sign

    def __neg__(self) -> "Scalar":
        return Scalar(self.value, -self.sign)


Term = tuple[Scalar, "Vector"]


class Combination:
    """A sum of scalars times vectors. It is added from the left, as it is written."""

    # Makes a NumPy scalar on the left defer to __rmul__.
    __array_ufunc__ = None

    def __init__(self, terms: list[Term]) -> None:
        self._terms = terms

    def terms(self) -> list[Term]:
        return self._terms

    def __add__(self, other: "Combination") -> "Combination":
        return Combination([*self.terms(), _single_term(other)])

    def __sub__(self, other: "Combination") -> "Combination":
        scalar, vector = _single_term(other)
        return Combination([*self.terms(), (-scalar, vector)])

    def __matmul__(self, other: "Combination") -> Dot:
        """Write down the inner product, or its real part if the vectors are complex."""
        _, first = self.terms()[0]
        (x, x_ops), (y, y_ops) = _operand(self), _operand(other)
        return first.trace().add_dot(Line(first.domain, None, [*x_ops, *y_ops, make_op(Code.DOT, x, x, y)]))

    def assign_to(self, target: "Vector") -> None:
        target.trace().add_assignment(Line(target.domain, target.padded, _ops(self.terms(), target.padded)))


class Vector(Combination):
    """This rank's part of a vector. Inside a sweep, `v[:] = ...` assigns to it.

    `local` has its values. `padded` is the same memory as the kernels see it: doubles, in whole tiles.
    """

    def __init__(self, domain: Domain, padded: np.ndarray, trace: Callable[[], Trace], shadow: bool = False) -> None:
        self.domain = domain
        self.padded = padded
        self.local = padded[: domain.layout.rows].view(domain.dtype)
        self.trace = trace
        self._shadow = shadow

    def terms(self) -> list[Term]:
        return [(Scalar(_ONE), self)]

    def __rmul__(self, scalar: Scalar | float) -> Combination:
        if isinstance(scalar, Real):
            scalar = Scalar(np.array([float(scalar)]))
        return Combination([(scalar, self)]) if isinstance(scalar, Scalar) else NotImplemented

    def __setitem__(self, where: slice, value: "Combination | Image") -> None:
        if where != slice(None) or not isinstance(value, Combination | Image):
            raise TypeError("a sweep assigns whole vectors, as in x[:] = x + a * p or s[:] = A @ p")
        self.trace()  # raises outside a sweep, also for a shadow
        if not self._shadow:
            value.assign_to(self)

    @cached_property
    def shadow(self) -> "Vector":
        """The same memory under a second name, through which nothing is written."""
        return Vector(self.domain, self.padded, self.trace, shadow=True)


class Map:
    """A or M in a formula. `write(target, source)` writes down the lines of target = map @ source.

    It may do so with formulas and other maps, as a multigrid cycle would.
    """

    def __init__(self, write: Callable[[Vector, Vector], None]) -> None:
        self.write = write

    def __matmul__(self, vector: Vector) -> "Image":
        if not isinstance(vector, Vector):
            raise TypeError("A and M apply to one vector; assign the sum to a vector first")
        return Image(self, vector)


class Image(NamedTuple):
    """A @ v or M @ v, before it has been assigned to a vector."""

    map: Map
    source: Vector

    def assign_to(self, target: Vector) -> None:
        self.map.write(target, self.source)


def make_op(code: Code, z: np.ndarray, x: np.ndarray, y: np.ndarray, scalar: Scalar | None = None) -> Op:
    scalar = scalar or Scalar(_ONE)
    return Op(code, z, x, y, scalar.value, scalar.sign, _ONE)


def _ops(terms: list[Term], target: np.ndarray) -> list[Op]:
    """Turn a sum into kernel operations. Partial sums stay in a scratch tile, since the target may be a later term."""
    (scalar, vector), *rest = terms
    scratch = np.zeros(TILE)
    ops, so_far = [], vector.padded
    if not rest or scalar.value is not _ONE or scalar.sign != 1:
        so_far = scratch if rest else target
        ops.append(make_op(Code.SCALE, so_far, vector.padded, vector.padded, scalar))
    for index, (scalar, vector) in enumerate(rest, 1):
        result = target if index == len(rest) else scratch
        ops.append(make_op(Code.AXPY, result, so_far, vector.padded, scalar))
        so_far = result
    return ops


def _operand(combination: Combination) -> tuple[np.ndarray, list[Op]]:
    """Return one side of an inner product, and the operations that form it."""
    if isinstance(combination, Vector):
        return combination.padded, []
    scratch = np.zeros(TILE)
    return scratch, _ops(combination.terms(), scratch)


def _single_term(combination: Combination) -> Term:
    if not isinstance(combination, Combination) or len(combination.terms()) != 1:
        raise TypeError("a sweep adds one vector or scalar * vector at a time, from the left")
    return combination.terms()[0]
