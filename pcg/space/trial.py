"""What a variant may learn of M A before its first step."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Protocol, TypeVar, cast

import numpy as np

from pcg.base.coefficients import ritz_ends_of

T = TypeVar("T")
# The largest Ritz value is then within a few percent. Later steps may meet a null space, or the underflow of M.
_STEPS_FOR_ENDS = 12


class Estimator(Protocol):
    def __call__(self, function: Callable[..., T], *arguments: Hashable) -> T: ...


@dataclass
class Trial:
    """A short solve by HSCG, which runs only if a variant asks for it. All ranks ask together."""

    # It returns a row (a_k, b_k) for each step.
    solve: Callable[[], np.ndarray] = lambda: np.zeros((0, 2))
    # The estimates so far, so that a restart repeats no trial.
    found: dict[Hashable, object] = field(default_factory=dict)

    def estimate(self, function: Callable[..., T], *arguments: Hashable) -> T:
        """Return what the function makes of the trial's coefficients and these arguments."""
        key = function, arguments
        if key not in self.found:
            self.found[key] = function(self.solve(), *arguments)
        return cast(T, self.found[key])


def spectrum_ends(coefficients: np.ndarray) -> tuple[float, float]:
    return ritz_ends_of(coefficients[:_STEPS_FOR_ENDS])
