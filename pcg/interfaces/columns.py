"""A user's block of vectors, which is checked at once and copied a few columns at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from pcg.base.arrays import as_numbers
from pcg.base.errors import InputError
from pcg.interfaces.petsc_objects import is_a
from pcg.kernels.layout import PANEL_WIDTHS
from pcg.parallel.domain import Domain
from pcg.space.panels import pieces_of


class Columns:
    """This rank's parts of the columns of an array, a sparse matrix or a dense Mat. Make it in a `together` block."""

    def __init__(self, given: Any, name: str, domain: Domain) -> None:
        if is_a(given, "Mat") and "dense" in given.getType():
            given = given.getDenseArray(readonly=True)
        is_sparse = sparse.issparse(given) and given.ndim == 2
        self._block, self._dtype = sparse.csc_array(given) if is_sparse else as_numbers(given, name), domain.dtype
        if self._block.ndim != 2:
            raise InputError(f"{name} needs a column for each right-hand side, and has shape {self._block.shape}")
        domain.as_part(np.zeros(self._block.shape[0], self._block.dtype), f"a column of {name}")
        with np.errstate(all="ignore"):
            suspects = np.flatnonzero(~np.isfinite(self._block.sum(axis=0)))
        for number in suspects:
            domain.as_part(self._block[:, [number]], f"{name}[:, {number}]")

    def __len__(self) -> int:
        return self._block.shape[1]

    def whole(self) -> np.ndarray:
        """Return all columns as one array of the domain's type."""
        return as_numbers(self._block, "").astype(self._dtype, copy=False)

    def __iter__(self) -> Iterator[np.ndarray]:
        for first in range(0, len(self), PANEL_WIDTHS[-1]):
            some = as_numbers(self._block[:, first : first + PANEL_WIDTHS[-1]], "")
            if some.flags.f_contiguous:
                yield from some.astype(self._dtype, copy=False).T
                continue
            columns = np.empty(some.shape[::-1], self._dtype)
            for rows in pieces_of(len(some)):
                columns[:, rows] = some[rows].T
            yield from columns
