"""What a variant is written against: vectors, sweeps that read like formulas, and reductions."""

from pcg.space.formulas import Scalar
from pcg.space.lines import Dots
from pcg.space.space import Space, Steps

__all__ = ["Dots", "Scalar", "Space", "Steps"]
