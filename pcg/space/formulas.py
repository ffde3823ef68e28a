"""Vectors and scalars that write down what is done with them, in place of doing it."""

from collections.abc import Callable
from functools import cached_property
from numbers import Real
from typing import NoReturn

import numpy as np

from pcg.base.precision import DOUBLE_BITS, splitter
from pcg.kernels.layout import TILE, Code, Op
from pcg.parallel.domain import Domain
from pcg.space.lines import Dot, Line, Trace

_ONE = np.ones(1)


class UsedAsList(TypeError):
    """A sweep has taken its argument for a list, whose length is known only when the sweep is called."""


class Scalar:
    """An argument of a sweep."""

    def __init__(self, value: np.ndarray, sign: float = 1.0) -> None:
        self.value, self.sign = value, sign

    def __neg__(self) -> "Scalar":
        return Scalar(self.value, -self.sign)

    def __getitem__(self, index: int = 0) -> NoReturn:
        raise UsedAsList("a sweep takes numbers and flat lists of numbers, and this one uses a number as a list")

    __len__ = __iter__ = __getitem__


Term = tuple[Scalar, "Combination"]


class Combination:
    """A sum of scalars times vectors, images or other sums. It is added from the left, as it is written."""

    # Makes a NumPy scalar on the left defer to __rmul__.
    __array_ufunc__ = None

    def __init__(self, terms: list[Term]) -> None:
        self._terms = terms

    def terms(self) -> list[Term]:
        return self._terms

    def first_vector(self) -> "Vector":
        return self._terms[0][1].first_vector()

    def __add__(self, other: "Combination") -> "Combination":
        return Combination([*self.terms(), _as_term(other)])

    def __radd__(self, other: object) -> "Combination":
        # Python's `sum` starts from 0.
        return self if other == 0 else NotImplemented

    def __sub__(self, other: "Combination") -> "Combination":
        scalar, operand = _as_term(other)
        return Combination([*self.terms(), (-scalar, operand)])

    def __neg__(self) -> "Combination":
        return -1.0 * self

    def __rmul__(self, scalar: Scalar | float) -> "Combination":
        if isinstance(scalar, Real):
            scalar = Scalar(np.array([float(scalar)]))
        return Combination([(scalar, self)]) if isinstance(scalar, Scalar) else NotImplemented

    __mul__ = __rmul__

    def __matmul__(self, other: "Combination") -> Dot:
        """Write down the inner product, or its real part if the vectors are complex."""
        first = self.first_vector()
        (x, x_ops), (y, y_ops) = _operand(self), _operand(other)
        return first.trace().add_dot(Line(first.domain, None, [*x_ops, *y_ops, make_op(Code.DOT, x, x, y)]))

    def assign_to(self, target: "Vector") -> None:
        target.trace().add_assignment(Line(target.domain, target.padded, _ops(self.terms(), target.padded)))

    def stored(self) -> "Vector":
        """Return a vector that holds the value. A map needs one on both sides, since it reads across tiles."""
        first = self.first_vector()
        vector = first.temporary()
        self.assign_to(vector)
        return vector


class Vector(Combination):
    """This rank's part of a vector. Inside a sweep, `v[:] = ...` assigns to it.

    `padded` is its memory as the kernels see it: doubles, in whole tiles.
    """

    is_read_only = _is_shadow = False

    def __init__(self, domain: Domain, padded: np.ndarray, trace: Callable[[], Trace]) -> None:
        self.domain = domain
        self.padded = padded
        self._local, self._padding = padded[: domain.layout.rows].view(domain.dtype), padded[domain.layout.rows :]
        self.trace = trace

    @property
    def values(self) -> np.ndarray:
        """Its values, to be read. Ask again after a sweep that writes them, since that may do so in a panel."""
        return self._local

    @property
    def local(self) -> np.ndarray:
        """Its values, to be read or written. Ask again after any sweep."""
        # A NaN that a failed solve has left there would spoil the inner products of the new values.
        self._padding.fill(0)
        return self._local

    def temporary(self) -> "Vector":
        """Return a vector on the same domain, whose values are needed only in the sweep that is being traced."""
        made = self.trace().temporaries
        made.append(vector := self._temporary(len(made)))
        return vector

    def _temporary(self, number: int) -> "Vector":
        return Vector(self.domain, self.domain.layout.vector(), self.trace)

    def terms(self) -> list[Term]:
        return [(Scalar(_ONE), self)]

    def first_vector(self) -> "Vector":
        return self

    def stored(self) -> "Vector":
        return self

    def __setitem__(self, where: slice, value: Combination) -> None:
        if where != slice(None) or not isinstance(value, Combination):
            raise TypeError("a sweep assigns whole vectors, as in x[:] = x + a * p or s[:] = A @ p")
        trace = self.trace()  # raises outside a sweep, also for a shadow
        if self.is_read_only:
            raise TypeError("space.b cannot be assigned to, since the solver checks x against it")
        if self._is_shadow:
            return
        value.assign_to(self)
        if trace.precision.vectors < DOUBLE_BITS and not trace.is_inside_map:
            self.rounded(trace.precision.vectors).assign_to(self)

    def rounded(self, bits: int) -> Combination:
        scaled = splitter(bits) * self
        return scaled - (scaled - self)

    @cached_property
    def shadow(self) -> "Vector":
        """The same memory under a second name, through which nothing is written."""
        shadow = object.__new__(type(self))
        vars(shadow).update(vars(self), _is_shadow=True, is_read_only=False)
        return shadow


