"""Grouping a sweep's lines into as few passes over memory as their dependencies allow."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from pcg.kernels.layout import Code, Op
from pcg.space.formulas import Line

_DOTS = (Code.DOT, Code.EXACT_DOT)


@dataclass
class Pass:
    """Updates that run ahead, then products and whatever uses them, tile by tile."""

    lead: list[Op] = field(default_factory=list)
    trail: list[Op] = field(default_factory=list)

    @property
    def multiplied(self) -> list[np.ndarray]:
        return [op.y for op in self.trail if op.code == Code.PRODUCT]

    @property
    def vector_transfers(self) -> int:
        """The vectors that must come from memory, plus those that go back to it."""
        read: set[int] = set()
        written: set[int] = set()
        for op in self.lead + self.trail:
            # Scratch tiles own their memory, and stay in cache.
            read |= {id(vector) for vector in (op.x, op.y) if vector.base is not None} - written
            if op.code not in _DOTS and op.z.base is not None:
                written.add(id(op.z))
        return len(read) + len(written)

    def accepts(self, line: Line, fuse: bool) -> bool:
        product = _is_product(line)
        if not fuse and (self.lead or self.trail) and product != bool(self.trail):
            return False
        # A product reads other tiles, so its source must stand still while the trail runs.
        if any(line.target is source for source in self.multiplied):
            return False
        written = [op.z for op in self.trail if op.code not in _DOTS]
        return not (product and any(line.ops[0].y is target for target in written))

    def add(self, line: Line) -> None:
        (self.trail if self.trail or _is_product(line) else self.lead).extend(line.ops)


def group_into_passes(lines: Iterable[Line], fuse: bool) -> list[Pass | Callable[[], None]]:
    """Without `fuse`, products get passes of their own, so that they can be timed."""
    passes: list[Pass | Callable[[], None]] = []
    for line in lines:
        if line.call:
            passes.append(line.call)
            continue
        current = passes[-1] if passes else None
        if not (isinstance(current, Pass) and current.accepts(line, fuse)):
            passes.append(current := Pass())
        current.add(line)
    return passes


def _is_product(line: Line) -> bool:
    return line.ops[0].code == Code.PRODUCT
