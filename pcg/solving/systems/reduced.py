"""From the system that the user gave to the positive definite one that the variants see, and back.

The fixed unknowns and the identity rows are set first. Then the null space is projected out. Then what remains is
scaled, which takes out a negative sign too. The projection comes before the scaling, which would change what is
orthogonal to the null space.

All that happens outside the loop, so a user's own variant gets it too.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from pcg.base.arrays import each_column
from pcg.matrices.rows import RowBlock
from pcg.parallel.comm import Comm
from pcg.parallel.domain import Domain
from pcg.solving.systems.checks import checked
from pcg.solving.systems.confinement import in_given_order, off_fixed_unknowns
from pcg.solving.systems.fixed_rows import IdentityRows, find_identity_rows
from pcg.solving.systems.fixed_unknowns import FixedUnknowns
from pcg.solving.systems.null_space import NullSpace
from pcg.solving.systems.probed_rows import probe_rows
from pcg.solving.systems.row_scales import RowScales, find_row_scales
from pcg.space.column_map import ColumnMap
from pcg.space.formulas import Map
from pcg.space.maps import function_map, negated
from pcg.space.operators import Operator, multiply, stored_operator
from pcg.space.workspace import Workspace

_Function = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class ReducedSystem:
    """The part of the reduction that depends on the matrix alone. Its methods are collective.

    With the fixed unknowns taken out of A, `operator` is F A F / norm, and its unknowns y give x = F y. The diagonal
    matrix F holds the `factors`. All arrays are this rank's parts, in the user's order.
    """

    operator: Operator
    fixed: FixedUnknowns | None = None
    norm: float = 1.0  # negative for a negative definite A
    factors: np.ndarray | None = None
    # They span A's null space, and are zero at the fixed unknowns.
    null_vectors: Sequence[np.ndarray] = ()
    # Those of the given matrix, if it is stored; see `RowBlock`.
    fingerprint: int | None = None
    pattern_hash: int | None = None
    # If the operator is only a copy, this is the same map from the user's own product, and gives the true residual.
    original: Map | None = None
    identity_rows: IdentityRows | None = None
    scales: RowScales | None = None
    # An operator's rows in which only the diagonal entry shows. Their values go into the first guess.
    lone: IdentityRows | None = None
    is_probed: bool = False
    # Whether it is only the symmetric part of the given matrix. It then serves a preconditioner, and never a solve.
    is_symmetrized: bool = False
    # What trial solves have found for the variants with shifts, by the preconditioner's `key`.
    found_by_trials: dict[Hashable, dict[Hashable, tuple[object, int]]] = field(default_factory=dict, init=False)
    # It keeps the panels for products with several columns.
    _products: ColumnMap = field(default_factory=ColumnMap, init=False)

    @classmethod
    def of_rows(
        cls, given: RowBlock, plain: bool = False, may_symmetrize: bool = False, lends: bool = False
    ) -> "ReducedSystem":
        """Check, reduce and store a user's matrix. `StoredMatrix` explains `plain` and `lends`."""
        block, fixed, sign, is_symmetrized = checked(given, may_symmetrize)
        reduced = cls(
            stored_operator(block, plain, lends),
            fixed,
            sign,
            fingerprint=given.fingerprint(),
            pattern_hash=given.pattern_hash(),
            is_symmetrized=is_symmetrized,
        )
        return reduced.with_rows(block.diagonal(), block.survey.off_diagonal, find_row_scales(block))

    def with_rows(self, diagonal: np.ndarray, off_diagonal: np.ndarray, scales: RowScales | None) -> "ReducedSystem":
        """Add the identity rows and the rows' scales. The arguments are of the positive matrix before its scaling."""
        identity_rows = find_identity_rows(self.domain.comm, -diagonal if self.is_negated else diagonal, off_diagonal)
        return replace(
            self,
            identity_rows=identity_rows,
            scales=scales and scales._replace(factors=self.factors, norm=abs(self.norm)),
        )

    @property
    def needs_probing(self) -> bool:
        """Whether it is an operator whose rows are not yet known."""
        return self.operator.diagonal is None and not self.is_probed

    def probed(self, product: _Function) -> "ReducedSystem":
        """Add what a few of the operator's products show of its rows."""
        scales, lone = probe_rows(self.domain, product) or (None, None)
        return replace(self, scales=scales, lone=lone, is_probed=True)

    @property
    def domain(self) -> Domain:
        return self.operator.domain

    @property
    def is_negated(self) -> bool:
        return self.norm < 0

    def is_of(self, fingerprint: int | None, comm: Comm, starts: tuple[int, ...], dtype: np.dtype) -> bool:
        """Tell whether it was made from a stored matrix with those entries, spread over the ranks in that way."""
        own = self.fingerprint, self.domain.starts, self.domain.dtype
        return fingerprint is not None and comm is self.domain.comm and own == (fingerprint, starts, dtype)

    def is_like(self, other: "ReducedSystem") -> bool:
        """Tell whether it can stand in for the other. Another order of the rows would change the last bits."""
        comm, starts, dtype, _, _, renumbering = other.domain
        return bool(self.domain.renumbering) == bool(renumbering) and self.is_of(other.fingerprint, comm, starts, dtype)

    def has_unknowns_of(self, other: "ReducedSystem") -> bool:
        """Tell whether the two have the same communicator, partition, order and fixed rows."""

        def layout(reduced: ReducedSystem) -> list[ArrayLike]:
            (_, starts, *_, order), fixed, alone = reduced.domain, reduced.fixed, reduced.identity_rows
            return [starts, order.numbers if order else -1, fixed.mask if fixed else -1, alone.rows if alone else -1]

        is_alike = self.domain.comm is other.domain.comm and all(map(np.array_equal, layout(self), layout(other)))
        return self.domain.comm.allreduce(is_alike, op=min)

    def negated(self) -> "ReducedSystem":
        """Return the system with the other sign, for a function that has turned out to be negative definite."""
        domain, A, diagonal, *_ = self.operator
        operator = Operator(domain, negated(A), None if diagonal is None else -diagonal)
        return replace(self, operator=operator, norm=-self.norm)

    def with_null_space(self, vectors: Sequence[np.ndarray]) -> "ReducedSystem":
        return replace(self, null_vectors=[self.without_fixed(vector) for vector in vectors]) if vectors else self

    def with_original(self, product: _Function) -> "ReducedSystem":
        """Return the same system, with its true residuals taken from this product with the given matrix."""
        weights = self.fixed.factors if self.fixed else None

        def reduced_product(y: np.ndarray) -> np.ndarray:
            return self.scaled_rhs(product(y) if weights is None else weights * product(weights * y))

        return replace(self, original=function_map(reduced_product, "A", "product"))

    def as_given(self) -> "ReducedSystem":
        """Return the reduced system as if the user had given it. The run command solves and records that one."""
        null_vectors = [self.scaled_unknowns(each) for each in self.null_vectors]
        return ReducedSystem(self.operator, null_vectors=null_vectors, scales=self.scales)

    def null_space_in(self, work: Workspace) -> NullSpace | None:
        return NullSpace(work, [self.domain.inward(each) for each in self.null_vectors]) if self.null_vectors else None

    def without_fixed(self, vector: np.ndarray) -> np.ndarray:
        return np.where(self.fixed.mask, 0, vector) if self.fixed else vector

    def scaled_rhs(self, rhs: np.ndarray) -> np.ndarray:
        rhs = rhs if self.factors is None else rhs * self.factors
        return rhs if self.norm == 1 else rhs / self.norm

    def scaled_unknowns(self, x: np.ndarray) -> np.ndarray:
        return x if self.factors is None else x / self.factors

    def given_unknowns(self, y: np.ndarray) -> np.ndarray:
        return y if self.factors is None else y * self.factors

    # The rest translates operators. It is for systems without `factors`, which only the run command has.

    def given_product(self, x: np.ndarray) -> np.ndarray:
        """Multiply x, or each of its columns, by the matrix as the user gave it."""
        if x.ndim == 2 and self.operator.matrix:
            product = self.scaled_rhs(self._products.image(self.domain, lambda work: self.operator.map, x))
        else:
            product = self.scaled_rhs(each_column(partial(multiply, self.operator), x))
        return self.fixed.given_product(x, product) if self.fixed else product

    def given_inverse(self, inverse: _Function, r: np.ndarray) -> np.ndarray:
        """Apply an approximate inverse of the given matrix to r or its columns, by one of the reduced matrix."""
        fixed, r_scaled = self.fixed, self.scaled_rhs(r)
        if fixed is None:
            return inverse(r_scaled)
        image = fixed.factors * inverse((fixed.factors * r_scaled.T).T).T
        # A row that is empty here need not be in the caller's operator, for which M must stay definite.
        divisors = np.where(fixed.rows.empty, fixed.rows.ordinary, fixed.diagonal)
        return np.where(fixed.factors > 0, image, r.T / divisors).T

    def reduced_inverse(self, work: Workspace, M: Map) -> Map:
        """Turn a preconditioner for the given matrix into one for the reduced matrix, but for its sign."""
        M = off_fixed_unknowns(work, M, self.fixed) if self.fixed else M
        return in_given_order(work, M) if self.domain.renumbering else M

    def solve_transposed(self, solve: _Function, transposed_product: _Function, rhs: np.ndarray) -> np.ndarray:
        """Solve with the given matrix's conjugate transpose, by means of a `solve` with the matrix itself.

        The two differ only in the rows that are zeroed without their columns. In the transpose these are zeroed
        columns, so their unknowns are found last in place of first.
        """
        if self.fixed is None:
            return solve(rhs)
        last = self.fixed.rows.zeroed
        x = solve(np.where(last, 0, rhs))
        x[last] += (rhs - transposed_product(x))[last] / self.fixed.diagonal[last].conj()
        return x
