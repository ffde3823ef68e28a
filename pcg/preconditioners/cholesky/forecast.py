"""A guess at a factor's size that costs a few products, where an ordering would cost as much as multigrid's solve."""

import numpy as np

from pcg.base.errors import InputError
from pcg.kernels.graph_loops import level_sets
from pcg.kernels.local_rows import LocalRows
from pcg.matrices.stored import StoredMatrix
from pcg.parallel.memory import require_more_memory
from pcg.preconditioners.prices import Size

# The earlier separators around a part are at most about so many times as large as its own.
_BORDER = 2.0
_BYTES_PER_GATHERED_NONZERO = 16
# MPI's counts have 32 bits.
_MOST_GATHERED_NONZEROS = 2**28


def guessed_size_of(matrix: StoredMatrix) -> Size:
    """Gather the pattern on rank 0, and guess there. It is an `InputError` if the pattern does not fit. Collective."""
    comm, entries = matrix.domain.comm, matrix.entries(with_zeros=True)
    # The set-up of the next M will need the same copy.
    rows, matrix.entries_at_hand = entries.as_csr(), entries
    if (nonzeros := comm.allreduce(rows.nnz)) > _MOST_GATHERED_NONZEROS:
        raise InputError("the pattern is too large to gather")
    require_more_memory(comm, _BYTES_PER_GATHERED_NONZERO * nonzeros * (comm.rank == 0), "the gathered columns")
    own = np.diff(rows.indptr), rows.indices
    pieces = [piece for piece in comm.alltoall([own, *[None] * (comm.size - 1)]) if piece]
    size = Size()
    if comm.rank == 0:
        lengths, columns = map(np.concatenate, zip(*pieces, strict=True))
        size = guessed_size(LocalRows.of(lengths, columns, np.empty((nonzeros, 0, 0)), len(lengths)))
    return comm.bcast(size)


def guessed_size(graph: LocalRows) -> Size:
    """Follow one branch of a nested dissection by level sets (George and Liu), and let it stand for all branches."""
    coupled = np.flatnonzero(graph.lengths > 1)
    rows, entries, operations = float(len(coupled)), float(graph.height), float(graph.height)
    if not rows:
        return Size(entries, operations)
    is_open = np.ones(graph.height, bool)
    # The last node that a search finds lies far out, so the next search cuts across the part's longest axis.
    part, _ = level_sets(graph, int(coupled[len(coupled) // 2]), is_open)
    depth = 0
    while len(part):
        is_open[:], is_open[part] = False, True
        order, ends = level_sets(graph, part[-1], is_open)
        middle = int(np.searchsorted(ends, len(order) / 2))
        before = ends[middle - 1] if len(ends) > 2 else 0
        cut, parts = _separator(graph, order, ends, middle, is_open) if before else len(order), rows / len(order)
        border = cut * min(depth / 2, _BORDER)
        entries += parts * cut * (cut / 2 + border)
        operations += parts * cut * (cut * cut / 3 + cut * border + border * border)
        part, rows, depth = order[:before], rows - parts * cut, depth + 1
    return Size(entries, operations)


def _separator(graph: LocalRows, order: np.ndarray, ends: np.ndarray, level: int, is_beyond: np.ndarray) -> int:
    """Count the nodes of a level that meet the next. With elements of a high degree, most do not."""
    is_beyond[order[ends[level] :]] = True
    rows = graph.picked(order[ends[level - 1] : ends[level]])
    return int(np.logical_or.reduceat(is_beyond[rows.columns], rows.starts[:-1]).sum()) or rows.height
