"""The V-cycle. It is the same polynomial on the way down and up, so it is symmetric; and it has no inner product."""

from collections.abc import Sequence
from itertools import pairwise

from pcg.preconditioners.multigrid.direct import DirectSolver
from pcg.preconditioners.multigrid.levels import Level
from pcg.preconditioners.multigrid.smoother import Smoother, Smoothing
from pcg.space.formulas import Map, Vector
from pcg.space.maps import product_map
from pcg.space.workspace import Workspace

CoarseSolver = DirectSolver | Smoother


def cycle(work: Workspace, levels: Sequence[Level], coarse_solver: CoarseSolver) -> Map:
    """Build the map of one cycle.

    Its target must be laid out for the first level's matrix, and must not be its source.
    """
    if not levels:
        return coarse_solver.map_in(work)
    level, *coarser = levels
    A, P = product_map(level.matrix), product_map(level.prolongator)
    r = work.vector(domain=level.matrix.domain.with_room_for(level.restriction[0].domain))
    below = level.prolongator.domain.with_room_for((coarser[0] if coarser else coarse_solver).matrix.domain)
    coarse_b, coarse_x = work.vector(domain=below), work.vector(domain=below)
    restricted = [r, *(work.vector(domain=stage.domain) for stage in level.restriction[1:]), coarse_b]
    smoothing = Smoothing(level.smoother, work, r)
    coarse_cycle = cycle(work, coarser, coarse_solver)

    def v_cycle(x: Vector, b: Vector) -> None:
        smoothing.from_zero(x, b)
        r[:] = A @ x
        r[:] = b - r
        for stage, (source, target) in zip(level.restriction, pairwise(restricted), strict=True):
            target[:] = product_map(stage) @ source
        coarse_x[:] = coarse_cycle @ coarse_b
        r[:] = P @ coarse_x
        smoothing.go_on(x, b, is_corrected=True)

    return Map(v_cycle)
