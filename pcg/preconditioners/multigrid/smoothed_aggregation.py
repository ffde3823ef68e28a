"""Coarsening by smoothed aggregation, after Vaněk, Mandel and Brezina."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pcg.kernels import coarsening_loops
from pcg.preconditioners.multigrid.aggregation import aggregate
from pcg.preconditioners.multigrid.coarsening import CoarseNodes, Prolongation
from pcg.preconditioners.multigrid.level_matrix import LevelMatrix
from pcg.preconditioners.multigrid.nodal_aggregation import nodal_prolongation, nodal_strength
from pcg.preconditioners.multigrid.strength import Strength
from pcg.preconditioners.settings import Settings

# Stretched bilinear elements give their weak direction up to 0.35 of the strong one.
_THRESHOLD = 0.4
# Aggregates differ in size, and so do the entries between them.
_COARSE_THRESHOLD = 0.3
# The textbook's 4/3 is over the spectral radius, which Gershgorin's bound exceeds.
_DAMPING = 1.5


@dataclass(frozen=True)
class SmoothedAggregation:
    settings: Settings
    # Whether the mesh of a problem with nodes has stretched cells.
    is_stretched: bool = False
    name = "aggregation"

    def strength(self, level: LevelMatrix) -> Strength:
        if not level.is_scalar:
            return nodal_strength(level, self.settings, self.is_stretched)
        return level.scalar_strength(self.settings.threshold_or(_COARSE_THRESHOLD if level.depth else _THRESHOLD))

    def coarse_nodes(self, level: LevelMatrix, strength: Strength) -> CoarseNodes | None:
        return aggregate(level, strength)

    def prolongation(self, level: LevelMatrix, strength: Strength, coarse: CoarseNodes) -> Prolongation:
        if not level.is_scalar:
            return nodal_prolongation(level, strength, coarse)
        columns, targets = coarse
        rows = coarsening_loops.smoothed_entries(
            strength.couplings.rows, strength.first, strength.limits, targets, columns.size, strength.diagonal, _DAMPING
        )
        smoothed = level.unscaled(replace(level.matrix, rows=rows, columns=columns))
        # Plain aggregation converges more slowly, but never fills in.
        plain = partial(coarse.matrix, level, level.near_null.reshape(-1, 1, 1))
        return Prolongation(smoothed, np.ones((1, columns.layout.rows)), plain)

    def sweeps(self, level: LevelMatrix) -> int:
        # On the finest level of a scalar problem, a second smoothing step costs more than the CG steps that it saves.
        return 1 if level.depth == 0 and level.node_size == 1 else 2
