"""A rank's rows as plain CSR: the form in which a matrix is made, checked, scaled and recorded."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pcg.base.arrays import as_csr, inverse, read_only, require_size, require_square
from pcg.base.errors import InputError
from pcg.kernels import fastest_kernels
from pcg.kernels.layout import Survey
from pcg.kernels.local_rows import LocalRows
from pcg.kernels.parts import by_rows, joined, looked_up
from pcg.kernels.survey import chunks
from pcg.matrices.compact import PARTITIONS, metis_order, starts_along
from pcg.matrices.kept_patterns import KeptPatterns, Replay, Sources, ValueNumbers
from pcg.matrices.ordering import better_order
from pcg.parallel.comm import ALONE, Comm, require_same, together
from pcg.parallel.ghosts import GhostMap
from pcg.parallel.neighbours import deliver
from pcg.parallel.partition import balanced_start, scatter, starts_from_counts
from pcg.parallel.renumbering import Renumbering


class _LocalPattern(NamedTuple):
    """A pattern with places in `ghost_map` as its columns. Matrices that differ only in their values share one."""

    ghost_map: GhostMap
    remote_entries: np.ndarray
    starts: np.ndarray
    columns: np.ndarray


@dataclass(eq=False)
class RowBlock:
    """This rank's rows of a matrix, from starts[rank] to before starts[rank + 1].

    The columns are global and sorted. Its methods are collective.
    """

    comm: Comm
    starts: np.ndarray
    csr: sparse.csr_array
    # A better order, for the steps alone. Checks, messages and run files keep the one that these rows have.
    renumbering: Renumbering | None = None
    # For one of a sequence of matrices: what each piece of set-up has found out about the pattern, by its name.
    kept: dict[str, KeptPatterns] | None = None
    # These two are found when they are first needed.
    _survey: Survey | None = field(default=None, init=False)
    _pattern: _LocalPattern | None = field(default=None, init=False)

    @classmethod
    def from_local(cls, rows: object, comm: Comm) -> "RowBlock":
        with together(comm):
            csr = as_csr(rows)
        require_same(comm, {"the number of columns": csr.shape[1]})
        if comm.allreduce(csr.dtype.kind == "c", op=max):
            csr = csr.astype(complex, copy=False)
        starts = starts_from_counts(comm, csr.shape[0])
        require_square((int(starts[-1]), csr.shape[1]))
        return cls(comm, starts, csr)

    @classmethod
    def from_whole(cls, csr: sparse.csr_array, reorder: bool) -> "RowBlock":
        """Wrap a result of `as_csr`, on this process alone. With `reorder`, look for a better order too."""
        starts, order = np.array([0, csr.shape[0]]), better_order(csr) if reorder else None
        return cls(ALONE, starts, csr, None if order is None else Renumbering(ALONE, starts, inverse(order)))

    @classmethod
    def from_root(cls, matrix: object, comm: Comm, starts: Sequence[int] = (), partition: str = "rows") -> "RowBlock":
        """Spread rank 0's matrix as `order_and_starts` decides.

        With `starts`, the rows are cut there instead, and no order is looked for.
        """
        values = columns = lengths = numbers = None
        cuts = []
        with together(comm) as settings:
            if not isinstance(partition, str) or partition not in PARTITIONS:
                raise InputError(f"partition must be 'rows' or 'compact', not {partition!r}")
            settings["partition"] = partition
            if comm.rank == 0:
                if matrix is None:
                    raise InputError("rank 0 must hold the matrix, and has None")
                csr = as_csr(matrix)
                n = require_square(csr.shape)
                values, columns, lengths = csr.data, csr.indices, np.diff(csr.indptr)
                if starts:
                    require_size(n, starts[-1])
                else:
                    order, starts = order_and_starts(csr, comm.size, partition)
                    numbers = None if order is None else inverse(order)
                cuts = csr.indptr[list(starts)]
        starts, reordered = comm.bcast((starts, numbers is not None))
        lengths = scatter(comm, lengths, starts)
        arrays = scatter(comm, values, cuts), scatter(comm, columns, cuts), _cumulative(lengths)
        csr = sparse.csr_array(arrays, shape=(len(lengths), starts[-1]))
        renumbering = Renumbering(comm, np.array(starts), scatter(comm, numbers, starts)) if reordered else None
        return cls(comm, np.array(starts), csr, renumbering=renumbering)

    @property
    def n(self) -> int:
        return int(self.starts[-1])

    @property
    def rows(self) -> range:
        return range(*self.starts[self.comm.rank : self.comm.rank + 2].tolist())

    @property
    def survey(self) -> Survey:
        self._survey = self._survey or fastest_kernels().survey(self.csr, self.rows.start)
        return self._survey

    def is_symmetric(self) -> bool:
        """Tell whether the matrix is symmetric to the last bit. The hashes of mirrored entries then cancel."""
        return self.comm.allreduce(self.survey.asymmetry) % 2**64 == 0

    def diagonal(self) -> np.ndarray:
        return self.survey.diagonal

    def fingerprint(self) -> int:
        """Hash all entries that are not zero into 64 bits. The result does not depend on the partition."""
        return self.comm.allreduce(self.survey.fingerprint) % 2**64

    def pattern_hash(self) -> int:
        """Hash the places of all stored entries, as `fingerprint` does their values."""
        return self.comm.allreduce(self.survey.pattern) % 2**64

    def chunks(self) -> Iterator[tuple[np.ndarray, slice]]:
        return chunks(self.csr.indptr)

    @property
    def ghost_map(self) -> GhostMap:
        return self._local_pattern().ghost_map

    def _local_pattern(self) -> _LocalPattern:
        if self._pattern is None:
            columns, own, is_alone = self.csr.indices, self.rows, self.comm.size == 1
            remote = np.zeros(0, np.intp) if is_alone else np.flatnonzero((columns < own.start) | (columns >= own.stop))
            ghost_map = GhostMap(self.comm, self.starts, columns[remote])
            places = columns if is_alone else ghost_map.places(columns, remote)
            indices = (np.ascontiguousarray(each, np.int32) for each in (self.csr.indptr, places))
            self._pattern = _LocalPattern(ghost_map, remote, *indices)
        return self._pattern

    def local_rows(self) -> LocalRows:
        """Return the same rows, with places in `ghost_map` as their columns."""
        ghost_map, _, starts, columns = self._local_pattern()
        return LocalRows(starts, columns, np.ascontiguousarray(self.csr.data).reshape(-1, 1, 1), ghost_map.size)

    def at_columns(self, own: np.ndarray) -> Callable[[slice], np.ndarray]:
        """Return a function that looks a vector up at the columns of a span of entries. `own` is this rank's part."""
        spread, columns = self.ghost_map.spread(own), self.local_rows().columns
        return lambda span: spread[columns[span]]

    def times(self, x: np.ndarray) -> np.ndarray:
        """Multiply a real vector by SciPy, for a matrix that is not worth the kernels' storage."""
        x = self.ghost_map.spread(x)
        return joined(by_rows(self.local_rows(), lambda part: part.matrix.as_csr() @ x))

    def scaled(self, factors: np.ndarray) -> "RowBlock":
        """Multiply entry (i, j) by (factors[i] * factors[j]), which keeps the symmetry exact."""
        of_columns, values = self.at_columns(factors), np.empty_like(self.csr.data)
        for rows, span in self.chunks():
            values[span] = self.csr.data[span] * (factors[rows] * of_columns(span))
        return self.with_values(values)

    def with_values(self, values: np.ndarray, survey: Survey | None = None) -> "RowBlock":
        """Return the matrix with other values. It shares what this one has found out about the pattern.

        If the new values' `survey` is given, it is not made again.
        """
        block = replace(self, csr=copy(self.csr))
        block.csr.data, block._pattern, block._survey = values, self._pattern, survey  # noqa: SLF001
        return block

    def replay(self, name: str) -> Replay | None:
        """Begin the piece of set-up of that name, if patterns are kept. Only real values can be gathered."""
        if self.kept is None or self.csr.dtype.kind == "c":
            return None
        kept = self.kept.setdefault(name, KeptPatterns())
        return kept.replay(self.comm, read_only(self.csr.indptr), read_only(self.csr.indices))

    def moved(self, step: "Callable[[RowBlock], RowBlock]", replay: Replay | None) -> "RowBlock":
        """Take a step that does no arithmetic. In a replay that is one gather."""
        if replay is None:
            return step(self)

        def pattern_and_sources() -> tuple[RowBlock, Sources]:
            numbering = ValueNumbers(self.comm, self.csr.data)
            result = step(self.with_values(numbering.numbers))
            return result.pattern(), Sources(numbering, result.csr.data)

        pattern, sources = replay.kept(pattern_and_sources)
        return pattern.with_values(sources.of(self.csr.data))

    def pattern(self) -> "RowBlock":
        """Return the pattern, with all that can be found out about it, and with zeros that take no memory."""
        self.csr.sort_indices()
        self.local_rows()
        return self.with_values(np.broadcast_to(0.0, self.csr.data.shape))

    def transposed(self) -> "RowBlock":
        """Return the transpose, which is not conjugated. Stored zeros stay."""
        csr, own, places = self.csr, self.rows, self.ghost_map.own
        stay = self.local_rows().transposed(range(places.start, places.stop))
        if self.comm.size == 1:
            return RowBlock(self.comm, self.starts, stay.as_csr())
        remote = self._local_pattern().remote_entries
        remote = remote[np.argsort(csr.indices[remote], kind="stable")]
        counts = np.diff(np.searchsorted(csr.indices[remote], self.starts))
        rows = deliver(self.comm, csr.indices[remote].astype(np.int64), counts) - own.start
        columns = deliver(self.comm, np.searchsorted(csr.indptr, remote, "right") - 1 + own.start, counts)
        values = deliver(self.comm, csr.data[remote], counts)
        # What comes from a lower rank opens its row, and what comes from a higher one ends it.
        order = np.argsort(rows, kind="stable")
        before = stay.starts[rows + (columns >= own.stop)][order]
        values = np.insert(stay.values.ravel(), before, values[order])
        columns = np.insert(stay.columns.astype(csr.indices.dtype) + own.start, before, columns[order])
        starts = stay.starts + _cumulative(np.bincount(rows, minlength=len(own)).astype(np.int32))
        return RowBlock(self.comm, self.starts, sparse.csr_array((values, columns, starts), csr.shape))

    def has_pattern_of(self, other: "RowBlock") -> bool:
        """Tell whether the two store the same entries on this rank, whatever their values. It sends no message."""
        mine, theirs = self.csr, other.csr
        return np.array_equal(mine.indptr, theirs.indptr) and np.array_equal(mine.indices, theirs.indices)

    def renumbered(self) -> "RowBlock":
        """Return the matrix in the order that is solved in."""
        if self.renumbering is None:
            return self
        csr, numbers = self.csr, self.renumbering.numbers
        columns = looked_up(self.ghost_map.spread(numbers), self.local_rows().columns)
        moved = self.renumbering.moved_rows(sparse.csr_array((csr.data, columns, csr.indptr), csr.shape))
        return RowBlock(self.comm, self.starts, moved)

    def as_real(self) -> "RowBlock":
        """Turn a Hermitian matrix into the symmetric one that acts on interleaved real and imaginary parts."""
        if self.csr.dtype.kind != "c":
            return self
        return RowBlock(self.comm, 2 * self.starts, real_form(self.csr))


