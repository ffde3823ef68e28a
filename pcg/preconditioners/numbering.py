"""Whether the unknowns are numbered node by node or component by component, judged by the nodes' coordinates."""

from typing import NamedTuple

import numpy as np

from pcg.base.hashing import spread_sample
from pcg.matrices.block_matrix import BlockMatrix
from pcg.parallel.domain import Domain
from pcg.parallel.ghosts import Selection
from pcg.parallel.partition import starts_from_counts
from pcg.preconditioners.sample import sample_of

_SAMPLED_ROWS = 32


class Numbering(NamedTuple):
    """How the user has numbered the `size` unknowns of each node."""

    size: int
    # None if they follow each other. Otherwise the nodes come in groups that start at these, such as one for each
    # rank, and a group has the first unknowns of all its nodes, then the second ones, and so on.
    groups: np.ndarray | None = None

    def split(self, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the node and the component of each of these unknowns."""
        if self.groups is None:
            return unknowns // self.size, unknowns % self.size
        first, count = self._group_of(unknowns // self.size)
        components, offsets = np.divmod(unknowns - self.size * first, count)
        return first + offsets, components

    def unknowns(self, nodes: np.ndarray) -> np.ndarray:
        """Return a row with the unknowns of each of these nodes."""
        nodes, components = nodes[:, None], np.arange(self.size)
        if self.groups is None:
            return self.size * nodes + components
        first, count = self._group_of(nodes)
        return self.size * first + count * components + (nodes - first)

    def _group_of(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert self.groups is not None
        after = np.searchsorted(self.groups, nodes, "right")
        return self.groups[after - 1], self.groups[after] - self.groups[after - 1]


def found_numbering(matrix: BlockMatrix, domain: Domain, size: int, coordinates: np.ndarray) -> Numbering:
    """Find the numbering under which a row's entries join nodes that lie close. Collective.

    `coordinates` are those of this rank's nodes. A numbering by component must be far better in most sampled rows.
    """
    comm, starts = domain.comm, starts_from_counts(domain.comm, len(coordinates))
    # Ranks may each number their own nodes by component. The rows tell their shares if one gave all coordinates.
    shares = starts if np.count_nonzero(np.diff(starts)) > 1 else np.array(domain.starts) // size
    candidates = [Numbering(size), Numbering(size, starts[[0, -1]]), Numbering(size, shares)]
    rows, columns, _ = sample_of(matrix, domain, spread_sample(domain.n, _SAMPLED_ROWS))
    nodes = np.array([each.split(np.array([rows, columns]))[0] for each in candidates])
    points = Selection(comm, starts, nodes.ravel()).of(coordinates).reshape(*nodes.shape, coordinates.shape[1])
    of_rows, of_columns = points[:, 0], points[:, 1]
    distances = np.abs(of_rows - of_columns).max(axis=2)
    reaches = np.maximum.reduceat(distances, np.flatnonzero(np.diff(rows, prepend=-1)), axis=1)
    # Fixed unknowns meet no other, and say nothing.
    reaches = reaches[:, reaches.max(axis=0) > 0]
    is_far_better = (reaches < reaches[0] / 2) & (reaches == reaches.min(axis=0))
    *votes, voters = comm.allreduce(np.append(is_far_better.sum(axis=1), reaches.shape[1]))
    return candidates[int(np.argmax(votes)) if max(votes) > voters / 2 else 0]
