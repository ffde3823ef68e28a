"""One level's matrix during set-up, with the measures of it that smoothing and coarsening share."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pcg.base.hashing import spread_sample
from pcg.kernels import block_loops, coarsening_loops
from pcg.kernels.local_rows import LocalRows, block_products
from pcg.matrices.block_matrix import BlockMatrix
from pcg.parallel.ghosts import Selection
from pcg.preconditioners.multigrid.strength import Strength
from pcg.preconditioners.nodes import NodeOrder

# With no more energy than this for its mass, a direction is null but for the rounding of the levels above.
NULL_ENERGY = 64 * np.finfo(float).eps
# The same within a node. Its block is inverted explicitly, so the rounding of that must stay far below one.
_NULL_ENERGY_IN_A_NODE = 1e-12
_SAMPLED_NODES = 200


@dataclass(frozen=True)
class LevelMatrix:
    """A matrix with a block for each pair of nodes, and its near-null vectors. Its methods are collective."""

    matrix: BlockMatrix
    near_null: np.ndarray  # a row for each vector
    depth: int = 0  # the number of finer levels
    # Only the finest level can have its nodes in another order than the solver's rows.
    order: NodeOrder | None = None
    # The `mass` of coarse unknowns that are not normalized.
    coarse_mass: np.ndarray | None = None
    # The matrix's diagonal, if it need not be looked for among the entries.
    known_diagonal: np.ndarray | None = None
    # By their thresholds. The choice of a coarsening and that coarsening share one.
    _strengths: dict[float, Strength] = field(default_factory=dict)

    @property
    def node_size(self) -> int:
        return self.matrix.rows.shape[0]

    @property
    def is_scalar(self) -> bool:
        return self.node_size == len(self.near_null) == 1

    @cached_property
    def diagonal_blocks(self) -> np.ndarray:
        if self.known_diagonal is not None:
            return self.known_diagonal.reshape(-1, 1, 1)
        return block_loops.diagonal(self.matrix.rows, self.matrix.columns.own.start)

    @cached_property
    def mass(self) -> np.ndarray:
        """Each unknown's squared length, weighted by the finest diagonal."""
        if self.coarse_mass is not None:
            return self.coarse_mass
        stored = self.diagonal_blocks.diagonal(axis1=1, axis2=2).reshape(-1)
        return np.ones_like(stored) if self.depth else stored

    @cached_property
    def weights(self) -> np.ndarray:
        """The blocks of a W that puts the spectrum of W A in (0, 1], by Gershgorin's theorem.

        An estimated eigenvalue could fall short. The theorem is applied where each node's own block is the identity.
        """
        if self.node_size > 1:
            bounds = np.maximum(self.scaled[1], 1)[:, :, None]
            halves = self._factors[self.matrix.columns.own] / np.sqrt(bounds)
            return block_products(halves.transpose(0, 2, 1), halves)
        scales = self._factors.ravel()
        sums, own = self.matrix.kernels.absolute_sums(self.matrix.rows, scales), scales[self.matrix.columns.own]
        sums *= own
        return np.divide(own * own, np.maximum(sums, 1, out=sums), out=sums).reshape(-1, 1, 1)

    @cached_property
    def scaled(self) -> tuple[LocalRows, np.ndarray]:
        """The `scaled_blocks` of the matrix in which each node's own block is the identity."""
        matrix = self.matrix
        return coarsening_loops.scaled_blocks(matrix.rows, self._factors, matrix.columns.own.start)

    @cached_property
    def near_null_blocks(self) -> np.ndarray:
        """A block for each node, with a column for each near-null vector. Ghosts are included.

        All vectors have the same largest weight.
        """
        # A row with no other entry needs no coarse correction. Its unknown may be a fixed one of a node that is not.
        is_alone = (self.scaled[1] <= 1 + 1e-12) & (np.count_nonzero(self.diagonal_blocks, axis=2) <= 1)
        vectors = self.near_null * ~is_alone.ravel()
        largest = (np.abs(vectors) * np.sqrt(self.mass)).max(axis=1, initial=1e-300)
        vectors /= np.max(self.matrix.comm.allgather(largest), axis=0)[:, None]
        return self.matrix.columns.spread(vectors.T.reshape(-1, self.node_size, len(vectors)))

    @cached_property
    def _factors(self) -> np.ndarray:
        """The inverse of each node's Cholesky factor. Ghosts are included.

        A null direction gets its mass for its energy. An aggregate has one if it floats freely, or is too small for
        all near-null vectors.
        """
        if self.node_size == 1:
            return self.matrix.columns.spread(1 / np.sqrt(self._positive_diagonal).reshape(-1, 1, 1))
        scales = 1 / np.sqrt(self.mass).reshape(-1, 1, self.node_size)
        scaled = scales.transpose(0, 2, 1) * self.diagonal_blocks * scales
        bases = block_loops.conjugate_bases(scaled, _NULL_ENERGY_IN_A_NODE)
        return self.matrix.columns.spread(bases * scales)

    @cached_property
    def _positive_diagonal(self) -> np.ndarray:
        """The diagonal of a level whose nodes have one unknown, with the mass in place of a null direction's energy."""
        stored = self.diagonal_blocks.ravel()
        return np.where(stored > NULL_ENERGY * self.mass, stored, self.mass) if self.depth else stored

    @cached_property
    def _has_ones_for_near_null(self) -> bool:
        return self.matrix.comm.allreduce(bool((self.near_null == 1).all()), op=min)

    def sample(self) -> tuple[np.ndarray, LocalRows, int]:
        """Choose the same nodes on any ranks. Returns this rank's, their rows, and the number on all ranks."""
        starts, rank = self.matrix.starts, self.matrix.comm.rank
        nodes, (first, last) = spread_sample(int(starts[-1]), _SAMPLED_NODES), starts[rank : rank + 2]
        own = nodes[(first <= nodes) & (nodes < last)] - first
        return own, self.matrix.rows.picked(own), len(nodes)

    def scalar_strength(self, threshold: float) -> Strength:
        """Measure the strength in V A V, where V has the near-null vector on its diagonal.

        That matrix nearly maps a constant to zero, and it is the same for any diagonal scaling of A and the vector.
        """
        if threshold not in self._strengths:
            matrix, diagonal = self.matrix, self._positive_diagonal
            if not self._has_ones_for_near_null:
                vector = np.ascontiguousarray(self.near_null).reshape(-1, 1, 1)
                rows = coarsening_loops.weighted(matrix.rows, vector, matrix.columns.spread(vector))
                matrix, diagonal = replace(matrix, rows=rows), diagonal * self.near_null[0] ** 2
            self._strengths[threshold] = Strength(matrix, diagonal, threshold)
        return self._strengths[threshold]

    def unscaled(self, prolongator: BlockMatrix) -> BlockMatrix:
        """Turn a prolongator of V A V into one of A."""
        if self._has_ones_for_near_null:
            return prolongator
        factors = np.repeat(self.near_null[0], prolongator.rows.lengths)
        return prolongator.with_values(prolongator.rows.values * factors[:, None, None])

    def moved_to(self, starts: np.ndarray) -> "LevelMatrix":
        """Return this coarse level with its nodes spread by these `starts`."""
        matrix, size = self.matrix, self.node_size
        if np.array_equal(starts, matrix.starts):
            return self
        unknowns = matrix.kept(lambda: Selection.of_share(matrix.comm, size * matrix.starts, size * starts))
        mass = None if self.coarse_mass is None else unknowns.of(self.coarse_mass)
        near_null = np.ascontiguousarray(unknowns.of(self.near_null.T).T)
        moved = matrix.with_rows_at(starts).with_columns_at(starts).trimmed()
        return LevelMatrix(moved, near_null, self.depth, coarse_mass=mass)

    def forget_measures(self) -> None:
        """Free what only the smoother and the choice of aggregates need, before the set-up's memory peaks."""
        self._strengths.clear()
        for name in ("weights", "scaled", "_factors", "_positive_diagonal", "diagonal_blocks"):
            vars(self).pop(name, None)
