"""Small pieces of sentences."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import groupby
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


def listed(parts: Iterable[str], word: str = "and") -> str:
    *others, last = parts
    return f"{', '.join(others)} {word} {last}" if others else last


def as_ranges(numbers: Sequence[int]) -> str:
    """List rising numbers, with runs of three or more as in "1 to 4, 7 and 8"."""
    parts = []
    for _, places in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]):
        run = [str(number) for _, number in places]
        parts += run if len(run) < 3 else [f"{run[0]} to {run[-1]}"]
    return listed(parts)


def spread(values: Sequence[float], form: str) -> str:
    """Write the median, and after it the range if the values differ. Of two middle values it takes the higher."""
    ordered = sorted(values, key=lambda value: (value != value, value))
    median, (least, most) = format(ordered[len(ordered) // 2], form), (format(ordered[end], form) for end in (0, -1))
    return median if least == most else f"{median} ({least} to {most})"


def tallied(words: Sequence[str]) -> str:
    """Write the word, or each with its count if they differ."""
    counts = Counter(words)
    return words[0] if len(counts) == 1 else ", ".join(f"{count} {word}" for word, count in counts.most_common())
