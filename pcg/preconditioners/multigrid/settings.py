"""The constants of coarsening. docs/preconditioners.md gives the method."""

from typing import NamedTuple


class CoarseningSettings(NamedTuple):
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
