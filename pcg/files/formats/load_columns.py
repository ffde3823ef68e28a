"""Several right-hand sides in a text table. Its first column may be an index, so the user must name them."""

import numpy as np

from pcg.base.errors import InputError, note
from pcg.files.formats.columns import Table
from pcg.files.formats.request import ALL, Hints
from pcg.files.formats.triplets import is_index_in_any_order

_MOST_LISTED = 12


def named_columns(table: Table, hints: Hints) -> np.ndarray | None:
    """Return the columns that the user has named, in the order of an index column if there is one; or else None."""
    numbers, names = table.numbers, _names_of(table)
    headed = [place for place in table.headed("index") if names == table.names]
    if hints.variable == ALL:
        indices = [place for place in headed if len(names) > 1 and is_index_in_any_order(numbers[:, place])]
        if indices:
            note(f"the column {names[indices[0]]!r} is taken for the rows' index, and not for a vector")
        chosen = [place for place in range(len(names)) if place not in indices[:1]]
    else:
        given = hints.variable or ""
        wanted = [given] if given in names else [name.strip() for name in given.split(",")]
        if not given or any(names.count(name) != 1 for name in wanted):
            return None
        chosen = [names.index(name) for name in wanted]
    for place in headed or [0]:
        if place in chosen:
            continue
        if is_index_in_any_order(numbers[:, place]):
            return numbers[np.argsort(numbers[:, place])][:, chosen]
        if headed and (np.diff(numbers[:, place].real) < 0).any():
            raise InputError(f"its column {names[place]!r} is out of order, but does not count the rows; sort the rows")
    return numbers[:, chosen]


def question(table: Table, hints: Hints) -> InputError:
    """Return the error for a table of several columns, which the user has not named."""
    names, flag = _names_of(table), hints.variable_flag
    listed = ", ".join(names[:_MOST_LISTED]) + ", ..." * (len(names) > _MOST_LISTED)
    cause = "one may be an index" if hints.variable is None else f"{hints.variable!r} does not name some of them"
    return InputError(
        f"it has {len(names)} columns ({listed}), and {cause}; name the vectors with {flag} NAME,NAME, "
        f"or say {flag} {ALL}"
    )


def _names_of(table: Table) -> list[str]:
    """Return the columns' headers or, without those, their numbers from 1."""
    width = table.numbers.shape[1]
    return table.names if len(table.names) == width else [str(number + 1) for number in range(width)]
