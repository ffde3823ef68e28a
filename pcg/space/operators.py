"""What the solver needs of a matrix, whether it is stored or given as a function."""

from typing import NamedTuple

import numpy as np

from pcg.base.errors import InputError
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
    # It has one of these two.
    matrix: StoredMatrix | None = None
    function: LocalFunction | None = None
    # Whether the function maps each column of an array too.
    takes_columns: bool = False

    @property
    def stored(self) -> StoredMatrix:
        """The matrix of an operator that is known to have one."""
        assert self.matrix
        return self.matrix

    @property
    def row_diagonal(self) -> np.ndarray:
        """A diagonal that is known, with one value for each unknown, where a complex one has each twice."""
        assert self.diagonal is not None
        return self.diagonal[:: self.domain.dtype.itemsize // 8]

    def require_entries(self, name: str) -> None:
        if self.matrix is None:
            raise InputError(
                f"{name} is built from the matrix's entries, so it needs a stored matrix and not an operator"
            )

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle the matrix or the function, since the map is a closure."""
        domain = self.domain
        if domain.comm.size > 1:
            raise InputError(
                f"a matrix or a multigrid that is spread over {domain.comm.size} ranks cannot be pickled; pickle "
                "each rank's rows, and build it again from those"
            )
        if self.matrix:
            return _operator_of, (self.matrix, self.diagonal)
        diagonal = None if self.diagonal is None else self.row_diagonal.astype(domain.dtype)
        return function_operator, (self.function, domain.n, domain.comm, domain.dtype, diagonal, self.takes_columns)


def stored_operator(block: RowBlock, plain: bool = False, lends: bool = False) -> Operator:
    """Put the rows into the kernels' storage. `StoredMatrix` explains the two flags. Collective."""
    matrix = StoredMatrix.of_rows(block, plain, lends)
    return _operator_of(matrix, as_doubles(matrix.domain.inward(block.diagonal())))


def _operator_of(matrix: StoredMatrix, diagonal: np.ndarray) -> Operator:
    return Operator(matrix.domain, product_map(matrix), diagonal, matrix)


def function_operator(
    apply: LocalFunction,
    local_rows: int,
    comm: Comm,
    dtype: np.dtype,
    diagonal: np.ndarray | None = None,
    takes_columns: bool = False,
) -> Operator:
    """Wrap a function that all ranks call together, each with its part of a vector. Collective."""
    starts, layout = tuple(starts_from_counts(comm, local_rows).tolist()), Layout(local_rows * dtype.itemsize // 8)
    domain = Domain(comm, starts, dtype, layout, kernels_of(comm))
    doubles = None if diagonal is None else as_doubles(diagonal)
    return Operator(domain, function_map(apply, "A", "product", takes_columns), doubles, None, apply, takes_columns)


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
