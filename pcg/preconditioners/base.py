"""What the preconditioners that pcg builds itself have in common."""

from abc import ABC, abstractmethod
from contextlib import ExitStack
from copy import copy
from typing import NamedTuple, Self

import numpy as np

from pcg.preconditioners.near_null import NearNull
from pcg.preconditioners.settings import Settings
from pcg.solving.preconditioner import Preconditioner
from pcg.solving.systems.reduced import ReducedSystem
from pcg.space.column_map import ColumnMap


class SetUpOptions(NamedTuple):
    """All that a built-in preconditioner is told beside its matrix."""

    near_null: NearNull = NearNull()
    settings: Settings = Settings()
    # The name by which the user chose it.
    name: str = ""
    # It closes when M is no longer needed, and so can free what a library holds.
    scope: ExitStack | None = None
    # Whether M must have the same bits on any number of ranks.
    reproducible: bool = False
    # Whether M may start PETSc, and with it MPI, to see if that has a better library.
    may_start_petsc: bool = False


class BuiltIn(Preconditioner):
    """A preconditioner that is built from the reduced matrix. Making one is collective."""

    is_for_reduced_system = is_linear_to_rounding = balances_rows = True
    may_vary = may_magnify_null_space = False

    reduced: ReducedSystem
    options: SetUpOptions

    def __init__(self, reduced: ReducedSystem, options: SetUpOptions) -> None:
        self.reduced, self.options = reduced, options


class Updatable(BuiltIn, ABC):
    """A built-in M that users may hold. It follows its matrix's values, and serves other libraries' solvers too.

    Its methods are collective.
    """

    # The calls of `apply`, which are all that another library shows of its solves.
    applications: int

    def __init__(self, reduced: ReducedSystem, options: SetUpOptions) -> None:
        super().__init__(reduced, options._replace(scope=None))
        self._begin_with(reduced)

    def _begin_with(self, reduced: ReducedSystem) -> None:
        """Take note that M has just become another, which is for this system."""
        self.reduced, self.key = reduced, object()
        self.applications = 0
        # It has the vectors for `apply`. One of pcg's solves has its own.
        self._applied = ColumnMap()

    def apply(self, values: np.ndarray) -> np.ndarray:
        """Apply M to a vector, or to an array's columns, for another library's solver.

        It sends no message but M's own. The values and their image are as the user has them.
        """
        with np.errstate(all="ignore"):
            image = self.reduced.given_inverse(self._reduced_image, values)
        self.applications += 1
        return image

    def _reduced_image(self, values: np.ndarray) -> np.ndarray:
        """Apply the reduced system's M, in the user's order."""
        return self._applied.image(self.reduced.domain, self.map_in, values)

    @abstractmethod
    def updated(self, reduced: ReducedSystem) -> "Updatable":
        """Return the M of the next matrix. This one stays as it is, for whoever still solves with its matrix."""

    def fork(self) -> Self:
        """Return an equal M, which counts its steps and is renewed apart from this one."""
        return copy(self)

    def prepare_for_foreign_solves(self, residual: np.ndarray) -> None:
        """Make the choices that M would make during a solve of pcg's. It gets the first vector of a solve."""

    def renew_after_foreign_solves(self) -> None:
        """Renew what the `applications` show to be stale. Call it only between two solves, since it changes M."""

    def advise(self, steps: int, digits: float) -> None:
        """Say what would help, if a solve was slow that lowered the residual by these digits."""

    def describe_age(self) -> str:
        """Say what M has from earlier matrices."""
        return ""

    def has_met_negative_energy(self, has_null_space: bool) -> bool:
        """Tell whether the set-up has shown that the matrix is indefinite."""
        return False
