"""Reusing a variant's vectors and sweeps when it starts again."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Generic, TypeVar

from pcg.space.formulas import Map, Vector

T = TypeVar("T")


class Recycler(Generic[T]):
    """Remembers what was made for the first request of a start, for the second, and so on."""

    def __init__(self) -> None:
        self.made: dict[int, tuple[object, T]] = {}
        # Numbers the requests while a variant starts. Outside of that, nothing is recycled.
        self.requests: Iterator[int] | None = None

    def get(self, key: object, make: Callable[[], T]) -> T:
        """Return what this request got in the last start if the keys are equal, and else make a new one.

        A key of None matches nothing.
        """
        if self.requests is None or key is None:
            return make()
        request = next(self.requests)
        if request not in self.made or self.made[request][0] != key:
            self.made[request] = key, make()
        return self.made[request][1]


def key_of(formulas: object) -> object:
    """Return a key that is equal for two functions only if they write down the same lines, or else None.

    It can be told if the function reads no global and no attribute, and has captured only vectors, maps and floats.
    """
    if inspect.isfunction(formulas) and not formulas.__kwdefaults__:
        code = formulas.__code__
        # A captured name may have no value yet.
        with suppress(ValueError):
            captured = [cell.cell_contents for cell in formulas.__closure__ or ()]
            is_plain = not code.co_names and not any(map(inspect.iscode, code.co_consts))
            if is_plain and all(isinstance(value, Vector | Map | float) for value in captured):
                return code, captured
    return None
