"""How a solve ended."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np


class Reason(StrEnum):
    """Why a solve ended. Each compares equal to its text."""

    CONVERGED = "converged"
    STEP_LIMIT = "step limit"
    ACCURACY_LIMIT = "accuracy limit"
    BREAKDOWN = "breakdown"
    NOT_POSITIVE_DEFINITE = "not positive definite"
    NOT_FINITE = "not finite"
    INTERRUPTED = "interrupted"


@dataclass(frozen=True)
class Result:
    """What `solve` returns. All but `x` and the time are the same on every rank.

    Attributes
    ----------
    x : ndarray
        This rank's part of the solution; of the best one checked, if the iteration went astray.
        A Vec if b is one.
    reason : str
        "converged", "step limit", "accuracy limit", "breakdown", "not positive definite",
        "not finite" or "interrupted".
    iterations : int
        Steps taken.
    residual_norms : ndarray
        The norm of the updated residual at steps 0 to `iterations`.
    relative_residual : float
        The true ‖b - A x‖ / ‖b‖ of the returned x.
    seconds_per_iteration : float
        Without set-up, callbacks and recording.
    """

    x: np.ndarray
    reason: Reason
    iterations: int
    residual_norms: np.ndarray
    relative_residual: float
    seconds_per_iteration: float

    @property
    def converged(self) -> bool:
        """Whether the true residual meets the tolerance."""
        return self.reason == Reason.CONVERGED
