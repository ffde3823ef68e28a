"""Products and transposes of distributed block matrices. Their bits do not depend on the partition."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import wraps
from typing import Concatenate, ParamSpec, TypeVar

import numpy as np
from scipy import sparse

from pcg.base.arrays import distinct
from pcg.kernels import block_loops, coarsening_loops
from pcg.kernels.layout import Kernels
from pcg.kernels.local_rows import LocalRows
from pcg.kernels.parts import looked_up
from pcg.matrices.kept_patterns import Replay, Sources, ValueNumbers
from pcg.parallel.comm import Comm
from pcg.parallel.ghosts import GhostMap, Selection
from pcg.parallel.neighbours import swap_joined
from pcg.parallel.partition import starts_from_counts

_NUMBERS = np.zeros(0, np.int64)

P = ParamSpec("P")
T = TypeVar("T")


def _only_moves_values(
    step: "Callable[Concatenate[BlockMatrix, P], BlockMatrix]",
) -> "Callable[Concatenate[BlockMatrix, P], BlockMatrix]":
    """Mark a step that does no arithmetic, so that in a replay it is one gather."""

    @wraps(step)
    def moved(matrix: "BlockMatrix", /, *arguments: P.args, **keywords: P.kwargs) -> "BlockMatrix":
        if matrix.replay is None:
            return step(matrix, *arguments, **keywords)

        def pattern_and_sources() -> tuple[BlockMatrix, Sources]:
            numbering = ValueNumbers(matrix.comm, matrix.rows.values)
            result = step(replace(matrix.with_values(numbering.numbers), replay=None), *arguments, **keywords)
            return replace(result, rows=result.rows.pattern()), Sources(numbering, result.rows.values)

        pattern, sources = matrix.replay.kept(pattern_and_sources)
        return replace(pattern, rows=pattern.rows._replace(values=sources.of(matrix.rows.values)), replay=matrix.replay)

    return moved


def _only_moves_ghosts(
    step: "Callable[Concatenate[BlockMatrix, P], BlockMatrix]",
) -> "Callable[Concatenate[BlockMatrix, P], BlockMatrix]":
    """Mark a step that only moves values, and that has nothing to do on one process."""
    moved = _only_moves_values(step)

    @wraps(step)
    def moved_if_spread(matrix: "BlockMatrix", /, *arguments: P.args, **keywords: P.kwargs) -> "BlockMatrix":
        return matrix if matrix.comm.size == 1 else moved(matrix, *arguments, **keywords)

    return moved_if_spread


@dataclass(frozen=True)
class BlockMatrix:
    """A rank holds the block rows from starts[rank] to before starts[rank + 1]. All methods are collective.

    The column indices in `rows` are places in the ghost map `columns`. With a `replay`, this matrix and all that are
    made from it use what an earlier set-up has found out about their patterns.
    """

    starts: np.ndarray
    rows: LocalRows
    columns: GhostMap
    kernels: Kernels
    replay: Replay | None = None

    @property
    def comm(self) -> Comm:
        return self.columns.comm

    @property
    def unknowns(self) -> int:
        """The number of single rows on all ranks."""
        return int(self.starts[-1]) * self.rows.shape[0]

    def block_count(self) -> int:
        return self.kept(lambda: self.comm.allreduce(len(self.rows.columns)))

    def kept(self, find: Callable[[], T]) -> T:
        """Call a function that depends on patterns alone, unless a replay has its result."""
        return self.replay.kept(find) if self.replay else find()

    def with_values(self, values: np.ndarray) -> "BlockMatrix":
        return replace(self, rows=self.rows._replace(values=values))

    def times(self, *factors: "BlockMatrix", most: int) -> "BlockMatrix | None":
        """Multiply by one or two factors, from the left. Returns None if the result has more than `most` blocks.

        It also does so if the lengths of the rows show that the product with the first factor would.
        """
        if self.kept(lambda: any(self._must_exceed(factors[:count], most) for count in range(1, len(factors) + 1))):
            return None
        local, columns = [self.rows], self.columns
        for factor in factors:
            fetched = factor.rows_in(columns)
            local.append(fetched.rows)
            columns = fetched.columns
        rows = block_loops.product(local, most)
        if self.kept(lambda: self.comm.allreduce(len(rows.columns) if rows else most + 1) > most) or rows is None:
            return None
        return replace(self, rows=rows, columns=columns)

    def _must_exceed(self, factors: Sequence["BlockMatrix"], most: int) -> bool:
        """Tell from the rows' lengths alone that this product has more than `most` blocks.

        Each of its rows is as long as the longest that it takes in. Finding that out by multiplying would bring a
        hub's row, which may have n entries, to every rank.
        """
        longest = factors[-1].rows.lengths
        if self.comm.allreduce(int(longest.max(initial=0)), op=max) * int(self.starts[-1]) <= most:
            return False
        for matrix in reversed([self, *factors[:-1]]):
            lengths = matrix.columns.spread(longest.astype(np.int64)).view(np.uint64)
            longest = coarsening_loops.largest_nearby(matrix.rows, lengths, np.arange(matrix.rows.height))
        return self.comm.allreduce(int(longest.sum())) > most

    def upper_half(self) -> "BlockMatrix":
        """Return the U for which this symmetric matrix is U + Uᵀ. It overwrites this matrix, unless that is lent."""
        return replace(self, rows=block_loops.upper_half(self.rows, self.columns.own.start))

    def plus_transpose(self) -> "BlockMatrix":
        """Add a square matrix and its transpose. The sum is symmetric to the last bit."""
        terms = self, self.transposed()
        columns = self.kept(
            lambda: GhostMap(self.comm, self.starts, np.concatenate([term.columns.ghosts for term in terms]))
        )
        rows = block_loops.add(*(term.in_columns(columns).rows for term in terms))
        return replace(self, rows=rows, columns=columns)

    @_only_moves_values
    def transposed(self) -> "BlockMatrix":
        comm, rows, columns = self.comm, self.rows, self.columns
        if comm.size == 1:
            flipped = block_loops.transposed(rows, range(columns.size))
            return BlockMatrix(columns.starts, flipped, GhostMap(comm, self.starts, _NUMBERS), self.kernels)
        # The owner of a column gets its remote blocks as ghost rows, and then has all that it needs.
        remote = np.flatnonzero(columns.are_ghosts(rows.columns)) if columns.receives else _NUMBERS
        row_numbers = rows.rows_at(remote) + self.starts[comm.rank]
        places = rows.columns[remote]
        shares = {rank: (span.start <= places) & (places < span.stop) for rank, span in columns.receives.items()}
        their_rows, their_columns, their_values = (
            swap_joined(comm, {rank: part[at] for rank, at in shares.items()}, columns.sends, part)
            for part in (row_numbers, columns.numbers(places), rows.values[remote])
        )
        row_map = GhostMap(comm, self.starts, their_rows)
        # The rows arrive in ascending order.
        lengths = np.diff(np.flatnonzero(np.diff(their_rows, prepend=-1, append=-1)))
        ghost_rows = LocalRows.of(lengths, columns.places(their_columns), their_values, rows.width)
        own = range(columns.own.start, columns.own.stop)
        flipped = block_loops.transposed(_around(rows, ghost_rows, row_map), own)
        return BlockMatrix(columns.starts, flipped, row_map, self.kernels)

    @_only_moves_ghosts
    def in_columns(self, wider: GhostMap) -> "BlockMatrix":
        """Move the column indices to places in a ghost map that has more ghosts."""
        columns = self.columns
        if columns.own == wider.own and np.array_equal(columns.ghosts, wider.ghosts[: len(columns.ghosts)]):
            return replace(self, rows=self.rows._replace(width=wider.size), columns=wider)
        used = columns.occupied()
        table = _table(columns.size, used, wider.places(columns.numbers(used)))
        return replace(self, rows=_relabelled(self.rows, table, wider.size), columns=wider)

    @_only_moves_ghosts
    def rows_in(self, row_map: GhostMap) -> "BlockMatrix":
        """Fetch the row for each place of `row_map`. Only the rows and the columns of the result have a meaning."""
        sent = {rank: self.rows.picked(rows) for rank, rows in row_map.sends.items()}

        def arrived(parts: Sequence[np.ndarray], like: np.ndarray) -> np.ndarray:
            return swap_joined(self.comm, dict(zip(sent, parts, strict=True)), row_map.receives, like)

        lengths = arrived([rows.lengths for rows in sent.values()], _NUMBERS)
        their_columns = arrived([self.columns.numbers(rows.columns) for rows in sent.values()], _NUMBERS)
        values = arrived([rows.values for rows in sent.values()], self.rows.values)
        columns = GhostMap(self.comm, self.columns.starts, np.concatenate([self.columns.ghosts, their_columns]))
        ghost_rows = LocalRows.of(lengths, columns.places(their_columns), values, columns.size)
        return replace(self, rows=_around(self.in_columns(columns).rows, ghost_rows, row_map), columns=columns)

    @_only_moves_values
    def selected(self, selection: Selection) -> "BlockMatrix":
        """Return the matrix in which each rank has the rows that it selects."""
        fetched, starts = self.rows_in(selection.ghost_map), starts_from_counts(self.comm, len(selection.places))
        return replace(fetched, starts=starts, rows=fetched.rows.picked(selection.places))

    @_only_moves_values
    def with_rows_at(self, starts: np.ndarray) -> "BlockMatrix":
        """Move the rows to the ranks that own them by these `starts`."""
        return self.selected(Selection.of_share(self.comm, self.starts, starts))

    @_only_moves_values
    def with_columns_at(self, starts: np.ndarray) -> "BlockMatrix":
        """Return the same matrix, for vectors that are spread by these `starts`."""
        return self.in_columns(GhostMap(self.comm, starts, self.columns.numbers(self.columns.occupied())))

    @_only_moves_values
    def renamed(self, numbers: np.ndarray, starts: np.ndarray) -> "BlockMatrix":
        """Give each rank's own columns new `numbers`, which `starts` spreads. The rows are not sorted again."""
        numbers = self.columns.spread(numbers)[self.columns.occupied()]
        columns = GhostMap(self.comm, starts, numbers)
        table = _table(self.columns.size, self.columns.occupied(), columns.places(numbers))
        return replace(self, rows=_relabelled(self.rows, table, columns.size), columns=columns)

    @_only_moves_ghosts
    def trimmed(self) -> "BlockMatrix":
        """Drop the ghosts that no row uses. Products leave some, and each would cost a message."""
        old, indices = self.columns, self.rows.columns
        used = distinct(indices[old.are_ghosts(indices)]) if old.receives else _NUMBERS
        columns = GhostMap(self.comm, old.starts, old.numbers(used))
        if len(used) == len(old.ghosts):
            return replace(self, columns=columns)
        table = _table(old.size, np.append(used, np.r_[old.own]), columns.occupied())
        return replace(self, rows=_relabelled(self.rows, table, columns.size), columns=columns)

    def grouped(self, tall: int, wide: int) -> "BlockMatrix":
        """Group single entries into sorted blocks that no rank's share cuts. It releases this matrix.

        In a replay, a gather would be hardly faster, and take half as much memory as the values do.
        """
        if tall == wide == 1:
            return self

        def nodes_and_table() -> tuple[GhostMap, np.ndarray]:
            nodes = GhostMap(self.comm, self.columns.starts // wide, self.columns.ghosts // wide)
            used = self.columns.occupied()
            node, component = np.divmod(self.columns.numbers(used), wide)
            return nodes, _table(self.columns.size, used, wide * nodes.places(node) + component)

        nodes, table = self.kept(nodes_and_table)
        grouping = self.rows, table, nodes.size, (tall, wide)
        rows = block_loops.grouped(*grouping, self.kept(lambda: block_loops.starts_of_groups(*grouping)))
        return replace(self, starts=self.starts // tall, rows=rows, columns=nodes)

    @_only_moves_values
    def ungrouped(self) -> "BlockMatrix":
        """Split the blocks into single entries. The zeros inside the blocks stay."""
        if self.rows.shape == (1, 1):
            return self
        return BlockMatrix(*self._in_single_columns(LocalRows.from_scipy(self.rows.as_csr())), self.kernels)

    def for_plain_storage(self) -> tuple[np.ndarray, LocalRows, GhostMap]:
        """Return the starts of the single rows, the rows in the form that is multiplied fastest, and their columns.

        Where single precision changes no value, each block becomes its columns in that precision.
        """
        if singles := block_loops.in_singles(self.rows):
            return self._in_single_columns(singles)
        doubles = self.ungrouped()
        return doubles.starts, doubles.rows, doubles.columns

    def _in_single_columns(self, rows: LocalRows) -> tuple[np.ndarray, LocalRows, GhostMap]:
        """Find the places for rows in which block column j has become the columns from j times its width on."""
        (tall, wide), nodes = self.rows.shape, self.columns
        if wide == 1:
            return tall * self.starts, rows, nodes
        columns = GhostMap(self.comm, wide * nodes.starts, members(nodes.ghosts, wide))
        if nodes.receives:
            used = nodes.occupied()
            table = _table(rows.width, members(used, wide), columns.places(members(nodes.numbers(used), wide)))
            rows = _relabelled(rows, table, columns.size)
        return tall * self.starts, rows, columns

    def as_csr(self) -> sparse.csr_array:
        """Return this rank's rows in SciPy's form, with global column numbers."""
        single = self.ungrouped()
        rows, n = single.rows, int(single.columns.starts[-1])
        columns = single.columns.numbers(rows.columns) if self.comm.size > 1 else rows.columns
        return sparse.csr_array((rows.values.ravel(), columns, rows.starts), (rows.height, n))


def block_diagonal(like: BlockMatrix, blocks: np.ndarray) -> BlockMatrix:
    """Build the square matrix that has these diagonal blocks, and whose rows are spread as those of `like` are."""
    columns, count = like.kept(lambda: GhostMap(like.comm, like.starts, _NUMBERS)), len(blocks)
    rows = LocalRows(np.arange(count + 1, dtype=np.int32), np.arange(count, dtype=np.int32), blocks, count)
    return replace(like, rows=rows, columns=columns)


def members(nodes: np.ndarray, size: int) -> np.ndarray:
    """Return the numbers of the single rows that make up these nodes of `size` rows each."""
    return (size * nodes[:, None].astype(np.int64) + np.arange(size)).ravel()


def _table(size: int, places: np.ndarray, values: np.ndarray) -> np.ndarray:
    table = np.zeros(size, np.int32)
    table[places] = values
    return table


def _relabelled(rows: LocalRows, table: np.ndarray, width: int) -> LocalRows:
    return rows._replace(columns=looked_up(table, rows.columns), width=width)


def _around(own: LocalRows, ghosts: LocalRows, row_map: GhostMap) -> LocalRows:
    """Put the own rows and the ghost rows at their places in `row_map`. The places in its gaps get empty rows."""
    if not ghosts.height:
        return own
    lengths, cut = _table(row_map.size, row_map.ghost_places, ghosts.lengths), ghosts.starts[row_map.layout.below]
    lengths[row_map.own] = own.lengths
    columns = np.concatenate([ghosts.columns[:cut], own.columns, ghosts.columns[cut:]])
    values = np.concatenate([ghosts.values[:cut], own.values, ghosts.values[cut:]])
    return LocalRows.of(lengths, columns, values, own.width)