class Map:
    """A or M in a formula. `write(target, source)` writes down the lines of target = map @ source.

    It may do so with formulas and other maps, as a multigrid cycle would. Its `part` is the field of `Precision` that
    rounds it, and the kind of work that it counts as. The identity has none.
    """

    def __init__(self, write: Callable[[Vector, Vector], None], part: str | None = "product") -> None:
        self.write, self.part = write, part

    @cached_property
    def as_preconditioner(self) -> "Map":
        """The same map as M. It is always the same object, so that its sweeps need not be traced again."""
        return Map(self.write, "preconditioner")

    def __matmul__(self, source: Combination) -> "Image":
        if not isinstance(source, Combination):
            raise TypeError("A and M apply to a vector or to a sum in brackets, as in M @ (A @ p)")
        return Image(self, source)


class Image(Combination):
    """A @ v or M @ v, before it has been assigned to a vector."""

    def __init__(self, operator: Map, source: Combination) -> None:
        self._operator, self._source = operator, source

    def terms(self) -> list[Term]:
        return [(Scalar(_ONE), self)]

    def first_vector(self) -> Vector:
        return self._source.first_vector()

    def assign_to(self, target: Vector) -> None:
        trace, source, part = target.trace(), self._source.stored(), self._operator.part
        if trace.is_inside_map or part is None:
            self._operator.write(target, source)
            return
        trace.applied[part] += 1
        # A map works in double precision. If it has fewer bits than the vectors, its argument and result are rounded.
        bits = getattr(trace.precision, part)
        is_rounded = bits < trace.precision.vectors
        trace.is_inside_map = True
        self._operator.write(target, source.rounded(bits).stored() if is_rounded else source)
        trace.is_inside_map = False
        if is_rounded:
            target.rounded(bits).assign_to(target)


def make_op(code: Code, z: np.ndarray, x: np.ndarray, y: np.ndarray, scalar: Scalar | None = None) -> Op:
    scalar = Scalar(_ONE) if scalar is None else scalar
    return Op(code, z, x, y, scalar.value, scalar.sign, _ONE)


def has_scalar(op: Op) -> bool:
    return op.scalar is not _ONE


def _ops(terms: list[Term], target: np.ndarray) -> list[Op]:
    """Turn a sum into kernel operations. Partial sums stay in a scratch tile, since the target may be a later term."""
    (scalar, first), *rest = terms
    scratch = np.zeros(TILE)
    so_far, ops = _operand(first)
    if not rest or scalar.value is not _ONE or scalar.sign != 1:
        result = scratch if rest else target
        ops.append(make_op(Code.SCALE, result, so_far, so_far, scalar))
        so_far = result
    for index, (scalar, term) in enumerate(rest, 1):
        result = target if index == len(rest) else scratch
        values, term_ops = _operand(term)
        ops += [*term_ops, make_op(Code.AXPY, result, so_far, values, scalar)]
        so_far = result
    return ops


def _operand(combination: Combination) -> tuple[np.ndarray, list[Op]]:
    """Return the array that holds a value, and the operations that must form it first."""
    if isinstance(combination, Vector | Image):
        return combination.stored().padded, []
    scratch = np.zeros(TILE)
    return scratch, _ops(combination.terms(), scratch)


def _as_term(combination: Combination) -> Term:
    if not isinstance(combination, Combination):
        raise TypeError("a sweep adds only vectors to vectors")
    terms = combination.terms()
    return terms[0] if len(terms) == 1 else (Scalar(_ONE), combination)
