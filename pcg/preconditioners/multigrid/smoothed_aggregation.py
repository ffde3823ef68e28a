"""Coarsening by smoothed aggregation, after Vaněk, Mandel and Brezina."""

from dataclasses import dataclass, replace

import numpy as np

from pcg.kernels import coarsening_loops
from pcg.preconditioners.multigrid.aggregation import aggregate
from pcg.preconditioners.multigrid.coarsening import Prolongation
from pcg.preconditioners.multigrid.level_matrix import LevelMatrix
from pcg.preconditioners.multigrid.nodal_aggregation import nodal_prolongation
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

    def scalar_strength(self, level: LevelMatrix) -> Strength:
        return level.scalar_strength(self.settings.threshold_or(_COARSE_THRESHOLD if level.depth else _THRESHOLD))

    def prolongation(self, level: LevelMatrix) -> Prolongation | None:
        if not level.is_scalar:
            return nodal_prolongation(level, self.settings, self.is_stretched)
        strength = self.scalar_strength(level)
        if not (aggregates := aggregate(level, strength)):
            return None
        columns, targets = aggregates
        rows = coarsening_loops.smoothed_entries(
            strength.couplings.rows, strength.first, strength.limits, targets, columns.size, strength.diagonal, _DAMPING
        )
        smoothed = level.unscaled(replace(level.matrix, rows=rows, columns=columns))
        # Plain aggregation converges more slowly, but never fills in.
        return Prolongation(
            smoothed,
            np.ones((1, columns.layout.rows)),
            lambda: aggregates.matrix(level, level.near_null.reshape(-1, 1, 1)),
        )

    def sweeps(self, level: LevelMatrix) -> int:
        # On the finest level of a scalar problem, a second smoothing step costs more than the CG steps that it saves.
        return 1 if level.depth == 0 and level.node_size == 1 else 2
