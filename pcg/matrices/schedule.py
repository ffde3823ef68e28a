"""The order in which a rank visits its tiles, so that updates and the product share one pass.

The product follows the updates as closely as the matrix's bandwidth allows. Tiles that neighbours need are updated
first, and rows that need ghosts come last, when the halo has arrived. A cut between two threads is treated alike.
"""

from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from pcg.kernels.layout import CHUNK, MARGIN, NO_TASK, STAGES, TILE, Layout, Stage
from pcg.kernels.local_rows import LocalRows
from pcg.kernels.parts import reduced_runs
from pcg.parallel.ghosts import GhostMap

# The product stays this many tiles behind the updates, whose stores then have left the pipeline.
_LAG = 2
# MPI is polled this often in a pass, but never after less work than takes a few microseconds.
_POLLS = 32
_LEAST_ENTRIES_PER_POLL = 16_000
# A row's vectors take as long as this many of its entries.
_ENTRIES_PER_ROW = 4
# Vectors of so many rows stay in cache through a whole pass, so that its order is not worth finding.
_CACHED_ROWS = 16_384
_TASKS_PER_CHUNK = STAGES * CHUNK // TILE


@dataclass(frozen=True)
class Schedule:
    """The tasks of one pass, in order, with a row for each thread. A task is one `Stage` of one tile."""

    tasks: np.ndarray
    sendable: int  # after these tasks the values that other ranks and threads need are ready
    interior: int  # these tasks need no remote value
    entries: int
    # The matrix's entries before each tile.
    entries_before: np.ndarray
    # The first and the last own row that each tile's interior product reads, if the pass may update them.
    reach: tuple[np.ndarray, np.ndarray] | None = None
    _splits: dict[int, "Schedule"] = field(default_factory=dict, init=False)

    @property
    def stride(self) -> int:
        """The tasks between two polls."""
        threads, tasks = self.tasks.shape
        work = self.entries or TILE * len(self.entries_before)
        return tasks // min(_POLLS, work // threads // _LEAST_ENTRIES_PER_POLL + 1) + 1

    @staticmethod
    @lru_cache(32)
    def in_order(rows: int) -> "Schedule":
        """Schedule a pass without a product."""
        tasks = np.arange(Stage.LEAD, STAGES * Layout(rows).tiles, STAGES, dtype=np.int32)
        return Schedule(tasks[None], 0, len(tasks), 0, np.zeros_like(tasks))

    @classmethod
    def around_product(cls, rows: LocalRows, columns: GhostMap, has_border: bool) -> "Schedule":
        layout = columns.layout
        # No row is empty, since each has its diagonal.
        firsts = rows.starts[: layout.rows : TILE].copy()
        if layout.rows <= _CACHED_ROWS and columns.comm.size == 1:
            tasks, reach = _updates_before_products(layout.rows)
            return cls(tasks, 0, tasks.size, len(rows.columns), firsts, reach)
        tiles = np.arange(layout.tiles)
        sent, remote = np.zeros(layout.tiles, bool), np.zeros(layout.tiles, bool)
        for sent_rows in columns.sends.values():
            sent[sent_rows // TILE] = True
        lowest, highest = (reduced_runs(end, rows.columns, firsts) for end in (np.minimum, np.maximum))
        if columns.receives:
            remote = columns.are_ghosts(lowest) | columns.are_ghosts(highest)
        if columns.receives and has_border:
            # The early part of a product reads the own columns alone.
            above = rows.count_in_rows(rows.columns >= layout.above_start)
            highest = np.maximum.reduceat(rows.columns[rows.starts[1:] - 1 - above], TILE * tiles)
        elif columns.receives:
            lowest[remote] = highest[remote] = layout.first + TILE * tiles[remote]

        # A tile is multiplied as soon as every tile that it reads has been updated.
        in_order = tiles if has_border else tiles[~remote]
        ready = np.maximum.accumulate((highest[in_order] - layout.first) // TILE) + (_LAG + 0.5)
        turns = np.concatenate([np.where(sent, -1, tiles), ready])
        products = STAGES * in_order + np.where(remote[in_order], Stage.EARLY.value, Stage.TRAIL.value)
        interior = np.concatenate([STAGES * tiles + Stage.LEAD.value, products])[turns.argsort(kind="stable")]
        waiting = STAGES * tiles[remote] + (Stage.LATE if has_border else Stage.TRAIL).value
        tasks = np.concatenate([interior, waiting], dtype=np.int32)
        reach = lowest - (layout.first + MARGIN), highest - (layout.first - MARGIN)
        return cls(tasks[None], int(np.count_nonzero(sent)), len(interior), len(rows.columns), firsts, reach)

    @classmethod
    def product_alone(cls, rows: LocalRows, columns: GhostMap) -> "Schedule":
        """Schedule a rectangular matrix, whose argument is ready before its pass. Rows may be empty."""
        tall = rows.shape[0]
        remote = np.zeros(Layout(tall * rows.height).tiles, bool)
        if columns.receives:
            remote[np.flatnonzero(rows.count_in_rows(columns.are_ghosts(rows.columns)).repeat(tall)) // TILE] = True
        tasks = (STAGES * remote.argsort(kind="stable") + Stage.TRAIL.value).astype(np.int32)
        firsts = tall * rows.starts[np.arange(0, tall * rows.height, TILE) // tall].astype(int)
        return cls(tasks[None], 0, len(tasks) - int(np.count_nonzero(remote)), rows.values.size, firsts)

    def split(self, threads: int) -> "Schedule":
        """Share the tasks of one thread among several, which meet after the `sendable` and the `interior` ones.

        A chunk's tasks of one stage keep their order and stay together, so no sum depends on the threads.
        """
        if threads > 1 and threads not in self._splits:
            self._splits[threads] = self._split(threads)
        return self._splits[threads] if threads > 1 else self

    def _split(self, threads: int) -> "Schedule":
        first, middle, last = np.split(self.tasks[0], [self.sendable, self.interior])
        before = self.entries_before[:: CHUNK // TILE]
        owners = _shared_out(np.diff(before, append=self.entries) + _ENTRIES_PER_ROW * CHUNK, threads)
        is_early = self._is_read_by_others(owners)[middle // _TASKS_PER_CHUNK] & (middle % STAGES == Stage.LEAD)
        first, last = (
            _by_owner(tasks, _shared_out(np.bincount(tasks // _TASKS_PER_CHUNK), threads), threads)
            for tasks in (np.append(first, middle[is_early]), last)
        )
        tasks = np.hstack([first, _by_owner(middle[~is_early], owners, threads), last])
        return replace(self, tasks=tasks, sendable=first.shape[1], interior=tasks.shape[1] - last.shape[1])

    def _is_read_by_others(self, owners: np.ndarray) -> np.ndarray:
        """Tell for each chunk whether it lies within the reach of a thread that does not own it."""
        is_read = np.zeros(len(owners), bool)
        if self.reach:
            (lowest, highest), chunks = self.reach, np.arange(len(owners))
            tiles = np.flatnonzero(np.diff(owners, prepend=-1)) * (CHUNK // TILE)
            reaches = np.minimum.reduceat(lowest, tiles) // CHUNK, np.maximum.reduceat(highest, tiles) // CHUNK
            for owner, low, high in zip(np.unique(owners), *reaches, strict=True):
                is_read |= (low <= chunks) & (chunks <= high) & (owners != owner)
        return is_read


@lru_cache(32)
def _updates_before_products(rows: int) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """Return the tasks and the reach that suit any matrix on one process."""
    leads = Schedule.in_order(rows).tasks
    return np.hstack([leads, leads + Stage.TRAIL.value]), (np.zeros(leads.size, int), np.full(leads.size, rows))


def _shared_out(work: np.ndarray, threads: int) -> np.ndarray:
    """Give each thread a run of chunks with about the same work. Returns each chunk's owner."""
    middles = np.cumsum(work) - work / 2
    return (threads * middles / (work.sum() + 1)).astype(int)


def _by_owner(tasks: np.ndarray, owners: np.ndarray, threads: int) -> np.ndarray:
    """Put the tasks into a row for each thread, and fill the rows up to one length."""
    of_tasks = owners[tasks // _TASKS_PER_CHUNK]
    counts = np.bincount(of_tasks, minlength=threads)
    table = np.full((threads, counts.max()), NO_TASK, np.int32)
    table[np.arange(counts.max()) < counts[:, None]] = tasks[of_tasks.argsort(kind="stable")]
    return table
