"""How much memory there is, so that what cannot fit is refused before it is allocated."""

import os
import resource
from contextlib import suppress
from pathlib import Path

from pcg.base.errors import InputError


def memory_limit() -> int:
    """The least of the machine's memory, the process's address space and its container's limit."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), resource.getrlimit(resource.RLIMIT_AS)[0]]
    with suppress(OSError, ValueError):
        group = Path("/proc/self/cgroup").read_text().strip().rpartition(":/")[2]
        limits.append(int(Path("/sys/fs/cgroup", group, "memory.max").read_text()))
    return min(limit for limit in limits if limit > 0)


def require_memory(needed: float, what: str, cure: str = "") -> None:
    if needed > memory_limit():
        raise InputError(f"{what} needs {in_bytes(needed)} of memory, and there is {in_bytes(memory_limit())}{cure}")


def in_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB", "PB"):
        if count < 999.5 or unit == "PB":
            break
        count /= 1000
    return f"{count:.3g} {unit}"
