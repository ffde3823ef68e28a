"""What the hierarchy asks of a method of coarsening, and what all such methods share."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from pcg.kernels.local_rows import LocalRows
from pcg.matrices.block_matrix import BlockMatrix
from pcg.parallel.comm import Comm
from pcg.parallel.ghosts import GhostMap
from pcg.preconditioners.multigrid.level_matrix import LevelMatrix
from pcg.preconditioners.multigrid.strength import Strength

# A coarse level that keeps more than this share of the unknowns would cost more than it gives.
_MOST_KEPT = 0.8


class CoarseNodes(NamedTuple):
    """The next level's nodes, spread over the ranks as they were found."""

    columns: GhostMap  # of a prolongator
    # The place there of the coarse node that each node belongs to or becomes, ghosts included. A node that has none
    # gets the map's size.
    targets: np.ndarray

    @classmethod
    def labelled(cls, comm: Comm, starts: np.ndarray, labels: np.ndarray) -> "CoarseNodes":
        """Make them from labels that number the coarse nodes from 1. The label 0 stands for none."""
        is_labelled = labels > 0
        numbers = labels.view(np.int64).compress(is_labelled) - 1
        columns = GhostMap(comm, starts, numbers)
        places = np.full(len(labels), columns.size, np.int32)
        places[is_labelled] = columns.places(numbers)
        return cls(columns, places)

    def matrix(self, level: LevelMatrix, blocks: np.ndarray) -> BlockMatrix:
        """Build the matrix that has each own node's block in the column of its coarse node."""
        targets = self.targets[level.matrix.columns.own]
        joined = targets < self.columns.size
        rows = LocalRows.of(joined, targets[joined], blocks.compress(joined, axis=0), self.columns.size)
        return replace(level.matrix, rows=rows, columns=self.columns)


class Prolongation(NamedTuple):
    prolongator: BlockMatrix
    coarse_near_null: np.ndarray
    # Gives a prolongator with one block a row, for when the coarse matrix would fill in. It reads none of A.
    sparser: Callable[[], BlockMatrix]


class Coarsening(Protocol):
    """The three steps of `set_up_level` in which the methods differ. They are collective."""

    @property
    def name(self) -> str: ...

    def strength(self, level: LevelMatrix) -> Strength:
        """Measure which connections are strong."""

    def coarse_nodes(self, level: LevelMatrix, strength: Strength) -> CoarseNodes | None:
        """Choose the next level's nodes. Returns None if such a level would gain nothing."""

    def prolongation(self, level: LevelMatrix, strength: Strength, coarse: CoarseNodes) -> Prolongation:
        """Form the matrix that interpolates from those nodes."""

    def sweeps(self, level: LevelMatrix) -> int:
        """Return the number of smoothing steps that suits a level."""


def is_worth_a_level(level: LevelMatrix, coarse_nodes: int) -> bool:
    return 0 < coarse_nodes * len(level.near_null) <= _MOST_KEPT * level.matrix.unknowns
