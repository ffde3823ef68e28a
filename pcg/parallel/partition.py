"""Contiguous row blocks, and moving them between rank 0 and their owners."""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pcg.parallel.comm import Comm, as_mpi

_PIECE_TAG = 1


def balanced_start(nonzeros_before: Callable[[int], int], n: int, rank: int, size: int) -> int:
    """Find the first row of `rank`, such that all ranks get about as many nonzeros."""
    if rank == size:
        return n
    return bisect_left(range(n), nonzeros_before(n) * rank / size, key=nonzeros_before)


def starts_from_counts(comm: Comm, count: int) -> np.ndarray:
    """Turn each rank's number of rows into every rank's first row, followed by n. Collective."""
    return np.cumsum([0, *comm.allgather(count)])


def scatter(comm: Comm, whole: np.ndarray | None, starts: Sequence[int] | np.ndarray) -> np.ndarray:
    """Give each rank a copy of whole[starts[rank] : starts[rank + 1]]. Only rank 0's arguments count.

    The whole may be a dataset on the disk, which is then read a part at a time.
    """
    if comm.rank == 0:
        assert whole is not None
        for rank in range(1, comm.size):
            _send(comm, whole[starts[rank] : starts[rank + 1]], rank)
        return whole[: starts[1]].copy() if comm.size > 1 else whole[:]
    return _receive(comm, 0)


def pieces_on_root(comm: Comm, piece: np.ndarray) -> Iterator[np.ndarray]:
    """Yield every rank's piece in turn on rank 0, so that it never holds them all.

    Every rank must exhaust the iterator.
    """
    if comm.rank == 0:
        yield piece
        for rank in range(1, comm.size):
            # Asking first keeps small pieces from piling up unread.
            as_mpi(comm).send(None, rank, _PIECE_TAG)
            yield _receive(comm, rank)
    else:
        as_mpi(comm).recv(source=0, tag=_PIECE_TAG)
        _send(comm, piece, 0)


def _send(comm: Comm, piece: np.ndarray, rank: int) -> None:
    as_mpi(comm).send((piece.shape, piece.dtype.str), rank, _PIECE_TAG)
    as_mpi(comm).Send(np.ascontiguousarray(piece), rank, _PIECE_TAG)


def _receive(comm: Comm, rank: int) -> np.ndarray:
    piece = np.empty(*as_mpi(comm).recv(source=rank, tag=_PIECE_TAG))
    as_mpi(comm).Recv(piece, rank, _PIECE_TAG)
    return piece
