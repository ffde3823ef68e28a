"""Setting up one matrix after another, without finding their common pattern's halo and storage again."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from scipy import sparse

from pcg.matrices.rows import RowBlock
from pcg.matrices.stored import StoredMatrix
from pcg.solving.systems.reduced import ReducedSystem


class MatrixSequence:
    """Keeps the pattern of the latest matrix, and what its set-up has found out about that."""

    def __init__(self) -> None:
        self._pattern: RowBlock | None = None
        self._borrower: StoredMatrix | None = None

    @contextmanager
    def borrowing(self) -> Iterator[None]:
        """A user's arrays may go to `reduced` only in this block. An update of M within it reads them in place."""
        try:
            yield
        finally:
            if self._borrower:
                self._borrower.entries_at_hand = None
            self._borrower = None

    def reduced(self, given: RowBlock, last: ReducedSystem, may_symmetrize: bool = False) -> ReducedSystem:
        """Check, reduce and store the matrix that follows `last`. If the two are equal, it returns that. Collective."""
        is_kept = self._pattern is not None and given.comm.allreduce(_is_like(given, self._pattern), op=min)
        pattern = self._pattern if self._pattern and is_kept else _pattern_of(given)
        block = pattern.with_values(given.csr.data)
        is_same = last.is_of(block.fingerprint(), block.comm, tuple(block.starts.tolist()), block.csr.dtype)
        if is_same and (may_symmetrize or not last.is_symmetrized):
            reduced = last
        else:
            # Findings take time to keep, so that waits until a pattern has come twice.
            has_come = block.pattern_hash() == last.pattern_hash
            reduced = ReducedSystem.of_rows(block if has_come else given, may_symmetrize=may_symmetrize, lends=has_come)
            self._borrower = reduced.operator.stored
        self._pattern = pattern
        return reduced


def _pattern_of(given: RowBlock) -> RowBlock:
    csr = given.csr
    # The user may change their arrays in place.
    own = sparse.csr_array((csr.data, csr.indices.copy(), csr.indptr.copy()), csr.shape)
    return replace(given, csr=own, kept={}).pattern()


def _is_like(given: RowBlock, pattern: RowBlock) -> bool:
    is_spread_alike = given.rows == pattern.rows and given.renumbering is pattern.renumbering
    return is_spread_alike and given.has_pattern_of(pattern)
