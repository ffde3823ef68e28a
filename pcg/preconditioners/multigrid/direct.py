"""The coarse solver: the last level's inverse, as two products on one rank."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from pcg.kernels.local_rows import LocalRows
from pcg.matrices.block_matrix import BlockMatrix
from pcg.matrices.stored import StoredMatrix
from pcg.parallel.ghosts import Selection
from pcg.preconditioners.multigrid.level_matrix import NULL_ENERGY, LevelMatrix
from pcg.preconditioners.multigrid.levels import stored_transfers
from pcg.space.formulas import Map, Vector
from pcg.space.maps import product_map
from pcg.space.workspace import Workspace


class DirectSolver:
    """Applies Zᵀ Z, which is the inverse, and is positive definite whatever the matrix. Making one is collective."""

    def __init__(self, matrix: StoredMatrix, level: LevelMatrix) -> None:
        self.matrix, factor = matrix, _inverse_factor(level)
        self.products = self.transposed_factor, self.factor = stored_transfers(factor.transposed(), factor, level.order)

    def map_in(self, work: Workspace) -> Map:
        rhs = work.vector(domain=self.matrix.domain.with_room_for(self.factor.domain))
        halfway = work.vector(domain=self.transposed_factor.domain)

        def solve(x: Vector, b: Vector) -> None:
            rhs[:] = b
            halfway[:] = product_map(self.factor) @ rhs
            x[:] = product_map(self.transposed_factor) @ halfway

        return Map(solve)


def _inverse_factor(level: LevelMatrix) -> BlockMatrix:
    """Gather the level on the rank that holds most of it, and form Z there."""
    matrix = level.matrix.ungrouped()
    comm, n = matrix.comm, matrix.unknowns
    owner = int(np.argmax(np.diff(matrix.starts)))
    everything = Selection(comm, matrix.starts, np.arange(n if comm.rank == owner else 0))
    whole, scales = matrix.selected(everything), 1 / np.sqrt(everything.of(level.mass))
    dense = np.zeros((len(scales), n))
    dense[whole.rows.row_of_each(), whole.columns.numbers(whole.rows.columns)] = whole.rows.values.ravel()
    factor = _conjugate_basis(scales[:, None] * dense * scales) * scales if comm.rank == owner else dense[:, :0]
    rows = LocalRows.from_scipy(sparse.csr_array(factor))
    rows = rows._replace(columns=everything.places[rows.columns].astype(np.int32), width=everything.ghost_map.size)
    return replace(whole, rows=rows, columns=everything.ghost_map)


def _conjugate_basis(matrix: np.ndarray) -> np.ndarray:
    """Rows that are orthonormal in the matrix's inner product, by elimination. LAPACK's bits would vary with threads.

    A row that turns out null is normalized by its length, as if its unknown were held by a spring.
    """
    basis = np.eye(len(matrix))
    for k in range(len(matrix)):
        row, energy = basis[k, : k + 1], matrix[k, k]
        squared_length = math.fsum((row * row).tolist())
        if energy > NULL_ENERGY * squared_length:
            multipliers = matrix[k + 1 :, k, None] / energy
            matrix[k + 1 :, k + 1 :] -= multipliers * matrix[k, k + 1 :]
            basis[k + 1 :, : k + 1] -= multipliers * row
        else:
            energy = squared_length
        row /= math.sqrt(energy)
    return basis
