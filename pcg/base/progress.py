"""Progress bars, drawn only where someone watches."""

import os
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from tqdm import tqdm

_LAUNCHERS = ("mpiexec", "mpirun", "hydra", "orterun", "prterun")


def progress(iterable: Iterable[object] | None = None, shown: bool = True, **options: object) -> tqdm:
    return tqdm(iterable, disable=not (shown and _on_terminal()), leave=False, ncols=79, delay=0.3, **options)


@contextmanager
def ticking(title: str, shown: bool) -> Iterator[None]:
    """Show the elapsed time during work of unknown length."""
    done = threading.Event()
    with progress(desc=title, shown=shown, bar_format="{desc}: {elapsed}") as bar:

        def redraw() -> None:
            while not done.wait(0.5):
                bar.update()

        clock = threading.Thread(target=redraw, daemon=True)
        if not bar.disable:
            clock.start()
        try:
            yield
        finally:
            done.set()
            if clock.is_alive():
                clock.join()


@cache
def _on_terminal() -> bool:
    """Tell whether the output reaches a terminal.

    A launcher gives its ranks pipes, so its own output is what counts.
    """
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
