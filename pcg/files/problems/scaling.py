"""The paper's two scalings of a matrix."""

from typing import NamedTuple

import numpy as np

from pcg.matrices.rows import RowBlock
from pcg.solving.trials import largest_eigenvalue
from pcg.space.operators import stored_operator

SCALINGS = ("none", "norm", "diagonal")


class Scaled(NamedTuple):
    """`block` is F A F / norm. The diagonal matrix F holds the `factors`, or ones if there are none."""

    block: RowBlock
    norm: float = 1.0
    factors: np.ndarray | None = None


def scale(block: RowBlock, kind: str, norm: float | None = None) -> Scaled:
    """Scale a matrix with a positive diagonal. A given `norm` repeats an earlier scaling. Collective."""
    if kind == "none":
        return Scaled(block)
    factors = 1 / np.sqrt(block.diagonal().real) if kind == "diagonal" else None
    block = block if factors is None else block.scaled(factors)
    norm = norm or largest_eigenvalue(stored_operator(block))
    values = block.csr.data
    # Parts are divided alone, since complex division rounds differently from platform to platform.
    return Scaled(block.with_values((values.view(float) / norm).view(values.dtype)), norm, factors)
