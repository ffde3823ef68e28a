"""What the solver needs of a matrix, and its two kinds: stored, or given as a function."""

from typing import Protocol

import numpy as np

from pcg.kernels.blocks import Blocks
from pcg.kernels.layout import Layout
from pcg.matrices.block_matrix import BlockMatrix
from pcg.matrices.product import Product
from pcg.matrices.rows import RowBlock
from pcg.matrices.symmetry import is_symmetric
from pcg.parallel.comm import Comm
from pcg.parallel.domain import Domain
from pcg.parallel.ghosts import GhostMap
from pcg.parallel.partition import starts_from_counts
from pcg.space.formulas import Map
from pcg.space.maps import LocalFunction, function_map, product_map
from pcg.space.workspace import Workspace
from pcg.systems.fixed_unknowns import FixedUnknowns


class Operator(Protocol):
    """A linear map whose rows are spread over ranks. It is set up once, and serves any number of solves."""

    @property
    def domain(self) -> Domain:
        """Of its argument. The result goes to any vector that has the operator's rows."""

    @property
    def map(self) -> Map:
        """The operator, as formulas use it."""

    @property
    def diagonal(self) -> np.ndarray | None:
        """One value for each double of a `Vector`; None unless the operator is a square matrix."""

    @property
    def fixed(self) -> FixedUnknowns | None:
        """If the user's matrix fixes unknowns, then `map` and `diagonal` are those of what remains."""


class StoredMatrix:
    """A matrix in the kernels' own storage. It may be rectangular. `Product` explains `deferred`. Collective."""

    def __init__(self, block: RowBlock, fixed: FixedUnknowns | None = None, deferred: bool = False) -> None:
        self.fixed = fixed
        symmetric, real = block.is_square and is_symmetric(block), block.renumbered().as_real()
        self.domain = Domain.of(block.comm, block.argument_starts, block.csr.dtype, real.halo.layout, block.renumbering)
        self.product = Product(real, self.domain.kernels, symmetric, deferred)
        self.map = product_map(self.product)
        self._real_starts = real.starts, real.argument_starts
        self.diagonal = as_doubles(self.domain.inward(block.diagonal())) if block.is_square else None
        self.nnz = block.comm.allreduce(int(block.csr.nnz))

    def entries(self) -> BlockMatrix:
        """A copy of the matrix as the kernels see it: real, in the order that is solved in, without zeros."""
        domain, halo, (starts, column_starts) = self.domain, self.product.halo, self._real_starts
        rows = domain.kernels.rows_of(self.product.storage, int(np.diff(starts)[domain.comm.rank]))
        layout, reach = halo.layout, GhostMap(domain.comm, column_starts, halo.columns)
        if len(halo.columns):
            # A vector has gaps around its own rows, and a reach has none.
            below, above = rows.columns < 0, rows.columns >= layout.rows
            rows.columns[below] -= layout.below_start + layout.below
            rows.columns[above] -= layout.above_start - layout.rows
            rows.columns[:] += layout.below
        blocks = Blocks(rows.starts, rows.columns, rows.values.reshape(-1, 1, 1), reach.size)
        return BlockMatrix(starts, blocks, reach, domain.kernels.blocks)


class FunctionOperator:
    """A square operator that all ranks apply together, each to its part. Collective."""

    fixed = None

    def __init__(
        self, apply: LocalFunction, local_rows: int, comm: Comm, dtype: np.dtype, diagonal: np.ndarray | None = None
    ) -> None:
        self.diagonal = None if diagonal is None else as_doubles(diagonal)
        layout = Layout(local_rows * dtype.itemsize // 8)
        self.domain = Domain.of(comm, starts_from_counts(comm, local_rows), dtype, layout)
        self.map = function_map(apply, "A", "product")


def as_doubles(diagonal: np.ndarray) -> np.ndarray:
    """A Hermitian matrix's diagonal, with one value for each double of a vector."""
    return np.repeat(diagonal.real, 2) if diagonal.dtype.kind == "c" else diagonal


def multiply(operator: Operator, x: np.ndarray) -> np.ndarray:
    """This rank's part of A x, from its part of x, for a square A. Both are in the user's order. Collective."""
    domain = operator.domain
    with Workspace(domain) as work:
        return domain.outward(work.image(operator.map, domain.inward(x)))
