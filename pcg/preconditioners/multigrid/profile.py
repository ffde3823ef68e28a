"""One multigrid cycle, taken apart by levels."""

from collections.abc import Sequence
from time import perf_counter

import numpy as np

from pcg.preconditioners.multigrid.cycle import CoarseSolver, cycle
from pcg.preconditioners.multigrid.levels import Level
from pcg.preconditioners.multigrid.updatable import UpdatableMultigrid
from pcg.solving.preconditioner import Preconditioner
from pcg.space.stopwatch import Stopwatch
from pcg.space.workspace import Execution, Workspace


def profile_levels(M: Preconditioner, cycles: int) -> list[dict[str, float]]:
    """Measure each level's part of a cycle, as the cycle from that level down less the one from the next.

    Times are medians. Collective.
    """
    assert isinstance(M, UpdatableMultigrid)
    hierarchy = M.hierarchy
    levels: list[Level | CoarseSolver] = [*hierarchy.levels, hierarchy.coarse_solver]
    summary = hierarchy.summary
    totals = [_cycle_cost(hierarchy.levels[first:], hierarchy.coarse_solver, cycles) for first in range(len(levels))]
    own = np.maximum(-np.diff([*totals, np.zeros(3)], axis=0), 0).tolist()
    profiles: list[dict[str, float]] = []
    for index, (level, (moved, seconds, halo_seconds)) in enumerate(zip(levels, own, strict=True)):
        received = [8 * each.domain.comm.allreduce(len(each.columns.ghosts), op=max) for each in level.products]
        profile = {
            "rows": summary.rows[index],
            "nonzeros": summary.nonzeros[index],
            "ranks": summary.ranks[index],
            "products": len(level.products),
            "exchanges": int(np.count_nonzero(received)),  # the products that need a message
            "halo_bytes": max(received),  # the most that a rank receives in one
            "bytes": moved,  # the least that all ranks together must move to and from memory
            "seconds": seconds,
            "halo_seconds": halo_seconds,  # of those, spent on messages by the busiest rank
        }
        profiles.append(profile)
    return profiles


def _cycle_cost(levels: Sequence[Level], coarse_solver: CoarseSolver, cycles: int) -> np.ndarray:
    matrix, watch, rows = (levels[0] if levels else coarse_solver).matrix, Stopwatch(running=True), []
    with Workspace(matrix.domain, Execution(stopwatch=watch)) as work:
        M, b, x = cycle(work, levels, coarse_solver), work.vector(np.ones(len(matrix.domain.rows))), work.vector()

        @work.sweep
        def apply() -> None:
            x[:] = M @ b

        for _ in range(cycles + 1):
            watch.reset()
            started = perf_counter()
            apply()
            rows.append((watch.bytes.total(), perf_counter() - started, watch.seconds["halo"]))
    of_ranks = np.array(matrix.domain.comm.allgather(np.median(rows[1:], axis=0)))
    busiest = np.argmax(of_ranks[:, 0])
    return np.array([of_ranks[:, 0].sum(), *of_ranks[busiest, 1:]])
