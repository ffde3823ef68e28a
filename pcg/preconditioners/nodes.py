"""A stored matrix node by node, with its near-null vectors. Every multigrid starts from this."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pcg.base.hashing import uniform
from pcg.matrices.block_matrix import BlockMatrix, members
from pcg.parallel.domain import Domain
from pcg.parallel.ghosts import Selection
from pcg.parallel.partition import starts_from_counts
from pcg.preconditioners.block_size import found_block_size
from pcg.preconditioners.near_null import NearNull
from pcg.preconditioners.numbering import Numbering, found_numbering
from pcg.solving.systems.null_space import NullSpace
from pcg.solving.systems.reduced import ReducedSystem
from pcg.space.workspace import Execution, Workspace

_MOST_ROTATIONS = 3


class NodeOrder(NamedTuple):
    """Moves values between the solver's order and one in which each node's unknowns follow each other on one rank."""

    to_nodes: Selection
    from_nodes: Selection
    # The number in that order of each of this rank's rows of the solver, and how that order is spread.
    numbers: np.ndarray
    starts: np.ndarray

    def applied_to(self, matrix: BlockMatrix) -> BlockMatrix:
        """Bring the rows and the columns of the solver's matrix into the order of the nodes. Collective."""
        return matrix.selected(self.to_nodes).renamed(self.numbers, self.starts)


class Nodes(NamedTuple):
    matrix: BlockMatrix  # of single entries, real and with a positive diagonal
    size: int  # doubles a node
    near_null: np.ndarray  # a row each
    # None if the solver's rows are in such an order already. Reordering and the partition can split a node.
    order: NodeOrder | None


def by_nodes(reduced: ReducedSystem, near_null: NearNull) -> Nodes:
    """Read the stored matrix back, and arrange it by nodes. Collective."""
    domain, matrix = reduced.domain, reduced.operator.stored.entries(may_be_lent=True)
    block_size = near_null.block_size or found_block_size(matrix, reduced)
    numbering = Numbering(block_size)
    if near_null.coordinates is not None:
        numbering = found_numbering(matrix, domain, block_size, near_null.coordinates)
    if numbering.groups is not None:
        nodes, components = numbering.split(np.arange(domain.rows.start, domain.rows.stop))
        by_node = Selection(domain.comm, np.array(domain.starts), block_size * nodes + components)
        near_null = near_null._replace(vectors=[by_node.of(vector) for vector in near_null.vectors])
    vectors, size = _as_doubles(near_null, block_size, reduced), block_size * domain.dtype.itemsize // 8
    if block_size == 1 or not (domain.renumbering or numbering.groups is not None or (matrix.starts % size).any()):
        return Nodes(matrix, size, vectors, None)
    order = _whole_nodes(domain, numbering)
    return Nodes(order.applied_to(matrix), size, order.to_nodes.of(vectors.T).T, order)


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


def _whole_nodes(domain: Domain, numbering: Numbering) -> NodeOrder:
    """Order the nodes by their numbers, unless the solver has found a better order than the user's.

    Each node then goes to where the solver has its first unknown.
    """
    comm, starts, own = domain.comm, np.array(domain.starts), np.arange(domain.rows.start, domain.rows.stop)
    (nodes, components), size = numbering.split(domain.inward(own)), numbering.size
    if domain.renumbering:
        is_first = components == 0
        rows = Selection(comm, starts, numbering.unknowns(nodes[is_first]).ravel()).of(domain.outward(own))
        new_starts = starts_from_counts(comm, len(rows))
        of_firsts = domain.outward(new_starts[comm.rank] + size * (np.cumsum(is_first) - 1))
        numbers = Selection(comm, starts, numbering.unknowns(nodes)[:, 0]).of(of_firsts) + components
    else:
        new_starts, numbers = starts // size * size, size * nodes + components
        rows = numbering.unknowns(np.arange(*starts[comm.rank : comm.rank + 2] // size)).ravel()
    parts = domain.dtype.itemsize // 8
    rows, numbers, new_starts = members(rows, parts), members(numbers, parts), parts * new_starts
    return NodeOrder(Selection(comm, parts * starts, rows), Selection(comm, new_starts, numbers), numbers, new_starts)
