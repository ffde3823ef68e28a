"""Large arrays whose pages come when they are written, and go back when they are freed."""

import ctypes
import mmap
from collections.abc import Callable
from contextlib import suppress

import numpy as np

# A smaller mapping may hold no whole huge page, and small pages are slow to come.
_LEAST_MAPPED_BYTES = 1 << 22


def zeros(length: int, dtype: type = float) -> np.ndarray:
    """Allocate an array of zeros. A large one gets pages of its own."""
    return _mapped(length, dtype, np.zeros)


def unset(length: int, dtype: type = float) -> np.ndarray:
    """Do as `zeros` does, but leave a small array as the heap has it."""
    return _mapped(length, dtype, np.empty)


def _mapped(length: int, dtype: type, from_heap: Callable[[int, type], np.ndarray]) -> np.ndarray:
    size = length * np.dtype(dtype).itemsize
    if size < _LEAST_MAPPED_BYTES or not hasattr(mmap, "MAP_PRIVATE"):
        return from_heap(length, dtype)
    # Unlike the heap's, this memory takes no room until it is written, and goes back when it is freed.
    memory = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    with suppress(AttributeError, OSError):
        memory.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(memory, dtype)


def trim_heap(size: int) -> None:
    """Give the heap's free pages back after work on arrays of this many bytes, if that is many.

    glibc by itself keeps all pages below the last array in use. Other C libraries have no such call.
    """
    if size >= _LEAST_MAPPED_BYTES:
        with suppress(AttributeError, OSError, TypeError):
            ctypes.CDLL(None).malloc_trim(0)


def release(part: np.ndarray) -> None:
    """Give back the pages of a contiguous part of an array, which must not be read again.

    It does nothing unless the array is a large one from `zeros`, and the part may be written.
    """
    whole = part.base if part.flags.writeable else None
    if isinstance(whole, np.ndarray) and isinstance(whole.base, memoryview) and isinstance(whole.base.obj, mmap.mmap):
        start = part.ctypes.data - whole.ctypes.data
        first, last = -(-start // mmap.PAGESIZE), (start + part.nbytes) // mmap.PAGESIZE
        if first < last:
            whole.base.obj.madvise(mmap.MADV_DONTNEED, first * mmap.PAGESIZE, (last - first) * mmap.PAGESIZE)
