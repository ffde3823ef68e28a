"""Abaqus's matrix input form: a node and a degree of freedom for the row, the same for the column, and a value."""

import re

import numpy as np
from scipy import sparse

from pcg.base.errors import InputError
from pcg.files.formats.triplets import are_indices, completed


def fits(table: np.ndarray) -> bool:
    """Tell whether a table has this form. Labels may be negative, as those of internal nodes are."""
    if table.shape[1] != 5 or not are_indices(table[:, :4]).all() or table[:, 1:4:2].real.min() < 1:
        return False
    return bool((table[:, :2] == table[:, 2:4]).all(axis=1).any())


def matrix_of(table: np.ndarray) -> sparse.coo_array:
    """Build the matrix. Its unknowns are those that occur, ordered by node and then by degree of freedom."""
    # Complex numbers sort by their real parts first.
    labels = table[:, 0:4:2].real + 1j * table[:, 1:4:2].real
    unknowns, places = np.unique(labels.ravel(), return_inverse=True)
    rows, columns = places[::2], places[1::2]
    # A gap would shift all later unknowns against the right-hand side.
    for lacking in np.setdiff1d(unknowns, unknowns[rows[rows == columns]])[:1]:
        raise InputError(
            f"node {lacking.real:.0f} has no diagonal entry for degree of freedom {lacking.imag:.0f}; "
            "if its five columns are Abaqus's, the file may be truncated"
        )
    return completed(sparse.coo_array((table[:, 4], (rows, columns)), (len(unknowns),) * 2))


def refuse_loads(text: bytes) -> None:
    """Refuse a file of Abaqus's loads, which would otherwise pass for triplets."""
    if re.search(rb"^\*CLOAD", text[:4096], re.MULTILINE | re.IGNORECASE):
        raise InputError("it lists Abaqus's loads; give a value for each unknown, by node and then degree of freedom")
