"""A level of the hierarchy, and the step from one level to the next."""

import sys
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pcg.matrices.block_matrix import BlockMatrix
from pcg.matrices.stored import StoredMatrix
from pcg.preconditioners.multigrid.coarsening import Coarsening, Prolongation
from pcg.preconditioners.multigrid.level_matrix import LevelMatrix
from pcg.preconditioners.multigrid.smoother import Smoother
from pcg.preconditioners.nodes import NodeOrder


class Level(NamedTuple):
    """Any level but the last. The restriction is the prolongator's transpose."""

    matrix: StoredMatrix
    prolongator: StoredMatrix
    restriction: StoredMatrix
    smoother: Smoother

    @property
    def products(self) -> list[StoredMatrix]:
        """The matrix of each product that this level adds to a cycle."""
        return [*self.smoother.products, self.matrix, self.restriction, self.prolongator]


def coarsened(matrix: StoredMatrix, level: LevelMatrix, coarsening: Coarsening) -> tuple[Level, LevelMatrix] | None:
    """Complete the level whose stored form is `matrix`, and form the next one's matrix. Collective.

    Returns None if the level does not coarsen. Otherwise it uses up the entries of `level`.
    """
    products = _galerkin_products(level, coarsening)
    if products is None:
        return None
    prolongator, restriction, coarse = products
    P, R = stored_transfers(prolongator, restriction, level.order)
    return Level(matrix, P, R, Smoother(matrix, level)), coarse


def coarsened_as_before(earlier: Level, matrix: StoredMatrix, level: LevelMatrix) -> tuple[Level, LevelMatrix]:
    """Do as `coarsened` does, with the prolongator of a level whose matrix had the same pattern. Collective."""

    def in_blocks() -> tuple[BlockMatrix, BlockMatrix, sparse.csr_array]:
        P = earlier.prolongator.entries(with_zeros=True)
        P = (P.selected(level.order.to_nodes) if level.order else P).grouped(level.node_size, len(level.near_null))
        R = P.transposed()
        return P, R, R.rows._replace(values=R.rows.values**2).as_csr()

    smoother, (P, R, squares) = Smoother(matrix, level), level.matrix.kept(in_blocks)
    # The coarse unknowns were normalized for another diagonal. One that P does not use may have any mass.
    mass = squares @ R.columns.spread(level.mass.reshape(-1, level.node_size)).ravel()
    P, R = (replace(each, replay=level.matrix.replay) for each in (P, R))
    C = R.times(level.matrix.upper_half(), P, most=sys.maxsize)
    assert C is not None
    # Only the number of near-null vectors is needed below, as the size of a node.
    coarse = LevelMatrix(
        C.plus_transpose(), level.near_null[:, :0], level.depth + 1, coarse_mass=np.where(mass > 0, mass, 1)
    )
    return earlier._replace(matrix=matrix, smoother=smoother), coarse


def stored_transfers(prolongator: BlockMatrix, restriction: BlockMatrix, order: NodeOrder | None) -> list[StoredMatrix]:
    """Store a matrix and its transpose, with their fine unknowns in the solver's order. Collective."""
    if order:
        prolongator = prolongator.ungrouped().selected(order.from_nodes)
        restriction = prolongator.transposed()
    # A solve multiplies by them too seldom to repay a conversion.
    return [StoredMatrix.of(matrix.trimmed(), square=False, deferred=True) for matrix in (prolongator, restriction)]


def _galerkin_products(
    level: LevelMatrix, coarsening: Coarsening
) -> tuple[BlockMatrix, BlockMatrix, LevelMatrix] | None:
    """Form P, Pᵀ and Pᵀ A P, or return None if the level does not coarsen.

    With A = U + Uᵀ, the last is C + Cᵀ for C = Pᵀ U P. That takes less work and memory, and is exactly symmetric.
    """
    prolongation = _prolongation(level, coarsening)
    if prolongation is None:
        return None
    (P, near_null, sparser), settings, blocks = prolongation, coarsening.settings, level.matrix.block_count()
    U, R = level.matrix.upper_half(), P.transposed()
    C = R.times(U, P, most=settings.most_fill * blocks + settings.free_fill)
    if C is None:
        P.rows.release()
        P = sparser()
        R = P.transposed()
        C = R.times(U, P, most=blocks)
    assert C is not None
    U.rows.release()
    return P, R, LevelMatrix(C.plus_transpose(), near_null, level.depth + 1)


def _prolongation(level: LevelMatrix, coarsening: Coarsening) -> Prolongation | None:
    plan = coarsening.plan(level)
    return plan.prolongation(level) if plan else None
