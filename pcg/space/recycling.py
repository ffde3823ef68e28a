"""Reusing a variant's vectors and sweeps when it starts again."""

from collections.abc import Callable, Iterator
from types import CodeType, FunctionType
from typing import Generic, TypeVar

from pcg.space.formulas import Map, Vector

T = TypeVar("T")
_COMPARABLE = Vector, Map, float, int, range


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

    It can be told if the function reads no global and no attribute, and has captured only vectors, maps, numbers,
    ranges and lists of those.
    """
    if not (isinstance(formulas, FunctionType) and _is_plain(formulas.__code__)) or formulas.__kwdefaults__:
        return None
    try:
        captured = _snapshot([cell.cell_contents for cell in formulas.__closure__ or ()])
    except ValueError:  # a captured name has no value yet, or one that cannot be compared
        return None
    return formulas.__code__, captured


def _snapshot(values: object) -> list[object]:
    if not isinstance(values, list | tuple):
        raise ValueError
    return [value if isinstance(value, _COMPARABLE) else _snapshot(value) for value in values]


def _is_plain(code: CodeType) -> bool:
    return not code.co_names and all(_is_plain(inner) for inner in code.co_consts if isinstance(inner, CodeType))
