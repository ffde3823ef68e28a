"""Grouping a sweep's lines into as few passes over memory as their dependencies allow."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from pcg.kernels.layout import Code, Op, is_scratch
from pcg.matrices.stored import StoredMatrix
from pcg.parallel.domain import Domain
from pcg.space.lines import Call, Line


@dataclass
class Pass:
    """One pass over memory.

    Tile by tile it runs some updates, then products of one matrix and the lines that use them.
    """

    domain: Domain
    matrix: StoredMatrix | None = None
    lead: list[Op] = field(default_factory=list)
    trail: list[Op] = field(default_factory=list)

    @property
    def ops(self) -> list[Op]:
        return self.lead + self.trail

    @property
    def multiplied(self) -> list[np.ndarray]:
        return [op.y for op in self.trail if op.code == Code.PRODUCT]

    @property
    def vector_transfers(self) -> int:
        """The vectors that must come from memory, plus those that go back to it."""
        read: set[int] = set()
        written: set[int] = set()
        for op in self.ops:
            # Scratch tiles stay in cache.
            read |= {id(vector) for vector in (op.x, op.y) if not is_scratch(vector)} - written
            if not op.is_dot and not is_scratch(op.z):
                written.add(id(op.z))
        return len(read) + len(written)

    @property
    def bytes_moved(self) -> int:
        matrix = self.matrix.storage.nbytes if self.matrix else 0
        return matrix + 8 * self.domain.layout.rows * self.vector_transfers

    def accepts(self, line: Line, fuse: bool) -> bool:
        """Tell whether the line can join this pass. The answer is the same on every rank, so their messages match."""
        if line.domain.starts != self.domain.starts:
            return False
        if not fuse and line.matrix is not self.matrix:
            return False
        # A product reads other tiles, so its source must stand still while the trail runs.
        if any(line.target is source for source in self.multiplied):
            return False
        if line.matrix is None:
            return True
        if self.matrix is None:
            return line.matrix.square
        # With one triangle a product runs ahead of the trail's earlier lines, so they must not use its target.
        if any(line.target is vector for op in self.trail for vector in (op.x, op.y, op.z)):
            return False
        written = [op.z for op in self.trail if not op.is_dot]
        return line.matrix is self.matrix and not any(line.ops[0].y is target for target in written)

    def add(self, line: Line) -> None:
        self.matrix = self.matrix or line.matrix
        if self.matrix:
            self.trail += line.ops
        else:
            self.lead += line.ops


def group_into_passes(lines: Iterable[Line | Call], fuse: bool) -> list[Pass | Call]:
    """Group the lines into passes. Without `fuse`, products get passes of their own, so that they can be timed."""
    passes: list[Pass | Call] = []
    for line in lines:
        if isinstance(line, Call):
            passes.append(line)
            continue
        current = passes[-1] if passes else None
        if not (isinstance(current, Pass) and current.accepts(line, fuse)):
            current = Pass(line.domain)
            passes.append(current)
        current.add(line)
    return passes