def order_and_starts(csr: sparse.csr_array, ranks: int, partition: str) -> tuple[np.ndarray | None, list[int]]:
    """Choose the order that is solved in, or None for the given one. Each rank gets about as many entries of it."""
    if partition == "compact":
        compact_order, part_starts = metis_order(csr)
        return compact_order, starts_along(part_starts, ranks)
    order = better_order(csr)
    before = csr.indptr if order is None else _cumulative(np.diff(csr.indptr)[order])
    return order, [balanced_start(before.item, csr.shape[0], rank, ranks) for rank in range(ranks + 1)]


def real_form(csr: sparse.csr_array) -> sparse.csr_array:
    """Replace each entry u + iv by the block [[u, -v], [v, u]].

    CG's scalars are real, so with this form a complex system needs no kernel, recurrence or analysis of its own.
    """
    u, v = csr.data.real, csr.data.imag
    blocks = np.stack([u, -v, v, u], axis=1).reshape(-1, 2, 2)
    real = sparse.bsr_array((blocks, csr.indices, csr.indptr), (2 * csr.shape[0], 2 * csr.shape[1])).tocsr()
    real.eliminate_zeros()
    return real


def _cumulative(lengths: np.ndarray) -> np.ndarray:
    return np.concatenate([np.zeros(1, lengths.dtype), np.cumsum(lengths, dtype=lengths.dtype)])
