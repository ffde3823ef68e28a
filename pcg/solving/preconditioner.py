"""What the solver needs of a preconditioner."""

from abc import ABC, abstractmethod
from collections.abc import Hashable

from pcg.space.formulas import Map
from pcg.space.workspace import Workspace


class Preconditioner(ABC):
    """A symmetric positive definite M that approximates A's inverse. It is set up once, and serves many solves.

    It states its properties in these attributes. The defaults are what must be assumed of a user's own M.
    """

    # For messages and the run file.
    name = "own"
    # If not, it is for the matrix as the user gave it: in that order, with its fixed unknowns and its sign.
    is_for_reduced_system = False
    # If not, the solver checks now and then that a variant's updated z is still M r.
    is_linear_to_rounding = False
    # If not, the error estimate also weighs the residual by A's diagonal.
    balances_rows = False
    # If so, M r has about the size of the error, and the solver may take it for that.
    estimates_error = False
    # If so, the solver projects its argument and its result.
    may_magnify_null_space = True
    # Two preconditioners of one matrix have equal ones only if they are the same M. It is None if M may change.
    identity: Hashable = None

    @abstractmethod
    def map_in(self, work: Workspace) -> Map:
        """Return M as a map for formulas.

        Its work vectors, on any level, come from `work`, which also polls MPI inside the map.
        """


class BuiltIn(Preconditioner):
    """A preconditioner that pcg builds itself, from the reduced matrix."""

    is_for_reduced_system = is_linear_to_rounding = balances_rows = True
    may_magnify_null_space = False
