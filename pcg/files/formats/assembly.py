"""From the entries that the ranks have read to the rows that they own. No rank holds an array of length n."""

import numpy as np
from scipy import sparse

from pcg.base.arrays import as_csr, working_type
from pcg.files.formats.request import Request
from pcg.files.formats.shares import Entries, Share
from pcg.files.formats.triplets import count_in_triangles
from pcg.matrices.rows import RowBlock
from pcg.parallel.comm import Comm, together
from pcg.parallel.neighbours import deliver

# The entries are counted in this many ranges of rows for each rank, to balance the ranks.
_RANGES_PER_RANK = 256


def assembled_rows(share: Share, comm: Comm) -> RowBlock:
    """Form the matrix that `triplets.py` would form of all shares, to the last bit. It uses the share up. Collective.

    Every row gets its entries in the order of the file, and then their mirror images, so repeated ones add up alike.
    """
    n = share.shape[0]
    read = _joined(share, comm)
    count = comm.allreduce(len(read.values))
    above, below = comm.allreduce(count_in_triangles(read.rows, read.columns)) if share.is_mirrored else (0, 0)
    Request().require_fit(share.shape, count if above and below else count + above + below)

    starts = _balanced_starts(comm, n, [read.rows, read.columns] if share.is_mirrored else [read.rows])
    pieces = [_sent_to_owners(read, starts, comm)]
    if share.is_mirrored:
        off_diagonal = read.rows != read.columns
        read = Entries(read.columns[off_diagonal], read.rows[off_diagonal], read.values[off_diagonal])
        images = _sent_to_owners(read, starts, comm)
        if above and below:
            lacking = ~np.isin(_keys(images, n), _keys(pieces[0], n))
            images = Entries(*(part[lacking] for part in images))
        pieces.append(images._replace(values=images.values.conj()) if share.conjugate else images)
        del images
    del read
    with together(comm):
        rows, columns, values = Entries.joined(pieces, n)
        csr = as_csr(sparse.coo_array((values, (rows, columns)), (int(np.diff(starts)[comm.rank]), n)))
    return RowBlock(comm, starts, csr)


def assembled_vector(share: Share, starts: np.ndarray, request: Request, comm: Comm) -> np.ndarray:
    """Return this rank's part of a vector, which the file may have as a row or as a column. Collective."""
    request.require_fit(share.shape)
    read = _joined(share, comm)
    rows, _, values = _sent_to_owners(read._replace(rows=read.rows + read.columns), starts, comm)
    part = np.zeros(np.diff(starts)[comm.rank], values.dtype)
    np.add.at(part, rows, values)
    return part


def _joined(share: Share, comm: Comm) -> Entries:
    """Join this rank's pieces, with values of the same type on all ranks."""
    read = Entries.joined(share.pieces, max(share.shape))
    dtype = working_type(*comm.allgather(read.values.dtype))
    return read._replace(values=read.values.astype(dtype, copy=False))


def _balanced_starts(comm: Comm, n: int, rows_of_entries: list[np.ndarray]) -> np.ndarray:
    width = -(-n // (_RANGES_PER_RANK * comm.size))
    edges = np.append(np.arange(0, n, width), n)
    counts = comm.allreduce(sum(np.bincount(rows // width, minlength=len(edges) - 1) for rows in rows_of_entries))
    before = np.append(0, np.cumsum(counts))
    starts = np.interp(np.arange(comm.size + 1) * before[-1] / comm.size, before, edges).round().astype(np.int64)
    starts[0], starts[-1] = 0, n
    return starts


def _sent_to_owners(entries: Entries, starts: np.ndarray, comm: Comm) -> Entries:
    """Return the entries that arrive here, by ascending rank, with their rows counted from this rank's first."""
    owners = np.searchsorted(starts[1:].astype(entries.rows.dtype), entries.rows, "right")
    counts = np.bincount(owners, minlength=comm.size)
    # NumPy sorts the shortest integers by radix.
    owners = owners.astype(np.min_scalar_type(comm.size))
    order, arriving = np.argsort(owners, kind="stable"), comm.alltoall(counts.tolist())
    rows, columns, values = (deliver(comm, part[order], counts, arriving) for part in entries)
    rows -= int(starts[comm.rank])
    return Entries(rows, columns, values)


def _keys(entries: Entries, n: int) -> np.ndarray:
    return entries.rows.astype(np.int64) * n + entries.columns
