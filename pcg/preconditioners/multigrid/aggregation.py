"""Grouping the nodes around a distance-2 independent set, whose ties a hash of the node's number breaks.

Bell, Dalton and Olson, "Exposing fine-grained parallelism in algebraic multigrid methods". Nothing depends on ranks,
where the usual greedy aggregation depends on the order in which it visits the rows.
"""

import numpy as np

from pcg.base.hashing import mix
from pcg.kernels import coarsening_loops
from pcg.kernels.coarsening_loops import ROOT
from pcg.matrices.block_matrix import BlockMatrix
from pcg.parallel.partition import starts_from_counts
from pcg.preconditioners.multigrid.coarsening import CoarseNodes, is_worth_a_level
from pcg.preconditioners.multigrid.level_matrix import LevelMatrix
from pcg.preconditioners.multigrid.strength import Strength

# Longer chains of nodes that are each bound more to the next would make poor aggregates.
_JOINING_ROUNDS = 4


def aggregate(level: LevelMatrix, strength: Strength) -> CoarseNodes | None:
    """Group the nodes along the connections that are strong for both. Returns None if that gains nothing.

    So no aggregate joins two stiff regions through a soft one. A node that is left over joins the neighbour that is
    strongest for it. Collective.
    """
    graph, comm, columns = strength.mutual, level.matrix.comm, level.matrix.columns
    roots, beside_roots = _roots(graph)
    starts = starts_from_counts(comm, len(roots))
    if not is_worth_a_level(level, int(starts[-1])):
        return None
    # Aggregates are labelled from 1.
    labels = np.zeros(columns.size, np.uint64)
    own = labels[columns.own]
    own[roots] = np.arange(*starts[comm.rank : comm.rank + 2]) + 1
    columns.refresh(labels)
    own[beside_roots] = coarsening_loops.largest_nearby(graph.rows, labels, beside_roots)
    columns.refresh(labels)
    left = np.flatnonzero(strength.is_coupled & (own == 0))
    for _ in range(_JOINING_ROUNDS):
        if not comm.allreduce(len(left)):
            break
        own[left] = offered = strength.strongest_labels(labels, left)
        left = left.compress(offered == 0)
        columns.refresh(labels)
    return CoarseNodes.labelled(comm, starts, labels)


def _roots(graph: BlockMatrix) -> tuple[np.ndarray, np.ndarray]:
    """Find the roots, and the nodes that are at most one step from one.

    A node becomes one when its key is the largest within two steps, and drops out when a root is that near.
    """
    columns = graph.columns
    keys, nearby = np.zeros((2, columns.size), np.uint64)
    own_keys, own_nearby = keys[columns.own], nearby[columns.own]
    undecided, unsettled = np.flatnonzero(graph.rows.lengths > 1), np.arange(graph.rows.height, dtype=np.int32)
    own_keys[undecided] = mix((undecided + (graph.starts[graph.comm.rank] + 1)).view(np.uint64))
    while True:
        columns.refresh(keys)
        unsettled = coarsening_loops.pass_keys_on(graph.rows, keys, unsettled, own_nearby)
        if not graph.comm.allreduce(len(undecided)):
            return np.flatnonzero(own_keys == ROOT), np.flatnonzero(own_nearby == ROOT)
        columns.refresh(nearby)
        undecided = coarsening_loops.settle_roots(graph.rows, nearby, undecided, own_keys)
