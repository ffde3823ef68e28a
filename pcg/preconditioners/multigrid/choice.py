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
            _stranded_share(aggregation.strength(level)) > _MOST_STRANDED
            and _pushing_share(level, level.matrix.columns.spread(level.near_null.reshape(-1, 1, 1))) < 1 / 4
        )
    else:
        is_classical = settings.coarsening == "classical"
    return ClassicalCoarsening(settings) if is_classical else aggregation


def _stranded_share(strength: Strength) -> float:
    """Measure the share of nodes that have no connection that is strong for both, nor a strong neighbour with one.

    Two materials leave hardly any. They come with coefficients that vary over many decades from cell to cell.
    """
    couplings, has_partner = strength.couplings, strength.mutual.rows.lengths > 1
    left = np.flatnonzero(strength.is_coupled & ~has_partner)
    is_stranded = strength.strongest_labels(couplings.columns.spread(has_partner.astype(np.uint64)), left) == 0
    return couplings.comm.allreduce(int(np.count_nonzero(is_stranded))) / max(couplings.unknowns, 1)


def _pushing_share(level: LevelMatrix, near_null_blocks: np.ndarray) -> float:
    """Measure the share of nodes that push their neighbours away, as along the long side of a stretched brick."""
    matrix, (own, picked, count) = level.matrix, level.sample()
    places = own + matrix.columns.own.start
    sample = coarsening_loops.weighted(picked, near_null_blocks[places], near_null_blocks)
    rows = sample.row_of_each()
    couplings = np.where(sample.columns == places[rows], 0, sample.values.ravel())
    pushing, pulling = (np.bincount(rows, np.maximum(part, 0), len(own)) for part in (couplings, -couplings))
    return matrix.comm.allreduce(int(np.count_nonzero(pushing > _PUSHING * pulling))) / count
