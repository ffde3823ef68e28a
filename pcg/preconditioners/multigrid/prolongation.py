"""From aggregates to the prolongator, and on to the coarse matrix (Vaněk, Mandel and Brezina)."""

from dataclasses import replace

import numpy as np

from pcg.kernels.local_rows import LocalRows
from pcg.matrices.block_matrix import BlockMatrix
from pcg.parallel.ghosts import GhostMap
from pcg.preconditioners.multigrid.level_matrix import LevelMatrix

# The textbook's 4/3 is over the spectral radius, which Gershgorin's bound exceeds, and by more where there are blocks.
_FILTERED_DAMPING, _DAMPING = 1.65, 2.0
# What is left of a mode that the earlier ones span on an aggregate.
_DEPENDENT = 1e-10


def tentative_prolongator(grid: LevelMatrix, labels: np.ndarray, starts: np.ndarray) -> tuple[BlockMatrix, np.ndarray]:
    """A basis of the modes on each aggregate, and the modes in that basis. `starts` spreads the aggregates."""
    # Transposed, an aggregate has all its members on one rank, and in their global order.
    aggregates = _modes_by_aggregate(grid, labels, starts).transposed()
    coarse_modes = _orthonormalize(aggregates.rows)
    tentative = aggregates.transposed()
    lengths = np.sqrt(grid.mass).reshape(-1, tentative.rows.shape[0], 1)
    tentative.rows.values[:] /= lengths.compress(labels >= 0, axis=0)
    return tentative, coarse_modes


def _modes_by_aggregate(grid: LevelMatrix, labels: np.ndarray, starts: np.ndarray) -> BlockMatrix:
    """Each node has the modes' values, weighted by its mass, as one block in its aggregate's column."""
    matrix, joined = grid.matrix, labels >= 0
    weighted = grid.modes * np.sqrt(grid.mass)
    # A row with no other entry needs no coarse correction. Its unknown may be a fixed one of a node that is not.
    weighted *= grid.bounds > (1 + 1e-12) * grid.diagonal
    weighted /= np.max(matrix.comm.allgather(np.abs(weighted).max(axis=1, initial=1e-300)), axis=0)[:, None]
    blocks = weighted.T.reshape(-1, matrix.rows.shape[0], len(weighted)).compress(joined, axis=0)
    del weighted
    reach = GhostMap(matrix.comm, starts, labels[joined])
    return replace(matrix, rows=LocalRows.of(joined, reach.places(labels[joined]), blocks, reach.size), columns=reach)


def _orthonormalize(aggregates: LocalRows) -> np.ndarray:
    """Gram-Schmidt in place on all aggregates. It returns the triangular factors. A dependent mode gets zeros."""
    count, size = aggregates.shape
    vectors = aggregates.values.transpose(1, 0, 2).reshape(count, -1)
    lengths = size * aggregates.lengths
    owners, triangles = np.repeat(np.arange(len(lengths)), lengths), np.zeros((count, len(lengths), count))

    def dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        # Unlike a sum of NumPy's, this one promises its order.
        return np.bincount(owners, left * right, len(lengths))

    for j, vector in enumerate(vectors):
        before = np.sqrt(dots(vector, vector))
        for i in range(j):
            triangles[j, :, i] = dots(vectors[i], vector)
            vector -= np.repeat(triangles[j, :, i], lengths) * vectors[i]
        norms = np.sqrt(dots(vector, vector)) if j else before
        triangles[j, :, j] = np.where(norms > _DEPENDENT * before, norms, 0)
        vector /= np.repeat(np.where(norms > _DEPENDENT * before, norms, np.inf), lengths)
    aggregates.values[:] = vectors.reshape(count, -1, size).transpose(1, 0, 2)
    return triangles.reshape(count, -1)


def smoothed(grid: LevelMatrix, graph: BlockMatrix, tentative: BlockMatrix) -> BlockMatrix:
    """One damped Jacobi sweep on each column. Weak connections are left out where one mode says how to lump them."""
    matrix, size = grid.matrix, grid.matrix.rows.shape[0]
    if size == len(grid.modes) == 1:
        mode, first = matrix.columns.spread(grid.modes[0]), matrix.columns.own.start
        rows = matrix.kernels.blocks.filtered_sweep(
            matrix.rows, graph.rows, grid.scales, mode, first, _FILTERED_DAMPING
        )
        return _times_tentative(replace(matrix, rows=rows), tentative)
    # Forming the sweep's matrix would copy A, and this product is smaller.
    product = _times_tentative(matrix, tentative)
    rows, aggregates = product.rows, tentative.columns.numbers(tentative.rows.columns)
    rows.values[:] *= np.repeat(-_DAMPING / grid.bounds.reshape(-1, size, 1), rows.lengths, axis=0)
    own_columns = np.full(rows.height, -1, np.int32)
    own_columns[tentative.rows.lengths > 0] = product.columns.places(aggregates)
    rows.values[rows.positions_of(own_columns)] += tentative.rows.values
    return product


def _times_tentative(matrix: BlockMatrix, tentative: BlockMatrix) -> BlockMatrix:
    product = matrix.times(tentative, most=matrix.block_count())
    assert product is not None  # each row of the right factor has one block at most
    return product


def half_galerkin(half: BlockMatrix, prolongator: BlockMatrix, most: int) -> tuple[BlockMatrix, BlockMatrix] | None:
    """Pᵀ and Pᵀ U P, where A = U + Uᵀ. None if that or Pᵀ U would have more than `most` blocks.

    With its transpose it makes Pᵀ A P, for less work and memory, and symmetric to the last bit.
    """
    restriction = prolongator.transposed()
    coarse_half = restriction.times(half, prolongator, most=most)
    return None if coarse_half is None else (restriction, coarse_half)
