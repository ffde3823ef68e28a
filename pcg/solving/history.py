"""What one solve has shown so far: its coefficients, and what its checks have found."""

import math
from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pcg.base.coefficients import extreme_eigenvalues, steps_before_breakdown, steps_before_lost_z, tridiagonal

_LEAST_A = 1e-300


class Fault(Enum):
    INDEFINITE_MATRIX = auto()
    INDEFINITE_PRECONDITIONER = auto()
    NULL_DIRECTION = auto()
    # The updated z has gone to zero without M r, as happens if M is linear only to single precision.
    LOST_Z = auto()


class Check(NamedTuple):
    """What the true residual showed at one step. Norms are in the solve's units."""

    step: int
    updated: float
    true: float
    gap: float
    energy: float
    # The true residual has come down to the gap, and later steps get below it only by chance.
    at_floor: bool

    @property
    def drifting(self) -> bool:
        return self.gap > 0.1 * self.updated


class FoundError(NamedTuple):
    """What the check of the answer holds against an x. Both are errors over its largest entry."""

    bound: float  # from the residual
    estimate: float  # from M r, if M is close to A's inverse


@dataclass
class History:
    """The record of one solve. Each restart begins a new restart cycle, which is a run of CG by itself."""

    numbers: "array[float]" = field(default_factory=lambda: array("d"))  # a_k, b_k, ν_k and ρ_k of each step
    starts: list[int] = field(default_factory=lambda: [0])
    # Those of the starts that the variant itself asked for.
    declared: list[int] = field(default_factory=list)
    # By a restart cycle's start: the first check at which the updated residual had drifted from the true one.
    drifted: dict[int, int] = field(default_factory=dict)
    # The starts of the restart cycles in which z was lost.
    lost_z: set[int] = field(default_factory=set)
    # The least true residual of the present restart cycle, and ‖b - A x - r‖ at the latest check.
    lowest_true: float = np.inf
    last_gap: float = 0.0
    # ρ of a last step that has no other numbers, since M was not applied to its residual.
    final_rho: float | None = None
    fault: Fault | None = None
    # What the safeguard has said, if the solve went on past its tolerance.
    note: str = ""
    # By the step, wherever the safeguard or the recorder has looked.
    doubts: dict[int, FoundError] = field(default_factory=dict)
    # If so, there is no one M A that the coefficients describe.
    m_may_vary: bool = False

    @property
    def steps(self) -> int:
        """The number of steps so far, counting step 0."""
        return len(self.numbers) // 4

    @property
    def last(self) -> Sequence[float]:
        return self.numbers[-4:]

    def squared_norms(self) -> list[float]:
        """Return ρ_k for every step."""
        return self.numbers[3::4].tolist() + ([] if self.final_rho is None else [self.final_rho])

    def gains(self) -> np.ndarray:
        """Return a_k ν_k, by which each step lowers the squared error. An unknown last one is taken to fall with ρ."""
        table = self.table()
        gains = table[:, 0] * table[:, 2]
        return gains if not self.final_rho else np.append(gains, gains[-1] * self.final_rho / table[-1, 3])

    def table(self, first: int = 0, end: int | None = None) -> np.ndarray:
        """Return a row of a_k, b_k, ν_k and ρ_k for each step from `first` to before `end`."""
        return np.frombuffer(self.numbers).reshape(-1, 4)[first:end].copy()

    def is_one_sound_cycle(self) -> bool:
        # Measured to pay: on a short solve, NumPy's calls would take three times as long.
        a, nu = self.numbers[::4], self.numbers[2::4]
        return len(self.starts) == 1 and math.isfinite(sum(a) + sum(nu)) and min(a) > _LEAST_A and min(nu) > 0

    def trusted(self) -> list[np.ndarray]:
        """Return each restart cycle's rows, up to its drift or its first coefficient that exact CG could not have."""
        cycles = []
        for first, end in pairwise([*self.starts, self.steps]):
            table = self.table(first, self.drifted.get(first, end))
            cycles.append(table[: np.argmin(np.append(_are_sound(table), False))])
        return cycles

    def first_descent(self) -> tuple[int, float]:
        """Return the steps until the residual first drifted or restarted, and the digits by which it fell in them."""
        steps = self.drifted.get(0, [*self.starts, self.steps][1]) - 1
        squares = self.numbers[3 : 4 * max(steps, 0) + 4 : 4]
        return steps, math.log10(squares[0] / min(squares)) / 2 if 0 < min(squares) <= squares[0] else math.inf

    def ritz_ends(self) -> tuple[float, float]:
        """Estimate M A's extreme eigenvalues from inside. They are NaN if no step was sound."""
        ends = []
        for start, table in zip(self.starts, self.trusted(), strict=True):
            table = table[: steps_before_breakdown(len(table))] if self.declared else table
            table = table[: steps_before_lost_z(np.sqrt(table[:, 3]))] if start in self.lost_z else table
            ends += [_ends_of_t(table[:, 0], table[:, 2])] if len(table) else []
        return min((low for low, _ in ends), default=np.nan), max((high for _, high in ends), default=np.nan)


def _are_sound(table: np.ndarray) -> np.ndarray:
    a, nu = table[:, 0], table[:, 2]
    return (a > _LEAST_A) & (a < np.inf) & (nu > 0) & (nu < np.inf)


def _ends_of_t(a: np.ndarray, nu: np.ndarray) -> tuple[float, float]:
    with np.errstate(all="ignore"):
        alpha, beta = tridiagonal(a, np.append(0, nu[1:] / nu[:-1]))
    if not np.isfinite(alpha).all():
        return np.nan, np.nan
    smallest, largest = extreme_eigenvalues(alpha, beta)
    # Bisection resolves no less.
    return max(smallest, np.finfo(float).eps * largest), largest
