"""From aggregates to the prolongator, and on to the coarse matrix (Vaněk, Mandel and Brezina)."""

from dataclasses import replace

import numpy as np

from pcg.kernels.blocks import Blocks
from pcg.parallel.block_matrix import BlockMatrix
from pcg.parallel.reach import Reach
from pcg.preconditioners.multigrid.grid import Grid

# The textbook's 4/3 is over the spectral radius, which Gershgorin's bound exceeds, and by more where there are blocks.
_FILTERED_DAMPING, _DAMPING = 1.65, 2.0
# What is left of a mode that the earlier ones span on an aggregate.
_DEPENDENT = 1e-10


def tentative_prolongator(grid: Grid, labels: np.ndarray, starts: np.ndarray) -> tuple[BlockMatrix, np.ndarray]:
    """A basis of the modes on each aggregate, and the modes in that basis. `starts` spreads the aggregates."""
    matrix, (count, size) = grid.matrix, (len(grid.modes), grid.matrix.rows.shape[0])
    lengths = np.sqrt(grid.mass)
    # A row with no other entry needs no coarse correction. Its unknown may be a fixed one of a node that is not.
    weighted = np.where(grid.bounds > (1 + 1e-12) * grid.diagonal, grid.modes * lengths, 0)
    largest = np.max(matrix.comm.allgather(np.abs(weighted).max(axis=1, initial=1e-300)), axis=0)
    joined, reach = labels >= 0, Reach(matrix.comm, starts, labels[labels >= 0])
    blocks = (weighted.T / largest).reshape(-1, size, count).compress(joined, axis=0)
    members = replace(matrix, rows=Blocks.of(joined, reach.places(labels[joined]), blocks, reach.size), columns=reach)

    # Transposed, an aggregate has all its members on one rank, and in their global order.
    aggregates = members.transposed()
    bases, coarse_modes = _orthonormalized(aggregates.rows)
    tentative = aggregates.with_values(bases).transposed()
    tentative.rows.values[:] /= lengths.reshape(-1, size, 1).compress(joined, axis=0)
    return tentative, coarse_modes


def _orthonormalized(aggregates: Blocks) -> tuple[np.ndarray, np.ndarray]:
    """Gram-Schmidt on all aggregates at once, with sums whose order is fixed. A dependent mode gets zeros."""
    count, size = aggregates.shape
    vectors = aggregates.values.transpose(1, 0, 2).reshape(count, -1).copy()
    lengths = size * aggregates.lengths
    owners, triangles = np.repeat(np.arange(len(lengths)), lengths), np.zeros((count, len(lengths), count))

    def dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.bincount(owners, left * right, len(lengths))

    for j, vector in enumerate(vectors):
        before = np.sqrt(dots(vector, vector))
        for i in range(j):
            triangles[j, :, i] = dots(vectors[i], vector)
            vector -= np.repeat(triangles[j, :, i], lengths) * vectors[i]
        norms = np.sqrt(dots(vector, vector)) if j else before
        triangles[j, :, j] = np.where(norms > _DEPENDENT * before, norms, 0)
        vector /= np.repeat(np.where(norms > _DEPENDENT * before, norms, np.inf), lengths)
    return np.ascontiguousarray(vectors.reshape(count, -1, size).transpose(1, 0, 2)), triangles.reshape(count, -1)


def smoothed(grid: Grid, graph: BlockMatrix, tentative: BlockMatrix) -> BlockMatrix:
    """One damped Jacobi sweep on each column. Weak connections are left out where one mode says how to lump them."""
    matrix, size = grid.matrix, grid.matrix.rows.shape[0]
    if size == len(grid.modes) == 1:
        mode, first = matrix.columns.spread(grid.modes[0]), matrix.columns.own.start
        rows = matrix.loops.filtered_sweep(matrix.rows, graph.rows, grid.scales, mode, first, _FILTERED_DAMPING)
        return _times_tentative(replace(matrix, rows=rows), tentative)
    # Forming the sweep's matrix would copy A, and this product is smaller.
    product = _times_tentative(matrix, tentative)
    rows, aggregates = product.rows, tentative.columns.numbers()[tentative.rows.columns]
    rows.values[:] *= np.repeat(-_DAMPING / grid.bounds.reshape(-1, size, 1), rows.lengths, axis=0)
    own_columns = np.full(rows.height, -1, np.int32)
    own_columns[tentative.rows.lengths > 0] = product.columns.places(aggregates)
    rows.values[rows.places_of(own_columns)] += tentative.rows.values
    return product


def _times_tentative(matrix: BlockMatrix, tentative: BlockMatrix) -> BlockMatrix:
    product = matrix.times(tentative, matrix.block_count())
    assert product is not None  # each row of the right factor has one block at most
    return product


def galerkin(matrix: BlockMatrix, prolongator: BlockMatrix, most: int) -> tuple[BlockMatrix, BlockMatrix] | None:
    """Pᵀ, and Pᵀ A P, which is symmetric to the last bit. None if that or A P would have more than `most` blocks."""
    image = matrix.times(prolongator, most, ordered=False)
    if image is None:
        return None
    restriction = prolongator.transposed()
    coarse = restriction.times(image, most)
    del image
    if coarse is None:
        return None
    coarse.rows.values[:] += coarse.transposed().rows.values
    coarse.rows.values[:] /= 2
    return restriction, coarse
