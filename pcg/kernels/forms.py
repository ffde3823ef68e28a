"""The forms in which a product reads a rank's rows. c/kernels.h describes their arrays."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pcg.kernels.local_rows import LocalRows


class Triangle(NamedTuple):
    """One triangle of a symmetric matrix, in blocks."""

    size: int
    nodes: int
    first_rows: np.ndarray
    tile_nodes: np.ndarray
    starts: np.ndarray
    neighbours: np.ndarray | None = None
    values: np.ndarray | None = None
    ring: int = 1
    restarted: np.ndarray | None = None

    @property
    def blocks(self) -> int:
        return int(self.starts[-1])

    @property
    def nbytes(self) -> int:
        return int(triangle_bytes(self.size, self.nodes, self.blocks))


def triangle_bytes(size: int, nodes: float, blocks: float) -> float:
    return blocks * (8 * size**2 + 4) + nodes * (4 if size == 1 else 8)


class SlicedRows(NamedTuple):
    """Whole rows, in slices of 8."""

    slices: np.ndarray
    patterns: np.ndarray
    values: np.ndarray

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self)


class Storage(NamedTuple):
    """The rows in one of the three forms. A triangle may have slices beside it, as its border."""

    triangle: Triangle | None = None
    sliced: SlicedRows | None = None
    plain: LocalRows | None = None

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self if part)

    @property
    def values(self) -> list[np.ndarray]:
        """The values of each of its parts."""
        return [part.values for part in self if part and part.values is not None]

    def with_values(self, values: Iterable[np.ndarray]) -> "Storage":
        """Return the same storage with other `values`."""
        arrays, (triangle, sliced, plain) = iter(values), self
        return Storage(
            triangle and triangle._replace(values=next(arrays)),
            sliced and sliced._replace(values=next(arrays)),
            plain and plain._replace(values=next(arrays)),
        )

    @property
    def has_border(self) -> bool:
        """Whether its tiles must be multiplied in order, and the terms of other ranks added later."""
        return self.triangle is not None
