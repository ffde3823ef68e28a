"""Smoothed aggregation for nodes of several unknowns, or for several near-null vectors."""

from dataclasses import replace

import numpy as np

from pcg.kernels import coarsening_loops
from pcg.kernels.local_rows import LocalRows, block_products
from pcg.matrices.block_matrix import BlockMatrix, block_diagonal
from pcg.preconditioners.multigrid.coarsening import CoarseNodes, Prolongation
from pcg.preconditioners.multigrid.level_matrix import LevelMatrix
from pcg.preconditioners.multigrid.strength import Strength
from pcg.preconditioners.settings import Settings

# For the blocks' norms, and for the forces between near-null vectors, by which stretched cells are judged.
_THRESHOLD, _STRETCHED_THRESHOLD = 0.2, 0.4
# Gershgorin's bound exceeds the spectral radius by more than in a scalar problem.
_DAMPING = 2.0
# On an aggregate, a near-null vector counts as spanned by the earlier ones if only this share of it is left.
_DEPENDENT = 1e-10


def nodal_strength(level: LevelMatrix, settings: Settings, is_stretched: bool) -> Strength:
    """Measure the connections in the energy of the near-null vectors, so that a stiff node's count for more."""
    matrix, vectors = level.matrix, level.near_null_blocks
    own = vectors[matrix.columns.own]
    own_blocks = block_diagonal(matrix, level.diagonal_blocks).rows
    energies = np.abs(coarsening_loops.weighted(own_blocks, own, own).values)
    if is_stretched:
        # Along a stretched cell's long side the blocks are large, but push the nodes apart.
        couplings, threshold = coarsening_loops.weighted(matrix.rows, own, vectors), _STRETCHED_THRESHOLD
    else:
        couplings = coarsening_loops.weighted(
            level.scaled[0], np.sqrt(energies), matrix.columns.spread(np.sqrt(energies))
        )
        # Where the nodes are not known, an aggregate takes in whole ones only if every connection counts.
        threshold = _THRESHOLD if level.node_size > 1 else 0.0
    return Strength(replace(matrix, rows=couplings), energies.ravel(), settings.threshold_or(threshold))


def nodal_prolongation(level: LevelMatrix, strength: Strength, aggregates: CoarseNodes) -> Prolongation:
    """Take one damped block Jacobi step on each aggregate's near-null vectors. Collective.

    A weak connection acts as if it led into the node's own aggregate. So it adds no block, and the coarse unknowns
    still span the smoothed near-null vectors.
    """
    matrix, own = level.matrix, level.matrix.columns.own
    vectors = level.near_null_blocks
    columns, targets = aggregates
    coarse_near_null, bases = coarsening_loops.triangular_factors(_members(level, aggregates), _DEPENDENT)
    bases, weights = columns.spread(bases), _DAMPING * level.weights
    is_strong = strength.couplings.rows.values.ravel() <= np.repeat(strength.own_limits, matrix.rows.lengths)
    strength.release()
    level.forget_measures()
    rows = coarsening_loops.smoothed_blocks(matrix.rows, own.start, targets, is_strong, vectors, weights, bases)

    def plain() -> BlockMatrix:
        tentative = aggregates.matrix(level, vectors[own])
        return tentative.with_values(block_products(tentative.rows.values, bases[tentative.rows.columns]))

    return Prolongation(replace(matrix, rows=rows, columns=columns), coarse_near_null, plain)


def _members(level: LevelMatrix, aggregates: CoarseNodes) -> LocalRows:
    """Bring each aggregate's near-null vectors, weighted by their mass, to its rank and into their global order."""
    vectors = level.near_null_blocks[level.matrix.columns.own]
    return aggregates.matrix(level, vectors * np.sqrt(level.mass).reshape(-1, level.node_size, 1)).transposed().rows
