"""What a short trial solve says about the spectrum."""

from collections.abc import Callable, Sequence
from itertools import islice

import numpy as np

from pcg.base.coefficients import extreme_eigenvalues, tridiagonal
from pcg.preconditioners.interface import Preconditioner
from pcg.solving.system import System
from pcg.space.operators import Operator, multiply
from pcg.space.probes import trial_rhs
from pcg.space.workspace import Execution
from pcg.systems.reduced import ReducedSystem
from pcg.variants.hscg import hscg

_MOST_GROWTH = 2


def largest_eigenvalue(operator: Operator) -> float:
    """Estimate the largest eigenvalue from below by a Ritz value, with the same bits on any number of ranks."""
    # An indefinite matrix is for the solve to report.
    return abs(ritz_ends(operator, 320, (np.inf, 1e-15))[1]) or 1.0


def ritz_ends(
    operator: Operator,
    steps: int,
    tolerances: tuple[float, float],
    null_vectors: Sequence[np.ndarray] = (),
    in_range: bool = False,
) -> tuple[float, float]:
    """Run a trial solve until its extreme Ritz values have settled to their tolerances, and return them.

    With `in_range` they stay off a null space that is not known.
    """
    ends = (0.0, 0.0)

    def settled(coefficients: np.ndarray) -> bool:
        nonlocal ends
        before, ends = ends, _ends(coefficients)
        return all(abs(ends[end] - before[end]) <= tolerances[end] * abs(ends[end]) for end in (0, 1))

    return _ends(_trial_solve(ReducedSystem(operator, null_vectors=null_vectors), None, steps, settled, in_range))


def stable_shift(reduced: ReducedSystem, preconditioner: Preconditioner | None) -> float:
    """Choose σ for the shifted GVCG. It is half of ‖M A‖, or less if that falls in a gap of the spectrum.

    That method's rounding errors grow as CG's residual polynomial does at σ, and in a gap it grows fast.
    """
    identity = preconditioner.identity if preconditioner else "none"
    # A function may change from one solve to the next.
    known = reduced.shifts if identity is not None and reduced.operator.matrix else {}
    if identity not in known:
        # A small matrix has narrow gaps that show late, and its trial is cheap.
        known[identity] = shift_from(_trial_solve(reduced, preconditioner, 320 if reduced.domain.n < 20_000 else 40))
    return known[identity]


def shift_from(coefficients: np.ndarray) -> float:
    """Choose σ from the rows (a_k, b_k) of a run of CG."""
    shifts = np.cumprod([abs(_ends(coefficients)[1]) / 2, *[0.9] * 100])
    residual, direction, largest = np.ones_like(shifts), np.zeros_like(shifts), np.ones_like(shifts)
    with np.errstate(all="ignore"):
        for a, beta in coefficients:
            direction = residual + beta * direction
            residual = residual - a * shifts * direction
            largest = np.maximum(largest, np.abs(residual))
    return float(shifts[largest <= _MOST_GROWTH].max(initial=0))


def _ends(coefficients: np.ndarray) -> tuple[float, float]:
    return extreme_eigenvalues(*tridiagonal(*coefficients.T)) if len(coefficients) else (1.0, 1.0)


def _trial_solve(
    reduced: ReducedSystem,
    preconditioner: Preconditioner | None,
    steps: int,
    enough: Callable[[np.ndarray], bool] | None = None,
    in_range: bool = False,
) -> np.ndarray:
    """Run HSCG on a fixed random right-hand side with exact inner products, and return the rows (a_k, b_k)."""
    coefficients: list[tuple[float, float]] = []
    next_look = 10
    rhs = reduced.without_fixed(trial_rhs(reduced.domain).astype(reduced.domain.dtype))
    # Rounding leaves a part in the null space, which the solve would reach in the end.
    least = 1e-22 if in_range or reduced.null_vectors else 1e-120
    system = System(reduced, preconditioner, Execution(reproducible=True))
    with system.work:
        system.load(multiply(reduced.operator, rhs) if in_range else rhs)
        for a, beta, nu, rho in islice(system.start(hscg), steps):
            if not (abs(a) < np.inf and nu > 0 and rho > least * system.rhs_norm**2) or system.alarm.seen:
                break
            coefficients.append((a, beta))
            # A Ritz value can rest between two close eigenvalues, so it must hold for twice the steps.
            if enough and len(coefficients) == next_look:
                if enough(np.array(coefficients)):
                    break
                next_look *= 2
        system.alarm.raise_held_error()
    return np.reshape(coefficients, (-1, 2))
