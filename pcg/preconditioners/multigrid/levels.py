"""A level of the hierarchy. `set_up_level` shows all of its set-up, from strength to the coarse matrix."""

import sys
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcg.kernels import block_loops
from pcg.kernels.memory import trim_heap
from pcg.kernels.parts import by_rows
from pcg.matrices.block_matrix import BlockMatrix
from pcg.matrices.stored import StoredMatrix, Structure
from pcg.preconditioners.multigrid.coarsening import Coarsening
from pcg.preconditioners.multigrid.level_matrix import LevelMatrix
from pcg.preconditioners.multigrid.placement import in_two_stages, placed_starts
from pcg.preconditioners.multigrid.smoother import Smoother
from pcg.preconditioners.nodes import NodeOrder

# A solve of 16 steps multiplies by a coarse matrix about so often for each of its smoother's sweeps.
_PRODUCTS_PER_SWEEP = 32


class Level(NamedTuple):
    """Any level but the last."""

    matrix: StoredMatrix
    prolongator: StoredMatrix
    # The prolongator's transpose, as factors in the order in which they are applied.
    restriction: list[StoredMatrix]
    smoother: Smoother
    # How the coarse nodes were spread when they were found. Their matrix is formed there, and then moved.
    found_starts: np.ndarray

    @property
    def products(self) -> list[StoredMatrix]:
        """The matrix of each product that this level adds to a cycle. A restriction counts by its last factor."""
        return [*self.smoother.products, self.matrix, self.restriction[-1], self.prolongator]


def set_up_level(
    level: LevelMatrix, smoother: Smoother, coarsening: Coarsening, most_entries: int
) -> tuple[Level, LevelMatrix] | None:
    """Complete the level that has this smoother, and form the next one's matrix. It uses up the level's entries.

    Returns None if the level does not coarsen to at most so many entries. Collective.
    """
    strength = coarsening.strength(level)
    coarse_nodes = coarsening.coarse_nodes(level, strength)
    if coarse_nodes is None:
        return None
    P, coarse_near_null, sparser = coarsening.prolongation(level, strength, coarse_nodes)
    # The set-up's memory peaks in the Galerkin product.
    del strength, coarse_nodes
    level.forget_measures()

    entries, most = level.matrix.block_count() * level.node_size**2, most_entries // len(level.near_null) ** 2
    U = level.matrix.upper_half()
    R, coarse_matrix = _galerkin_product(U, P, most)
    if coarse_matrix is None:
        del P, R
        P = sparser()
        R, coarse_matrix = _galerkin_product(U, P, most)
    U.rows.release()
    if coarse_matrix is None:
        return None

    coarse = LevelMatrix(coarse_matrix, coarse_near_null, level.depth + 1, coarse_mass=_coarse_mass(level, R))
    coarse = coarse.moved_to(placed_starts(coarse_matrix, entries))
    trim_heap(P.rows.nbytes)
    prolongator, *restriction = stored_transfers(P, R, level.order, coarse.matrix.starts * coarse.node_size)
    return Level(smoother.matrix, prolongator, restriction, smoother, coarse_matrix.starts), coarse


def set_up_level_again(earlier: Level, matrix: StoredMatrix, level: LevelMatrix) -> tuple[Level, LevelMatrix]:
    """Do as `set_up_level` does, with the prolongator of a level whose matrix had the same pattern. Collective."""
    smoother = Smoother(matrix, level, earlier.smoother.sweeps)
    starts = earlier.prolongator.columns.starts // len(level.near_null)
    has_moved = not np.array_equal(starts, earlier.found_starts)

    def in_blocks() -> tuple[BlockMatrix, BlockMatrix]:
        P = earlier.prolongator.entries(with_zeros=True)
        P = (P.selected(level.order.to_nodes) if level.order else P).grouped(level.node_size, len(level.near_null))
        P = P.with_columns_at(earlier.found_starts).trimmed() if has_moved else P
        return _in_little_memory(P, earlier.prolongator), _in_little_memory(P.transposed(), earlier.restriction[0])

    P, R = (
        replace(each.with_values(each.rows.values.astype(float, "C")), replay=level.matrix.replay)
        for each in level.matrix.kept(in_blocks)
    )
    mass = block_loops.squares_times(R.rows, R.columns.spread(level.mass.reshape(-1, level.node_size)))
    C = R.times(level.matrix.upper_half(), P, most=sys.maxsize)
    assert C is not None
    # Only the number of near-null vectors is needed below, as the size of a node.
    near_null = np.broadcast_to(0.0, (len(level.near_null), len(mass)))
    coarse = LevelMatrix(C.plus_transpose(), near_null, level.depth + 1, coarse_mass=_made_positive(mass))
    return earlier._replace(matrix=matrix, smoother=smoother), coarse.moved_to(starts)


