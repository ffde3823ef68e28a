"""Coarsening by smoothed aggregation, after Vaněk, Mandel and Brezina."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pcg.kernels.local_rows import LocalRows
from pcg.matrices.block_matrix import BlockMatrix
from pcg.parallel.ghosts import GhostMap
from pcg.preconditioners.multigrid.aggregation import aggregate, strong_part
from pcg.preconditioners.multigrid.coarsening import CoarseningSettings, Prolongation
from pcg.preconditioners.multigrid.level_matrix import LevelMatrix


class Aggregates(NamedTuple):
    """The plan of one level."""

    labels: np.ndarray  # each own node's aggregate, or -1
    starts: np.ndarray  # how the aggregates are spread over the ranks
    # The pattern of the entries that smooth the prolongator, if that is not all of them.
    strong: LocalRows | None
    settings: CoarseningSettings

    def prolongation(self, level: LevelMatrix) -> Prolongation:
        plain = partial(tentative_prolongator, level, self.labels, self.starts, self.settings.dependent)
        tentative, coarse_near_null = plain()
        if self.strong:
            smoothed = _smoothed_by_strong_entries(level, tentative, self.strong, self.settings.filtered_damping)
        else:
            smoothed = _smoothed(level, tentative, self.settings.damping)
        # Plain aggregation converges more slowly, but never fills in.
        return Prolongation(smoothed, coarse_near_null, lambda: plain()[0])


@dataclass
class SmoothedAggregation:
    settings: CoarseningSettings = field(default_factory=CoarseningSettings)

    def plan(self, level: LevelMatrix) -> Aggregates | None:
        settings, graph = self.settings, strong_part(level, self.settings)
        labels, starts = aggregate(graph)
        unknowns, entries = int(starts[-1]) * len(level.near_null), level.matrix.block_count() * level.node_size**2
        if not 0 < unknowns <= settings.most_kept * level.matrix.unknowns:
            return None
        # Weak entries can be left out only where a single near-null vector says how to lump them onto the diagonal.
        strong = graph.rows if level.node_size == len(level.near_null) == 1 else None
        return Aggregates(labels, _on_fewer_ranks(starts, settings.most_ranks(unknowns, entries)), strong, settings)


def _on_fewer_ranks(starts: np.ndarray, ranks: int) -> np.ndarray:
    """Let neighbouring ranks leave their rows to the first of them, so that at most that many ranks have any."""
    if ranks >= np.count_nonzero(np.diff(starts)):
        return starts
    holders = np.flatnonzero(np.diff(starts))
    _, first_of_group = np.unique(starts[holders] * ranks // starts[-1], return_index=True)
    leaders = holders[first_of_group]
    return np.append(starts[leaders], starts[-1])[np.searchsorted(leaders, np.arange(len(starts)))]


def tentative_prolongator(
    level: LevelMatrix, labels: np.ndarray, starts: np.ndarray, dependent: float
) -> tuple[BlockMatrix, np.ndarray]:
    """An orthonormal basis of the near-null vectors on each aggregate, and those vectors in that basis."""
    # Transposed, an aggregate has all its members on one rank, and in their global order.
    aggregates = _near_null_by_aggregate(level, labels, starts).transposed()
    coarse_near_null = _orthonormalize(aggregates.rows, dependent)
    tentative = aggregates.transposed()
    lengths = np.sqrt(level.mass).reshape(-1, tentative.rows.shape[0], 1)
    tentative.rows.values[:] /= lengths.compress(labels >= 0, axis=0)
    return tentative, coarse_near_null


def _near_null_by_aggregate(level: LevelMatrix, labels: np.ndarray, starts: np.ndarray) -> BlockMatrix:
    """Give each node one block in its aggregate's column: the near-null vectors' values, weighted by its mass."""
    matrix, joined = level.matrix, labels >= 0
    weighted = level.near_null * np.sqrt(level.mass)
    # A row with no other entry needs no coarse correction. Its unknown may be a fixed one of a node that is not.
    weighted *= level.bounds > (1 + 1e-12) * level.diagonal
    weighted /= np.max(matrix.comm.allgather(np.abs(weighted).max(axis=1, initial=1e-300)), axis=0)[:, None]
    blocks = weighted.T.reshape(-1, matrix.rows.shape[0], len(weighted)).compress(joined, axis=0)
    columns = GhostMap(matrix.comm, starts, labels[joined])
    rows = LocalRows.of(joined, columns.places(labels[joined]), blocks, columns.size)
    return replace(matrix, rows=rows, columns=columns)


def _orthonormalize(aggregates: LocalRows, dependent: float) -> np.ndarray:
    """Run Gram-Schmidt in place on all aggregates, and return the triangular factors. Dependent vectors become zero."""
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
        triangles[j, :, j] = np.where(norms > dependent * before, norms, 0)
        vector /= np.repeat(np.where(norms > dependent * before, norms, np.inf), lengths)
    aggregates.values[:] = vectors.reshape(count, -1, size).transpose(1, 0, 2)
    return triangles.reshape(count, -1)


def _smoothed_by_strong_entries(
    level: LevelMatrix, tentative: BlockMatrix, strong: LocalRows, damping: float
) -> BlockMatrix:
    """Take one damped Jacobi step on each column, with the weak entries lumped onto the diagonal."""
    matrix, first = level.matrix, level.matrix.columns.own.start
    near_null = matrix.columns.spread(level.near_null[0])
    step = matrix.kernels.blocks.filtered_jacobi(matrix.rows, strong, level.scales, near_null, first, damping)
    return _times_tentative(replace(matrix, rows=step), tentative)


def _smoothed(level: LevelMatrix, tentative: BlockMatrix, damping: float) -> BlockMatrix:
    """Take one damped Jacobi step on each column."""
    # Forming the step's matrix would copy A, and this product is smaller.
    product = _times_tentative(level.matrix, tentative)
    rows, aggregates = product.rows, tentative.columns.numbers(tentative.rows.columns)
    rows.values[:] *= np.repeat(-damping / level.bounds.reshape(-1, level.node_size, 1), rows.lengths, axis=0)
    own_columns = np.full(rows.height, -1, np.int32)
    own_columns[tentative.rows.lengths > 0] = product.columns.places(aggregates)
    rows.values[rows.positions_of(own_columns)] += tentative.rows.values
    return product


def _times_tentative(matrix: BlockMatrix, tentative: BlockMatrix) -> BlockMatrix:
    product = matrix.times(tentative, most=matrix.block_count())
    assert product is not None  # each row of the right factor has one block at most
    return product
