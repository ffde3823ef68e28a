"""Setting up one matrix after another, without finding their common pattern's halo and storage again."""

from dataclasses import replace

from scipy import sparse

from pcg.matrices.rows import RowBlock
from pcg.systems.reduced import ReducedSystem


class MatrixSequence:
    """Keeps the pattern of the latest matrix, and what its set-up has found out about that."""

    def __init__(self) -> None:
        self._pattern: RowBlock | None = None

    def reduced(self, given: RowBlock, last: ReducedSystem) -> ReducedSystem:
        """Check, reduce and store the matrix that follows `last`. If the two are equal, it returns that. Collective."""
        if self._pattern is None:
            # The first matrix has left no pattern, since most have no successor.
            self._pattern = _pattern_of(given)
        elif not given.comm.allreduce(_is_like(given, self._pattern), op=min):
            # Findings take time to keep, so that waits until a pattern has come twice.
            reduced, self._pattern = ReducedSystem.of_rows(given), _pattern_of(given)
            return reduced
        block = self._pattern.with_values(given.csr.data)
        if last.is_of(block.fingerprint(), block.comm, tuple(block.starts.tolist()), block.csr.dtype):
            return last
        return ReducedSystem.of_rows(block)


def _pattern_of(given: RowBlock) -> RowBlock:
    csr = given.csr
    # The user may change their arrays in place.
    own = sparse.csr_array((csr.data, csr.indices.copy(), csr.indptr.copy()), csr.shape)
    return replace(given, csr=own, kept={}).pattern()


def _is_like(given: RowBlock, pattern: RowBlock) -> bool:
    is_spread_alike = given.rows == pattern.rows and given.renumbering is pattern.renumbering
    return is_spread_alike and given.has_pattern_of(pattern)
