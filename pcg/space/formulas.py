"""Vectors and scalars that write down what is done with them, in place of doing it.

A sweep's function runs once, on these, and leaves a list of lines for the kernels.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from pcg.kernels.layout import TILE, Code, Op

_ONE = np.ones(1)


class Line(NamedTuple):
    """One statement: kernel operations, or a call of a function that the user gave."""

    target: np.ndarray | None
    ops: list[Op]
    call: Callable[[], None] | None = None


@dataclass
class Trace:
    """The lines of the sweep that is being written down."""

    lines: list[Line] = field(default_factory=list)
    dot_count: int = 0
    fresh_dots: dict[frozenset[int], "Dot"] = field(default_factory=dict)


class Dot(NamedTuple):
    slot: int


Dots = Dot | tuple[Dot, ...]


class Scalar:
    """An argument of a sweep."""

    def __init__(self, value: np.ndarray, sign: float = 1.0) -> None:
        self.value, self.sign = value, sign

    def __neg__(self) -> "Scalar":
        return Scalar(self.value, -self.sign)


class Combination:
    """scalar * vector + scalar * vector + ..., added from the left as it is written."""

    # Makes a NumPy scalar on the left defer to __rmul__.
    __array_ufunc__ = None

    def __init__(self, terms: list[tuple[Scalar, "Vector"]]) -> None:
        self._terms = terms

    def __add__(self, other: "Combination") -> "Combination":
        return Combination([*self._terms, _single_term(other)])

    def __sub__(self, other: "Combination") -> "Combination":
        scalar, vector = _single_term(other)
        return Combination([*self._terms, (-scalar, vector)])

    def __matmul__(self, other: "Combination") -> Dot:
        """The inner product; its real part, if the vectors are complex."""
        trace = self._terms[0][1]._trace()
        (x, x_ops), (y, y_ops) = self._operand(), other._operand()
        key = frozenset((id(x), id(y)))
        if key not in trace.fresh_dots:
            trace.lines.append(Line(None, [*x_ops, *y_ops, make_op(Code.DOT, x, x, y)]))
            trace.fresh_dots[key] = Dot(trace.dot_count)
            trace.dot_count += 1
        return trace.fresh_dots[key]

    def _operand(self) -> tuple[np.ndarray, list[Op]]:
        scratch = np.zeros(TILE)
        return scratch, self._line(scratch).ops

    def _line(self, target: np.ndarray) -> Line:
        (scalar, vector), *rest = self._terms
        scratch = np.zeros(TILE)
        ops, so_far = [], vector._padded
        if not rest or scalar.value is not _ONE or scalar.sign != 1:
            so_far = scratch if rest else target
            ops.append(make_op(Code.SCALE, so_far, vector._padded, vector._padded, scalar))
        for index, (scalar, vector) in enumerate(rest, 1):
            result = target if index == len(rest) else scratch
            ops.append(make_op(Code.AXPY, result, so_far, vector._padded, scalar))
            so_far = result
        return Line(target, ops)


class Vector(Combination):
    """This rank's part of a vector. Inside a sweep, `v[:] = ...` assigns to it."""

    def __init__(self, padded: np.ndarray, local: np.ndarray, trace: Callable[[], Trace], shadow: bool = False):
        self._padded = padded
        self._trace = trace
        self._shadow = shadow
        self.local = local

    @property
    def _terms(self) -> list[tuple[Scalar, "Vector"]]:  # type: ignore[override]
        return [(Scalar(_ONE), self)]

    def __rmul__(self, scalar: Any) -> Combination:
        if isinstance(scalar, Real):
            scalar = Scalar(np.array([float(scalar)]))
        return Combination([(scalar, self)]) if isinstance(scalar, Scalar) else NotImplemented

    def __setitem__(self, where: slice, value: "Combination | Image") -> None:
        if where != slice(None) or not isinstance(value, Combination | Image):
            raise TypeError("a sweep assigns whole vectors, as in x[:] = x + a * p or s[:] = A @ p")
        trace = self._trace()
        if not self._shadow:
            trace.lines.append(value._line(self._padded))
            trace.fresh_dots.clear()

    def _operand(self) -> tuple[np.ndarray, list[Op]]:
        return self._padded, []

    def _as_shadow(self) -> "Vector":
        """The same memory under a second name, through which nothing is written."""
        return Vector(self._padded, self.local, self._trace, shadow=True)


class Image(NamedTuple):
    """A @ v or M @ v, waiting for its target."""

    map: "Map"
    source: Vector

    def _line(self, target: np.ndarray) -> Line:
        return self.map._line(target, self.source._padded)


class Map:
    """A or M. `line` says how to apply it, given the target and the source."""

    def __init__(self, line: Callable[[np.ndarray, np.ndarray], Line]) -> None:
        self._line = line

    def __matmul__(self, vector: Vector) -> Image:
        if not isinstance(vector, Vector):
            raise TypeError("A and M apply to one vector; assign the sum to a vector first")
        return Image(self, vector)


def make_op(code: Code, z: np.ndarray, x: np.ndarray, y: np.ndarray, scalar: Scalar | None = None) -> Op:
    scalar = scalar or Scalar(_ONE)
    return Op(code, z, x, y, scalar.value, scalar.sign, _ONE)


IDENTITY = Map(lambda target, source: Line(target, [make_op(Code.SCALE, target, source, source)]))


def _single_term(combination: Combination) -> tuple[Scalar, Vector]:
    if not isinstance(combination, Combination) or len(combination._terms) != 1:
        raise TypeError("a sweep adds one vector or scalar * vector at a time, from the left")
    return combination._terms[0]
