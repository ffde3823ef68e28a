"""What the hierarchy asks of a method of coarsening.

A method first decides on a level's structure, which gives a `Plan`. The plan then computes values. So a plan that is
kept serves any later matrix with the same pattern.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from pcg.matrices.block_matrix import BlockMatrix
from pcg.preconditioners.multigrid.level_matrix import LevelMatrix
from pcg.preconditioners.multigrid.settings import CoarseningSettings


class Prolongation(NamedTuple):
    prolongator: BlockMatrix
    coarse_near_null: np.ndarray
    # Gives a prolongator with one block a row, for when the coarse matrix would fill in. It reads none of A.
    sparser: Callable[[], BlockMatrix]


class Plan(Protocol):
    def prolongation(self, level: LevelMatrix) -> Prolongation:
        """Compute the prolongator from the level's values. Collective."""


class Coarsening(Protocol):
    settings: CoarseningSettings

    def plan(self, level: LevelMatrix) -> Plan | None:
        """Choose the coarse unknowns and P's pattern. Returns None if the level does not coarsen. Collective."""


class KeptPlans:
    """A coarsening that remembers another's plans, so that a second hierarchy recomputes only the values.

    The second matrix must have the pattern and the partition of the first, and as many near-null vectors. The plans
    take about as much memory as the matrix does, which is why a hierarchy does not keep them by itself.
    """

    def __init__(self, coarsening: Coarsening) -> None:
        self.settings, self._coarsening = coarsening.settings, coarsening
        self._plans: list[Plan | None] = []

    def plan(self, level: LevelMatrix) -> Plan | None:
        if level.depth == len(self._plans):
            self._plans.append(self._coarsening.plan(level))
        return self._plans[level.depth]
