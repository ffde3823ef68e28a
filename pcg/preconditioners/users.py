"""A user's preconditioner that is known to be diagonal, and so can run inside a sweep."""

import numpy as np

from pcg.space.formulas import Map
from pcg.space.maps import diagonal_map
from pcg.space.operators import as_doubles
from pcg.space.workspace import Workspace


class DiagonalPreconditioner:
    name = None
    may_magnify_null_space = True

    def __init__(self, inverse: np.ndarray) -> None:
        self._inverse = as_doubles(inverse)

    def map_in(self, work: Workspace) -> Map:
        return diagonal_map(work.vector(self._inverse.view(work.domain.dtype)))
