"""The two bounds in the condition number κ."""

import numpy as np


def error_bound(kappa: float, steps: int) -> np.ndarray:
    """2 ((√κ - 1) / (√κ + 1))^k for k = 0 to `steps`, which bounds the relative A-norm error."""
    return 2 * (1 - 2 / (kappa**0.5 + 1)) ** np.arange(steps + 1)


def residual_bound(kappa: float, steps: int) -> np.ndarray:
    """√κ times `error_bound`, which bounds ‖r_k‖ / ‖r_0‖."""
    return kappa**0.5 * error_bound(kappa, steps)
