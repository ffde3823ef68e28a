"""Division by A's diagonal."""

import numpy as np

from pcg.base.errors import InputError
from pcg.solving.preconditioner import BuiltIn
from pcg.space.formulas import Map
from pcg.space.maps import diagonal_map
from pcg.space.operators import Operator
from pcg.space.workspace import Workspace


class Jacobi(BuiltIn):
    name = identity = "jacobi"

    def __init__(self, operator: Operator) -> None:
        if operator.diagonal is None:
            raise InputError("M='jacobi' needs a stored matrix; pass a function that divides by the diagonal")
        self.diagonal = operator.diagonal
        self._domain = operator.domain

    def map_in(self, work: Workspace) -> Map:
        if self._domain.starts not in work.diagonals:
            inverse = work.vector(domain=self._domain)
            work.diagonals[self._domain.starts] = inverse, diagonal_map(inverse)
        inverse, M = work.diagonals[self._domain.starts]
        with np.errstate(over="ignore"):
            np.divide(1, self.diagonal, out=inverse.local.view(float))
        return M
