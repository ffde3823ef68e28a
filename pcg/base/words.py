"""Small pieces of sentences."""

from collections.abc import Iterable
from typing import SupportsInt


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def place(row: SupportsInt, column: SupportsInt) -> str:
    """Name a matrix entry for a message, counting from 1."""
    return f"entry ({int(row) + 1}, {int(column) + 1})"


def in_seconds(seconds: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3)):
        if seconds >= 0.9995 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} µs"


def listed(parts: Iterable[str]) -> str:
    *others, last = parts
    return f"{', '.join(others)} and {last}" if others else last
