"""Which ranks hold a coarse level, and how it gets there. No bit of a result depends on that."""

from dataclasses import replace

import numpy as np

from pcg.kernels.local_rows import LocalRows
from pcg.matrices.block_matrix import BlockMatrix
from pcg.parallel import network
from pcg.parallel.ghosts import GhostMap
from pcg.parallel.partition import starts_from_counts

# A rank takes part in a coarse level only for this many of its unknowns, and entries of the level above.
# Less work would not outlast its messages on any network.
UNKNOWNS_PER_RANK, ENTRIES_PER_RANK = 500, 200_000
# A coarse level has about this many exchanges in a cycle. With the levels below it, it has as many products' work.
_PRODUCTS = 6
_SECONDS_PER_ENTRY = 1e-9

# The cost model asks about many latencies at once.
Values = np.ndarray | float


def most_ranks(unknowns: float, entries_above: float) -> int:
    """Return the most ranks that a coarse level of this size may use."""
    return max(int(min(unknowns // UNKNOWNS_PER_RANK, entries_above // ENTRIES_PER_RANK)), 1)


def gain_on_one_rank(
    unknowns: float, entries: float, ranks: Values, latency: Values, seconds_per_byte: float
) -> Values:
    """Estimate the seconds that a cycle saves if one rank holds a level, in place of these `ranks`.

    It saves the level's exchanges. But it does the others' work, and their part of the vectors must come and go.
    """
    alone = _PRODUCTS * entries * _SECONDS_PER_ENTRY + 2 * 8 * unknowns * seconds_per_byte
    return _PRODUCTS * latency - alone * (1 - 1 / ranks)


def placed_starts(coarse: BlockMatrix, entries_above: int) -> np.ndarray:
    """Decide how a coarse matrix is to be spread. It lies where its nodes were found. Collective."""
    comm, starts = coarse.comm, _on_fewer_ranks(coarse.starts, most_ranks(coarse.unknowns, entries_above))
    ranks = int(np.count_nonzero(np.diff(starts)))
    if ranks == 1:
        return starts
    entries = coarse.block_count() * coarse.rows.shape[0] ** 2
    gain = gain_on_one_rank(coarse.unknowns, entries, ranks, network.latency(comm), network.seconds_per_byte(comm))
    return _on_fewer_ranks(starts, 1) if gain > 0 else starts


def in_two_stages(restriction: BlockMatrix, starts: np.ndarray) -> list[BlockMatrix]:
    """Factor a restriction whose result must move to `starts`, so that the move and the halo are one message.

    The first stage needs no message. It computes the rows that have no ghost, and copies the values that the other
    rows read. The second stage fetches both, and computes those other rows. Every row is still summed whole, and in
    its order. The restriction has single entries, and no ghost that it does not use. Collective.
    """
    comm, rows, fine = restriction.comm, restriction.rows, restriction.columns
    is_remote = rows.count_in_rows(fine.are_ghosts(rows.columns)) > 0
    local_rows, remote_rows = rows.picked(np.flatnonzero(~is_remote)), rows.picked(np.flatnonzero(is_remote))
    is_read = np.zeros(fine.size, bool)
    is_read[remote_rows.columns] = True
    for sent in fine.sends.values():
        is_read[fine.own][sent] = True
    copied = np.flatnonzero(is_read[fine.own])

    between = starts_from_counts(comm, len(copied) + local_rows.height)
    local_rows = local_rows._replace(columns=local_rows.columns - fine.own.start, width=fine.layout.rows)
    first = _stacked(_unit_rows(copied, local_rows.width), local_rows)

    numbers = fine.spread(between[comm.rank] + np.cumsum(is_read[fine.own]) - 1)[remote_rows.columns]
    columns = GhostMap(comm, between, numbers)
    computed = _unit_rows(np.arange(columns.own.start + len(copied), columns.own.stop), columns.size)
    second = _stacked(computed, remote_rows._replace(columns=columns.places(numbers)))
    second = second.picked(np.argsort(np.argsort(is_remote, kind="stable")))
    return [
        replace(restriction, starts=between, rows=first, columns=GhostMap(comm, fine.starts, numbers[:0])),
        replace(restriction, rows=second, columns=columns).with_rows_at(starts).trimmed(),
    ]


def _unit_rows(columns: np.ndarray, width: int) -> LocalRows:
    return LocalRows.of(np.ones(len(columns), np.int32), columns, np.ones((len(columns), 1, 1)), width)


def _stacked(upper: LocalRows, lower: LocalRows) -> LocalRows:
    lengths, columns = np.append(upper.lengths, lower.lengths), np.append(upper.columns, lower.columns)
    return LocalRows.of(lengths, columns, np.concatenate([upper.values, lower.values]), upper.width)


def _on_fewer_ranks(starts: np.ndarray, ranks: int) -> np.ndarray:
    """Let neighbouring ranks leave their rows to the first of them, so that at most that many ranks have any."""
    holders = np.flatnonzero(starts[1:] > starts[:-1])
    if ranks >= len(holders):
        return starts
    _, first_of_group = np.unique(starts[holders] * ranks // starts[-1], return_index=True)
    leaders = holders[first_of_group]
    return np.append(starts[leaders], starts[-1])[np.searchsorted(leaders, np.arange(len(starts)))]
