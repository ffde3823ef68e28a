"""The system as it was solved, in the form that the run file takes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pcg.matrices.rows import RowBlock
from pcg.matrices.stored import StoredMatrix
from pcg.parallel.renumbering import Renumbering
from pcg.problems.problem import Problem


class Solved(NamedTuple):
    """Arrays are this rank's parts. docs/run-file.md explains the fields."""

    name: str
    n: int
    nnz: int
    fixed_unknowns: int
    rhs: np.ndarray
    x0: np.ndarray | None
    null_vectors: Sequence[np.ndarray]
    # None if `generator` makes it again, or if the operator is a function.
    block: RowBlock | None
    norm: float
    scale: str = "none"
    generator: str = ""
    seed: int = 0
    solution: np.ndarray | None = None
    refined: bool = False

    @classmethod
    def of(cls, problem: Problem) -> "Solved":
        """Collective."""
        recipe, reduced = problem.recipe, problem.reduced
        return cls(
            name=problem.name,
            n=problem.matrix.domain.n,
            nnz=problem.matrix.stored.nnz,
            fixed_unknowns=reduced.fixed_count(),
            rhs=problem.rhs,
            x0=problem.x0,
            null_vectors=reduced.as_given().null_vectors,
            block=problem.block,
            norm=reduced.norm,
            scale=recipe.scale,
            generator="" if problem.block else recipe.matrix,
            seed=recipe.seed,
            solution=problem.solution,
            refined=problem.refined,
        )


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
