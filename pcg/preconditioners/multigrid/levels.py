"""Setting up the levels, and moving each to the kernels' storage."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pcg.kernels.layout import Layout
from pcg.matrices.block_matrix import BlockMatrix
from pcg.matrices.stored import StoredMatrix
from pcg.parallel.domain import Domain
from pcg.preconditioners.multigrid.coarsening import DIRECT_UNKNOWNS, coarsen
from pcg.preconditioners.multigrid.direct import inverse_factor
from pcg.preconditioners.multigrid.level_matrix import LevelMatrix
from pcg.preconditioners.nodes import NodeOrder, Nodes

# The weights put the spectrum in (0, 1]. These sweeps then damp all of it, which keeps M positive definite.
_JACOBI = (1.7,)
# Chebyshev's polynomial of degree 2 for [0.1, 1].
_CHEBYSHEV = (1 / (0.55 + 0.45 / math.sqrt(2)), 1 / (0.55 - 0.45 / math.sqrt(2)))


class Smoother(NamedTuple):
    """A sweep for each damping: x += damping * weights * (b - A x)."""

    weights: np.ndarray
    dampings: tuple[float, ...]


class Transfer(NamedTuple):
    down: StoredMatrix
    up: StoredMatrix


class Level(NamedTuple):
    """With only a `smoother` it is smoothed. With only a `transfer` it is solved, by going down and straight up."""

    matrix: StoredMatrix
    smoother: Smoother | None
    transfer: Transfer | None


def levels_of(matrix: StoredMatrix, nodes: Nodes) -> Iterator[Level]:
    """From the finest down. Collective."""
    grid, order = LevelMatrix(nodes.matrix.grouped(nodes.size), nodes.modes, is_finest=True), nodes.order
    del nodes
    while grid.matrix.unknowns > DIRECT_UNKNOWNS:
        smoother = _smoother(grid, order)
        coarsening = coarsen(grid)
        if coarsening is None:
            yield Level(matrix, smoother, None)
            return
        # The fine matrix is let go before anything more is allocated.
        up, down, half, modes = coarsening
        del coarsening, grid
        grid = LevelMatrix(half.plus_transpose(), modes)
        del half
        yield Level(matrix, smoother, _transfer(down, up, order))
        del up, down
        matrix, order = StoredMatrix(grid.matrix.trimmed(), square=True, symmetric=True), None
    factor = inverse_factor(grid)
    yield Level(matrix, None, _transfer(factor, factor.transposed(), order))


def _smoother(grid: LevelMatrix, order: NodeOrder | None) -> Smoother:
    weights = 1 / (order.from_nodes.of(grid.bounds) if order else grid.bounds)
    # On the finest level of a scalar problem, a second sweep costs more than the steps that it saves.
    return Smoother(weights, _JACOBI if grid.is_finest and grid.matrix.rows.shape == (1, 1) else _CHEBYSHEV)


def _transfer(down: BlockMatrix, up: BlockMatrix, order: NodeOrder | None) -> Transfer:
    if order:
        up = up.ungrouped().selected(order.from_nodes)
        down = up.transposed()
    # A solve multiplies by them too seldom to repay a conversion.
    return Transfer(*(StoredMatrix(matrix.trimmed(), square=False, deferred=True) for matrix in (down, up)))


def with_room(domain: Domain, *others: Domain) -> Domain:
    """For vectors that the matrices of all these domains can multiply."""
    layouts = [each.layout for each in (domain, *others)]
    below, above = max(layout.below for layout in layouts), max(layout.above for layout in layouts)
    return domain._replace(layout=Layout(domain.layout.rows, below, above))
