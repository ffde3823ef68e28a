"""All that decides how a system is solved."""

import sys
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np

from pcg.base.errors import InputError
from pcg.solving.preconditioner import Preconditioner
from pcg.space.space import Trial, Variant
from pcg.space.workspace import Execution
from pcg.variants.flexible import flexible
from pcg.variants.given_shifts import GivenShifts

STOPS = ("residual", "error")
_RENEWALS = 9


class Tolerances(NamedTuple):
    rtol: float
    atol: float
    maxiter: int
    stop: str = "residual"
    # Whether each restart may take `maxiter` more steps. The default suits one run of CG, and a restart is another.
    renewable: bool = False
    # As `ReducedVectors.identity_load`, for a caller that has set the identity rows itself.
    identity_load: float = 0.0

    @classmethod
    def checked(cls, rtol: object, atol: object, maxiter: object, n: int, stop: object = "residual") -> "Tolerances":
        tolerances = _tolerance("rtol", rtol), _tolerance("atol", atol)
        if not isinstance(stop, str) or stop not in STOPS:
            raise InputError(f"stop must be 'residual' or 'error', not {stop!r}")
        if maxiter is None:
            return cls(*tolerances, 10 * n, stop, renewable=any(tolerances))
        maxiter = _as_scalar(maxiter)
        if not isinstance(maxiter, Integral) or int(maxiter) < 0:
            raise InputError(f"maxiter must be a whole number that is not negative, not {maxiter!r}")
        return cls(*tolerances, int(maxiter), stop)

    @property
    def are_given(self) -> bool:
        """Whether there is a tolerance at all. Without one, all `maxiter` steps are wanted."""
        return self.rtol > 0 or self.atol > 0

    def last_step(self, start: int) -> int:
        """Return the last step that is allowed in the restart cycle that begins at step `start`."""
        return min(start, _RENEWALS * self.maxiter) + self.maxiter if self.renewable else self.maxiter


@dataclass(frozen=True)
class Method:
    variant: str | Variant
    tolerances: Tolerances
    preconditioner: Preconditioner | None = None
    shifts: GivenShifts = field(default_factory=GivenShifts)
    execution: Execution = field(default_factory=Execution)
    refine: bool = False
    # How many earlier solutions improve the first guess.
    remember: int = 0
    # Whether M may give itself up for a better one.
    may_change_m: bool = True
    # If given, it takes the place of the trial solve with A and M.
    trial: Trial | None = None

    @property
    def lets_m_vary(self) -> bool:
        """Whether the variant is made for an M that varies, and M may do so."""
        M = self.preconditioner
        return self.variant in ("flexible", flexible) and M is not None and M.may_vary

    def settings(self) -> dict[str, object]:
        """Return the settings that the ranks must agree on, named as a message would name them."""
        variant = getattr(self.variant, "__name__", "a function") if callable(self.variant) else self.variant
        M = self.preconditioner.name if self.preconditioner else None
        return {
            "variant": variant,
            **self.shifts._asdict(),
            "M": M,
            "reproducible": self.execution.reproducible,
            "bits": self.execution.precision.as_bits(),
            "refine": self.refine,
            "remember": self.remember,
        }


def _tolerance(name: str, value: object) -> float:
    value = _as_scalar(value)
    if not isinstance(value, Real) or not float(value) >= 0:
        raise InputError(f"{name} must be a number that is not negative, not {value!r}")
    # Infinity times a norm of zero would be NaN.
    return min(float(value), sys.float_info.max)


def _as_scalar(value: object) -> object:
    return value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value
