"""What the solver needs of a matrix, whether it is stored or given as a function."""

from typing import NamedTuple

import numpy as np

from pcg.kernels.layout import Layout
from pcg.matrices.rows import RowBlock
from pcg.matrices.stored import StoredMatrix
from pcg.parallel.comm import Comm
from pcg.parallel.domain import Domain, kernels_of
from pcg.parallel.partition import starts_from_counts
from pcg.space.formulas import Map
from pcg.space.maps import LocalFunction, function_map, product_map
from pcg.space.probes import Probes
from pcg.space.workspace import Workspace


class Operator(NamedTuple):
    """A square linear map whose rows are spread over ranks. It serves any number of solves."""

    domain: Domain
    map: Map
    # One value for each double of a `Vector`, if the diagonal is known.
    diagonal: np.ndarray | None = None
    # None if the operator is a function.
    matrix: StoredMatrix | None = None

    @property
    def stored(self) -> StoredMatrix:
        """The matrix of an operator that is known to have one."""
        assert self.matrix
        return self.matrix


def stored_operator(block: RowBlock, deferred: bool = False) -> Operator:
    """Put the rows into the kernels' storage. `StoredMatrix` explains `deferred`. Collective."""
    matrix = StoredMatrix.from_rows(block, deferred)
    return Operator(matrix.domain, product_map(matrix), as_doubles(matrix.domain.inward(block.diagonal())), matrix)


def function_operator(
    apply: LocalFunction, local_rows: int, comm: Comm, dtype: np.dtype, diagonal: np.ndarray | None = None
) -> Operator:
    """Wrap a function that all ranks call together, each with its part of a vector. Collective."""
    starts, layout = tuple(starts_from_counts(comm, local_rows).tolist()), Layout(local_rows * dtype.itemsize // 8)
    domain = Domain(comm, starts, dtype, layout, kernels_of(comm))
    return Operator(domain, function_map(apply, "A", "product"), None if diagonal is None else as_doubles(diagonal))


def as_doubles(diagonal: np.ndarray) -> np.ndarray:
    """Repeat a Hermitian matrix's diagonal, so that it has one value for each double of a vector."""
    return np.repeat(diagonal.real, 2) if diagonal.dtype.kind == "c" else diagonal


def multiply(operator: Operator, x: np.ndarray) -> np.ndarray:
    """Compute this rank's part of A x from its part of x. Both are in the user's order. Collective."""
    domain = operator.domain
    return domain.outward(apply_once(Workspace(domain), operator.map, domain.inward(x)))


def apply_once(work: Workspace, operator: Map, values: np.ndarray) -> np.ndarray:
    """Apply a map to this rank's values, and raise on all ranks any error that it meets. Collective."""
    with work:
        image = Probes(work).image(operator, values)
        work.alarm.raise_held_error()
    return image
