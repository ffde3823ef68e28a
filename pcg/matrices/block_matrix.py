"""Products and transposes of distributed block matrices. Their bits do not depend on the partition."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pcg.kernels.blocks import BlockLoops, Blocks
from pcg.kernels.memory import release
from pcg.matrices.rows import RowBlock
from pcg.parallel.comm import Comm
from pcg.parallel.ghosts import GhostMap, Selection
from pcg.parallel.neighbours import swap
from pcg.parallel.partition import starts_from_counts

_NUMBERS = np.zeros(0, np.int64)
# More pieces have smaller temporaries, but each of a product sets up an accumulator.
_PIECES_A_PRODUCT, _PIECES_A_GROUPING = 24, 128


@dataclass(frozen=True)
class BlockMatrix:
    """Block rows starts[rank] to starts[rank + 1], with places in `columns` as columns. Its methods are collective."""

    starts: np.ndarray
    rows: Blocks
    columns: GhostMap
    loops: BlockLoops

    @property
    def comm(self) -> Comm:
        return self.columns.comm

    @property
    def unknowns(self) -> int:
        """The single rows on all ranks."""
        return int(self.starts[-1]) * self.rows.shape[0]

    def block_count(self) -> int:
        return self.comm.allreduce(len(self.rows.columns))

    def with_values(self, values: np.ndarray) -> "BlockMatrix":
        return replace(self, rows=self.rows._replace(values=values))

    def times(self, *factors: "BlockMatrix", most: int) -> "BlockMatrix | None":
        """The product with one or more factors, from the left. None if any stage has more than `most` blocks."""
        rights, columns = [], self.columns
        for factor in factors:
            rows, columns = factor.rows_in(columns)
            rights.append(rows)
        sizes = np.zeros(len(rights), np.int64)

        def multiplied(piece: Blocks) -> Blocks | None:
            for stage, right in enumerate(rights):
                product = self.loops.product(piece, right, most - int(sizes[stage]), ordered=right is rights[-1])
                sizes[stage] += most + 1 if product is None else len(product.columns)
                if product is None:
                    return None
                piece = product
            return piece

        if len(rights) == 1:
            result = multiplied(self.rows)
        else:
            # A product on the way is never held whole.
            empty = Blocks.empty(self.rows.height, columns.size, (self.rows.shape[0], rights[-1].shape[1]))
            result = empty.filled(_until_none(map(multiplied, self.rows.pieces(_PIECES_A_PRODUCT))))
        if self.comm.allreduce(sizes).max() > most or result is None:
            return None
        return replace(self, rows=result, columns=columns)

    def upper_half(self) -> "BlockMatrix":
        """U, such that a symmetric matrix is U + Uᵀ. It uses this matrix up."""
        return replace(self, rows=self.loops.upper_half(self.rows, self.columns.own.start))

    def plus_transpose(self) -> "BlockMatrix":
        """Of a square matrix. The sum is symmetric to the last bit."""
        terms = self, self.transposed()
        columns = GhostMap(self.comm, self.starts, np.concatenate([term.columns.ghosts for term in terms]))
        rows = self.loops.add(*(_placed(term.rows, term.columns, columns) for term in terms))
        return replace(self, rows=rows, columns=columns)

    def transposed(self) -> "BlockMatrix":
        comm, rows, own, halo = self.comm, self.rows, self.columns.own, self.columns.halo
        # The owner of a column gets its remote blocks as ghost rows, and then has all that it needs.
        remote = np.flatnonzero((rows.columns < own.start) | (rows.columns >= own.stop)) if halo.receives else _NUMBERS
        row_numbers = np.searchsorted(rows.starts, remote.astype(np.int32), "right") - 1 + self.starts[comm.rank]
        places = rows.columns[remote]
        ghosts = np.where(places < own.start, places, places - (own.stop - own.start))
        shares = {rank: (span.start <= ghosts) & (ghosts < span.stop) for rank, span in halo.receives.items()}
        their_rows, their_columns, their_values = (
            np.concatenate([part[:0], *swap(comm, {rank: part[at] for rank, at in shares.items()}, halo.sends, part)])
            for part in (row_numbers, self.columns.ghosts[ghosts], rows.values[remote])
        )
        reach = GhostMap(comm, self.starts, their_rows)
        lengths = np.bincount(np.searchsorted(reach.ghosts, their_rows), minlength=len(reach.ghosts))
        ghost_rows = Blocks.of(lengths, self.columns.places(their_columns), their_values, rows.width)
        flipped = _around(rows, ghost_rows, reach).transposed(range(own.start, own.stop))
        return BlockMatrix(self.columns.starts, flipped, reach, self.loops)

    def rows_in(self, reach: GhostMap) -> tuple[Blocks, GhostMap]:
        """The rows at all of its places, and the reach of their columns."""
        halo = reach.halo
        sent = {rank: self.rows.picked(rows) for rank, rows in halo.sends.items()}
        numbers = self.columns.numbers() if sent or halo.receives else _NUMBERS

        def arrived(parts: Sequence[np.ndarray], like: np.ndarray) -> np.ndarray:
            return np.concatenate(
                [like[:0], *swap(self.comm, dict(zip(sent, parts, strict=True)), halo.receives, like)]
            )

        lengths = arrived([rows.lengths for rows in sent.values()], _NUMBERS)
        their_columns = arrived([numbers[rows.columns] for rows in sent.values()], _NUMBERS)
        values = arrived([rows.values for rows in sent.values()], self.rows.values)
        columns = GhostMap(self.comm, self.columns.starts, np.concatenate([self.columns.ghosts, their_columns]))
        own = _placed(self.rows, self.columns, columns)
        return _around(own, Blocks.of(lengths, columns.places(their_columns), values, columns.size), reach), columns

    def selected(self, selection: Selection) -> "BlockMatrix":
        """Each rank gets the rows that it selects."""
        rows, columns = self.rows_in(selection.reach)
        starts = starts_from_counts(self.comm, len(selection.places))
        return BlockMatrix(starts, rows.picked(selection.places), columns, self.loops)

    def renamed(self, numbers: np.ndarray, starts: np.ndarray) -> "BlockMatrix":
        """With new numbers for each rank's own columns, which are then spread by `starts`. Rows are left unordered."""
        numbers = self.columns.spread(numbers)
        columns = GhostMap(self.comm, starts, numbers)
        return replace(self, rows=_relabelled(self.rows, columns.places(numbers), columns), columns=columns)

    def grouped(self, size: int) -> "BlockMatrix":
        """From single entries to ordered blocks of a size that divides every rank's rows. It uses this matrix up."""
        if size == 1:
            return self
        nodes = GhostMap(self.comm, self.columns.starts // size, self.columns.ghosts // size)
        whole_nodes = (size * nodes.ghosts[:, None] + np.arange(size)).ravel()
        rows = _placed(self.rows, self.columns, GhostMap(self.comm, self.columns.starts, whole_nodes))

        def as_blocks(piece: Blocks) -> Blocks:
            blocks = Blocks.from_scipy(piece.as_csr(), (size, size))
            release(piece.columns)
            release(piece.values)
            return blocks

        empty = Blocks.empty(rows.height // size, nodes.size, (size, size))
        return BlockMatrix(
            self.starts // size, empty.filled(map(as_blocks, rows.pieces(_PIECES_A_GROUPING, size))), nodes, self.loops
        )

    def ungrouped(self) -> "BlockMatrix":
        """As single entries, with the zeros inside the blocks."""
        tall, wide = self.rows.shape
        if (tall, wide) == (1, 1):
            return self
        ghosts = (wide * self.columns.ghosts[:, None] + np.arange(wide)).ravel()
        rows = Blocks.from_scipy(self.rows.as_csr(), (1, 1))
        return BlockMatrix(
            tall * self.starts, rows, GhostMap(self.comm, wide * self.columns.starts, ghosts), self.loops
        )

    def as_row_block(self, square: bool) -> RowBlock:
        single = self.ungrouped()
        rows, n = single.rows, int(single.columns.starts[-1])
        columns = rows.columns
        if self.comm.size > 1:
            columns = single.columns.numbers().astype(np.int32 if n < 2**31 else np.int64)[columns]
        csr = sparse.csr_array((rows.values.ravel(), columns, rows.starts), (rows.height, n))
        return RowBlock(self.comm, single.starts, csr, None if square else single.columns.starts)


def _until_none(pieces: Iterable[Blocks | None]) -> Iterator[Blocks]:
    for piece in pieces:
        if piece is None:
            return
        yield piece


def _placed(rows: Blocks, reach: GhostMap, wider: GhostMap) -> Blocks:
    """With their columns moved from places in `reach` to those in `wider`."""
    if reach.own == wider.own and np.array_equal(reach.ghosts, wider.ghosts[: len(reach.ghosts)]):
        return rows._replace(width=wider.size)
    return _relabelled(rows, wider.places(reach.numbers()), wider)


def _relabelled(rows: Blocks, places: np.ndarray, reach: GhostMap) -> Blocks:
    return rows._replace(columns=places.astype(np.int32)[rows.columns], width=reach.size)


def _around(own: Blocks, ghosts: Blocks, reach: GhostMap) -> Blocks:
    """The rows in the order of their places."""
    if not ghosts.height:
        return own
    below, cut = reach.own.start, ghosts.starts[reach.own.start]

    def joined(outer: np.ndarray, inner: np.ndarray, at: int) -> np.ndarray:
        return np.concatenate([outer[:at], inner, outer[at:]])

    lengths, columns = joined(ghosts.lengths, own.lengths, below), joined(ghosts.columns, own.columns, cut)
    return Blocks.of(lengths, columns, joined(ghosts.values, own.values, cut), own.width)
