"""Classical coarsening of a scalar problem: some unknowns are kept, and the others are interpolated from them.

The coarse unknowns are the PMIS set of De Sterck, Yang and Heys. The interpolation is the extended+e of Li, Sjögreen
and Yang, which is one sparse product. Nothing depends on ranks.
"""

import sys
from dataclasses import dataclass, replace

import numpy as np

from pcg.base.hashing import mix
from pcg.kernels import coarsening_loops
from pcg.kernels.coarsening_loops import StrongFor
from pcg.matrices.block_matrix import BlockMatrix
from pcg.parallel.partition import starts_from_counts
from pcg.preconditioners.multigrid.coarsening import CoarseNodes, Prolongation, is_worth_a_level
from pcg.preconditioners.multigrid.level_matrix import LevelMatrix
from pcg.preconditioners.multigrid.strength import Strength
from pcg.preconditioners.settings import Settings

_THRESHOLD = 0.25
_WEIGHTS_PER_ROW = 4
# The top bits of a node's key count the nodes that depend on it, and a hash fills the others.
_COUNT_BITS = 8


@dataclass(frozen=True)
class ClassicalCoarsening:
    settings: Settings
    name = "classical"

    def strength(self, level: LevelMatrix) -> Strength:
        return level.scalar_strength(self.settings.threshold_or(_THRESHOLD))

    def coarse_nodes(self, level: LevelMatrix, strength: Strength) -> CoarseNodes | None:
        comm, columns = level.matrix.comm, level.matrix.columns
        is_coarse = _independent_set(strength)
        starts = starts_from_counts(comm, int(np.count_nonzero(is_coarse)))
        if not is_worth_a_level(level, int(starts[-1])):
            return None
        labels = columns.spread(is_coarse * (starts[comm.rank] + np.cumsum(is_coarse)))
        return CoarseNodes.labelled(comm, starts, labels)

    def prolongation(self, level: LevelMatrix, strength: Strength, coarse: CoarseNodes) -> Prolongation:
        weights = _interpolation(strength.filtered, coarse)
        weights = replace(weights, rows=coarsening_loops.truncated(weights.rows, _WEIGHTS_PER_ROW))
        return Prolongation(
            level.unscaled(weights),
            np.ones((1, weights.columns.layout.rows)),
            lambda: level.unscaled(replace(weights, rows=coarsening_loops.truncated(weights.rows, 1))),
        )

    def sweeps(self, level: LevelMatrix) -> int:
        return 1


def _independent_set(strength: Strength) -> np.ndarray:
    """Tell which of this rank's nodes are coarse.

    A node becomes coarse when it has the largest key among its undecided neighbours, and fine when it depends on a
    coarse one.
    """
    matrix, columns = strength.couplings, strength.couplings.columns
    neighbours, undecided = strength.graph(StrongFor.EITHER).rows, np.flatnonzero(strength.is_coupled)
    counts = np.minimum(strength.graph(StrongFor.COLUMN).rows.lengths[undecided], 2**_COUNT_BITS - 1)
    hashes = mix((undecided + (matrix.starts[matrix.comm.rank] + 1)).view(np.uint64))
    keys, is_coarse = np.zeros((2, columns.size), np.uint64)
    own_keys = keys[columns.own]
    own_keys[undecided] = counts.astype(np.uint64) << np.uint64(64 - _COUNT_BITS) | hashes >> np.uint64(_COUNT_BITS)
    while matrix.comm.allreduce(len(undecided)):
        columns.refresh(keys)
        wins = coarsening_loops.largest_nearby(neighbours, keys, undecided) == own_keys[undecided]
        is_coarse[columns.own][undecided.compress(wins)] = 1
        columns.refresh(is_coarse)
        is_decided = coarsening_loops.largest_nearby(strength.filtered.rows, is_coarse, undecided) > 0
        own_keys[undecided.compress(is_decided)] = 0
        undecided = undecided.compress(~is_decided)
    return is_coarse[columns.own] > 0


def _interpolation(filtered: BlockMatrix, coarse_nodes: CoarseNodes) -> BlockMatrix:
    """Form the weights, as the product of a step among the fine nodes and a step from those to the coarse ones."""
    first, (coarse, targets) = filtered.columns.own.start, coarse_nodes
    is_coarse = targets < coarse.size
    direct, totals, shares = coarsening_loops.direct_weights(filtered.rows, first, targets, coarse.size)
    fine = coarsening_loops.fine_weights(filtered.rows, first, is_coarse, totals, filtered.columns.spread(shares))
    weights = replace(filtered, rows=fine).times(replace(filtered, rows=direct, columns=coarse), most=sys.maxsize)
    assert weights is not None
    return weights
