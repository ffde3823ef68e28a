"""A distributed matrix in the form in which the kernels multiply it fastest."""

from copy import deepcopy
from dataclasses import replace
from enum import Enum, auto
from functools import cached_property

import numpy as np

from pcg.base.arrays import as_csr
from pcg.kernels.forms import Storage
from pcg.kernels.layout import Kernels
from pcg.kernels.local_rows import LocalRows
from pcg.kernels.parts import by_rows
from pcg.kernels.sliced import is_mostly_irregular
from pcg.matrices.block_matrix import BlockMatrix
from pcg.matrices.kept_patterns import Sources, ValueNumbers
from pcg.matrices.rows import RowBlock
from pcg.matrices.schedule import Schedule
from pcg.parallel import network
from pcg.parallel.comm import ALONE, largest_of, together
from pcg.parallel.domain import Domain, kernels_of
from pcg.parallel.ghosts import GhostMap
from pcg.parallel.halo import SLOW_SECONDS
from pcg.parallel.renumbering import Renumbering

# A storage has no bands for a matrix with more entries a row.
_MOST_DIAGONALS = 32


class Structure(Enum):
    RECTANGULAR = auto()
    SQUARE = auto()
    SYMMETRIC = auto()


class StoredMatrix:
    """A rank's `storage`, with the order in which a product visits it. Making one is collective.

    The columns of `rows` are places in `columns`, and `domain` describes the vectors that it multiplies. A `plain` one
    reads the given arrays as they are, for too few products to repay a conversion. All storages give the same bits.
    """

    # The entries, for the next set-up that needs them. Reading them back would be a fifth of an update.
    entries_at_hand: BlockMatrix | None = None

    def __init__(
        self,
        starts: np.ndarray,
        rows: LocalRows,
        columns: GhostMap,
        kernels: Kernels,
        structure: Structure,
        plain: bool = False,
    ) -> None:
        comm, self.starts, self.columns, self.square = columns.comm, starts, columns, structure != Structure.RECTANGULAR
        self._structure = structure
        self.domain = Domain(comm, tuple(columns.starts.tolist()), np.dtype(float), columns.layout, kernels)
        self.nnz, self.has_neighbours = comm.allreduce(rows.values.size), bool(columns.sends or columns.receives)
        self.is_on_slow_network = comm.size > 1 and network.latency(comm) >= SLOW_SECONDS
        with together(comm):
            self.storage = (
                Storage(plain=rows) if plain else kernels.store(rows, columns.layout, structure == Structure.SYMMETRIC)
            )
            if self.square:
                self.schedule = Schedule.around_product(rows, columns, self.storage.has_border)
            else:
                self.schedule = Schedule.product_alone(rows, columns)

    @classmethod
    def of_rows(cls, block: RowBlock, plain: bool = False, lends: bool = False) -> "StoredMatrix":
        """Store a user's matrix, in its better order if it has one. A complex one becomes real, of twice the order.

        If the block `lends` its arrays, `entries_at_hand` must be used or dropped before the user can change them.
        """
        structure, replay = Structure.SYMMETRIC if block.is_symmetric() else Structure.SQUARE, block.replay("storage")
        real = (block.moved(RowBlock.renumbered, replay) if block.renumbering else block).as_real()
        parts = real.starts, real.local_rows().lent(), real.ghost_map, kernels_of(block.comm)
        stored = cls.of_blocks(BlockMatrix(*parts, replay), structure, plain)
        if lends:
            stored.entries_at_hand = BlockMatrix(*parts)
        stored.domain = stored.domain._replace(
            starts=tuple(block.starts.tolist()), dtype=block.csr.dtype, renumbering=block.renumbering
        )
        stored.nnz = block.comm.allreduce(int(block.csr.nnz))
        return stored

    @classmethod
    def of_blocks(cls, matrix: BlockMatrix, structure: Structure, plain: bool = False) -> "StoredMatrix":
        """Store a matrix of multigrid's. In a replay that is one gather, and so is never plain."""
        if matrix.replay is None:
            single = matrix.ungrouped()
            return cls(single.starts, single.rows, single.columns, single.kernels, structure, plain)

        def pattern_and_sources() -> tuple[StoredMatrix, list[Sources]]:
            # A storage holds no value of another rank.
            numbering = ValueNumbers(ALONE, matrix.rows.values)
            numbered = replace(matrix.with_values(numbering.numbers), replay=None).ungrouped()
            pattern = cls.of_blocks(_mirrored(numbered) if structure == Structure.SYMMETRIC else numbered, structure)
            sources = [Sources(numbering, values, must_copy=True) for values in pattern.storage.values]
            pattern.storage = pattern.storage.with_values(np.zeros(0) for _ in sources)
            return pattern, sources

        pattern, sources = matrix.replay.kept(pattern_and_sources)
        stored = object.__new__(cls)
        vars(stored).update(vars(pattern))
        stored.storage = pattern.storage.with_values(each.of(matrix.rows.values) for each in sources)
        return stored

    @classmethod
    def of_transfer(cls, matrix: BlockMatrix) -> "StoredMatrix":
        """Store a prolongator or a restriction. A solve multiplies by it too seldom to repay a conversion."""
        return cls(*matrix.for_plain_storage(), matrix.kernels, Structure.RECTANGULAR, plain=True)

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle the rows, since a storage is made for one processor. Only a matrix on one process can be."""
        plain, domain = self.storage.plain, self.domain
        rows = plain or self._rows(with_zeros=True)
        view = domain.starts, domain.dtype, domain.renumbering
        return _stored_again, (self.starts, rows, self.columns, self._structure, bool(plain), view, self.nnz)

    @cached_property
    def storage_for_panels(self) -> Storage:
        """The storage, or a plain copy of it if that multiplies several vectors faster. Both have the same schedule."""
        if not self.storage.triangle and self.storage.sliced and is_mostly_irregular(self.storage.sliced):
            return Storage(plain=self._rows())
        return self.storage

    def _rows(self, with_zeros: bool = False) -> LocalRows:
        """Read this rank's rows back from the storage."""
        height = int(np.diff(self.starts)[self.domain.comm.rank])
        return self.domain.kernels.rows_of(self.storage, height, self.columns.layout, with_zeros)

    def worst_halo(self) -> tuple[int, int]:
        """Return the most ghosts that a rank has, and the most neighbours. A complex ghost counts once. Collective."""
        ghosts = len(self.columns.ghosts) * 8 // self.domain.dtype.itemsize
        most_ghosts, most_neighbours = largest_of(self.domain.comm, ghosts, len(self.columns.receives))
        return int(most_ghosts), int(most_neighbours)

    def take_entries_of(self, other: "StoredMatrix") -> None:
        """Become another matrix of the same size on this process, so that the sweeps of this one can serve it."""
        assert self.domain == other.domain
        self.storage, self.schedule, self.nnz = other.storage, other.schedule, other.nnz

    def entries(self, with_zeros: bool = False, may_be_lent: bool = False) -> BlockMatrix:
        """Copy the matrix as the kernels see it: real, and in the order that is solved in.

        A set-up reads A back in this way, since keeping the CSR arrays would take more memory than the storage does.
        If the entries `may_be_lent`, they may be the user's own, and must not be kept.
        """
        # Threads may share this matrix, and only one may get the copy.
        entries = vars(self).pop("entries_at_hand", None)
        if entries and (with_zeros or all(by_rows(entries.rows, lambda part: part.matrix.values.all()))):
            return entries if may_be_lent or not entries.rows.is_lent else replace(entries, rows=deepcopy(entries.rows))
        return BlockMatrix(self.starts, self._rows(with_zeros), self.columns, self.domain.kernels)

    def as_given(self) -> RowBlock:
        """Copy a user's matrix back into the user's order and type, without zeros. Collective."""
        domain, block = self.domain, RowBlock(self.domain.comm, self.starts, self.entries().as_csr())
        if domain.dtype.kind == "c":
            upper_rows = block.csr[::2]
            csr = as_csr(upper_rows[:, ::2] - 1j * upper_rows[:, 1::2])
            block = RowBlock(domain.comm, block.starts // 2, csr)
        if not domain.renumbering:
            return block
        back = Renumbering(domain.comm, block.starts, domain.inward(np.arange(domain.rows.start, domain.rows.stop)))
        return RowBlock(domain.comm, block.starts, block.csr, back).renumbered()


def _stored_again(
    starts: np.ndarray,
    rows: LocalRows,
    columns: GhostMap,
    structure: Structure,
    plain: bool,
    view: tuple[tuple[int, ...], np.dtype, Renumbering | None],
    nnz: int,
) -> StoredMatrix:
    stored = StoredMatrix(starts, rows, columns, kernels_of(ALONE), structure, plain)
    stored.domain, stored.nnz = stored.domain._replace(starts=view[0], dtype=view[1], renumbering=view[2]), nnz
    return stored


def _mirrored(numbered: BlockMatrix) -> BlockMatrix:
    """Give the two entries of a mirrored pair one number, so that a banded storage can still hold them once."""
    rows, own = numbered.rows, numbered.columns.own
    if len(rows.columns) > _MOST_DIAGONALS * rows.height:
        return numbered
    inside = ~numbered.columns.are_ghosts(rows.columns) if numbered.columns.receives else slice(None)
    mirror = rows.transposed(range(own.start, own.stop))
    if not np.array_equal(rows.columns[inside], mirror.columns + own.start):
        return numbered
    numbers = rows.values.copy()
    numbers.ravel()[inside] = mirror.values.ravel()
    return numbered.with_values(np.minimum(numbers, rows.values, out=numbers))
