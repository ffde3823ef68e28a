"""The V-cycle. It is the same polynomial on the way down and up, so it is symmetric; and it has no inner product."""

from collections.abc import Sequence

from pcg.preconditioners.multigrid.levels import Level, with_room
from pcg.space.formulas import Map, Vector
from pcg.space.maps import diagonal_map, product_map
from pcg.space.workspace import Workspace


def cycle(work: Workspace, levels: Sequence[Level], A: Map) -> Map:
    """`A` is the first level's matrix. A target must be laid out for it, and must not be the source."""
    level, *coarser = levels
    domain = level.matrix.domain
    if level.transfer is None:
        r = work.vector(domain=domain)
    else:
        R, P = (product_map(matrix) for matrix in level.transfer)
        r = work.vector(domain=with_room(domain, level.transfer.down.domain))
        below = with_room(level.transfer.up.domain, *(each.matrix.domain for each in coarser[:1]))
        coarse_b, coarse_x = work.vector(domain=below), work.vector(domain=below)

    def solve(x: Vector, b: Vector) -> None:
        r[:] = b
        coarse_x[:] = R @ r
        x[:] = P @ coarse_x

    if level.smoother is None:
        return Map(solve)
    weights, dampings = level.smoother
    W = diagonal_map(work.vector(weights.view(domain.dtype), domain))
    coarse_cycle = cycle(work, coarser, product_map(coarser[0].matrix)) if coarser else None

    def smooth(x: Vector, b: Vector, dampings: Sequence[float]) -> None:
        for damping in dampings:
            r[:] = A @ x
            r[:] = b - r
            r[:] = W @ r
            x[:] = x + damping * r

    def v_cycle(x: Vector, b: Vector) -> None:
        x[:] = W @ b
        x[:] = dampings[0] * x
        smooth(x, b, dampings[1:])
        if coarse_cycle:
            r[:] = A @ x
            r[:] = b - r
            coarse_b[:] = R @ r
            coarse_x[:] = coarse_cycle @ coarse_b
            r[:] = P @ coarse_x
            x[:] = x + r
        smooth(x, b, dampings)

    return Map(v_cycle)
