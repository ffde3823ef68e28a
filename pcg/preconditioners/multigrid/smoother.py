"""The smoother: a few steps of x += damping * W (b - A x), with a diagonal W."""

import math
from collections.abc import Callable, Sequence

from pcg.matrices.stored import StoredMatrix
from pcg.preconditioners.multigrid.level_matrix import LevelMatrix
from pcg.space.formulas import Map, Vector
from pcg.space.maps import diagonal_map, product_map
from pcg.space.workspace import Workspace

# W puts the spectrum in (0, 1]. These dampings then damp all of it, which keeps M positive definite.
_JACOBI = (1.7,)
# Chebyshev's polynomial of degree 2 for [0.1, 1].
_CHEBYSHEV = (1 / (0.55 + 0.45 / math.sqrt(2)), 1 / (0.55 - 0.45 / math.sqrt(2)))

# Writes down the lines that improve x for the right-hand side b.
Smoothing = Callable[[Vector, Vector], None]


class Smoother:
    """A level's smoother. Making one is collective.

    It also stands in for the coarse solver on a last level that is too large to solve.
    """

    def __init__(self, matrix: StoredMatrix, level: LevelMatrix, dampings: Sequence[float] = ()) -> None:
        self.matrix = matrix
        self._weights = 1 / (level.order.from_nodes.of(level.bounds) if level.order else level.bounds)
        # On the finest level of a scalar problem, a second smoothing step costs more than the CG steps that it saves.
        self._dampings = dampings or (_JACOBI if level.depth == 0 and level.node_size == 1 else _CHEBYSHEV)
        # The first step starts from zero, and needs no product.
        self.products = [matrix] * (2 * len(self._dampings) - 1)

    def for_matrix(self, matrix: StoredMatrix, level: LevelMatrix) -> "Smoother":
        """Return the same kind of smoother for new values. `level` need not have them in blocks."""
        return Smoother(matrix, level, self._dampings)

    def smoothings_in(self, work: Workspace, r: Vector) -> tuple[Smoothing, Smoothing]:
        """Return the smoothing before the coarse correction, which starts from zero, and that after it.

        Both overwrite r.
        """
        A, domain, dampings = product_map(self.matrix), self.matrix.domain, self._dampings
        W = diagonal_map(work.vector(self._weights.view(domain.dtype), domain))

        def smooth(x: Vector, b: Vector, dampings: Sequence[float] = dampings) -> None:
            for damping in dampings:
                r[:] = A @ x
                r[:] = b - r
                r[:] = W @ r
                x[:] = x + damping * r

        def smooth_from_zero(x: Vector, b: Vector) -> None:
            x[:] = W @ b
            x[:] = dampings[0] * x
            smooth(x, b, dampings[1:])

        return smooth_from_zero, smooth

    def map_in(self, work: Workspace) -> Map:
        before, after = self.smoothings_in(work, work.vector(domain=self.matrix.domain))

        def smooth_twice(x: Vector, b: Vector) -> None:
            before(x, b)
            after(x, b)

        return Map(smooth_twice)
