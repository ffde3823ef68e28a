"""How many cores a process has to itself: its share of those that its affinity and its cgroup allow."""

import math
import os
import re
import socket
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from pcg.base.resources import cgroup_folders

# Innermost first: mpiexec starts its helpers through srun, whose variables its ranks then inherit.
_RANKS_ON_THE_NODE = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
    "SLURM_STEP_TASKS_PER_NODE",
)


class Place(NamedTuple):
    """Where a process may run."""

    host: str
    cores: int  # a bit for each

    @classmethod
    def of_process(cls, pid: int = 0) -> "Place":
        cores = os.sched_getaffinity(pid) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
        return cls(socket.gethostname(), sum(1 << core for core in cores))


class _Neighbours(NamedTuple):
    """The ranks of this node whose places are known, and those of them that are bound to other cores."""

    known: int = 1
    elsewhere: int = 0


_neighbours = _Neighbours()


def usable_cores(pid: int = 0) -> int:
    """Count the cores that a process may run on, which a scheduler may limit. A `pid` of 0 means this process."""
    return Place.of_process(pid).cores.bit_count()


def take_note_of_ranks(places: Sequence[Place]) -> None:
    """Learn where a communicator's ranks run. Until then, all ranks of this node are taken to share its cores."""
    global _neighbours
    own = Place.of_process()
    masks = [place.cores for place in places if place.host == own.host]
    _neighbours = max(_neighbours, _Neighbours(len(masks), sum(not mask & own.cores for mask in masks)))
    own_cores.cache_clear()


@cache
def own_cores() -> int:
    """Return this process's share of the cores, which is at least one."""
    launched = next(filter(None, map(leading_number, _RANKS_ON_THE_NODE)), 1)
    ranks = max(launched, _neighbours.known)
    return max(int(min(usable_cores() / (ranks - _neighbours.elsewhere), _quota() / ranks)), 1)


def leading_number(variable: str) -> int:
    """Read the first number of a variable that may hold a list, such as "4,2". Returns 0 if there is none."""
    return _leading_number_in(os.environ.get(variable, ""))


@cache
def _leading_number_in(text: str) -> int:
    found = re.match(r"\s*\+?([0-9]{1,9})", text)
    return int(found[1]) if found else 0


def _quota() -> float:
    """Return the cores' worth of time that the cgroups of this process allow."""
    return min(map(_quota_in, cgroup_folders("cpu")), default=math.inf)


def _quota_in(folder: Path) -> float:
    # A group with no quota has no such file, or "max" or -1 in it.
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = (int(word) for name in names for word in (folder / name).read_text().split())
            return quota / period if quota > 0 else math.inf
    return math.inf


if hasattr(os, "register_at_fork"):
    # The worker of a pool may bind itself to a core.
    os.register_at_fork(after_in_child=own_cores.cache_clear)
