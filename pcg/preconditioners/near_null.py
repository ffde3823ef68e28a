"""Near-null vectors, which the matrix nearly maps to zero. A multigrid must represent them on every level."""

import hashlib
from collections.abc import Sequence
from itertools import combinations
from numbers import Integral
from typing import NamedTuple

import numpy as np

from pcg.base.arrays import as_numbers
from pcg.base.errors import InputError
from pcg.parallel.comm import require_same, together
from pcg.parallel.domain import Domain
from pcg.parallel.ghosts import Selection
from pcg.parallel.partition import starts_from_counts
from pcg.solving.systems.reduced import ReducedSystem
from pcg.space.operators import apply_once
from pcg.space.workspace import Workspace

# By dimension: a scalar, displacements, and displacements followed by rotations.
UNKNOWNS_PER_NODE = {1: (1,), 2: (1, 2, 3), 3: (1, 3, 6)}
LARGEST_BLOCK = 32
# Of a row's diagonal term.
_FAR_FROM_NULL = 0.05


class NearNull(NamedTuple):
    """The near-null vectors and the block size that the user gave.

    A missing block size is found from the pattern, and missing vectors are the translations and the null vectors.
    """

    block_size: int | None = None
    # This rank's parts, in the user's order.
    vectors: Sequence[np.ndarray] = ()
    # They span the matrix's null space. That of a floating body holds the rotations.
    null_vectors: Sequence[np.ndarray] = ()
    # Those of this rank's nodes, if the `vectors` come from them. They assume that a node's unknowns follow each other.
    coordinates: np.ndarray | None = None

    def moved(self, old: Domain, new: Domain) -> "NearNull":
        """Return the same vectors for a matrix whose rows are spread in another way. Collective."""
        vectors, null_vectors = ([new.taken_from(old, each) for each in kind] for kind in self[1:3])
        return self._replace(vectors=vectors, null_vectors=null_vectors)


def checked_block_size(size: object, domain: Domain) -> int | None:
    """Check the block size that a user gave, which may be None. Collective."""
    require_same(domain.comm, {"the block size": size})
    if size is None:
        return None
    if not isinstance(size, Integral) or not 1 <= int(size) <= LARGEST_BLOCK:
        raise InputError(f"the block size must be a whole number from 1 to {LARGEST_BLOCK}, not {size!r}")
    if domain.n % int(size):
        raise InputError(f"the block size {size} does not divide the matrix's {domain.n} rows")
    return int(size)


def rigid_motions(coordinates: object, block_size: int | None, domain: Domain) -> NearNull:
    """Compute the rigid motions from the nodes' coordinates.

    The ranks' nodes follow each other, but need not be split as the rows are. A rank with no nodes may give None.
    Collective.
    """
    comm = domain.comm
    nodes = _checked_nodes(coordinates, domain)
    starts = starts_from_counts(comm, len(nodes))
    lowest = np.min(comm.allgather(nodes.min(axis=0, initial=np.inf)), axis=0)
    highest = np.max(comm.allgather(nodes.max(axis=0, initial=-np.inf)), axis=0)
    # About a far origin, a rotation would differ from a translation only in its last digits.
    nodes -= lowest / 2 + highest / 2
    if nodes.shape[1] == 3 and lowest[2] == highest[2] and domain.n == 2 * starts[-1]:
        # Mesh generators write a z for plane meshes too.
        nodes = nodes[:, :2]
    dimension = nodes.shape[1]
    size = _unknowns_per_node(int(starts[-1]), dimension, block_size, domain)
    if size == 1:
        return NearNull(1)
    if np.array_equal(lowest, highest) and starts[-1] > 1:
        raise InputError("the coordinates put all nodes at one point")
    node, component = np.divmod(np.arange(domain.rows.start, domain.rows.stop), size)
    points = Selection(comm, starts, node).of(nodes)

    vectors = [(component == axis).astype(float) for axis in range(dimension)]
    for first, second in combinations(range(dimension), 2):
        rotation = (component == second) * points[:, first] - (component == first) * points[:, second]
        # A shell's or a frame's own angle: about z in a plane, and about x, y and z by the right hand in space.
        angle = 2 if dimension == 2 else 6 - first - second
        if size > dimension:
            rotation[component == angle] = -1 if (first, second) == (0, 2) else 1
        vectors.append(rotation)
    return NearNull(size, vectors, coordinates=nodes)


def _checked_nodes(coordinates: object, domain: Domain) -> np.ndarray:
    comm = domain.comm
    nodes: np.ndarray = np.zeros((0, 0))
    with together(comm):
        if coordinates is not None:
            nodes = as_numbers(coordinates, "coordinates")
            nodes = nodes[:, None] if nodes.ndim == 1 else nodes
        if nodes.ndim != 2 or (nodes.size and nodes.shape[1] not in UNKNOWNS_PER_NODE):
            cure = "; transpose them" if nodes.ndim == 2 and len(nodes) in UNKNOWNS_PER_NODE else ""
            raise InputError(f"coordinates need a row for each node and 1 to 3 columns, not shape {nodes.shape}{cure}")
        if nodes.dtype.kind == "c":
            raise InputError("coordinates must be real")
        if not np.isfinite(nodes).all():
            raise InputError(f"coordinates must be finite, and hold {nodes[~np.isfinite(nodes)][0]}")
    summary = (nodes.shape[1], hashlib.sha256(nodes.tobytes()).digest()) if nodes.size else None
    given = [each for each in comm.allgather(summary) if each]
    dimensions = sorted({dimension for dimension, _ in given})
    if len(dimensions) > 1:
        raise InputError(f"the ranks disagree on the columns of coordinates: {dimensions[0]} and {dimensions[1]}")
    if not dimensions:
        raise InputError("coordinates hold no node")
    if len(given) == comm.size > 1 and len(set(given)) == 1:
        raise InputError("all ranks gave the same coordinates; give each rank's own nodes, or all on rank 0 alone")
    return nodes.astype(float).reshape(-1, dimensions[0])


def _unknowns_per_node(nodes: int, dimension: int, block_size: int | None, domain: Domain) -> int:
    allowed, n = UNKNOWNS_PER_NODE[dimension], domain.n
    cure = "Leave out the nodes whose unknowns were removed"
    if domain.comm.size > 1:
        cure = "Give each node once, without ghosts, and leave out those whose unknowns were removed"
    if block_size is not None and nodes * block_size != n:
        raise InputError(f"coordinates of {nodes} nodes with a block size of {block_size} do not make {n} rows. {cure}")
    if n % nodes or n // nodes not in allowed:
        raise InputError(
            f"coordinates of {nodes} nodes do not fit {n} rows: with {dimension} coordinates a node has "
            f"{' or '.join(map(str, allowed))} unknowns. {cure}; for other kinds of node, give near-null vectors"
        )
    return n // nodes


def has_near_null_constant(reduced: ReducedSystem) -> bool:
    """Tell whether most rows map a vector of ones to nearly zero. Collective."""
    domain, diagonal = reduced.domain, reduced.operator.row_diagonal
    ones = reduced.scaled_unknowns(np.ones(len(domain.rows), domain.dtype))
    constant = domain.inward(reduced.without_fixed(ones))
    # A solve's own workspace may have reductions in flight, or be playing a tape.
    image = apply_once(Workspace(domain), reduced.operator.map, constant)
    far_rows = int(np.count_nonzero(np.abs(image) > _FAR_FROM_NULL * diagonal * np.abs(constant)))
    return domain.comm.allreduce(far_rows) <= domain.n / 2
