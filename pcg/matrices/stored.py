"""A distributed matrix in the form in which the kernels multiply it fastest."""

from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np

from pcg.base.arrays import as_csr
from pcg.kernels.forms import Storage
from pcg.matrices.block_matrix import BlockMatrix
from pcg.matrices.kept_patterns import Numbering, Sources
from pcg.matrices.rows import RowBlock
from pcg.matrices.schedule import Schedule
from pcg.matrices.symmetry import is_symmetric
from pcg.parallel import network
from pcg.parallel.comm import ALONE, largest_of, together
from pcg.parallel.domain import Domain, kernels_of
from pcg.parallel.halo import SLOW_SECONDS
from pcg.parallel.renumbering import Renumbering

# A storage has no bands for a matrix with more entries a row.
_MOST_DIAGONALS = 32


class StoredMatrix:
    """A rank's storage, with the order in which a product visits it. Making one is collective.

    `domain` describes the vectors that it multiplies. If it is `deferred`, it reads the given arrays as they are until
    enough products have been asked for to repay a conversion. That is allowed on a rank without neighbours and for a
    rectangular matrix, where all storages have the same schedule, and so give the same bits. A deferred
    rectangular matrix whose values all fit single precision is kept in that, and is never converted.
    """

    # Those of an updated matrix, until its multigrid takes them. Reading them back would be a fifth of an update.
    entries_at_hand: BlockMatrix | None = None
    # Whether `replace_by` may be called. It must be set before any sweep is traced.
    is_replaceable = False

    def __init__(self, matrix: BlockMatrix, *, square: bool, symmetric: bool = False, deferred: bool = False) -> None:
        matrix = (replace(matrix, rows=matrix.rows.in_singles()) if deferred and not square else matrix).ungrouped()
        comm, rows, columns, kernels = matrix.comm, matrix.rows, matrix.columns, matrix.kernels
        self.domain = Domain(comm, tuple(columns.starts.tolist()), np.dtype(float), columns.layout, kernels)
        self.starts, self.columns, self.square, self.nnz = matrix.starts, columns, square, matrix.block_count()
        self.has_neighbours = bool(columns.sends or columns.receives)
        self.is_on_slow_network = network.latency(comm) >= SLOW_SECONDS
        assert not (deferred and square and self.has_neighbours)
        convert = partial(kernels.store, rows, columns.layout, symmetric)
        self._convert = convert if deferred and rows.values.dtype == float else None
        self._patience = kernels.products_before_storing(rows) if deferred else 0
        with together(comm):
            self.storage = Storage(plain=rows) if deferred else convert()
            if square:
                self.schedule = Schedule.around_product(rows, columns, self.storage.has_border)
            else:
                self.schedule = Schedule.product_alone(rows, columns)

    @classmethod
    def of(
        cls, matrix: BlockMatrix, *, square: bool, symmetric: bool = False, deferred: bool = False
    ) -> "StoredMatrix":
        """Store a matrix as the constructor does. In a replay that is one gather, and so is never deferred."""
        if matrix.replay is None:
            return cls(matrix, square=square, symmetric=symmetric, deferred=deferred)

        def pattern_and_sources() -> tuple[StoredMatrix, list[Sources]]:
            # A storage holds no value of another rank.
            numbering = Numbering(ALONE, matrix.rows.values)
            numbered = replace(matrix.with_values(numbering.numbers), replay=None).ungrouped()
            pattern = cls(_mirrored(numbered) if symmetric else numbered, square=square, symmetric=symmetric)
            sources = [Sources(numbering, values, must_copy=True) for values in pattern.storage.values]
            pattern.storage = pattern.storage.with_values(np.zeros(0) for _ in sources)
            return pattern, sources

        pattern, sources = matrix.replay.kept(pattern_and_sources)
        stored = copy(pattern)
        stored.storage = pattern.storage.with_values(each.of(matrix.rows.values) for each in sources)
        return stored

    @classmethod
    def from_rows(cls, block: RowBlock, deferred: bool = False) -> "StoredMatrix":
        """Store a user's matrix, in its better order if it has one. A complex one becomes real, of twice the order."""
        symmetric, replay = is_symmetric(block), block.replay("storage")
        real = (block.moved(RowBlock.renumbered, replay) if block.renumbering else block).as_real()
        matrix = BlockMatrix(real.starts, real.local_rows(), real.ghost_map, kernels_of(block.comm), replay)
        stored = cls.of(matrix, square=True, symmetric=symmetric, deferred=deferred)
        stored.domain = stored.domain._replace(
            starts=tuple(block.starts.tolist()), dtype=block.csr.dtype, renumbering=block.renumbering
        )
        if replay:
            stored.entries_at_hand = replace(matrix.with_values(matrix.rows.values.copy()), replay=None)
        stored.nnz = block.comm.allreduce(int(block.csr.nnz))
        return stored

    @property
    def may_change(self) -> bool:
        return self.is_replaceable or self._convert is not None

    def worst_halo(self) -> tuple[int, int]:
        """Return the most ghosts that a rank has, and the most neighbours. A complex ghost counts once. Collective."""
        ghosts = len(self.columns.ghosts) * 8 // self.domain.dtype.itemsize
        most_ghosts, most_neighbours = largest_of(self.domain.comm, ghosts, len(self.columns.receives))
        return int(most_ghosts), int(most_neighbours)

    def replace_by(self, other: "StoredMatrix") -> None:
        """Become another matrix of the same size on this process, so that the sweeps of this one serve it."""
        assert self.is_replaceable and self.domain == other.domain
        vars(self).update(vars(other))

    def let_go(self) -> None:
        """Drop the entries of a matrix that will be replaced."""
        self.storage, self._convert = Storage(), None

    def storage_for_a_pass(self) -> Storage:
        """Count one more product, and convert a deferred matrix once that is due."""
        self._patience -= 1
        # Threads that come here together each convert it, to the same result.
        if self._patience < 0 and (convert := self._convert):
            self.storage, self._convert = convert(), None
        return self.storage

    def entries(self, with_zeros: bool = False) -> BlockMatrix:
        """Copy the matrix as the kernels see it: real, and in the order that is solved in."""
        if with_zeros and (entries := self.entries_at_hand):
            self.entries_at_hand = None
            return entries
        kernels, height = self.domain.kernels, int(np.diff(self.starts)[self.domain.comm.rank])
        rows = kernels.rows_of(self.storage, height, self.columns.layout, with_zeros)
        return BlockMatrix(self.starts, rows, self.columns, kernels)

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
