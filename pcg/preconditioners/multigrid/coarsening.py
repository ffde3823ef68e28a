"""What the hierarchy asks of a method of coarsening, and what all such methods share."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from pcg.matrices.block_matrix import BlockMatrix
from pcg.parallel.comm import Comm
from pcg.parallel.ghosts import GhostMap
from pcg.preconditioners.multigrid.level_matrix import LevelMatrix

# A coarse level that keeps more than this share of the unknowns would cost more than it gives.
_MOST_KEPT = 0.8


class Prolongation(NamedTuple):
    # The coarse nodes are spread as they were found.
    prolongator: BlockMatrix
    coarse_near_null: np.ndarray
    # Gives a prolongator with one block a row, for when the coarse matrix would fill in. It reads none of A.
    sparser: Callable[[], BlockMatrix]


class Coarsening(Protocol):
    @property
    def name(self) -> str: ...

    def prolongation(self, level: LevelMatrix) -> Prolongation | None:
        """Choose the coarse unknowns, and form the prolongator. Returns None if that gains nothing. Collective."""

    def sweeps(self, level: LevelMatrix) -> int:
        """Return the number of smoothing steps that suits a level."""


def is_worth_a_level(level: LevelMatrix, coarse_nodes: int) -> bool:
    return 0 < coarse_nodes * len(level.near_null) <= _MOST_KEPT * level.matrix.unknowns


def coarse_places(comm: Comm, starts: np.ndarray, labels: np.ndarray) -> tuple[GhostMap, np.ndarray]:
    """Make the ghost map of the coarse nodes that these labels number from 1, and find each label's place in it.

    The label 0 gets the map's size.
    """
    is_labelled = labels > 0
    numbers = labels.view(np.int64).compress(is_labelled) - 1
    columns = GhostMap(comm, starts, numbers)
    places = np.full(len(labels), columns.size, np.int32)
    places[is_labelled] = columns.places(numbers)
    return columns, places
