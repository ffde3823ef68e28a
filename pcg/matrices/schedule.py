"""The order in which a rank visits its tiles, so that updates and the product share one pass.

The product follows the updates as closely as the matrix's bandwidth allows. Tiles that neighbours need are updated
first, and rows that need ghosts come last, when the halo has arrived.
"""

from typing import NamedTuple

import numpy as np

from pcg.kernels.layout import STAGES, TILE, Layout, Stage
from pcg.kernels.local_rows import LocalRows
from pcg.parallel.ghosts import GhostMap

# The product stays this many tiles behind the updates, whose stores then have left the pipeline.
_LAG = 2
# MPI is polled this often in a pass, but never after less work than takes a few microseconds.
_POLLS = 32
_LEAST_ENTRIES_PER_POLL = 16_000


class Schedule(NamedTuple):
    """The tasks of one pass, in order. A task is one `Stage` of one tile."""

    tasks: np.ndarray
    sendable: int  # after these tasks the values that neighbours need are ready
    interior: int  # these tasks need no remote value
    stride: int  # tasks between polls

    @classmethod
    def in_order(cls, layout: Layout) -> "Schedule":
        tasks = np.arange(Stage.LEAD, STAGES * layout.tiles, STAGES, dtype=np.int32)
        return cls(tasks, 0, len(tasks), _stride(len(tasks), layout.rows))

    @classmethod
    def around_product(cls, rows: LocalRows, columns: GhostMap, has_border: bool) -> "Schedule":
        layout = columns.layout
        tiles = np.arange(layout.tiles)
        sent, remote = np.zeros(layout.tiles, bool), np.zeros(layout.tiles, bool)
        for sent_rows in columns.sends.values():
            sent[sent_rows // TILE] = True
        # No row is empty, since each has its diagonal.
        firsts = rows.starts[: layout.rows : TILE]
        highest = np.maximum.reduceat(rows.columns, firsts)
        if columns.receives:
            remote = columns.are_ghosts(np.minimum.reduceat(rows.columns, firsts)) | columns.are_ghosts(highest)
        if columns.receives and has_border:
            # The early part of a product reads the own columns alone.
            above = rows.count_in_rows(rows.columns >= layout.above_start)
            highest = np.maximum.reduceat(rows.columns[rows.starts[1:] - 1 - above], TILE * tiles)

        # A tile is multiplied as soon as every tile that it reads has been updated.
        in_order = tiles if has_border else tiles[~remote]
        ready = np.maximum.accumulate((highest[in_order] - layout.first) // TILE) + (_LAG + 0.5)
        turns = np.concatenate([np.where(sent, -1, tiles), ready])
        products = STAGES * in_order + np.where(remote[in_order], Stage.EARLY.value, Stage.TRAIL.value)
        interior = np.concatenate([STAGES * tiles + Stage.LEAD.value, products])[turns.argsort(kind="stable")]
        waiting = STAGES * tiles[remote] + (Stage.LATE if has_border else Stage.TRAIL).value
        tasks = np.concatenate([interior, waiting], dtype=np.int32)
        return cls(tasks, int(np.count_nonzero(sent)), len(interior), _stride(len(tasks), len(rows.columns)))

    @classmethod
    def product_alone(cls, rows: LocalRows, columns: GhostMap) -> "Schedule":
        """Schedule a rectangular matrix, whose argument is ready before its pass. Rows may be empty."""
        remote = np.zeros(Layout(rows.height).tiles, bool)
        if columns.receives:
            remote[np.flatnonzero(rows.count_in_rows(columns.are_ghosts(rows.columns))) // TILE] = True
        tasks = (STAGES * np.argsort(remote, kind="stable") + Stage.TRAIL).astype(np.int32)
        return cls(tasks, 0, len(tasks) - int(remote.sum()), _stride(len(tasks), len(rows.columns)))


def _stride(tasks: int, entries: int) -> int:
    return tasks // min(_POLLS, entries // _LEAST_ENTRIES_PER_POLL + 1) + 1
