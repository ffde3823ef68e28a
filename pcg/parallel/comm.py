"""Communicators, and how their ranks agree on an error. Importing this starts no MPI."""

import math
import pickle
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from operator import add
from typing import TYPE_CHECKING, Protocol, TypeVar, cast

import numpy as np

from pcg.base.errors import InputError

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")
_SPIN_SECONDS = 0.002


class Comm(Protocol):
    """The collectives that also work without MPI. An mpi4py communicator has them, and so has ALONE."""

    @property
    def rank(self) -> int: ...

    @property
    def size(self) -> int: ...

    def bcast(self, value: T, /, root: int = 0) -> T: ...

    def allreduce(self, value: T, /, op: Callable[[T, T], T] = ...) -> T: ...

    def allgather(self, value: T, /) -> list[T]: ...

    def alltoall(self, values: Sequence[T], /) -> list[T]: ...


class _Alone:
    """A communicator of one process, for work that needs no MPI."""

    rank = 0
    size = 1

    def bcast(self, value: T, /, root: int = 0) -> T:
        return value

    def allreduce(self, value: T, /, op: Callable[[T, T], T] = add) -> T:
        return value

    def allgather(self, value: T, /) -> list[T]:
        return [value]

    def alltoall(self, values: Sequence[T], /) -> list[T]:
        return list(values)


ALONE: Comm = _Alone()


def as_mpi(comm: Comm) -> "MPI.Intracomm":
    """For what only MPI has, such as requests and messages to one rank."""
    assert comm is not ALONE
    return cast("MPI.Intracomm", comm)


def as_message(array: np.ndarray) -> "tuple[MPI.buffer, int, MPI.Datatype]":
    """Of doubles or int64. Spelling this out once saves mpi4py from inspecting the array at every call."""
    from mpi4py import MPI

    return MPI.buffer(array.data), len(array), MPI.DOUBLE if array.dtype.kind == "f" else MPI.INT64_T


@cache
def _private_key() -> int:
    from mpi4py import MPI

    def free(comm: MPI.Comm, key: int, private: MPI.Comm | None) -> None:
        if private is not None:
            private.Free()

    return MPI.Comm.Create_keyval(delete_fn=free)


def private_comm(comm: Comm | None) -> Comm:
    """A duplicate, made once and kept with `comm`, so that our messages never match the caller's."""
    if comm is None:
        from mpi4py import MPI

        comm = MPI.COMM_WORLD
    if comm.size == 1:
        return ALONE
    callers = as_mpi(comm)
    private = callers.Get_attr(_private_key())
    if private is None:
        private = callers.Dup()
        callers.Set_attr(_private_key(), private)
    return cast(Comm, private)


def meet(comm: Comm, patience: float = math.inf) -> bool:
    """A barrier that leaves the processor to the ranks that still work. False if time runs out."""
    if comm.size == 1:
        return True
    request, started = as_mpi(comm).Ibarrier(), time.monotonic()
    while not request.Test():
        waited = time.monotonic() - started
        if waited > patience:
            return False
        if waited > _SPIN_SECONDS:
            time.sleep(min(waited / 10, 0.01))
    return True


def raise_everywhere(comm: Comm, error: BaseException | None) -> None:
    """If any rank has an error, raise the lowest such rank's on all of them."""
    meet(comm)
    first = comm.allreduce(comm.size if error is None else comm.rank, op=min)
    if first == comm.size:
        return
    if error is not None and comm.rank == first:
        comm.bcast(_portable(error), root=first)
        raise error
    copy: BaseException | None = comm.bcast(None, root=first)
    assert copy is not None
    raise copy


def _portable(error: BaseException) -> BaseException:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


@contextmanager
def together(comm: Comm) -> Iterator[None]:
    """An error in the block, on any rank, is raised on all. The block must not communicate."""
    error = None
    try:
        yield
    except Exception as raised:
        error = raised
    raise_everywhere(comm, error)


def require_same(comm: Comm, settings: Mapping[str, object]) -> None:
    """Ranks that disagree on these would take different paths and wait for each other forever."""
    first = comm.bcast(settings)
    with together(comm):
        for name, value in settings.items():
            if repr(value) != repr(first.get(name)):
                raise InputError(
                    f"the ranks disagree on {name}: rank 0 has {first.get(name)}, rank {comm.rank} has {value}"
                )
