"""One level's matrix during set-up, with its diagonal and its Gershgorin bounds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcg.matrices.block_matrix import BlockMatrix
from pcg.preconditioners.nodes import NodeOrder, Nodes

# With no more energy than this for its mass, a direction is null but for the rounding of the levels above.
NULL_ENERGY = 64 * np.finfo(float).eps


@dataclass(frozen=True)
class LevelMatrix:
    """A matrix with a block for each pair of nodes, and its near-null vectors. Its methods are collective."""

    matrix: BlockMatrix
    near_null: np.ndarray  # a row for each vector
    depth: int = 0  # the number of finer levels
    # Only the finest level can have its nodes in another order than the solver's rows.
    order: NodeOrder | None = None
    # The `mass` of coarse unknowns that are not normalized, since their prolongator is an earlier matrix's.
    coarse_mass: np.ndarray | None = None
    # The matrix's diagonal, if it need not be looked for among the entries.
    known_diagonal: np.ndarray | None = None

    @classmethod
    def finest(cls, nodes: Nodes) -> "LevelMatrix":
        return cls(nodes.matrix.grouped(nodes.size, nodes.size), nodes.near_null, order=nodes.order)

    @property
    def node_size(self) -> int:
        return self.matrix.rows.shape[0]

    @cached_property
    def _stored_diagonal(self) -> np.ndarray:
        if self.known_diagonal is not None:
            return self.known_diagonal
        rows, own = self.matrix.rows, self.matrix.columns.own
        positions = self.matrix.kept(lambda: rows.positions_of(np.arange(own.start, own.stop, dtype=np.int32)))
        return rows.values[positions].diagonal(axis1=1, axis2=2).ravel()

    @property
    def mass(self) -> np.ndarray:
        """Each unknown's squared length, weighted by the finest diagonal. Coarse unknowns are normalized in it."""
        if self.coarse_mass is not None:
            return self.coarse_mass
        return np.ones_like(self._stored_diagonal) if self.depth else self._stored_diagonal

    @property
    def diagonal(self) -> np.ndarray:
        """The diagonal, made positive where an aggregate is too small for all near-null vectors, or floats freely."""
        return np.where(self._stored_diagonal > NULL_ENERGY * self.mass, self._stored_diagonal, self.mass)

    @cached_property
    def scales(self) -> np.ndarray:
        """The factors that scale the matrix to a diagonal of ones, in a row for each node. Ghosts are included."""
        return self.matrix.columns.spread(1 / np.sqrt(self.diagonal).reshape(-1, self.node_size))

    @cached_property
    def bounds(self) -> np.ndarray:
        """A diagonal matrix that is at least this one, by Gershgorin's theorem. An estimate could fall short."""
        matrix = self.matrix
        sums = matrix.kernels.blocks.absolute_sums(matrix.rows, self.scales)
        return np.maximum(sums / self.scales[matrix.columns.own].ravel(), self.diagonal)
