"""How a solve ended."""

from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from pcg.solving.estimates import Estimates
from pcg.solving.history import History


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
        This rank's part of the solution; without convergence, of the checked iterate with the
        least A-norm error. A Vec if b is one.
    reason : str
        "converged", "step limit", "accuracy limit", "breakdown", "not positive definite",
        "not finite" or "interrupted".
    iterations : int
        Steps taken.
    residual_norms : ndarray
        The norm of the updated residual at steps 0 to `iterations`.
    relative_residual : float
        The true ‖b - A x‖ / ‖b‖ of the returned x, without fixed unknowns and a null space.
    seconds_per_iteration : float
        The time of a step, without set-up, callbacks and recording.
    restarts : tuple of int
        The steps at which CG started again from the true residual.
    error_estimate, condition_estimate : float
        Estimates of the A-norm of x's error over that of the solution, and of the condition number of M A.
    """

    x: np.ndarray
    reason: Reason
    iterations: int
    residual_norms: np.ndarray
    relative_residual: float
    seconds_per_iteration: float
    restarts: tuple[int, ...] = ()
    _estimates: Estimates = field(default=Estimates(History()), repr=False, compare=False)

    @property
    def converged(self) -> bool:
        """Whether x meets the tolerance."""
        return self.reason == Reason.CONVERGED

    @property
    def error_estimate(self) -> float:
        """An estimate of the A-norm of x's error, over that of the solution.

        It is 1 where nothing better can be said.
        """
        return self._estimates.error

    @property
    def condition_estimate(self) -> float:
        """An estimate from below of the condition number of M A.

        It is NaN if the solve gave no coefficient, and for the flexible variant with an M that may vary.
        """
        return self._estimates.condition


def history_of(result: Result) -> History:
    return result._estimates.history  # noqa: SLF001 (private to users, not to this module)
