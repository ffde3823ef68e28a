"""Smoothed-aggregation multigrid, whose bits do not depend on the ranks. See docs/preconditioners.md."""

from collections.abc import Callable
from time import perf_counter

import numpy as np

from pcg.base.errors import note
from pcg.preconditioners.interface import BuiltIn
from pcg.preconditioners.multigrid.cycle import cycle
from pcg.preconditioners.multigrid.levels import levels_of
from pcg.preconditioners.multigrid.summary import Summary
from pcg.preconditioners.near_null import NearNull
from pcg.preconditioners.nodes import by_nodes
from pcg.space.formulas import Map, Vector
from pcg.space.maps import product_map
from pcg.space.workspace import Workspace
from pcg.systems.reduced import ReducedSystem


class Hierarchy(BuiltIn):
    """Collective. `on_level` is told the rows of each level that is ready."""

    name = "amg"

    def __init__(
        self, reduced: ReducedSystem, modes: NearNull, on_level: Callable[[int], object] | None = None
    ) -> None:
        started, self.identity, nodes = perf_counter(), object(), by_nodes(reduced, modes, self.name)
        matrix, parts = reduced.operator.stored, reduced.domain.dtype.itemsize // 8
        block_size, mode_count = nodes.size // parts, len(nodes.modes) // parts
        levels, self.levels = levels_of(matrix, nodes), []
        del nodes
        with np.errstate(all="ignore"):
            for level in levels:
                self.levels.append(level)
                if on_level:
                    on_level(level.matrix.domain.n)
        matrices = [level.matrix for level in self.levels]
        self.summary = Summary(
            rows=tuple(each.domain.n for each in matrices),
            nonzeros=tuple(each.nnz for each in matrices),
            ranks=tuple(int(np.count_nonzero(np.diff(each.domain.starts))) for each in matrices),
            block_size=block_size,
            modes=mode_count,
            solves_last_level=self.levels[-1].smoother is None,
            set_up_seconds=matrix.domain.comm.allreduce(perf_counter() - started, op=max),
        )
        _note_what_would_help(self.summary, modes)

    def map_in(self, work: Workspace) -> Map:
        inverse = cycle(work, self.levels, product_map(self.levels[0].matrix))

        def write(target: Vector, source: Vector) -> None:
            if target.padded is source.padded:
                source = work.vector()
                source[:] = target
            inverse.write(target, source)

        return Map(write)


def _note_what_would_help(summary: Summary, modes: NearNull) -> None:
    if len(summary.rows) == 1:
        if not summary.solves_last_level:
            note(
                "the matrix does not coarsen, as when its diagonal dominates or its other entries are positive, so "
                "multigrid falls back to its smoother; Jacobi may be as good and cheaper"
            )
    elif not (modes.vectors or modes.block_size) and summary.block_size in (2, 3, 6):
        note(
            f"multigrid found {summary.block_size} unknowns a node, and knows only their translations; for elasticity "
            "the rotations save steps, so give the nodes' coordinates, as with pcg.multigrid(A, coordinates) or "
            "--coordinates, or a Mat's near null space"
        )
