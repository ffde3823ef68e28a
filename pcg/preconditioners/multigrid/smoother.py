"""The smoother: a few steps of x += damping * W (b - A x), where W has a block for each node."""

import math

import numpy as np

from pcg.matrices.block_matrix import block_diagonal
from pcg.matrices.stored import StoredMatrix, Structure
from pcg.preconditioners.multigrid.level_matrix import LevelMatrix
from pcg.space.formulas import Map, Vector
from pcg.space.maps import diagonal_map, product_map
from pcg.space.workspace import Workspace


class Smoother:
    """A level's smoother. Making one is collective.

    It also stands in for the coarse solver on a last level that is too large to solve.
    """

    def __init__(self, matrix: StoredMatrix, level: LevelMatrix, sweeps: int) -> None:
        self.matrix, self.sweeps = matrix, sweeps
        self.weights = level.weights.ravel() if level.node_size == 1 else _stored_weights(level)
        # The first step starts from zero, and needs no product.
        self.products = [matrix] * (2 * sweeps - 1)
        if isinstance(self.weights, StoredMatrix):
            self.products += [self.weights] * (2 * sweeps)

    def map_in(self, work: Workspace) -> Map:
        smoothing = Smoothing(self, work, work.vector(domain=self.matrix.domain))

        def smooth_twice(x: Vector, b: Vector) -> None:
            smoothing.from_zero(x, b)
            smoothing.go_on(x, b)

        return Map(smooth_twice)


class Smoothing:
    """Writes down a smoother's lines. It overwrites the `scratch` vector.

    A step reads the iterate from one vector and writes it to the other, so that it is a single pass over memory.
    """

    def __init__(self, smoother: Smoother, work: Workspace, scratch: Vector) -> None:
        domain, weights = smoother.matrix.domain, smoother.weights
        self._A, self._scratch, self._dampings = product_map(smoother.matrix), scratch, _dampings(smoother.sweeps)
        # Blocks read their neighbouring rows, so they cannot be applied in place.
        self._residual: Vector | None = None
        if isinstance(weights, StoredMatrix):
            self._W, self._residual = product_map(weights), work.vector(domain=domain.with_room_for(weights.domain))
        else:
            self._W = diagonal_map(work.vector(weights.view(domain.dtype), domain))

    def from_zero(self, x: Vector, b: Vector) -> None:
        first, *others = self._dampings
        start = self._start(x, len(others))
        if self._residual:
            self._residual[:] = b
        start[:] = self._W @ (self._residual or b)
        start[:] = first * start
        self._steps(x, b, others)

    def go_on(self, x: Vector, b: Vector, is_corrected: bool = False) -> None:
        """Smooth x further. If it `is_corrected`, the scratch vector is first added to it."""
        start = self._start(x, len(self._dampings))
        if is_corrected:
            start[:] = x + self._scratch
        elif start is not x:
            start[:] = x
        self._steps(x, b, self._dampings)

    def _start(self, x: Vector, steps: int) -> Vector:
        """Return the vector from which so many steps end in x."""
        return self._scratch if steps % 2 else x

    def _steps(self, x: Vector, b: Vector, dampings: list[float]) -> None:
        for done, damping in enumerate(dampings):
            old, new = self._start(x, len(dampings) - done), self._start(x, len(dampings) - done - 1)
            r = self._residual or new
            r[:] = self._A @ old
            r[:] = b - r
            new[:] = self._W @ r
            new[:] = old + damping * new


def _dampings(sweeps: int) -> list[float]:
    """Return the inverse roots of Chebyshev's polynomial for the upper part of (0, 1].

    W puts the spectrum in (0, 1], and the polynomial damps all of that, which keeps M positive definite.
    """
    lowest = 0.2 / sweeps
    angles = (math.pi * (index + 0.5) / sweeps for index in range(sweeps))
    roots = [(1 + lowest + (1 - lowest) * math.cos(angle)) / 2 for angle in angles]
    # Large and small roots take turns, so that no run of steps magnifies rounding errors much.
    return [1 / roots[~(turn // 2) if turn % 2 else turn // 2] for turn in range(sweeps)]


def _stored_weights(level: LevelMatrix) -> StoredMatrix:
    weights = block_diagonal(level.matrix, np.ascontiguousarray(level.weights))
    if level.order:
        weights = weights.ungrouped().selected(level.order.from_nodes).transposed().selected(level.order.from_nodes)
    return StoredMatrix.of_blocks(weights.trimmed(), Structure.RECTANGULAR)
