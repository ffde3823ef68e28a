"""From one level to the next."""

from typing import NamedTuple

import numpy as np

from pcg.matrices.block_matrix import BlockMatrix
from pcg.preconditioners.multigrid.aggregation import aggregate
from pcg.preconditioners.multigrid.level_matrix import LevelMatrix
from pcg.preconditioners.multigrid.prolongation import half_galerkin, smoothed, tentative_prolongator

# A level of at most this many unknowns is solved directly.
DIRECT_UNKNOWNS = 200
# Of a level's unknowns. A coarse level with more would cost more than it gives.
_MOST_KEPT = 0.8
# A rank takes part in a coarse level only for this many of its unknowns, and entries of the level above.
# Less work would not outlast its messages. The last level so lies on one rank.
_UNKNOWNS_A_RANK, _ENTRIES_A_RANK = 500, 200_000
# Of the level's blocks, and a number that small levels get on top. Meshes stay far below; hubs and networks do not.
_MOST_FILL, _FREE_FILL = 3, 100_000


class Coarsening(NamedTuple):
    prolongator: BlockMatrix
    restriction: BlockMatrix
    half: BlockMatrix  # the coarse matrix is this plus its transpose
    modes: np.ndarray


def coarsen(grid: LevelMatrix) -> Coarsening | None:
    """None if the level has no aggregates, or too many. Otherwise it uses up the grid's matrix. Collective."""
    matrix, blocks = grid.matrix, grid.matrix.block_count()
    graph = grid.strong_part()
    labels, starts = aggregate(graph)
    unknowns = int(starts[-1]) * len(grid.modes)
    if not 0 < unknowns <= _MOST_KEPT * matrix.unknowns:
        return None
    starts = _on_fewer_ranks(starts, most_ranks(unknowns, blocks * matrix.rows.shape[0] ** 2))
    prolongator, modes = tentative_prolongator(grid, labels, starts)
    prolongator = smoothed(grid, graph, prolongator)
    del graph

    half = matrix.upper_half()
    products = half_galerkin(half, prolongator, _MOST_FILL * blocks + _FREE_FILL)
    if products is None:
        # Plain aggregation converges more slowly, but never fills in.
        prolongator, _ = tentative_prolongator(grid, labels, starts)
        products = half_galerkin(half, prolongator, blocks)
    assert products is not None
    return Coarsening(prolongator, *products, modes)


def most_ranks(unknowns: float, entries_above: float) -> int:
    """Of a coarse level."""
    return max(int(min(unknowns // _UNKNOWNS_A_RANK, entries_above // _ENTRIES_A_RANK)), 1)


def _on_fewer_ranks(starts: np.ndarray, ranks: int) -> np.ndarray:
    """Neighbouring ranks leave their rows to the first of them, so that at most that many have any."""
    if ranks >= np.count_nonzero(np.diff(starts)):
        return starts
    holders = np.flatnonzero(np.diff(starts))
    _, first_of_group = np.unique(starts[holders] * ranks // starts[-1], return_index=True)
    leaders = holders[first_of_group]
    return np.append(starts[leaders], starts[-1])[np.searchsorted(leaders, np.arange(len(starts)))]
