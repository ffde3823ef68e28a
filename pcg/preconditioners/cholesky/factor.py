"""The factor of a distributed matrix, whichever library computes it and wherever it lies."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy import sparse

from pcg.base.errors import INDEFINITE_CURE, IndefiniteError, InputError
from pcg.parallel.comm import ALONE, together
from pcg.parallel.ghosts import Selection
from pcg.parallel.memory import require_more_memory
from pcg.preconditioners.cholesky.libraries import is_installed
from pcg.preconditioners.cholesky.library import Library
from pcg.preconditioners.cholesky.superlu import SuperLu
from pcg.preconditioners.prices import Price, Size, real_counts
from pcg.solving.systems.reduced import ReducedSystem
from pcg.space.probes import random_vector

# Shares of the diagonal that are added to it until all pivots are positive. The last two are for a matrix that is
# singular, and for one that is so only to single precision. CG makes up for the difference.
_SHIFTS = 0.0, 1e-11, 1e-6
# A factor that magnifies a random vector by more belongs to a singular matrix, whose last pivot is mere rounding.
_SINGULAR_GROWTH = 1e13
# What nested dissection costs, and the shares that it mostly leaves of a large factor.
_DISSECTION_PRICE, _LEFT_BY_DISSECTION = Price(row=5000, nonzero=100), Size(0.75, 0.45)
_BYTES_PER_NONZERO = 50
# Of one rank, whose indices have 32 bits.
_MOST_NONZEROS = 2**29
_CURE = "M='auto' or --precond auto takes a preconditioner that fits"


class Factor:
    """Making one orders a matrix's rows. It then factorizes any matrix with the same unknowns. All is collective.

    It lies on rank 0, unless it `may_spread` and its library can. The ordering is kept for as long as the pattern is.
    """

    # The fingerprint of the matrix that it holds the factor of, if it holds one.
    made_for: int | None = None
    _ordered: Library | None = None
    _ordered_for: int | None = None
    _is_dissected: bool
    _is_settled: bool
    # It is None before the first factorization.
    shift: float | None = None

    def __init__(self, reduced: ReducedSystem, library: type[Library], may_spread: bool, is_singular: bool) -> None:
        self.library, self._comm, self._shifts = library, reduced.domain.comm, _SHIFTS[is_singular:]
        self.ranks = self._comm.size if may_spread and library.spreads else 1
        self._holds, starts = self._comm.rank < self.ranks, reduced.operator.stored.starts
        self._starts = starts if self.ranks > 1 else np.append(0, np.full(self._comm.size, starts[-1]))
        if real_counts(reduced)[1] >= self.ranks * _MOST_NONZEROS:
            raise InputError(
                f"the matrix has too many nonzeros for {library.name} on {self.ranks} of the ranks; {_CURE}"
            )
        self._require_memory(reduced, Size(), "the matrix's copies for a Cholesky factor")
        self._inward = Selection.of_share(self._comm, starts, self._starts)
        self._outward = Selection.of_share(self._comm, self._starts, starts)
        self._read(reduced)
        self._order_by_degree(reduced)

    def prospect(self, reduced: ReducedSystem) -> tuple[Size, float]:
        """Return the size to expect, and the cost of the nested dissection that is to give it, if one would pay."""
        dissected = Size(*np.multiply(self.size, _LEFT_BY_DISSECTION))
        price, cost = self.library.factorization_price, _DISSECTION_PRICE.of(reduced)
        saving = price.of(reduced, self.size) - price.of(reduced, dissected)
        return (dissected, cost) if self.library.can_dissect and saving > cost else (self.size, 0.0)

    def factorize(self, reduced: ReducedSystem) -> None:
        self.made_for = None
        if self._rows_of != _fingerprint(reduced):
            self._read(reduced)
        if self._ordered_for != (reduced.pattern_hash or 0):
            self._order_by_degree(reduced)
        if not self._is_settled:
            self._settle_ordering(reduced)
        for tried, shift in enumerate(self._shifts):
            if self._factorize(shift) and (shift or not self._shows_singular(reduced)):
                # The next matrix is likely to be singular too, but perhaps to more digits.
                self.shift, self._shifts = shift, _SHIFTS[1:] if tried else self._shifts
                self.made_for = _fingerprint(reduced)
                return
        raise IndefiniteError(f"the matrix is not positive definite, as its factorization shows; {INDEFINITE_CURE}")

    def is_of(self, reduced: ReducedSystem) -> bool:
        return self.made_for == _fingerprint(reduced)

    def solve(self, values: np.ndarray) -> np.ndarray:
        """Apply the inverse to this rank's part of a vector in the solver's order, or of each column of an array."""
        is_moved, part = self.ranks < self._comm.size, np.ascontiguousarray(values.T).view(float).T
        part = self._inward.of(part) if is_moved else part
        part = self._ordered.solve(part) if self._ordered else part
        return np.ascontiguousarray((self._outward.of(part) if is_moved else part).T).view(values.dtype).T

    def __getstate__(self) -> dict[str, object]:
        """No library's factor can be pickled. The same rows give it again."""
        return vars(self) | {"_ordered": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self.library = self.library if is_installed(self.library, ALONE, may_start_petsc=True) else SuperLu
        self._ordered, self.size = self._order(self._is_dissected)
        if self.made_for is not None and not self._factorize(self.shift or 0.0):
            self.made_for = None

    def _read(self, reduced: ReducedSystem) -> None:
        entries = reduced.operator.stored.entries(with_zeros=True)
        self._rows = (entries.with_rows_at(self._starts) if self.ranks < self._comm.size else entries).as_csr()
        self._rows_of = _fingerprint(reduced)

    def _order_by_degree(self, reduced: ReducedSystem) -> None:
        self._ordered = self._ordered_for = None
        (self._ordered, self.size), self._is_dissected = self._order(dissects=False), False
        self._ordered_for, self._is_settled = reduced.pattern_hash or 0, False

    def _settle_ordering(self, reduced: ReducedSystem) -> None:
        """Try nested dissection where that may pay, and refuse a factor that is too large."""
        if not self._is_dissected and self.prospect(reduced)[1]:
            ordered, size = self._order(dissects=True)
            if size.operations < self.size.operations:
                self._ordered, self.size, self._is_dissected = ordered, size, True
        self._require_memory(reduced, self.size, f"the Cholesky factor's {self.size.entries:.1e} entries or more")
        self._is_settled = True

    def _order(self, dissects: bool) -> tuple[Library | None, Size]:
        with self._in_library():
            ordered = (
                self.library(self._rows, self._comm if self.ranks > 1 else ALONE, dissects) if self._holds else None
            )
        return ordered, self._comm.bcast(ordered.size if ordered else Size())

    def _factorize(self, shift: float) -> bool:
        rows = self._rows
        if shift:
            own = np.repeat(np.arange(*self._starts[self._comm.rank : self._comm.rank + 2]), np.diff(rows.indptr))
            values = np.where(rows.indices == own, rows.data * (1 + shift), rows.data)
            rows = sparse.csr_array((values, rows.indices, rows.indptr), rows.shape)
        with self._in_library():
            is_definite = self._ordered.factorize(rows) if self._ordered else False
        return self._comm.bcast(is_definite)

    def _shows_singular(self, reduced: ReducedSystem) -> bool:
        """That costs a solve, so only the first matrix is asked."""
        if self.shift is not None:
            return False
        domain = reduced.domain
        assert reduced.operator.diagonal is not None
        roots = np.sqrt(reduced.operator.diagonal)
        rhs = roots * random_vector(domain).astype(domain.dtype).view(float)
        with np.errstate(all="ignore"):
            return not domain.largest(roots * self.solve(rhs)) < _SINGULAR_GROWTH

    @contextmanager
    def _in_library(self) -> Iterator[None]:
        with together(self._comm):
            try:
                yield
            except MemoryError:
                raise InputError(f"{self.library.name} has no room for the Cholesky factor; {_CURE}") from None

    def _require_memory(self, reduced: ReducedSystem, size: Size, what: str) -> None:
        needed = _BYTES_PER_NONZERO * real_counts(reduced)[1] + self.library.bytes_per_entry * size.entries
        require_more_memory(self._comm, int(self._holds * needed / self.ranks), what, _CURE)


def _fingerprint(reduced: ReducedSystem) -> int:
    """The run command's systems have none, and are never updated."""
    return reduced.fingerprint or 0
