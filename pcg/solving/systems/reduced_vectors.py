"""From the user's b and x0 to those of the reduced system, and from its solution back to the user's x."""

import numpy as np

from pcg.solving.systems.fixed_unknowns import Substitution
from pcg.solving.systems.null_space import NullSpace
from pcg.solving.systems.reduced import ReducedSystem
from pcg.space.operators import multiply


class ReducedVectors:
    """The part of the reduction that belongs to one solve. Making one is collective.

    `rhs` and `x0` are those of the reduced system. `removed_share` is the norm of b's part in the null space, over b's.
    Identity rows are set first only `to_tolerance`, and not for a fixed number of steps.
    """

    def __init__(
        self,
        reduced: ReducedSystem,
        rhs: np.ndarray,
        x0: np.ndarray | None,
        null_space: NullSpace | None = None,
        to_tolerance: bool = False,
    ) -> None:
        self._reduced, self.removed_share = reduced, 0.0
        self._substitution = Substitution(reduced.fixed, rhs, x0) if reduced.fixed else None
        if self._substitution:
            rhs, x0 = self._substitution.rhs, self._substitution.x0
        self._identity_rows = identity_rows = reduced.identity_rows if to_tolerance else None
        if identity_rows:
            self._identity_values = identity_rows.values_for(rhs)
            rhs, x0 = identity_rows.filled(rhs, 0), None if x0 is None else identity_rows.filled(x0, 0)
        if reduced.lone and to_tolerance:
            x0 = reduced.lone.filled(np.zeros_like(rhs) if x0 is None else x0, reduced.lone.values_for(rhs))
        if null_space:
            self.removed_share, rhs = null_space.share_of(reduced.domain.inward(rhs)), null_space.given_without(rhs)
        self.rhs, self.x0 = reduced.scaled_rhs(rhs), None if x0 is None else reduced.scaled_unknowns(x0)

    @classmethod
    def around_solution(
        cls,
        reduced: ReducedSystem,
        y: np.ndarray,
        x0: np.ndarray | None,
        null_space: NullSpace | None,
        to_tolerance: bool,
    ) -> tuple["ReducedVectors", np.ndarray]:
        """Make up a right-hand side from a scaled solution y. Returns the reduced system's solution too.

        The fixed unknowns get y's values. `null_space` is that of the scaled matrix.
        """
        x = reduced.given_unknowns(y)
        # Only the fixed rows of this right-hand side are used.
        vectors = cls(
            reduced, reduced.fixed.given_product(x, np.zeros_like(x)) if reduced.fixed else x, x0, None, to_tolerance
        )
        y = reduced.scaled_unknowns(vectors._substitution.remaining(x)) if vectors._substitution else y
        if identity_rows := vectors._identity_rows:
            vectors._identity_values, y = reduced.given_unknowns(y)[identity_rows.rows], identity_rows.filled(y, 0)
        y = null_space.given_without(y) if null_space else y
        vectors.rhs = multiply(reduced.operator, y)
        return vectors, y

    @property
    def sets_unknowns(self) -> bool:
        """Whether any unknown is set first, on any rank."""
        return bool(self._substitution or self._identity_rows)

    def fixed_count(self) -> int:
        """Count the unknowns that are set first. Collective."""
        fixed = self._reduced.fixed
        mask = fixed.mask if fixed else np.zeros(len(self.rhs), bool)
        mask = self._identity_rows.filled(mask, True) if self._identity_rows else mask
        return self._reduced.domain.comm.allreduce(int(mask.sum()))

    def identity_load(self) -> float:
        """Return the largest entry that the reduced b would have had in the identity rows. Collective."""
        if not self._identity_rows:
            return 0.0
        load = self._identity_rows.filled(np.zeros_like(self.rhs), self._identity_rows.diagonal * self._identity_values)
        return self._reduced.domain.largest(self._reduced.scaled_rhs(load))

    def iterate(self, y: np.ndarray) -> np.ndarray:
        """Return the user's x for an iterate y of the reduced system. It sends no message."""
        x = self._with_identity_values(self._reduced.given_unknowns(y))
        return self._substitution.unknowns(x) if self._substitution else x

    def answer(self, y: np.ndarray, null_space: NullSpace | None = None) -> np.ndarray:
        """Return the final x, without its part in `null_space`.

        It also meets the penalty rows' equations. Collective.
        """
        x = self._reduced.given_unknowns(y)
        x = self._with_identity_values(null_space.given_without(x) if null_space else x)
        return self._substitution.answer(x) if self._substitution else x

    def _with_identity_values(self, x: np.ndarray) -> np.ndarray:
        return self._identity_rows.filled(x, self._identity_values) if self._identity_rows else x
