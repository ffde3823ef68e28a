"""A stored matrix node by node, with its near-null vectors. Every multigrid starts from this."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pcg.base.errors import InputError
from pcg.base.hashing import uniform
from pcg.matrices.block_matrix import BlockMatrix, members
from pcg.parallel.domain import Domain
from pcg.parallel.ghosts import Selection
from pcg.parallel.partition import starts_from_counts
from pcg.preconditioners.block_size import block_size_of, sampled_rows
from pcg.preconditioners.near_null import NearNull
from pcg.space.workspace import Execution, Workspace
from pcg.systems.null_space import NullSpace
from pcg.systems.reduced import ReducedSystem

# A longer row is cut short in the sample, which every rank gets.
_LONGEST_SAMPLED_ROW = 1000
_MOST_ROTATIONS = 3


class NodeOrder(NamedTuple):
    """Moves values between the solver's order and one in which each node's unknowns follow each other on one rank."""

    to_nodes: Selection
    from_nodes: Selection


class Nodes(NamedTuple):
    matrix: BlockMatrix  # of single entries, real and with a positive diagonal
    size: int  # doubles a node
    near_null: np.ndarray  # a row each
    # None if the solver's rows are in such an order already. Reordering and the partition can split a node.
    order: NodeOrder | None


def by_nodes(reduced: ReducedSystem, near_null: NearNull, name: str, entries: BlockMatrix | None = None) -> Nodes:
    """Arrange the matrix for the preconditioner of that name. Its `entries` are read back if need be. Collective."""
    if reduced.operator.matrix is None:
        raise InputError(f"{name} is built from the matrix's entries, so it needs a stored matrix and not an operator")
    domain, matrix = reduced.domain, entries or reduced.operator.matrix.entries()
    block_size = near_null.block_size or _found_block_size(matrix, domain)
    vectors = matrix.kept(lambda: _as_doubles(near_null, block_size, reduced))
    size = block_size * domain.dtype.itemsize // 8
    if block_size == 1 or not (domain.renumbering or (matrix.starts % size).any()):
        return Nodes(matrix, size, vectors, None)

    def node_order() -> tuple[NodeOrder, np.ndarray, np.ndarray]:
        rows, numbers, starts = _whole_nodes(domain, block_size)
        order = NodeOrder(Selection(domain.comm, matrix.starts, rows), Selection(domain.comm, starts, numbers))
        return order, numbers, starts

    order, numbers, starts = matrix.kept(node_order)
    return Nodes(matrix.selected(order.to_nodes).renamed(numbers, starts), size, order.to_nodes.of(vectors.T).T, order)


def _as_doubles(near_null: NearNull, block_size: int, reduced: ReducedSystem) -> np.ndarray:
    """Return the near-null vectors as real rows, in the solver's order. A complex direction gives two real ones."""
    domain = reduced.domain
    vectors: list[np.ndarray] = []
    for given in near_null.vectors or _default_vectors(domain, block_size, near_null.null_vectors):
        vector = reduced.scaled_unknowns(given / (domain.largest(given.astype(domain.dtype)) or 1))
        vector = domain.inward(reduced.without_fixed(vector).astype(domain.dtype, copy=False))
        vectors += [vector.view(float), (1j * vector).view(float)] if domain.dtype.kind == "c" else [vector]
    return np.array(vectors)


def _default_vectors(domain: Domain, block_size: int, null_vectors: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return the translations, and what the null space of a problem with nodes holds beyond them."""
    component = np.arange(domain.rows.start, domain.rows.stop) % block_size
    vectors = [(component == index).astype(domain.dtype) for index in range(block_size)]
    if block_size == 1 or not null_vectors:
        return vectors
    # Exact sums keep the levels the same on any ranks.
    span = NullSpace(Workspace(domain, Execution(reproducible=True)), [domain.inward(each) for each in vectors])
    others = [domain.outward(rest) for each in null_vectors if (rest := span.extend(domain.inward(each))) is not None]
    if len(others) <= _MOST_ROTATIONS:
        return vectors + others
    # Each of several bodies has its own rotations, and finds them all in a few random sums.
    sums = np.zeros((_MOST_ROTATIONS, len(component)), domain.dtype)
    for seed, total in enumerate(sums):
        for weight, other in zip(uniform(seed, 0, np.arange(len(others))) - 0.5, others, strict=True):
            total += weight * other
    return [*vectors, *sums]


def _found_block_size(matrix: BlockMatrix, domain: Domain) -> int:
    comm, rows, parts = domain.comm, domain.rows, domain.dtype.itemsize // 8
    chosen = solved = sampled_rows(domain.n)
    if domain.renumbering:
        own = chosen[(rows.start <= chosen) & (chosen < rows.stop)]
        solved = np.concatenate(comm.allgather(domain.renumbering.numbers[own - rows.start]))
    here = (rows.start <= solved) & (solved < rows.stop)
    sample = matrix.rows.picked(parts * (solved[here] - rows.start))
    row = sample.row_of_each()
    early = np.arange(len(row)) - sample.starts[row] < _LONGEST_SAMPLED_ROW
    given = matrix.columns.spread(np.repeat(domain.inward(np.arange(rows.start, rows.stop)), parts))
    entries = comm.allgather(np.stack([chosen[here][row], given[sample.columns]])[:, early])
    row_numbers, column_numbers = np.concatenate(entries, axis=1)
    return block_size_of(row_numbers, column_numbers, domain.n)


def _whole_nodes(domain: Domain, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Move each node to where the solver has its first unknown, which keeps a good order good.

    It returns three arrays, all counted in doubles: the solver's numbers of the rows that this rank gets, the new
    numbers of the rows that it has, and the new starts.
    """
    comm, starts, own = domain.comm, np.array(domain.starts), np.arange(domain.rows.start, domain.rows.stop)
    given, solved = domain.inward(own), domain.outward(own)
    component = given % size
    leaders = given[component == 0]
    rows = Selection(comm, starts, (leaders[:, None] + np.arange(size)).ravel()).of(solved)
    new_starts = starts_from_counts(comm, len(rows))
    of_leaders = domain.outward(new_starts[comm.rank] + size * (np.cumsum(component == 0) - 1))
    numbers = Selection(comm, starts, given - component).of(of_leaders) + component
    parts = domain.dtype.itemsize // 8
    return members(rows, parts), members(numbers, parts), parts * new_starts
