"""The preconditioners that users bring."""

import numpy as np

from pcg.solving.preconditioner import Preconditioner
from pcg.space.formulas import Map
from pcg.space.maps import LocalFunction, function_map
from pcg.space.operators import as_doubles
from pcg.space.workspace import Workspace


class FunctionPreconditioner(Preconditioner):
    """A function from each rank's part of r to its part of M r. `apply` may be replaced between solves."""

    def __init__(self, apply: LocalFunction) -> None:
        self.apply = apply

    def map_in(self, work: Workspace) -> Map:
        return function_map(lambda values: self.apply(values), "M", "preconditioner")


class DiagonalPreconditioner(Preconditioner):
    """An M that is known to be diagonal, and so can run inside a sweep."""

    is_diagonal = True

    def __init__(self, entries: np.ndarray) -> None:
        self._entries = as_doubles(entries)

    def diagonal(self) -> np.ndarray:
        return self._entries
