"""All that the solver knows of a preconditioner: its properties, its map, and its watch over a solve."""

import math
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from pcg.solving.history import Check, History
from pcg.solving.result import Result
from pcg.space.formulas import Map
from pcg.space.maps import diagonal_map
from pcg.space.operators import apply_once
from pcg.space.workspace import Workspace


class Progress(NamedTuple):
    """What M may see of a solve. It is the same on every rank, and its norms are in the solve's units."""

    # It grows as the solve goes on.
    history: History
    # The true residual's norm when the watch begins, and the norm that meets the tolerance.
    first_norm: float
    target: float
    maxiter: int
    has_tolerance: bool
    # A run file describes one M, so a recorded solve begins again from x0 if M changes.
    is_recorded: bool
    # If not, the watch must never give M up.
    may_change_m: bool
    # How many more right-hand sides are known to wait for this M, and what each costs of a solve by itself.
    later_solves: int = 0
    cost_share: float = 1.0


class Watch:
    """M's watch over one solve, by which it can give itself up for a better M. This one never does.

    All ranks call its methods together, and must get the same answers.
    """

    # From this step on, the solve asks `gives_up` at every step.
    next_look = math.inf
    # The true residual is checked at this step at the latest. M is then given up, unless `note` moves the deadline.
    deadline = math.inf
    # Whether the better M is of another kind. What the steps have shown then no longer holds, so the solve begins
    # afresh from the present x. Otherwise it restarts from its best x, as at an accuracy limit.
    changes_kind = True

    def gives_up(self, step: int) -> bool:
        """Tell from the steps so far whether M should change now."""
        return False

    def note(self, check: Check, is_past_tolerance: bool) -> None:
        """Take in a check of the true residual."""

    def offers_rescue(self) -> bool:
        """Tell whether a better M should go on, now that the steps have ended with an x that is proved wrong."""
        return False

    def better(self) -> "Preconditioner":
        """Set up the M that takes this one's place, in this solve and in all later ones."""
        raise NotImplementedError

    def finish(self, result: Result) -> None:
        """Take in the result, if M has served to the end."""


class Preconditioner:
    """A symmetric positive definite M that approximates A's inverse. It is set up once, and serves many solves.

    A subclass supplies `map_in`. It states its properties in these attributes, whose defaults are what
    must be assumed of a user's own M.
    """

    # For messages and the run file.
    name = "own"
    # If so, it supplies `diagonal` in place of `map_in`.
    is_diagonal = False
    # If not, it is for the matrix as the user gave it: in that order, with its fixed unknowns and its sign.
    is_for_reduced_system = False
    # If not, the solver checks now and then that a variant's updated z is still M r.
    is_linear_to_rounding = False
    # If so, the coefficients of the flexible variant say nothing of a spectrum.
    may_vary = True
    # If not, the error estimate also weighs the residual by A's diagonal.
    balances_rows = False
    # If so, M r has about the size of the error, and the solver may take it for that.
    estimates_error = False
    # If so, the solver projects its argument and its result.
    may_magnify_null_space = True
    # About how many products with A it has the work of, if solves that run side by side can share that on panels.
    products = 0.0
    # If so, its map calls a function that solves which run side by side can share.
    takes_columns = False
    # Two preconditioners of one matrix have equal keys only if they are the same M. It is None if that cannot be told.
    key: Hashable = None

    @property
    def may_change(self) -> bool:
        """Whether a solve may lead to another M."""
        return False

    @property
    def is_on_trial(self) -> bool:
        """Whether the next solve is likely to give it up."""
        return False

    def diagonal(self) -> np.ndarray:
        """Return the entries of an M that `is_diagonal`, with one for each double of a vector."""
        raise NotImplementedError

    def map_in(self, work: Workspace) -> Map:
        """Return M as a map for formulas.

        Its work vectors, on any level, come from `work`, which also polls MPI inside the map.
        """
        return diagonal_map(work.vector(self.diagonal().view(work.domain.dtype)))

    def image(self, work: Workspace, values: np.ndarray) -> np.ndarray:
        """Apply M once, outside a solve. Collective."""
        return apply_once(work, self.map_in(work), values)

    def watch(self, progress: Progress) -> Watch:
        """Begin to watch a solve, before its first step. M may still renew itself here, and then takes a new `key`."""
        return Watch()

    def describe(self) -> str:
        """Return the lines that tell a user how M was set up."""
        return ""

    def facts(self) -> Mapping[str, Mapping[str, object]]:
        """Return what a run file keeps of the set-up, as the attributes of some groups."""
        return {}
