"""All that decides how a system is solved."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np

from pcg.base.errors import InputError
from pcg.preconditioners.interface import Preconditioner
from pcg.solving.system import System
from pcg.solving.trials import stable_shift
from pcg.space.operators import Operator
from pcg.space.space import Variant
from pcg.space.workspace import Execution, Workspace


class Limits(NamedTuple):
    rtol: float
    atol: float
    maxiter: int

    @classmethod
    def checked(cls, rtol: object, atol: object, maxiter: object, n: int) -> "Limits":
        tolerances = _tolerance("rtol", rtol), _tolerance("atol", atol)
        if maxiter is None:
            return cls(*tolerances, 10 * n)
        if not isinstance(maxiter, Integral) or int(maxiter) < 0:
            raise InputError(f"maxiter must be a whole number that is not negative, not {maxiter!r}")
        return cls(*tolerances, int(maxiter))


@dataclass(frozen=True)
class Method:
    variant: str | Variant
    limits: Limits
    preconditioner: Preconditioner | None = None
    shift: float | None = None
    execution: Execution = field(default_factory=Execution)

    def settings(self) -> dict[str, object]:
        """What the ranks must agree on, as a message would name it."""
        variant = getattr(self.variant, "__name__", "a function") if callable(self.variant) else self.variant
        M = (self.preconditioner.name or "a function") if self.preconditioner else None
        return {
            "variant": variant,
            "shift": self.shift,
            **self.limits._asdict(),
            "M": M,
            "reproducible": self.execution.reproducible,
        }

    @contextmanager
    def system(self, operator: Operator, b: np.ndarray, x0: np.ndarray | None) -> Iterator[System]:
        """Collective."""
        shift = partial(stable_shift, operator, self.preconditioner)
        with Workspace(operator.domain, self.execution) as work:
            yield System(work, operator, self.preconditioner, b, x0, shift)


def _tolerance(name: str, value: object) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"{name} must be a finite number that is not negative, not {value!r}")
    return float(value)
