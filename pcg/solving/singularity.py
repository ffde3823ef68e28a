"""A singular matrix whose null space was not given. If b has a part in it, x runs off along it."""

from itertools import islice

import numpy as np

from pcg.solving.history import Check, History
from pcg.solving.one_solve import Solve
from pcg.space.probes import NULL_FLATNESS
from pcg.space.space import Variant
from pcg.variants.hscg import hscg

# Of b's norm. If the residual came down to this, b has no part in the null space but its rounding.
CONSISTENT = 1e-10
_RISE = 1e5


def singular_note(solve: Solve) -> str:
    if solve.null_space:
        return (
            "the matrix is singular to rounding even without the null space that was given, so give the rest of it "
            "too; x is the iterate with the least residual"
        )
    return (
        "the matrix is singular to rounding, and the likely cause is a null space, as when no boundary value is "
        "fixed; x is the iterate with the least residual. Give the null space, as with null_space='constant', "
        "--null-space constant or MatSetNullSpace"
    )


def least_residual(history: History) -> tuple[int, float]:
    """Return the step and the norm of the least updated residual in the trusted part of the first restart cycle."""
    squares = history.trusted()[0][:, 3]
    # A variant that replaces its residual shows no drift, so the rise itself must tell that x has run off.
    squares = squares[: np.argmax(np.append(squares > _RISE**2 * np.minimum.accumulate(squares), True))]
    return (int(squares.argmin()), float(squares.min()) ** 0.5) if len(squares) else (0, np.inf)


def is_null(solve: Solve, x: np.ndarray, check: Check) -> bool:
    """Tell whether x has run off so far that its residual is mere rounding, which can be small by chance."""
    if not check.true > CONSISTENT * solve.rhs_norm:
        return False
    return bool(abs(solve.probes.flatness(solve.space.A, x)) <= NULL_FLATNESS)


def has_run_off(solve: Solve, x: np.ndarray, check: Check) -> bool:
    """Tell whether x lies mostly in a null space. It overwrites the solve's own x and r. Collective.

    A tiny eigenvalue also gives a large x with a large residual, and that x is right. Solving A v = 0 from v = x
    tells them apart, since it leaves only what is null. That is dear, so it is done only for a suspect x.
    """
    space, probes, steps = solve.space, solve.probes, solve.history.steps
    if is_null(solve, x, check):
        return True
    # With restarts x runs off slowly, and the residual stays low.
    has_risen = check.true > 2 * least_residual(solve.history)[1] or solve.history.declared
    if not has_risen or not abs(probes.flatness(space.A, x)) * steps**2 < 1:
        return False
    size = solve.domain.largest(x)
    space.x.local[:], space.r.local[:] = x, -probes.image(space.A, x)
    for step, (a, _, nu, _) in enumerate(islice(solve.steps(hscg), 3 * steps + 20)):
        sound = 0 < a < np.inf and nu > 0 and not solve.alarm.seen
        if step % 10 == 0 or not sound:
            # Rounding moves v along the null space that was given, which is not the one that is looked for.
            if solve.null_space:
                solve.null_space.remove_from(space.x)
            if not solve.domain.largest(space.x.values) > size / 2:
                return False
            if abs(probes.flatness(space.A, space.x.values)) <= NULL_FLATNESS:
                return True
        if not sound:
            return False
    return False


def step_again_to(solve: Solve, variant: Variant, step: int) -> None:
    """Bring the solve to that step again. Keeping every iterate that might be wanted would slow all solves."""
    solve.rewind()
    for _ in islice(solve.steps(variant), step + 1):
        pass
