"""Several right-hand sides in a text table. Its first column may be an index, so the user must name them."""

import numpy as np

from pcg.base.errors import InputError, note
from pcg.base.words import counted
from pcg.files.formats.columns import Table
from pcg.files.formats.request import ALL, Hints, Request
from pcg.files.formats.triplets import are_indices, is_index_in_any_order

_MOST_LISTED = 12


def named_columns(table: Table, request: Request) -> np.ndarray | None:
    """Return the columns that the user has named, in the order of an index column if there is one; or else None."""
    numbers, given = table.numbers, request.hints.variable
    if given is None:
        return None
    if table.headed("index") == [0] and table.rows.separator and len(table.names) > numbers.shape[1]:
        raise InputError(f"the values are missing; the column {table.names[numbers.shape[1]]!r} is empty")
    headed = [place for place in table.headed("index") if place < numbers.shape[1]]
    chosen = _all_but_index(table, headed) if given == ALL else _places_of(given, _names_of(table))
    if not chosen:
        # A single name may be that of the file in its archive, and a lone column needs no name.
        if "," in given or (_names_of(table) == table.names and numbers.shape[1] > 1 and not request.is_packed):
            raise question(table, request.hints)
        return None
    for place in headed or [0]:
        if place in chosen:
            continue
        if is_index_in_any_order(numbers[:, place]):
            return numbers[np.argsort(numbers[:, place])][:, chosen]
        if headed and (np.diff(numbers[:, place].real) < 0).any():
            raise InputError(
                f"its column {table.names[place]!r} is out of order, but does not count the rows; sort them"
            )
    return numbers[:, chosen]


def question(table: Table, hints: Hints) -> InputError:
    """Return the error for a table whose columns the user has not named, or has named wrongly."""
    names, flag = _names_of(table), hints.variable_flag
    listed = ", ".join(names[:_MOST_LISTED]) + ", ..." * (len(names) > _MOST_LISTED)
    cause = "one may be an index" if hints.variable is None else f"{hints.variable!r} is not among them"
    return InputError(
        f"it has {counted(len(names), 'column')} ({listed}), and {cause}; name the vectors with {flag} NAME,NAME, "
        f"or say {flag} {ALL}"
    )


def _all_but_index(table: Table, headed: list[int]) -> list[int]:
    places = range(table.numbers.shape[1])
    if len(places) == 1:
        return []
    indices = [place for place in headed if are_indices(table.numbers[:, place]).all()]
    if indices:
        note(f"the column {table.names[indices[0]]!r} is taken for the rows' index, and not for a vector")
    elif is_index_in_any_order(table.numbers[:, 0]):
        note("the first column counts the rows, but is taken for a vector; if it is an index, name the other columns")
    return [place for place in places if place not in indices[:1]]


def _places_of(given: str, names: list[str]) -> list[int]:
    """Find a name, or several between commas, in any letter case. Returns none unless each names one column."""
    if given in names:
        return [names.index(given)] if names.count(given) == 1 else []
    wanted = [name.strip() for name in given.split(",")]
    if not set(wanted) <= set(names):
        wanted, names = [name.lower() for name in wanted], [name.lower() for name in names]
    return [names.index(name) for name in wanted] if all(names.count(name) == 1 for name in wanted) else []


def _names_of(table: Table) -> list[str]:
    """Return the columns' headers or, without those, their numbers from 1."""
    width = table.numbers.shape[1]
    return table.names if len(table.names) == width else [str(number + 1) for number in range(width)]
