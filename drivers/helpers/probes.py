"""Measuring the machine: its memory's speed, and a piece of work's time and peak memory."""

import ctypes
import gc
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from statistics import median
from time import perf_counter

import numpy as np
from scipy.linalg.blas import daxpy

from pcg.parallel.comm import Comm, as_mpi

_TRIAD_LENGTH = 1 << 24


@cache
def _triad_vectors() -> np.ndarray:
    return np.ones((2, _TRIAD_LENGTH))


def triad_rate(comm: Comm) -> float:
    """Bytes a second of y = y + a x by the BLAS, on all ranks at once. In place, so no hidden read flatters us."""
    x, y = _triad_vectors()
    times = []
    for _ in range(7):
        as_mpi(comm).Barrier()
        started = perf_counter()
        daxpy(x, y, a=0.5)
        times.append(comm.allreduce(perf_counter() - started, op=max))
    return 24 * _TRIAD_LENGTH * comm.size / median(times)


def seconds_and_peak(comm: Comm, work: Callable[[], object]) -> tuple[float, float]:
    """The slowest rank's time, and the memory that the work added at its peak, over all ranks. Needs Linux."""
    before = bytes_in_use()
    Path("/proc/self/clear_refs").write_text("5")
    as_mpi(comm).Barrier()
    started = perf_counter()
    work()
    seconds = perf_counter() - started
    return comm.allreduce(seconds, op=max), comm.allreduce(_resident("VmHWM") - before)


def bytes_in_use() -> int:
    """This process's resident memory, without what it has freed and still holds."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    return _resident("VmRSS")


def _resident(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0])
