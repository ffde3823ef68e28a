"""Division by A's diagonal."""

import numpy as np

from pcg.base.errors import InputError
from pcg.preconditioners.base import SetUpOptions, Updatable
from pcg.solving.systems.reduced import ReducedSystem
from pcg.space.workspace import Workspace


class Jacobi(Updatable):
    name = "jacobi"
    is_diagonal = True

    def __init__(self, reduced: ReducedSystem, options: SetUpOptions) -> None:
        if reduced.operator.diagonal is None:
            raise InputError("M='jacobi' needs a stored matrix; pass a function that divides by the diagonal")
        super().__init__(reduced, options)
        self.divisors, self.key = reduced.operator.diagonal, self.name

    def updated(self, reduced: ReducedSystem) -> "Jacobi":
        return Jacobi(reduced, self.options)

    def describe(self) -> str:
        return "Jacobi"

    def diagonal(self) -> np.ndarray:
        with np.errstate(over="ignore"):
            return 1 / self.divisors

    def image(self, work: Workspace, values: np.ndarray) -> np.ndarray:
        # A division rounds once, where the map, which multiplies by the inverse, rounds twice.
        return (values.view(float) / self.divisors).view(values.dtype)
