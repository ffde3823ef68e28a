"""The user's choices of a system."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pcg.files.formats.request import Hints


class VectorSource(NamedTuple):
    name: str  # for messages
    # The whole vector, or several as rows, or the nodes, given n. Only rank 0 calls it.
    read: Callable[[int, Hints], np.ndarray]
    hints: Hints
    # The file, if it holds one vector, of which the ranks could each read a share.
    path: Path | None = None


@dataclass(frozen=True)
class Recipe:
    matrix: str = "model"
    scale: str = "none"
    seed: int = 0
    solution: str = "random"
    rhs: VectorSource | None = None
    x0: VectorSource | None = None
    hints: Hints = field(default_factory=Hints)
    null_space: VectorSource | None = None
    coordinates: VectorSource | None = None
    block_size: int | None = None
    # The matrix itself, if a program has handed it in. `matrix` is then only its name.
    entries: sparse.csr_array | None = None
    partition: str = "rows"
    parallel_read: bool = False
