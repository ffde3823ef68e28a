"""What is said of a tolerance that no x of double precision can meet."""

import math

import numpy as np

from pcg.solving.one_solve import Solve

# Over ε ‖A x‖ with no cancellation, a direct solver's residual is about 1, and that of a few dozen steps about 3.
_AS_GOOD = 8
_REACHABLE = 2


def floor_note(solve: Solve, x: np.ndarray, true_norm: float, target: float, variant: str) -> str:
    """Explain an accuracy limit, if double precision is to blame and not the method. Collective.

    `true_norm` is that of x's residual. Both norms are in the solve's units.
    """
    probes = solve.probes
    with np.errstate(all="ignore"):
        image = probes.image(solve.space.A, probes.scrambled(x))
        floor = float(np.finfo(float).eps) * math.sqrt(probes.dot(image, image))
    # An x that has run off has a floor as high as b.
    if not 0 < true_norm < solve.rhs_norm / 10:
        return ""
    if true_norm <= _AS_GOOD * floor:
        return (
            f"the x of {variant} is as good as double precision allows, but the tolerance is out of reach; the least "
            f"that can be met is about rtol={_rounded_up(_REACHABLE * true_norm / solve.rhs_norm)}"
        )
    if target < floor / _AS_GOOD:
        return (
            "the tolerance is out of reach in double precision; with refine, the least that can be met is about "
            f"rtol={_rounded_up(_AS_GOOD * floor / solve.rhs_norm)}"
        )
    return ""


def _rounded_up(value: float) -> str:
    unit = 10.0 ** math.floor(math.log10(value))
    return f"{math.ceil(value / unit) * unit:.0e}"
