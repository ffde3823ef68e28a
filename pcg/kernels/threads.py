"""How many threads a process uses, and sharing work among them. No result depends on their number."""

import gc
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import TypeVar

import numpy as np

from pcg.base.cores import leading_number, own_cores
from pcg.base.errors import InputError
from pcg.kernels.library import IS_COMPILED, C

T = TypeVar("T")
S = TypeVar("S")

MOST_THREADS: int = C.MOST_THREADS if IS_COMPILED else 1
_chosen: int | None = None


def set_threads(n: int | None) -> int | None:
    """Set the most threads that pcg uses in this process. The results have the same bits for any number.

    Parameters
    ----------
    n : int or None
        None gives the default back. That is OMP_NUM_THREADS if it is set, and else the number of cores that this
        process may run on, which the ranks of one node share.

    Returns
    -------
    int or None
        The earlier setting, with which a second call undoes the first.
    """
    global _chosen
    if n is not None and (isinstance(n, bool) or not isinstance(n, Integral) or n < 1):
        raise InputError(f"the number of threads must be a whole number of at least 1, or None, not {n!r}")
    earlier, _chosen = _chosen, None if n is None else int(n)
    own_cores.cache_clear()
    return earlier


def thread_count() -> int:
    """Return the number of threads among which large work is shared."""
    return min(_chosen or leading_number("OMP_NUM_THREADS") or own_cores(), MOST_THREADS)


def on_threads(function: Callable[[S], T], parts: Sequence[S]) -> list[T]:
    """Call a function for each part, side by side. It must not call MPI, and gains only where it releases the GIL."""
    if len(parts) == 1 or not IS_COMPILED:
        return [function(part) for part in parts]
    handling = np.geterr()

    def call(number: int) -> T:
        # Each thread has its own.
        with np.errstate(**handling):
            return function(parts[number])

    # A collection on a worker could free an object of MPI's there.
    collects = gc.isenabled()
    try:
        if collects:
            gc.disable()
        return C.call_in_parts(call, len(parts))
    finally:
        if collects:
            gc.enable()
