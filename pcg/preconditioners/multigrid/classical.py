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
from pcg.kernels.local_rows import LocalRows
from pcg.matrices.block_matrix import BlockMatrix
from pcg.parallel.ghosts import GhostMap
from pcg.parallel.partition import starts_from_counts
from pcg.preconditioners.multigrid.coarsening import Prolongation, coarse_places, is_worth_a_level
from pcg.preconditioners.multigrid.level_matrix import LevelMatrix
from pcg.preconditioners.multigrid.strength import Strength
from pcg.preconditioners.settings import Settings

_THRESHOLD = 0.25
_WEIGHTS_A_ROW = 4
# The top bits of a node's key count the nodes that depend on it, and a hash fills the others.
_COUNT_BITS = 8


@dataclass(frozen=True)
class ClassicalCoarsening:
    settings: Settings
    name = "classical"

    def prolongation(self, level: LevelMatrix) -> Prolongation | None:
        strength = level.scalar_strength(self.settings.threshold_or(_THRESHOLD))
        couplings = strength.couplings
        filtered = replace(couplings, rows=coarsening_loops.filtered(couplings.rows, strength.first, strength.limits))
        is_coarse = _coarse_nodes(strength, filtered.rows)
        starts = starts_from_counts(couplings.comm, int(np.count_nonzero(is_coarse[couplings.columns.own])))
        if not is_worth_a_level(level, int(starts[-1])):
            return None
        own_is_coarse = is_coarse[couplings.columns.own]
        labels = couplings.columns.spread(own_is_coarse * (starts[couplings.comm.rank] + np.cumsum(own_is_coarse)))
        weights = _interpolation(filtered, is_coarse, *coarse_places(couplings.comm, starts, labels))
        weights = replace(weights, rows=coarsening_loops.truncated(weights.rows, _WEIGHTS_A_ROW))
        return Prolongation(
            level.unscaled(weights),
            np.ones((1, weights.columns.layout.rows)),
            lambda: level.unscaled(replace(weights, rows=coarsening_loops.truncated(weights.rows, 1))),
        )

    def sweeps(self, level: LevelMatrix) -> int:
        return 1


def _coarse_nodes(strength: Strength, strong: LocalRows) -> np.ndarray:
    """Tell which nodes are coarse, ghosts included.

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
        is_decided = coarsening_loops.largest_nearby(strong, is_coarse, undecided) > 0
        own_keys[undecided.compress(is_decided)] = 0
        undecided = undecided.compress(~is_decided)
    return is_coarse > 0


def _interpolation(filtered: BlockMatrix, is_coarse: np.ndarray, coarse: GhostMap, targets: np.ndarray) -> BlockMatrix:
    """Form the weights, as the product of a step among the fine nodes and a step from those to the coarse ones."""
    first = filtered.columns.own.start
    direct, totals, shares = coarsening_loops.direct_weights(filtered.rows, first, targets, coarse.size)
    fine = coarsening_loops.fine_weights(filtered.rows, first, is_coarse, totals, filtered.columns.spread(shares))
    weights = replace(filtered, rows=fine).times(replace(filtered, rows=direct, columns=coarse), most=sys.maxsize)
    assert weights is not None
    return weights
