"""What a sweep leaves behind when it has run on symbols: a list of lines for the kernels."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pcg.base.precision import DOUBLE, Precision
from pcg.kernels.layout import Op
from pcg.matrices.stored import StoredMatrix
from pcg.parallel.domain import Domain


class Line(NamedTuple):
    """One statement, as kernel operations on vectors of one domain."""

    domain: Domain
    target: np.ndarray | None  # None for an inner product
    ops: list[Op]
    matrix: StoredMatrix | None = None


class Call(NamedTuple):
    """One statement that is left to a function that the user gave."""

    part: str  # of a step's profile
    function: Callable[[], None]


class Dot(NamedTuple):
    slot: int


Dots = Dot | Sequence[Dot]
ArrayFunction = Callable[[np.ndarray], np.ndarray]


@dataclass
class Trace:
    """The lines of the sweep that is being written down."""

    # It wraps a function that also takes an array's columns, so that solves that run side by side share its calls.
    jointly: Callable[[ArrayFunction], ArrayFunction]
    lines: list[Line | Call] = field(default_factory=list)
    dot_count: int = 0
    # The vectors that the formulas make and drop. They must last until the passes have taken them.
    temporaries: list[object] = field(default_factory=list)
    precision: Precision = DOUBLE
    # The lines that a map writes are not rounded, and the maps that it is made of are not `applied`.
    is_inside_map: bool = False
    # How often the sweep applies a map, by the map's `part`.
    applied: Counter[str] = field(default_factory=Counter)
    # Inner products since the last assignment. Without a preconditioner <r, z> and <r, r> are one.
    _fresh_dots: dict[frozenset[int], Dot] = field(default_factory=dict)

    def add_assignment(self, line: Line | Call) -> None:
        self.lines.append(line)
        self._fresh_dots.clear()

    def ends_with_dot_of(self, first: np.ndarray, second: np.ndarray) -> bool:
        """Tell whether that inner product has been written down since the last assignment."""
        return frozenset((id(first), id(second))) in self._fresh_dots

    def add_dot(self, line: Line) -> Dot:
        key = frozenset((id(line.ops[-1].x), id(line.ops[-1].y)))
        if key not in self._fresh_dots:
            self.lines.append(line)
            self._fresh_dots[key] = Dot(self.dot_count)
            self.dot_count += 1
        return self._fresh_dots[key]
