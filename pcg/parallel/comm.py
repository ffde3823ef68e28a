"""Communicators, and how their ranks agree on an error. Importing this starts no MPI."""

import math
import pickle
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from types import ModuleType
from typing import Any

from pcg.base.errors import InputError

# An mpi4py communicator, or ALONE.
Comm = Any
_SPIN_SECONDS = 0.002


class _Alone:
    """The collectives of a communicator of one process, for work that needs no MPI."""

    rank = 0
    size = 1

    def bcast(self, value: Any, root: int = 0) -> Any:
        return value

    def allreduce(self, value: Any, op: Any = None) -> Any:
        return value

    def allgather(self, value: Any) -> list[Any]:
        return [value]

    def alltoall(self, values: list[Any]) -> list[Any]:
        return values


ALONE: Comm = _Alone()


@cache
def mpi() -> ModuleType:
    from mpi4py import MPI

    return MPI


def as_message(array: Any) -> tuple[Any, int, Any]:
    """Of doubles or int64. Spelling this out once saves mpi4py from inspecting the array at every call."""
    return mpi().buffer(array), len(array), mpi().DOUBLE if array.dtype.kind == "f" else mpi().INT64_T


@cache
def _private_key() -> int:
    return mpi().Comm.Create_keyval(delete_fn=lambda comm, key, private: private is None or private.Free())


def private_comm(comm: Comm) -> Comm:
    """A duplicate, made once and kept with `comm`, so that our messages never match the caller's."""
    if comm is None:
        comm = mpi().COMM_WORLD
    if comm is ALONE or comm.size == 1:
        return ALONE
    private = comm.Get_attr(_private_key())
    if private is None:
        private = comm.Dup()
        comm.Set_attr(_private_key(), private)
    return private


def meet(comm: Comm, patience: float = math.inf) -> bool:
    """A barrier that leaves the processor to the ranks that still work. False if time runs out."""
    if comm.size == 1:
        return True
    request, started = comm.Ibarrier(), time.monotonic()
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
    copy = comm.bcast(_portable(error) if comm.rank == first else None, root=first)
    raise error if error is not None and comm.rank == first else copy


def _portable(error: BaseException | None) -> BaseException:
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


def require_same(comm: Comm, settings: Mapping[str, Any]) -> None:
    """Ranks that disagree on these would take different paths and wait for each other forever."""
    first = comm.bcast(settings)
    with together(comm):
        for name, value in settings.items():
            if repr(value) != repr(first.get(name)):
                raise InputError(
                    f"the ranks disagree on {name}: rank 0 has {first.get(name)}, rank {comm.rank} has {value}"
                )
