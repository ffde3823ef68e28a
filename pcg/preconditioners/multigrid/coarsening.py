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
# A rank takes part in a coarse level only for this many of its unknowns, and entries of the level above.
# Less work would not outlast its messages.
UNKNOWNS_A_RANK, ENTRIES_A_RANK = 500, 200_000


class Prolongation(NamedTuple):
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


def coarse_starts(level: LevelMatrix, starts: np.ndarray) -> np.ndarray | None:
    """Spread the coarse nodes over the ranks. Returns None if they are too many to be worth a level, or none.

    `starts` says on which ranks they were found. Collective.
    """
    unknowns = int(starts[-1]) * len(level.near_null)
    if not 0 < unknowns <= _MOST_KEPT * level.matrix.unknowns:
        return None
    return _on_fewer_ranks(starts, most_ranks(unknowns, level.matrix.block_count() * level.node_size**2))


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


def most_ranks(unknowns: float, entries_above: float) -> int:
    """The most ranks that a coarse level of this size may use."""
    return max(int(min(unknowns // UNKNOWNS_A_RANK, entries_above // ENTRIES_A_RANK)), 1)


def _on_fewer_ranks(starts: np.ndarray, ranks: int) -> np.ndarray:
    """Let neighbouring ranks leave their rows to the first of them, so that at most that many ranks have any."""
    holders = np.flatnonzero(starts[1:] > starts[:-1])
    if ranks >= len(holders):
        return starts
    _, first_of_group = np.unique(starts[holders] * ranks // starts[-1], return_index=True)
    leaders = holders[first_of_group]
    return np.append(starts[leaders], starts[-1])[np.searchsorted(leaders, np.arange(len(starts)))]
