"""The order in which a rank visits its tiles, so that updates and the product share one pass."""

from typing import NamedTuple

import numpy as np

from pcg.kernels.layout import TILE, Layout, LocalRows
from pcg.parallel.halo import Halo

# The product stays this many tiles behind the updates, whose stores then have left the pipeline.
_LAG = 2
# MPI is polled this often in a pass, but never after less work than takes a few microseconds.
_POLLS = 32
_LEAST_ENTRIES_A_POLL = 16_000


class Schedule(NamedTuple):
    """Task 2t is the updates before the product on tile t; 2t + 1 is the product and what follows."""

    tasks: np.ndarray
    sendable: int  # after these tasks the values that neighbours need are ready
    interior: int  # these tasks need no remote value
    stride: int  # tasks between polls

    @classmethod
    def in_order(cls, layout: Layout) -> "Schedule":
        tasks = 2 * np.arange(layout.tiles, dtype=np.int32)
        return cls(tasks, 0, len(tasks), _stride(len(tasks), layout.rows))

    @classmethod
    def around_product(cls, rows: LocalRows, halo: Halo) -> "Schedule":
        layout = halo.layout
        tiles = np.arange(layout.tiles)
        # No row is empty, since each has its diagonal.
        firsts = rows.starts[: layout.rows : TILE]
        lowest, highest = np.minimum.reduceat(rows.columns, firsts), np.maximum.reduceat(rows.columns, firsts)
        remote = (lowest < 0) | (highest >= layout.rows)
        sent = np.zeros(layout.tiles, bool)
        sent[halo.sent_rows // TILE] = True

        # A tile is multiplied as soon as every tile that it reads has been updated.
        reach = np.maximum.accumulate(np.where(remote, 0, highest // TILE)) + _LAG
        turns = np.stack([np.where(sent, -1, tiles), np.where(remote, layout.tiles + _LAG, reach + 0.5)], axis=1)
        tasks = np.argsort(turns.ravel(), kind="stable").astype(np.int32)
        return cls(tasks, int(sent.sum()), len(tasks) - int(remote.sum()), _stride(len(tasks), len(rows.columns)))

    @classmethod
    def product_alone(cls, rows: LocalRows, halo: Halo) -> "Schedule":
        """For a rectangular matrix, whose argument is ready before its pass. Rows may be empty."""
        remote_entries = np.flatnonzero((rows.columns < 0) | (rows.columns >= halo.layout.rows))
        remote = np.zeros(rows.result_layout.tiles, bool)
        remote[(np.searchsorted(rows.starts, remote_entries, "right") - 1) // TILE] = True
        tasks = 2 * np.argsort(remote, kind="stable").astype(np.int32) + 1
        return cls(tasks, 0, len(tasks) - int(remote.sum()), _stride(len(tasks), len(rows.columns)))


def _stride(tasks: int, entries: int) -> int:
    return tasks // min(_POLLS, entries // _LEAST_ENTRIES_A_POLL + 1) + 1
