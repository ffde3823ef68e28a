"""The system as it was solved, in the form that the run file takes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pcg.matrices.rows import RowBlock
from pcg.matrices.stored import StoredMatrix
from pcg.parallel.renumbering import Renumbering
from pcg.problems.problem import Recipe
from pcg.systems.reduced import ReducedSystem


class Solved(NamedTuple):
    """The arrays are this rank's parts. docs/run-file.md explains the fields."""

    name: str
    reduced: ReducedSystem
    rhs: np.ndarray
    x0: np.ndarray | None
    # None if the recipe makes the matrix again, or if the operator is a function.
    block: RowBlock | None
    recipe: Recipe = Recipe("")
    solution: np.ndarray | None = None
    refined: bool = False

    def attributes(self) -> dict[str, object]:
        """Those of the run file's group /problem. Collective."""
        reduced, recipe, block, matrix = self.reduced, self.recipe, self.block, self.reduced.operator.matrix
        return {
            "name": self.name.encode(errors="replace").decode(),
            "n": reduced.domain.n,
            "nnz": block.comm.allreduce(int(block.csr.nnz)) if block else matrix.nnz if matrix else 0,
            "generator": "" if block else recipe.matrix,
            "seed": recipe.seed,
            "scale": recipe.scale,
            "norm": reduced.norm,
            "refined": self.refined,
            "fixed_unknowns": reduced.fixed_count(),
        }


def rows_as_given(matrix: StoredMatrix) -> RowBlock:
    """Read back from the kernels' storage, in the user's order and type, without zeros. Collective."""
    domain, block = matrix.domain, RowBlock(matrix.domain.comm, matrix.starts, matrix.entries().as_csr())
    if domain.dtype.kind == "c":
        upper_rows = block.csr[::2]
        csr = sparse.csr_array(upper_rows[:, ::2] - 1j * upper_rows[:, 1::2]).sorted_indices()
        block = RowBlock(domain.comm, block.starts // 2, csr)
    if domain.renumbering:
        given_numbers = domain.inward(np.arange(domain.rows.start, domain.rows.stop))
        block = replace(block, renumbering=Renumbering(domain.comm, block.starts, given_numbers)).renumbered()
    return block
