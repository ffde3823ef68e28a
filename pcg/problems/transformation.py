"""From the system that the user gave to the one that is solved, and back."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pcg.parallel.domain import Domain
from pcg.problems.scaling import Scaling
from pcg.systems.fixed_unknowns import Substitution
from pcg.systems.null_space import without_null_space


class Transformation(NamedTuple):
    """Fixed unknowns are set, then the null space is taken out, then the rest is scaled. Collective.

    The projection comes before the scaling, which would change what is orthogonal to the null space.
    """

    domain: Domain
    substitution: Substitution | None
    null_vectors: Sequence[np.ndarray]
    scaling: Scaling

    def rhs(self, b: np.ndarray) -> tuple[np.ndarray, float]:
        """With the share of its norm that lay in the null space."""
        remaining = self.substitution.b if self.substitution else b
        consistent, share = without_null_space(self.domain, self.null_vectors, remaining)
        return self.scaling.scaled_rhs(consistent), share

    def guess(self, x0: np.ndarray) -> np.ndarray:
        if self.substitution and self.substitution.x0 is not None:
            x0 = self.substitution.x0
        return self.scaling.scaled_unknowns(x0)

    def scaled_null_vectors(self) -> list[np.ndarray]:
        return [self.scaling.scaled_unknowns(vector) for vector in self.null_vectors]

    def answer(self, y: np.ndarray) -> np.ndarray:
        x, _ = without_null_space(self.domain, self.null_vectors, self.scaling.original_unknowns(y))
        return self.substitution.answer(x) if self.substitution else x
