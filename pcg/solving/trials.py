"""What a short trial solve says about the spectrum."""

import math
from collections.abc import Callable, Sequence
from itertools import islice

import numpy as np

from pcg.base.coefficients import STEPS_FOR_ENDS, ritz_ends_of
from pcg.solving.one_solve import Solve
from pcg.solving.preconditioner import Preconditioner
from pcg.solving.set_up import SetUp
from pcg.solving.systems.reduced import ReducedSystem
from pcg.space.operators import Operator, multiply
from pcg.space.probes import random_vector
from pcg.space.space import Trial
from pcg.space.workspace import Execution
from pcg.variants.hscg import hscg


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
        before, ends = ends, ritz_ends_of(coefficients)
        return all(abs(ends[end] - before[end]) <= tolerances[end] * abs(ends[end]) for end in (0, 1))

    return ritz_ends_of(
        _trial_solve(ReducedSystem(operator, null_vectors=null_vectors), None, steps, settled, in_range)
    )


def trial_for_shifts(reduced: ReducedSystem, preconditioner: Preconditioner | None) -> Trial:
    """Return the trial from which variants choose their shifts. One of a stored matrix and a built-in M is kept."""
    # Only a small matrix has narrow gaps, and only its trial is cheap.
    limit = math.inf if reduced.domain.n < 20_000 else STEPS_FOR_ENDS
    trial = Trial(lambda steps: _trial_solve(reduced, preconditioner, int(min(steps, limit))))
    key = preconditioner.key if preconditioner else "none"
    # A function may change from one solve to the next.
    if key is not None and reduced.operator.matrix:
        trial.found = reduced.found_by_trials.setdefault(key, {})
    return trial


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
    rhs = reduced.without_fixed(random_vector(reduced.domain).astype(reduced.domain.dtype))
    # Rounding leaves a part in the null space, which the solve would reach in the end.
    least = 1e-22 if in_range or reduced.null_vectors else 1e-120
    set_up = SetUp(reduced, preconditioner, Execution(reproducible=True))
    with set_up.work:
        solve = Solve(set_up, multiply(reduced.operator, rhs) if in_range else rhs)
        for a, beta, nu, rho in islice(solve.start(hscg), steps):
            if not (abs(a) < np.inf and nu > 0 and rho > least * solve.rhs_norm**2) or solve.alarm.seen:
                break
            coefficients.append((a, beta))
            # A Ritz value can rest between two close eigenvalues, so it must hold for twice the steps.
            if enough and len(coefficients) == next_look:
                if enough(np.array(coefficients)):
                    break
                next_look *= 2
        solve.alarm.raise_held_error()
    return np.reshape(coefficients, (-1, 2))
