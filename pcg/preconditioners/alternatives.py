"""What multigrid and Cholesky would cost on a matrix, and which of them is worth a change."""

import math
from functools import cached_property
from typing import NamedTuple

from pcg.preconditioners.base import SetUpOptions
from pcg.preconditioners.cholesky.outlook import Outlook
from pcg.preconditioners.near_null import has_near_null_constant
from pcg.preconditioners.prices import MULTIGRID_SET_UP, MULTIGRID_STEP
from pcg.solving.systems.reduced import ReducedSystem

# Those of multigrid where it does well.
_STEPS_PER_DIGIT = 2.2
# Multigrid takes this many times its usual cost if it is told nothing, and a constant is not near the null space.
_FOR_POOR_NEAR_NULL = 2
# Cholesky is sure, and multigrid is not. So it is taken at up to this many times the cost. Long rows belong to
# structures and to elements of a high degree, where multigrid is slow more often.
_WORTH_OF_CERTAINTY, _LONG_ROW, _WORTH_WITH_LONG_ROWS = 1.1, 12, 1.8


class Demand(NamedTuple):
    """Some solves: their number, the digits that they gain in all, and the updates of the matrix between them."""

    solves: float = 1
    digits: float = 8
    updates: int = 0


class Alternatives:
    """The alternatives for one matrix. Its methods are collective."""

    def __init__(self, reduced: ReducedSystem, options: SetUpOptions) -> None:
        self.cholesky, self._options = Outlook(reduced, options), options

    def better_than_jacobi(self, limit: float, demand: Demand) -> str | None:
        """Name the M to change to, if one would meet the demand at a cost under the limit."""
        reduced, (solves, _, updates) = self.cholesky.reduced, demand
        multigrid = MULTIGRID_SET_UP.of(reduced) * (1 + updates / 2) + self.usual_multigrid_steps(demand)
        handicap = self._handicap if multigrid < limit else 1
        if is_worth_it := multigrid * handicap < limit:
            has_long_rows = reduced.operator.stored.nnz > _LONG_ROW * reduced.domain.n
            limit = multigrid * max(handicap, _WORTH_WITH_LONG_ROWS if has_long_rows else _WORTH_OF_CERTAINTY)
        if self.cholesky.is_under(limit, solves, updates, at_stake=limit if handicap > 1 else 0):
            return "cholesky"
        return "amg" if is_worth_it else None

    def usual_multigrid_steps(self, demand: Demand) -> float:
        """Return what multigrid's steps would cost if it did well."""
        return _STEPS_PER_DIGIT * demand.digits * MULTIGRID_STEP.of(self.cholesky.reduced)

    def rule_out_multigrid(self) -> None:
        self._handicap = math.inf

    def for_next(self, reduced: ReducedSystem) -> "Alternatives":
        """Return those of a matrix with about the same pattern. What is known of the factor's size still holds."""
        alternatives = Alternatives(reduced, self._options)
        alternatives.cholesky = self.cholesky.for_next(reduced)
        return alternatives

    @cached_property
    def _handicap(self) -> float:
        """Multigrid's likely cost over its usual one."""
        is_known = self._options.near_null.vectors or has_near_null_constant(self.cholesky.reduced)
        return 1 if is_known else _FOR_POOR_NEAR_NULL
