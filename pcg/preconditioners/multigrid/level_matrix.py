"""One level's matrix during set-up, and what its rows say: their diagonal, bounds and strong connections."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pcg.matrices.block_matrix import BlockMatrix

# With no more energy than this for its mass, a direction is null but for the rounding of the levels above.
NULL_ENERGY = 64 * np.finfo(float).eps
# Of a row's strongest connection. Stretched bilinear elements give their weak direction up to 0.35.
_STRONG_ENTRY, _STRONG_BLOCK = 0.4, 0.2
# A row whose connections add up to less is left to the smoother.
_LEAST_COUPLING = 0.1


@dataclass(frozen=True)
class LevelMatrix:
    """Its methods are collective."""

    matrix: BlockMatrix
    modes: np.ndarray  # a row each
    is_finest: bool = False

    @cached_property
    def _stored_diagonal(self) -> np.ndarray:
        rows, own = self.matrix.rows, self.matrix.columns.own
        blocks = rows.values[rows.positions_of(np.arange(own.start, own.stop, dtype=np.int32))]
        return blocks.diagonal(axis1=1, axis2=2).ravel()

    @property
    def mass(self) -> np.ndarray:
        """Each unknown's squared length, with the finest diagonal as weights. Aggregates' bases are normalized so."""
        return self._stored_diagonal if self.is_finest else np.ones_like(self._stored_diagonal)

    @property
    def diagonal(self) -> np.ndarray:
        """Positive, even where an aggregate is too small for all the modes, or floats freely."""
        return np.where(self._stored_diagonal > NULL_ENERGY * self.mass, self._stored_diagonal, self.mass)

    @cached_property
    def scales(self) -> np.ndarray:
        """Those that give a diagonal of ones. A row for each node, ghosts too."""
        return self.matrix.columns.spread(1 / np.sqrt(self.diagonal).reshape(-1, self.matrix.rows.shape[0]))

    @cached_property
    def bounds(self) -> np.ndarray:
        """A diagonal that is at least the matrix, by Gershgorin's theorem. An estimate could fall short."""
        matrix = self.matrix
        sums = matrix.kernels.blocks.absolute_sums(matrix.rows, self.scales)
        return np.maximum(sums / self.scales[matrix.columns.own].ravel(), self.diagonal)

    def strong_part(self) -> BlockMatrix:
        """The graph of strong connections."""
        matrix, scales, share = self.matrix, self.scales, _STRONG_BLOCK
        if matrix.rows.shape == (1, 1) and len(self.modes) > 1:
            # The nodes are not known. With every connection, an aggregate still takes in whole ones.
            share = 0.0
        elif matrix.rows.shape == (1, 1):
            # An entry pulls two unknowns together if it is negative, once the signs of the mode are taken out.
            scales, share = np.copysign(scales, matrix.columns.spread(self.modes[0][:, None] + 0.0)), _STRONG_ENTRY
        graph = matrix.kernels.blocks.strong_part(matrix.rows, scales, matrix.columns.own.start, share, _LEAST_COUPLING)
        return replace(matrix, rows=graph)
