"""What the hierarchy asks of a method of coarsening.

A method first decides on a level's structure, which gives a `Plan`. The plan then computes values.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from pcg.matrices.block_matrix import BlockMatrix
from pcg.preconditioners.multigrid.level_matrix import LevelMatrix


class CoarseningSettings(NamedTuple):
    """The constants of coarsening. docs/preconditioners.md gives the method."""

    # A connection is strong from this share of its row's strongest on, for single entries and for blocks.
    # Stretched bilinear elements give their weak direction up to 0.35.
    strong_entry: float = 0.4
    strong_block: float = 0.2
    # A row whose connections add up to less is left to the smoother.
    least_coupling: float = 0.1
    # On an aggregate, a near-null vector counts as spanned by the earlier ones if only this share of it is left.
    dependent: float = 1e-10
    # These damp the smoothing of the prolongator, with the filtered matrix and with the whole one. The textbook's 4/3
    # is over the spectral radius, which Gershgorin's bound exceeds, and by more where there are blocks.
    filtered_damping: float = 1.65
    damping: float = 2.0
    # A coarse level that keeps more than this share of the unknowns would cost more than it gives.
    most_kept: float = 0.8
    # A product may have `most_fill` times the level's blocks, and `free_fill` more. Meshes stay far below that.
    most_fill: int = 3
    free_fill: int = 100_000
    # A level of at most this many unknowns is solved directly.
    direct_unknowns: int = 200
    # A rank takes part in a coarse level only for this many of its unknowns, and entries of the level above.
    # Less work would not outlast its messages.
    unknowns_a_rank: int = 500
    entries_a_rank: int = 200_000

    def most_ranks(self, unknowns: float, entries_above: float) -> int:
        """The most ranks that a coarse level of this size may use."""
        return max(int(min(unknowns // self.unknowns_a_rank, entries_above // self.entries_a_rank)), 1)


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
