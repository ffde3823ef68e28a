"""What a reader is asked for, and the user's answers to what a file can leave open."""

import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from pcg.base.arrays import Array, require_square
from pcg.base.errors import InputError

T = TypeVar("T")
# In place of a variable's name, it says that every column is a vector.
ALL = "all"


@dataclass(frozen=True)
class Hints:
    variable: str | None = None
    index_base: int | None = None
    layout: str | None = None  # "triplets" or "table"
    decimal: str | None = None  # "point" or "comma"
    precision: str | None = None  # "single" or "double"
    variable_flag: str = "--variable"
    # The matrix is in single precision and complex, so its vectors' files may be too.
    beside_single: bool = False


class Request(NamedTuple):
    hints: Hints = Hints()
    length: int | None = None  # of a vector; None for a matrix
    several: bool = False  # vectors of that length, as an array's columns or rows
    nodes: bool = False  # a table of coordinates, with a row for each node of that many unknowns in all
    columns: bool = False  # a vector of that length, or any number of them as an array's columns
    is_packed: bool = False  # the file came in an archive

    def fits(self, shape: tuple[int, ...]) -> bool:
        if self.length is None:
            return len(shape) == 2 and shape[0] == shape[1]
        if self.nodes:
            return len(shape) == 2 and 0 < shape[0] <= self.length <= 6 * shape[0] and 0 < shape[1] <= 3
        if self.several and len(shape) == 2 and 0 < min(shape) < max(shape) == self.length:
            return True
        return self.has_columns(shape) or shape in ((self.length,), (self.length, 1), (1, self.length))

    def has_columns(self, shape: tuple[int, ...]) -> bool:
        """Tell whether an array of this shape holds several of the vectors that are asked for, as its columns."""
        return self.columns and len(shape) == 2 and shape[0] == self.length and shape[1] > 1

    def require_fit(self, shape: tuple[int, ...], entries: int | None = None) -> None:
        """Raise an error unless an array of this shape is what was asked for. A sparse one has so many `entries`."""
        if self.nodes and not self.fits(shape):
            raise InputError(
                f"it holds {' by '.join(map(str, shape))} numbers, but coordinates have a row for each node of "
                f"the {self.length} unknowns, and 1 to 3 columns"
            )
        if self.length is not None:
            if not self.fits(shape):
                held = " by ".join(map(str, [size for size in shape if size != 1] or [1]))
                is_transposed = self.columns and len(shape) == 2 and shape[1] == self.length
                cure = "; several vectors must be its columns, so transpose it" if is_transposed else ""
                raise InputError(
                    f"the vector has the wrong length: it holds {held} numbers, but the matrix has {self.length} rows"
                    + cure
                )
            return
        if len(shape) != 2:
            raise InputError(f"it holds an array of shape {shape}, not a matrix")
        if not require_square(shape):
            raise InputError("the matrix is empty")
        if entries is not None:
            require_enough_entries(shape[0], entries)

    def choose(self, shapes: Mapping[str, tuple[int, ...]]) -> str:
        """Return the name of the array that is meant, in a file that holds several."""
        wanted, flag = self.hints.variable, self.hints.variable_flag
        if self.columns and wanted == ALL and ALL not in shapes:
            wanted = None
        if wanted is not None:
            names = [wanted] if wanted in shapes else [name for name in shapes if name.rpartition(".")[2] == wanted]
        elif len(shapes) == 1:
            names = list(shapes)
        elif self.length is None and "Problem.A" in shapes:
            names = ["Problem.A"]
        elif self.columns:
            # A single vector comes first, and a square array is the matrix.
            names = [name for name, shape in shapes.items() if self._replace(columns=False).fits(shape)]
            names = names or [name for name, shape in shapes.items() if self.fits(shape) and shape[1] != shape[0]]
        else:
            names = [name for name, shape in shapes.items() if self.fits(shape) and (self.length or shape[0] > 1)]
        if len(names) == 1:
            return names[0]
        if names:
            raise InputError(f"it holds several {self._kind()[1]} ({', '.join(names)}); choose one with {flag} NAME")
        missing = self._kind()[0]
        held = ", ".join(f"{name} {shape}" for name, shape in shapes.items()) or "no arrays of numbers"
        raise InputError(f"it has no {missing if wanted is None else repr(wanted)}; it holds {held}")

    def pick(self, arrays: Mapping[str, Array]) -> Array:
        return arrays[self.choose({name: array.shape for name, array in arrays.items()})]

    def pick_vector(self, right_sides: Mapping[str, Array], solutions: Mapping[str, Array]) -> Array:
        """Pick a right-hand side or a guess, in a file that says what its vectors are for."""
        if self.hints.variable is not None:
            return self.pick({**right_sides, **solutions})
        is_guess = self.hints.variable_flag == "--x0-variable"
        if not (solutions if is_guess else right_sides):
            raise InputError(f"it holds no {'guess or solution' if is_guess else 'right-hand side'}")
        return self.pick(solutions if is_guess else right_sides)

    def _kind(self) -> tuple[str, str]:
        """Name what is asked for, in the singular and in the plural."""
        if self.length is None:
            return "square matrix", "matrices"
        if self.nodes:
            return f"table of coordinates for {self.length} unknowns", "tables"
        return f"vector of length {self.length}", "vectors"


def by_name(items: Iterable[tuple[str, T]]) -> dict[str, T]:
    """Collect the items by name. A name that comes again gets a number, as in A#2, so that no array hides another."""
    counts: Counter[str] = Counter()
    named = {}
    for name, item in items:
        counts[name] += 1
        named[name if counts[name] == 1 else f"{name}#{counts[name]}"] = item
    return named


def require_enough_entries(n: int, entries: int) -> None:
    """Refuse a matrix in which most rows would be empty. This keeps a false order from being allocated."""
    if 2 * entries < n:
        raise InputError(
            f"the matrix is not positive definite: {entries} entries cannot fill a diagonal of {n}, or even half of "
            "it; check the size and the indices"
        )


@contextmanager
def library_errors(kind: str) -> Iterator[None]:
    """Turn a library's errors into ours.

    Their readers raise all kinds of errors on a damaged file, and some only warn.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"the {kind} file is damaged or truncated ({type(error).__name__}: {error})") from None
