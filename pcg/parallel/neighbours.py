"""Arrays that go to a few other ranks during set-up. The receiver need not know their lengths."""

import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from pcg.parallel.comm import Comm, as_mpi

_ASK_TAG, _SWAP_TAG, _DELIVER_TAG = 3, 4, 5
# MPI 3 counts in 32 bits, and some libraries do so in bytes.
_PIECE_BYTES = 1 << 28


def swap(comm: Comm, outgoing: Mapping[int, np.ndarray], sources: Iterable[int], like: np.ndarray) -> list[np.ndarray]:
    """Send `outgoing`, and return what each of `sources` sends here.

    All arrays have the type and the later axes of `like`.
    """
    if comm.size == 1:
        return []
    mpi = as_mpi(comm)
    requests = [mpi.Isend(np.ascontiguousarray(array, like.dtype), rank, _SWAP_TAG) for rank, array in outgoing.items()]
    arrived = [_receive(comm, rank, _SWAP_TAG, like)[1] for rank in sources]
    for request in requests:
        request.Wait()
    return arrived


def swap_joined(comm: Comm, outgoing: Mapping[int, np.ndarray], sources: Iterable[int], like: np.ndarray) -> np.ndarray:
    """Call `swap`, and join what arrives into one array."""
    return np.concatenate([like[:0], *swap(comm, outgoing, sources, like)])


def ask(comm: Comm, outgoing: Mapping[int, np.ndarray]) -> dict[int, np.ndarray]:
    """Send indices to ranks that do not expect them, and return those that arrive here, by ascending rank.

    Collective.
    """
    from mpi4py import MPI

    mpi, asked, askers = as_mpi(comm), np.zeros(comm.size, np.int32), np.zeros(1, np.int32)
    asked[list(outgoing)] = 1
    # No rank gets past this until all have received the messages of the call before.
    mpi.Reduce_scatter_block(asked, askers)
    requests = [mpi.Isend(np.ascontiguousarray(array, np.int64), rank, _ASK_TAG) for rank, array in outgoing.items()]
    arrived = dict(_receive(comm, MPI.ANY_SOURCE, _ASK_TAG, np.zeros(0, np.int64)) for _ in range(askers[0]))
    for request in requests:
        request.Wait()
    return {rank: arrived[rank] for rank in sorted(arrived)}


def deliver(comm: Comm, values: np.ndarray, counts: np.ndarray, arriving: list[int] | None = None) -> np.ndarray:
    """Send the next counts[r] values, or rows, to each rank r in turn, and return all that arrive, by ascending rank.

    `arriving` says how many come from each rank, if that is known. Collective.
    """
    if comm.size == 1:
        return values
    mpi, arriving = as_mpi(comm), arriving or comm.alltoall(counts.tolist())
    arrived = np.empty((sum(arriving), *values.shape[1:]), values.dtype)
    requests = [mpi.Irecv(piece, rank, _DELIVER_TAG) for rank, piece in _pieces(arrived, arriving)]
    requests += [
        mpi.Isend(piece, rank, _DELIVER_TAG) for rank, piece in _pieces(np.ascontiguousarray(values), counts.tolist())
    ]
    for request in requests:
        request.Wait()
    return arrived


def _pieces(values: np.ndarray, counts: list[int]) -> Iterator[tuple[int, np.ndarray]]:
    length = _PIECE_BYTES // (values.itemsize * math.prod(values.shape[1:]) or 1)
    for rank, share in enumerate(np.split(values, np.cumsum(counts)[:-1])):
        for first in range(0, len(share), length):
            yield rank, share[first : first + length]


def _receive(comm: Comm, source: int, tag: int, like: np.ndarray) -> tuple[int, np.ndarray]:
    from mpi4py import MPI

    status = MPI.Status()
    # Some sites' MPI has no working Mprobe. No other thread receives on this communicator, so a plain probe is safe.
    as_mpi(comm).Probe(source, tag, status)
    values = np.empty(status.Get_count(MPI.Datatype.fromcode(like.dtype.char)), like.dtype)
    as_mpi(comm).Recv(values, status.Get_source(), tag)
    return status.Get_source(), values.reshape(-1, *like.shape[1:])
