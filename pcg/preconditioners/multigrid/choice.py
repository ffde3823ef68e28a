"""Choosing the method of coarsening from the finest level."""

import numpy as np

from pcg.kernels import coarsening_loops
from pcg.preconditioners.multigrid.classical import ClassicalCoarsening
from pcg.preconditioners.multigrid.coarsening import Coarsening
from pcg.preconditioners.multigrid.level_matrix import LevelMatrix
from pcg.preconditioners.multigrid.smoothed_aggregation import SmoothedAggregation
from pcg.preconditioners.multigrid.strength import Strength
from pcg.preconditioners.settings import Settings

# Meshes with jumps have a fifth of this share at most. Where aggregation took over 20 steps, it was twice this or more.
_MOST_STRANDED = 0.0005
# Classical coarsening costs half as much again where most nodes have all their connections, which its fewer steps do
# not repay. From this share of nodes without a partner on, the two cost the same. drivers/coarsenings.py shows that.
_MOST_ALONE = 0.1
# A node's pushing connections over its pulling ones. Bricks reach this when one side is three times another, and
# have under 0.1 as cubes. Quadratic tetrahedra have 0.23.
_PUSHING = 0.28


def choose_coarsening(level: LevelMatrix, settings: Settings) -> Coarsening:
    """Follow the settings, but for a problem with nodes, which only aggregation can coarsen. Collective."""
    if not level.is_scalar:
        knows_rotations = 1 < level.node_size < len(level.near_null)
        return SmoothedAggregation(settings, knows_rotations and _pushing_share(level, level.near_null_blocks) > 1 / 2)
    aggregation = SmoothedAggregation(settings)
    if settings.coarsening == "auto":
        # Classical coarsening fails where positive entries are large.
        is_classical = (
            _is_rough(aggregation.strength(level))
            and _pushing_share(level, level.matrix.columns.spread(level.near_null.reshape(-1, 1, 1))) < 1 / 4
        )
    else:
        is_classical = settings.coarsening == "classical"
    return ClassicalCoarsening(settings) if is_classical else aggregation


def _is_rough(strength: Strength) -> bool:
    """Tell whether many nodes have no connection that is strong for both, and some no strong neighbour with one either.

    Two materials leave hardly any such stranded nodes. They come with coefficients that vary over many decades.
    """
    couplings, has_partner = strength.couplings, strength.mutual.rows.lengths > 1
    alone = np.flatnonzero(strength.is_coupled & ~has_partner)
    if couplings.comm.allreduce(len(alone)) <= _MOST_ALONE * couplings.unknowns:
        return False
    is_stranded = strength.strongest_labels(couplings.columns.spread(has_partner.astype(np.uint64)), alone) == 0
    return couplings.comm.allreduce(int(np.count_nonzero(is_stranded))) > _MOST_STRANDED * couplings.unknowns


def _pushing_share(level: LevelMatrix, near_null_blocks: np.ndarray) -> float:
    """Measure the share of nodes that push their neighbours away, as along the long side of a stretched brick."""
    matrix, (own, picked, count) = level.matrix, level.sample()
    places = own + matrix.columns.own.start
    sample = coarsening_loops.weighted(picked, near_null_blocks[places], near_null_blocks)
    rows = sample.row_of_each()
    couplings = np.where(sample.columns == places[rows], 0, sample.values.ravel())
    pushing, pulling = (np.bincount(rows, np.maximum(part, 0), len(own)) for part in (couplings, -couplings))
    return matrix.comm.allreduce(int(np.count_nonzero(pushing > _PUSHING * pulling))) / count
