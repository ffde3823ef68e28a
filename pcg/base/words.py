"""Small pieces of sentences."""

from typing import SupportsInt


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def place(row: SupportsInt, column: SupportsInt) -> str:
    """Messages count from 1."""
    return f"entry ({int(row) + 1}, {int(column) + 1})"