def _in_little_memory(matrix: BlockMatrix, stored: StoredMatrix) -> BlockMatrix:
    """Let a transfer share the arrays of its storage, where those hold the same. Its values are then singles."""
    rows, plain = matrix.rows, stored.storage.plain
    if plain and plain.values.size == rows.values.size:
        shared = plain.values.reshape(-1, *rows.shape[::-1]).transpose(0, 2, 1)
        rows = rows._replace(values=shared) if np.array_equal(shared, rows.values) else rows
        rows = rows._replace(columns=plain.columns) if np.array_equal(plain.columns, rows.columns) else rows
    return replace(matrix, rows=rows)


def stored_coarse_matrix(level: LevelMatrix, sweeps: int) -> StoredMatrix:
    """Store a coarse level's matrix. It stays plain if one solve is not likely to repay a conversion. Collective."""
    matrix = level.matrix.trimmed()
    may_be_plain = level.node_size == 1 and not (matrix.columns.sends or matrix.columns.receives or matrix.replay)
    if plain := may_be_plain and matrix.kernels.products_before_storing(matrix.rows) > sweeps * _PRODUCTS_PER_SWEEP:
        # Coarsening uses the level's own arrays up.
        matrix = replace(matrix, rows=matrix.rows.pattern()._replace(values=matrix.rows.values.copy()))
    return StoredMatrix.of_blocks(matrix, Structure.SYMMETRIC, plain)


def stored_transfers(
    prolongator: BlockMatrix, restriction: BlockMatrix, order: NodeOrder | None, starts: np.ndarray | None = None
) -> list[StoredMatrix]:
    """Store a matrix, and then the factors of its transpose, with their fine unknowns in the solver's order.

    With `starts`, they move the coarse unknowns there and back. Collective.
    """
    if order:
        prolongator = prolongator.ungrouped().selected(order.from_nodes)
        restriction = prolongator.transposed()
    matrices = [prolongator.trimmed(), restriction.trimmed()]
    if starts is not None and not np.array_equal(starts, restriction.starts * restriction.rows.shape[0]):
        prolongator, restriction = (matrix.ungrouped() for matrix in matrices)
        matrices = [prolongator.with_columns_at(starts).trimmed(), *in_two_stages(restriction, starts)]
    if prolongator.replay:
        return [StoredMatrix.of_blocks(matrix, Structure.RECTANGULAR) for matrix in matrices]
    return [StoredMatrix.of_transfer(matrix) for matrix in matrices]


def _galerkin_product(U: BlockMatrix, P: BlockMatrix, most: int) -> tuple[BlockMatrix, BlockMatrix | None]:
    """Form Pᵀ, and Pᵀ A P unless that has more than `most` blocks.

    With A = U + Uᵀ, it is C + Cᵀ for C = Pᵀ U P. That takes less work and memory, and is exactly symmetric.
    """
    # The cycle then reads a third less of P. Rounding it first keeps the coarse matrix true to what is read.
    by_rows(P.rows, lambda part: part.matrix.round_to_singles())
    R = P.transposed()
    C = R.times(U, P, most=most)
    if C and 2 * C.block_count() <= most:
        # The sum is sure to fit, so no second try will need U.
        U.rows.release()
    coarse = C and C.plus_transpose()
    return R, coarse if coarse and coarse.block_count() <= most else None


def _coarse_mass(level: LevelMatrix, R: BlockMatrix) -> np.ndarray | None:
    """Return the mass of a scalar level's coarse unknowns. Those of a level with nodes are normalized."""
    if not level.is_scalar:
        return None
    weights = R.columns.spread(level.mass * np.abs(level.near_null[0]))
    return _made_positive(R.kernels.absolute_sums(R.rows, weights))


def _made_positive(mass: np.ndarray) -> np.ndarray:
    """An unknown that the prolongator does not use may have any mass."""
    return np.where(mass > 0, mass, 1)
