"""The coarse solver: the last level's inverse, as two products on one rank."""

from dataclasses import replace

import numpy as np

from pcg.kernels import block_loops
from pcg.kernels.local_rows import LocalRows
from pcg.matrices.block_matrix import BlockMatrix
from pcg.matrices.stored import StoredMatrix
from pcg.parallel.comm import largest_of
from pcg.parallel.ghosts import Selection
from pcg.preconditioners.multigrid.level_matrix import NULL_ENERGY, LevelMatrix
from pcg.preconditioners.multigrid.levels import stored_transfers
from pcg.space.formulas import Map, Vector
from pcg.space.maps import product_map
from pcg.space.workspace import Workspace


class DirectSolver:
    """Applies Zᵀ Z, which is the inverse, and is positive definite whatever the matrix. Making one is collective."""

    def __init__(self, matrix: StoredMatrix, level: LevelMatrix) -> None:
        # The least energy of a direction that the elimination has met, over its mass. Below zero, A is indefinite.
        self.matrix, (factor, self.least_energy) = matrix, _inverse_factor(level)
        self.products = self.transposed_factor, self.factor = stored_transfers(factor.transposed(), factor, level.order)

    def map_in(self, work: Workspace) -> Map:
        rhs = work.vector(domain=self.matrix.domain.with_room_for(self.factor.domain))
        halfway = work.vector(domain=self.transposed_factor.domain)

        def solve(x: Vector, b: Vector) -> None:
            rhs[:] = b
            halfway[:] = product_map(self.factor) @ rhs
            x[:] = product_map(self.transposed_factor) @ halfway

        return Map(solve)


def _inverse_factor(level: LevelMatrix) -> tuple[BlockMatrix, float]:
    """Gather the level on the rank that holds most of it, and form Z there. Returns the least energy too."""
    matrix = level.matrix.ungrouped()
    comm, n = matrix.comm, matrix.unknowns
    owner = int(np.argmax(np.diff(matrix.starts)))
    everything = matrix.kept(lambda: Selection(comm, matrix.starts, np.arange(n if comm.rank == owner else 0)))
    whole, scales = matrix.selected(everything), 1 / np.sqrt(everything.of(level.mass))
    dense = np.zeros((len(scales), len(scales)))
    dense[whole.rows.row_of_each(), whole.columns.numbers(whole.rows.columns)] = whole.rows.values.ravel()
    scaled = scales[:, None] * dense * scales
    basis = block_loops.conjugate_bases(scaled[None], NULL_ENERGY)[0]
    # The elimination leaves its pivots on the diagonal, and each row of the basis began with a one there.
    energies = scaled.diagonal() * basis.diagonal() ** 2 / (basis * basis).sum(axis=1)
    factor, least_energy = basis * scales, -largest_of(comm, -np.fmin.reduce(energies, initial=1))[0]
    lower, ghost_map = np.tril_indices(len(scales)), everything.ghost_map
    lengths, values = np.arange(1, len(scales) + 1), factor[lower].reshape(-1, 1, 1)
    rows = LocalRows.of(lengths, everything.places[lower[1]], values, ghost_map.size)
    return replace(whole, rows=rows, columns=ghost_map), least_energy
