"""A level of the hierarchy, and the step from one level to the next."""

from typing import NamedTuple

from pcg.matrices.block_matrix import BlockMatrix
from pcg.matrices.stored import StoredMatrix
from pcg.preconditioners.multigrid.coarsening import Coarsening, CoarseningSettings, Plan, Prolongation
from pcg.preconditioners.multigrid.level_matrix import LevelMatrix
from pcg.preconditioners.multigrid.smoother import Smoother
from pcg.preconditioners.nodes import NodeOrder


class Level(NamedTuple):
    """Any level but the last. The restriction is the prolongator's transpose."""

    matrix: StoredMatrix
    prolongator: StoredMatrix
    restriction: StoredMatrix
    smoother: Smoother
    plan: Plan

    @property
    def products(self) -> list[StoredMatrix]:
        """The matrix of each product that this level adds to a cycle."""
        return [*self.smoother.products, self.matrix, self.restriction, self.prolongator]


def coarsened(matrix: StoredMatrix, level: LevelMatrix, coarsening: Coarsening) -> tuple[Level, LevelMatrix] | None:
    """Complete the level whose stored form is `matrix`, and form the next one's matrix. Collective.

    Returns None if the level does not coarsen. Otherwise it uses up the entries of `level`.
    """
    planned = _prolongation(level, coarsening)
    if planned is None:
        return None
    plan, prolongation = planned
    prolongator, restriction, coarse = _galerkin_products(level, prolongation, coarsening.settings)
    P, R = stored_transfers(prolongator, restriction, level.order)
    return Level(matrix, P, R, Smoother(matrix, level), plan), coarse


def stored_transfers(prolongator: BlockMatrix, restriction: BlockMatrix, order: NodeOrder | None) -> list[StoredMatrix]:
    """Store a matrix and its transpose, with their fine unknowns in the solver's order. Collective."""
    if order:
        prolongator = prolongator.ungrouped().selected(order.from_nodes)
        restriction = prolongator.transposed()
    # A solve multiplies by them too seldom to repay a conversion.
    return [StoredMatrix.of(matrix.trimmed(), square=False, deferred=True) for matrix in (prolongator, restriction)]


def _galerkin_products(
    level: LevelMatrix, prolongation: Prolongation, settings: CoarseningSettings
) -> tuple[BlockMatrix, BlockMatrix, LevelMatrix]:
    """Form P, Pᵀ and Pᵀ A P.

    With A = U + Uᵀ, the last is C + Cᵀ for C = Pᵀ U P. That takes less work and memory, and is exactly symmetric.
    """
    (P, near_null, sparser), blocks = prolongation, level.matrix.block_count()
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


def _prolongation(level: LevelMatrix, coarsening: Coarsening) -> tuple[Plan, Prolongation] | None:
    """The whole plan lives only in here, so that its memory is free before the products."""
    plan = coarsening.plan(level)
    return (plan.lean(), plan.prolongation(level)) if plan else None
