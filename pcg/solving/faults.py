"""Finding out why a coefficient looks wrong.

Rounding alone can spoil one in a recurrence, so it is checked with real products.
"""

from collections.abc import Sequence

import numpy as np

from pcg.solving.history import Fault
from pcg.solving.one_solve import Solve
from pcg.space.probes import NULL_FLATNESS

# With ν below this share of <r, M r>, most of r is what z does not know of, and no step can lower that.
_LOST_SHARE = 0.1


def find_fault(solve: Solve, beta: float, nu: float) -> Fault | None:
    """Look for a fault of A or M at the step whose b_k and ν_k are given. Collective."""
    space, probes = solve.space, solve.probes
    with np.errstate(all="ignore"):
        # A variant may or may not have formed this step's direction yet.
        directions = space.p.values, space.z.values + beta * space.p.values
        along_a = [probes.flatness(space.A, each) for each in directions]
        if any(flatness < -NULL_FLATNESS for flatness in along_a):
            return Fault.INDEFINITE_MATRIX
        if any(flatness <= 0 for flatness in along_a):
            return Fault.LOST_Z if _is_in_given_null_space(solve, directions) else Fault.NULL_DIRECTION
        residual = solve.null_space.without(space.r.values) if solve.null_space else space.r.values
        direction = probes.normalized(residual)
        if direction is None:
            return None
        along_m, size = probes.energy(space.M, direction), solve.work.largest(residual)
        if along_m <= 0:
            return Fault.INDEFINITE_PRECONDITIONER
        return Fault.LOST_Z if abs(nu) < _LOST_SHARE * along_m * size * size else None


def _is_in_given_null_space(solve: Solve, directions: Sequence[np.ndarray]) -> bool:
    """Tell whether the directions are null only for their part in the null space that was given.

    Rounding leaves a little of r there, which no step can lower. In the end it is all that M makes of r.
    """
    null_space, A = solve.null_space, solve.space.A
    if null_space is None:
        return False
    return not any(solve.probes.flatness(A, null_space.without(each)) <= NULL_FLATNESS for each in directions)


def has_lost_z(solve: Solve, nu: float) -> bool:
    """Tell whether the updated z has fallen far below M r, at a step whose coefficients are positive. Collective."""
    # M gets r at its own size, so a variant that computes z = M r passes even if M is an inner iteration.
    with np.errstate(all="ignore"):
        return nu < _LOST_SHARE * solve.probes.energy(solve.space.M, solve.space.r.values)
