"""What the solver needs of a preconditioner."""

from typing import Protocol

from pcg.space.formulas import Map
from pcg.space.workspace import Workspace


class Preconditioner(Protocol):
    """The inverse of a symmetric positive definite M. It is set up once, and serves any number of solves."""

    @property
    def name(self) -> str | None:
        """With A it determines M, so what is learnt of M A can be kept. None if M is the user's, and may change."""

    def map_in(self, work: Workspace) -> Map:
        """M for one solve. Work vectors, on any level, come from `work`, which also polls MPI inside the map."""
