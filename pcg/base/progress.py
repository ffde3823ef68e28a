"""Progress bars, drawn only where someone watches."""

import os
import sys
from collections.abc import Iterable
from functools import cache
from pathlib import Path

from tqdm import tqdm

_LAUNCHERS = ("mpiexec", "mpirun", "hydra", "orterun", "prterun")


def progress(iterable: Iterable[object] | None = None, shown: bool = True, **options: object) -> tqdm:
    return tqdm(iterable, disable=not (shown and _on_terminal()), leave=False, ncols=79, delay=0.3, **options)


@cache
def _on_terminal() -> bool:
    """A launcher gives its ranks pipes, so what counts is where its own output goes."""
    if sys.stderr.isatty():
        return True
    process, target = os.getppid(), ""
    try:
        while any(name in Path(f"/proc/{process}/comm").read_text() for name in _LAUNCHERS):
            target = os.readlink(f"/proc/{process}/fd/2")
            process = int(Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[1])
    except OSError:
        pass  # no /proc, or the launcher is on another node
    return target.startswith(("/dev/pts/", "/dev/tty"))
