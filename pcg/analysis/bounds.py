"""The two bounds in the condition number κ."""

import numpy as np


def error_bound(kappa: float, steps: int) -> np.ndarray:
    """Return 2 ((√κ - 1) / (√κ + 1))^k, which bounds exact CG's relative A-norm error at step k.

    Parameters
    ----------
    kappa : float
        The condition number κ.
    steps : int
        The result has a value for each k from 0 to `steps`.
    """
    return 2 * (1 - 2 / (kappa**0.5 + 1)) ** np.arange(steps + 1)


def residual_bound(kappa: float, steps: int) -> np.ndarray:
    """Return √κ times `error_bound`, which bounds exact CG's ‖r_k‖ / ‖r_0‖.

    Parameters
    ----------
    kappa : float
        The condition number κ.
    steps : int
        The result has a value for each k from 0 to `steps`.
    """
    return kappa**0.5 * error_bound(kappa, steps)
