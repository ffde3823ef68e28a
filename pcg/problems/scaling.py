"""The paper's two scalings, and the way back to the user's system."""

from typing import NamedTuple

import numpy as np

from pcg.matrices.rows import RowBlock
from pcg.solving.trials import largest_eigenvalue
from pcg.space.operators import stored_operator

SCALINGS = ("none", "norm", "diagonal")


class Scaling(NamedTuple):
    """A x = b is solved as (F A F / norm) y = F b / norm, with x = F y. F is |D|^(-1/2), or 1.

    For a negative definite A the norm is negative, whatever the kind.
    """

    kind: str
    norm: float
    factors: np.ndarray | float

    def scaled_rhs(self, b: np.ndarray) -> np.ndarray:
        return b * self.factors / self.norm

    def scaled_unknowns(self, x: np.ndarray) -> np.ndarray:
        return x / self.factors

    def original_unknowns(self, y: np.ndarray) -> np.ndarray:
        return y * self.factors


def scale(block: RowBlock, kind: str, norm: float | None = None) -> tuple[RowBlock, Scaling]:
    """Collective. `norm` repeats an earlier scaling; without it the norm is computed."""
    factors: np.ndarray | float = 1.0
    diagonal = block.diagonal().real
    sign = -1.0 if block.comm.allreduce(bool((diagonal < 0).any()), op=max) else 1.0
    if kind == "none" and sign > 0:
        return block, Scaling(kind, 1.0, factors)
    if kind == "diagonal":
        factors = 1 / np.sqrt(sign * diagonal)
        block = block.scaled(factors)
    if norm is None:
        norm = sign if kind == "none" else sign * largest_eigenvalue(stored_operator(block))
    values = block.csr.data
    # Parts are divided alone, since complex division rounds differently from platform to platform.
    return block.with_values((values.view(float) / norm).view(values.dtype)), Scaling(kind, norm, factors)
