"""Communicators, and how their ranks agree on an error. Importing this starts no MPI."""

import math
import pickle
import sys
import time
from array import array
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from operator import add
from typing import TYPE_CHECKING, Protocol, TypeVar, cast
from zlib import crc32

import numpy as np

from pcg.base.cores import Place, take_note_of_ranks
from pcg.base.errors import InputError

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")
_SPIN_SECONDS = 0.002


class Comm(Protocol):
    """The collectives that also work without MPI. An mpi4py communicator has them; the bodies here are ALONE's."""

    @property
    def rank(self) -> int:
        return 0

    @property
    def size(self) -> int:
        return 1

    def bcast(self, value: T, /, root: int = 0) -> T:
        return value

    def allreduce(self, value: T, /, op: Callable[[T, T], T] = add) -> T:
        return value

    def allgather(self, value: T, /) -> list[T]:
        return [value]

    def alltoall(self, values: Sequence[T], /) -> list[T]:
        return list(values)


class _Alone(Comm):
    """A communicator of one process, for work that needs no MPI."""

    def __reduce__(self) -> str:
        return "ALONE"


ALONE: Comm = _Alone()


def as_mpi(comm: Comm) -> "MPI.Intracomm":
    """View the communicator as mpi4py's, for what only MPI has, such as requests and messages to one rank."""
    assert comm is not ALONE
    return cast("MPI.Intracomm", comm)


def as_message(array: np.ndarray) -> "tuple[MPI.buffer, int, MPI.Datatype]":
    """Describe an array of doubles or int64 to mpi4py once, which saves it from inspecting the array at every call."""
    from mpi4py import MPI

    return MPI.buffer(array.data), len(array), MPI.DOUBLE if array.dtype.kind == "f" else MPI.INT64_T


@cache
def _duplicate_key() -> int:
    from mpi4py import MPI

    def free(comm: MPI.Comm, key: int, duplicate: MPI.Comm | None) -> None:
        if duplicate is not None:
            duplicate.Free()

    return MPI.Comm.Create_keyval(delete_fn=free)


def private_comm(comm: Comm | None) -> Comm:
    """Return a duplicate of `comm`, so that our messages never match the caller's.

    It is made once, and kept with `comm`. The ranks then also learn which of them share their cores.
    """
    if comm is None:
        from mpi4py import MPI

        comm = MPI.COMM_WORLD
    require_alive(comm)
    if comm.size == 1:
        return ALONE
    private = _duplicate(comm)
    if as_mpi(private).Get_attr(_duplicate_key()) is None:
        _duplicate(private)
        take_note_of_ranks(private.allgather(Place.of_process()))
    return private


def lasting_comm(comm: Comm) -> Comm:
    """Return a communicator with the same ranks that is never freed, as PETSc's own is with its last object.

    It is COMM_WORLD if that will do. Collective.
    """
    if comm.size == 1:
        return ALONE
    known = _lasting_comms()
    if not (found := [each for each in known if have_same_ranks(each, comm)]):
        known.append(cast(Comm, as_mpi(comm).Dup()))
    return (found or known)[-1]


@cache
def _lasting_comms() -> list[Comm]:
    from mpi4py import MPI

    return [MPI.COMM_WORLD]


def have_same_ranks(first: Comm, second: Comm) -> bool:
    if first is ALONE or second is ALONE:
        return first.size == second.size
    MPI = sys.modules["mpi4py.MPI"]
    return as_mpi(first).Compare(as_mpi(second)) in (MPI.IDENT, MPI.CONGRUENT)


def require_alive(comm: Comm) -> None:
    """Raise an error if MPI has ended or the communicator was freed. A private duplicate is freed with its original."""
    MPI = sys.modules.get("mpi4py.MPI")
    if MPI is None or comm is ALONE:
        return
    if MPI.Is_finalized():
        raise InputError("MPI has been finalized; call MPI.Finalize only after the last use of pcg")
    if comm == MPI.COMM_NULL:
        raise InputError("the communicator has been freed, or is COMM_NULL; free it only after its matrices' last use")


def failure_comm(private: Comm) -> Comm:
    """Return a second communicator for ranks that have failed.

    The others may be inside any collective of `private`, so this call needs no other rank.
    """
    return private if private is ALONE else _duplicate(private)


def _duplicate(comm: Comm) -> Comm:
    original = as_mpi(comm)
    duplicate = original.Get_attr(_duplicate_key())
    if duplicate is None:
        duplicate = original.Dup()
        original.Set_attr(_duplicate_key(), duplicate)
    return cast(Comm, duplicate)


def meet(comm: Comm, patience: float = math.inf) -> bool:
    """Wait for all ranks, but leave the processor to those that still work. Returns False if time runs out."""
    return comm.size == 1 or arrives(as_mpi(comm).Ibarrier(), patience)


def arrives(request: "MPI.Request", patience: float) -> bool:
    started = time.monotonic()
    while not request.Test():
        waited = time.monotonic() - started
        if waited > patience:
            return False
        if waited > _SPIN_SECONDS:
            time.sleep(min(waited / 10, 0.01))
    return True


def largest_of(comm: Comm, *numbers: float, yielding: bool = False) -> Sequence[float]:
    """Return the largest of each number over the ranks. Unlike `allreduce` it pickles nothing, so solves use it.

    If it is `yielding`, a rank waits as in `meet`.
    """
    if comm.size == 1:
        return numbers
    MPI, own, largest = sys.modules["mpi4py.MPI"], array("d", numbers), array("d", numbers)
    if yielding:
        arrives(as_mpi(comm).Iallreduce(own, largest, MPI.MAX), math.inf)
    else:
        as_mpi(comm).Allreduce(own, largest, MPI.MAX)
    return largest


def first_error(comm: Comm, error: BaseException | None) -> BaseException | None:
    """Give all ranks the error of the lowest rank that has one, or None. Collective."""
    if not largest_of(comm, error is not None)[0]:
        return None
    first = comm.allreduce(comm.size if error is None else comm.rank, op=min)
    if error is not None and comm.rank == first:
        comm.bcast(_portable(error), root=first)
        return error
    return comm.bcast(None, root=first)


def _portable(error: BaseException) -> BaseException:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


@contextmanager
def together(comm: Comm) -> Iterator[dict[str, object]]:
    """Raise on all ranks an error that the block raises on any. The block must not communicate.

    It may put settings into the dictionary, which then are compared as by `require_same`, in the same message.
    """
    settings: dict[str, object] = {}
    if comm.size == 1:
        yield settings
        return
    error: BaseException | None = None
    try:
        yield settings
    except Exception as raised:
        error = raised
    digest = crc32(repr([*settings.values()]).encode())
    has_failed, highest, negated_lowest = largest_of(comm, error is not None, digest, -digest, yielding=True)
    if has_failed and (error := first_error(comm, error)) is not None:
        raise error
    if highest != -negated_lowest:
        require_same(comm, settings)


def require_same(comm: Comm, settings: Mapping[str, object]) -> None:
    """Raise an error if the ranks disagree on a setting.

    They would take different paths, and wait for each other forever.
    """
    if comm.size == 1:
        return
    first = comm.bcast(settings)
    disagreements = [
        (comm.rank, f"the ranks disagree on {name}: rank 0 has {first.get(name)}, rank {comm.rank} has {value}")
        for name, value in settings.items()
        if repr(value) != repr(first.get(name))
    ]
    _, message = comm.allreduce(disagreements[0] if disagreements else (comm.size, ""), op=min)
    if message:
        raise InputError(message)
