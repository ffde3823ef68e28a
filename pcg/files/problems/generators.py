"""Matrices made from a name such as poisson3d:64. A seed gives the same bits on any ranks."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pcg.base.errors import InputError
from pcg.base.hashing import uniform
from pcg.files.problems.boxes import Boxes
from pcg.files.problems.model import model_matrix
from pcg.matrices.compact import starts_along
from pcg.matrices.rows import RowBlock
from pcg.parallel.comm import Comm, together
from pcg.parallel.memory import require_memory
from pcg.parallel.partition import balanced_start, starts_from_counts
from pcg.parallel.renumbering import Renumbering

GENERATORS = "model[:N[:RHO]], beam:N, rod:N, poisson2d:M, poisson3d:M and diffusion3d:M"
GRID_DIMENSIONS = {"poisson2d": 2, "poisson3d": 3, "diffusion3d": 3}
LARGEST_MODEL = 5000
_ROWS_AT_ONCE = 1 << 14
_BYTES_PER_ROW, _BYTES_PER_MOVED_ROW = 200, 400
_SPRINGS_PER_LAYER, _CONTRAST = 5, 1e4


def is_generator(spec: str) -> bool:
    # Without a size, "beam" and "rod" have always been names of files.
    return spec.partition(":")[0] in ("model", *GRID_DIMENSIONS) or spec.startswith(("beam:", "rod:"))


def is_grid(spec: str) -> bool:
    return spec.partition(":")[0] in GRID_DIMENSIONS


def generate(spec: str, seed: int, comm: Comm, partition: str = "rows") -> RowBlock:
    if is_grid(spec):
        return _grid(spec, seed).in_boxes(comm) if partition == "compact" else _grid(spec, seed).in_slabs(comm)
    if spec.startswith("model"):
        n, rho = _model_parameters(spec)
        matrix = model_matrix(n, rho, seed) if comm.rank == 0 else None
    else:
        matrix = _slender_body(spec, seed)
    return RowBlock.from_root(matrix, comm, partition=partition)


def boxes_of(spec: str) -> Boxes:
    return _grid(spec, 0).boxes()


def _slender_body(spec: str, seed: int) -> sparse.csr_array:
    """Build a clamped beam, or a rod of soft and stiff layers. On both, the norm of CG's residual oscillates widely."""
    name, _, size = spec.partition(":")
    if not size.isdecimal() or not 2 <= int(size) <= LARGEST_MODEL:
        raise InputError(f"{spec!r} needs a whole number of unknowns, from 2 to {LARGEST_MODEL}, as in {name}:40")
    n = int(size)
    if name == "beam":
        curvatures = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, -1, -2], shape=(n + 2, n))
        return sparse.csr_array(curvatures.T @ curvatures)
    springs = np.arange(n + 1)
    stiffness = np.where(springs // _SPRINGS_PER_LAYER % 2, _CONTRAST, 1) * (0.5 + uniform(seed, 0, springs))
    between = -stiffness[1:-1]
    return sparse.csr_array(sparse.diags_array([between, stiffness[:-1] + stiffness[1:], between], offsets=[-1, 0, 1]))


def _grid(spec: str, seed: int) -> "_Grid":
    name, _, side = spec.partition(":")
    if not side.isdecimal() or not 1 <= int(side) <= 10**6:
        raise InputError(f"{spec!r} needs a whole number of points a side, from 1 to 10^6, as in {name}:64")
    return _Grid(GRID_DIMENSIONS[name], int(side), seed if name == "diffusion3d" else None)


def _model_parameters(spec: str) -> tuple[int, float]:
    given = spec.split(":")[1:]
    try:
        size, ratio = [*given, *("48", "0.8")[len(given) :]]
        n, rho = int(size), float(ratio)
    except ValueError:
        n, rho = 0, 0
    if not (2 <= n <= LARGEST_MODEL and 0 < rho <= 1):
        raise InputError(f"{spec!r} is not model[:N[:RHO]] with N from 2 to {LARGEST_MODEL} and RHO in (0, 1]")
    return n, rho


class _Grid:
    """The problem -div(c grad u) on a cube, with u = 0 beyond it. c is 1, or drawn from [0.5, 1.5) for each edge.

    Run files hold only the name and the seed, so these values must never change.
    """

    def __init__(self, dimensions: int, side: int, seed: int | None) -> None:
        self.side, self.seed = side, seed
        self.strides = [side**axis for axis in range(dimensions)]
        self.n = side**dimensions

    def nonzeros_before(self, row: int) -> int:
        count = (2 * len(self.strides) + 1) * row
        for stride in self.strides:
            lines, rest = divmod(row, stride * self.side)
            count -= 2 * lines * stride + min(rest, stride) + max(rest - stride * (self.side - 1), 0)
        return count

    def boxes(self) -> Boxes:
        return Boxes(len(self.strides), self.side)

    def in_slabs(self, comm: Comm) -> RowBlock:
        first, last = (
            balanced_start(self.nonzeros_before, self.n, rank, comm.size) for rank in (comm.rank, comm.rank + 1)
        )
        require_memory(comm, _BYTES_PER_ROW * (last - first), f"{self.n:,} rows")
        return self._block(comm, first, last)

    def in_boxes(self, comm: Comm) -> RowBlock:
        """The ranks still make slabs, which is the order that users see, and the solver moves the rows."""
        require_memory(comm, _BYTES_PER_MOVED_ROW * (self.n // comm.size), f"{self.n:,} rows")
        boxes = self.boxes()
        first, last = starts_along(boxes.starts, comm.size)[comm.rank : comm.rank + 2]
        block = self._block(comm, first, last)
        numbers = boxes.numbers(np.arange(first, last)).astype(np.int32 if self.n < 2**31 else np.int64)
        return replace(block, renumbering=Renumbering(comm, block.starts, numbers))

    def _block(self, comm: Comm, first: int, last: int) -> RowBlock:
        with together(comm):
            csr = self._rows(first, last)
        return RowBlock(comm, starts_from_counts(comm, last - first), csr)

    def _rows(self, first: int, last: int) -> sparse.csr_array:
        count = self.nonzeros_before(last) - self.nonzeros_before(first)
        index = np.int32 if max(self.n, count) < 2**31 else np.int64
        values, columns, starts = np.empty(count), np.empty(count, index), np.zeros(last - first + 1, index)
        offsets = np.array([*(-stride for stride in reversed(self.strides)), 0, *self.strides])
        for row in range(first, last, _ROWS_AT_ONCE):
            rows = np.arange(row, min(row + _ROWS_AT_ONCE, last))
            stencils, inside = self._stencils(rows)
            ends = starts[row - first] + np.cumsum(inside.sum(axis=0))
            span = slice(starts[row - first], ends[-1])
            values[span], columns[span] = stencils.T[inside.T], (rows[:, None] + offsets)[inside.T]
            starts[rows - first + 1] = ends
        return sparse.csr_array((values, columns, starts), (last - first, self.n))

    def _stencils(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centre = len(self.strides)
        values = np.zeros((2 * centre + 1, len(rows)))
        inside = np.ones(values.shape, bool)
        for axis, stride in enumerate(self.strides):
            position = rows // stride % self.side
            # An edge has the number of the point below it; those that enter the cube come after.
            lower = self._coefficients(axis, np.where(position > 0, rows - stride, self.n + rows))
            upper = self._coefficients(axis, rows)
            values[centre - 1 - axis], inside[centre - 1 - axis] = -lower, position > 0
            values[centre + 1 + axis], inside[centre + 1 + axis] = -upper, position < self.side - 1
            values[centre] += lower + upper
        return values, inside

    def _coefficients(self, axis: int, edges: np.ndarray) -> np.ndarray | float:
        return 1.0 if self.seed is None else 0.5 + uniform(self.seed, axis, edges)
