"""What the solver needs of a preconditioner."""

from typing import Protocol

from pcg.space.formulas import Map
from pcg.space.workspace import Workspace


class Preconditioner(Protocol):
    """The inverse of a symmetric positive definite M. It is set up once, and serves any number of solves."""

    @property
    def name(self) -> str | None:
        """None if M is the user's. Only one with a name knows the solver's order, its fixed unknowns and A's sign."""

    @property
    def may_magnify_null_space(self) -> bool:
        """Then the solver projects its argument and its result."""

    def map_in(self, work: Workspace) -> Map:
        """M for one solve. Work vectors, on any level, come from `work`, which also polls MPI inside the map."""
