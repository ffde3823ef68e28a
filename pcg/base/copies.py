"""Copying an object without the way in which it is pickled."""

from typing import TypeVar

T = TypeVar("T")


def shallow_copy(original: T) -> T:
    """Return an object with the same attributes. `copy.copy` would call `__reduce__`, which may set all up again."""
    duplicate = object.__new__(type(original))
    vars(duplicate).update(vars(original))
    return duplicate
