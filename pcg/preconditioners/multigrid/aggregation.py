"""Grouping the nodes around a distance-2 independent set, whose ties a hash of the node's number breaks.

Bell, Dalton and Olson, "Exposing fine-grained parallelism in algebraic multigrid methods". Nothing depends on ranks.
"""

from dataclasses import replace

import numpy as np

from pcg.base.hashing import mix
from pcg.matrices.block_matrix import BlockMatrix
from pcg.parallel.partition import starts_from_counts
from pcg.preconditioners.multigrid.coarsening import CoarseningSettings
from pcg.preconditioners.multigrid.level_matrix import LevelMatrix

_ROOT, _NO_ROOT = np.uint64(2**64 - 1), np.uint64(0)


def strong_part(level: LevelMatrix, settings: CoarseningSettings) -> BlockMatrix:
    """Build the graph of strong connections."""
    matrix, scales, share = level.matrix, level.scales, settings.strong_block
    if level.node_size == 1 and len(level.near_null) > 1:
        # The nodes are not known. With every connection, an aggregate still takes in whole ones.
        share = 0.0
    elif level.node_size == 1:
        # An entry pulls two unknowns together if it is negative, once the near-null vector's signs are taken out.
        scales = np.copysign(scales, matrix.columns.spread(level.near_null[0][:, None] + 0.0))
        share = settings.strong_entry
    first, loops = matrix.columns.own.start, matrix.kernels.blocks
    return replace(matrix, rows=loops.strong_part(matrix.rows, scales, first, share, settings.least_coupling))


def aggregate(graph: BlockMatrix) -> tuple[np.ndarray, np.ndarray]:
    """Group the nodes into aggregates.

    It returns each own node's aggregate, which is -1 for a node with no strong connection, and the number of each
    rank's first aggregate.
    """
    roots, columns = _roots(graph), graph.columns
    starts = starts_from_counts(graph.comm, len(roots))
    labels = np.full(columns.size, -1, np.int64)
    labels[columns.own][roots] = np.arange(*starts[graph.comm.rank : graph.comm.rank + 2])
    # The roots' neighbours join first, and then theirs. A node is its own strongest neighbour, so it keeps its label.
    for _ in range(2):
        columns.refresh(labels)
        labels[columns.own] = graph.kernels.blocks.strongest_labels(graph.rows, labels)
    return labels[columns.own], starts


def _roots(graph: BlockMatrix) -> np.ndarray:
    """Find the roots.

    A node becomes one when its key is the largest within two steps, and drops out when a root is that near.
    """
    columns, largest_nearby = graph.columns, graph.kernels.blocks.largest_nearby
    keys, within_a_step = np.zeros((2, columns.size), np.uint64)
    own_keys = keys[columns.own]
    undecided, unsettled = np.flatnonzero(graph.rows.lengths > 1), np.arange(graph.rows.height)
    own_keys[undecided] = mix((undecided + (graph.starts[graph.comm.rank] + 1)).astype(np.uint64))
    while graph.comm.allreduce(len(undecided)):
        columns.refresh(keys)
        largest = within_a_step[columns.own][unsettled] = largest_nearby(graph.rows, keys, unsettled)
        unsettled = unsettled.compress((largest != _ROOT) & (largest != _NO_ROOT))
        columns.refresh(within_a_step)
        largest = largest_nearby(graph.rows, within_a_step, undecided)
        wins, loses = largest == own_keys[undecided], largest == _ROOT
        own_keys[undecided.compress(wins)], own_keys[undecided.compress(loses)] = _ROOT, _NO_ROOT
        undecided = undecided.compress(~(wins | loses))
    return np.flatnonzero(own_keys == _ROOT)
