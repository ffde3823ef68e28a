"""How much memory there is, so that what cannot fit is refused before it is allocated."""

import mmap
import os
import socket
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePath
from typing import NamedTuple

_PROCESS = Path("/proc/self")
# In versions 2 and 1 of cgroups.
_LIMIT_FILES = "memory.max", "memory.limit_in_bytes"


class MemoryLimit(NamedTuple):
    size: int
    name: str
    # Equal in all processes that draw on this memory together. None if each has as much to itself.
    shared_as: str | None


def memory_limits() -> list[MemoryLimit]:
    host = socket.gethostname()
    limits = []
    # Windows has neither, and then nothing is refused.
    with suppress(AttributeError, ValueError):
        limits.append(MemoryLimit(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), "the node", host))
    with suppress(ImportError):
        import resource

        limits.append(MemoryLimit(resource.getrlimit(resource.RLIMIT_AS)[0], "ulimit -v", None))
    for file in (folder / name for folder in cgroup_folders("memory") for name in _LIMIT_FILES):
        # A group with no limit has no such file, or the word "max" in it.
        with suppress(OSError, ValueError):
            limits.append(MemoryLimit(int(file.read_text()), "the job's cgroup", f"{host} {file.stat().st_ino}"))
    return [limit for limit in limits if limit.size > 0]


def memory_limit() -> int:
    return min((limit.size for limit in memory_limits()), default=sys.maxsize)


def memory_in_use() -> tuple[int, int]:
    """Return the bytes that this process has mapped, and those that are resident. They are zero except on Linux."""
    with suppress(OSError):
        mapped, resident = (int(pages) * mmap.PAGESIZE for pages in (_PROCESS / "statm").read_text().split()[:2])
        return mapped, resident
    return 0, 0


def cgroup_folders(controller: str) -> Iterator[Path]:
    """List the folders of this process's cgroup and its parents, where Slurm and systemd set their limits."""
    groups = {}
    with suppress(OSError, ValueError):
        for line in (_PROCESS / "cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                groups["cgroup" if controllers else "cgroup2"] = PurePath(group)
        for line in (_PROCESS / "mountinfo").read_text(errors="replace").splitlines():
            mount, _, file_system = line.partition(" - ")
            (root, folder), kind = mount.split()[3:5], file_system.split()[0]
            # A container is shown only its own part of the tree.
            if kind in groups and groups[kind].is_relative_to(root):
                own = groups[kind].relative_to(root)
                yield from (Path(folder, group) for group in (own, *own.parents))


def in_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB", "PB"):
        if count < 999.5 or unit == "PB":
            break
        count /= 1000
    return f"{count:.3g} {unit}"
