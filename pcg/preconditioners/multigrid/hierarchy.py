"""The levels of a multigrid, from the finest down. `levels.py` sets up each of them."""

from dataclasses import dataclass, replace
from time import perf_counter
from typing import NamedTuple

import numpy as np

from pcg.matrices.block_matrix import BlockMatrix
from pcg.parallel.memory import require_more_memory
from pcg.preconditioners.multigrid.choice import choose_coarsening
from pcg.preconditioners.multigrid.coarsening import Coarsening
from pcg.preconditioners.multigrid.cycle import CoarseSolver, cycle
from pcg.preconditioners.multigrid.direct import DirectSolver
from pcg.preconditioners.multigrid.found_near_null import with_found_near_null
from pcg.preconditioners.multigrid.level_matrix import LevelMatrix
from pcg.preconditioners.multigrid.levels import Level, set_up_level, set_up_level_again, stored_coarse_matrix
from pcg.preconditioners.multigrid.smoother import Smoother
from pcg.preconditioners.multigrid.summary import Summary
from pcg.preconditioners.near_null import NearNull
from pcg.preconditioners.nodes import NodeOrder, by_nodes
from pcg.preconditioners.prices import real_counts
from pcg.preconditioners.settings import Settings
from pcg.solving.systems.reduced import ReducedSystem
from pcg.space.formulas import Map, Vector
from pcg.space.workspace import Workspace

# A level of at most this many unknowns is solved directly.
DIRECT_UNKNOWNS = 200
# The entries of all levels over those of the first. A coarse level may take this share of what the finer have left,
# since a limit for each level alone would compound.
_MOST_COMPLEXITY, _SHARE_PER_LEVEL = 4, 0.75
# The least that a set-up and its solve add to the stored matrix. With room that stays untouched, they map more.
_BYTES_PER_ROW, _BYTES_PER_NONZERO, _RESERVED = 150, 15, 1.5


class _Plan(NamedTuple):
    """What the first set-up has chosen, and an update keeps."""

    coarsening: Coarsening
    node_size: int
    vector_count: int
    order: NodeOrder | None


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """The `levels` for one matrix, and a `coarse_solver` for the last. A later hierarchy may share some of them."""

    reduced: ReducedSystem
    plan: _Plan
    levels: list[Level]
    coarse_solver: CoarseSolver
    summary: Summary

    def map_in(self, work: Workspace) -> Map:
        inverse = cycle(work, self.levels, self.coarse_solver)

        def write(target: Vector, source: Vector) -> None:
            if target.padded is source.padded:
                source = target.temporary()
                source[:] = target
            inverse.write(target, source)

        return Map(write)

    def with_new_coarse_matrices(self, reduced: ReducedSystem, entries: BlockMatrix) -> "Hierarchy":
        """Keep the prolongators for a matrix with the same pattern. It uses up that one's `entries`. Collective.

        Computing them again would make an update half as long again, and saves few steps.
        """
        started, levels, last = perf_counter(), [], self.coarse_solver
        with np.errstate(all="ignore"):
            level, matrix = self._finest_of(reduced, entries), reduced.operator.stored
            for earlier in self.levels:
                finished, level = set_up_level_again(earlier, matrix, level)
                levels.append(finished)
                matrix = stored_coarse_matrix(level, earlier.smoother.sweeps)
            last = Smoother(matrix, level, last.sweeps) if isinstance(last, Smoother) else DirectSolver(matrix, level)
        return _finished(reduced, self.plan, levels, last, started)

    def with_new_finest_level(self, reduced: ReducedSystem, entries: BlockMatrix) -> "Hierarchy":
        """Keep the coarser levels for a matrix with the same rows. M stays positive definite. Collective."""
        (finest, *coarser), matrix = self.levels, reduced.operator.stored
        smoother = Smoother(matrix, self._finest_of(reduced, entries), finest.smoother.sweeps)
        return replace(self, reduced=reduced, levels=[finest._replace(matrix=matrix, smoother=smoother), *coarser])

    def _finest_of(self, reduced: ReducedSystem, entries: BlockMatrix) -> LevelMatrix:
        """Arrange another matrix's entries in the same nodes. Of the near-null vectors, only the number is needed."""
        _, size, count, order = self.plan
        return _finest_level(
            reduced, order.applied_to(entries) if order else entries, size, np.zeros((count, 0)), order
        )


def new_hierarchy(reduced: ReducedSystem, near_null: NearNull, settings: Settings) -> Hierarchy:
    """Choose the nodes and the coarsening, and set all levels up. Collective."""
    started, comm = perf_counter(), reduced.domain.comm
    needed = (_BYTES_PER_ROW * real_counts(reduced)[0] + _BYTES_PER_NONZERO * real_counts(reduced)[1]) // comm.size
    require_more_memory(comm, needed, "multigrid's levels", reserved=_RESERVED)
    hierarchy, has_filled_in = _coarsened(reduced, near_null, settings, started)
    if has_filled_in and settings.coarsening == "auto" and hierarchy.summary.coarsening == "classical":
        # It coarsens too slowly for a network without locality.
        del hierarchy
        hierarchy, _ = _coarsened(reduced, near_null, settings._replace(coarsening="aggregation"), started)
    return hierarchy


def _coarsened(
    reduced: ReducedSystem, near_null: NearNull, settings: Settings, started: float
) -> tuple[Hierarchy, bool]:
    """Returns a hierarchy, and whether its levels have ended early because they fill in."""
    if settings.coarsening == "classical" and not near_null.block_size and len(near_null.vectors) <= 1:
        near_null = near_null._replace(block_size=1)
    levels: list[Level] = []
    matrix, entries_left = reduced.operator.stored, (_MOST_COMPLEXITY - 1) * real_counts(reduced)[1]
    with np.errstate(all="ignore"):
        level = _finest_level(reduced, *by_nodes(reduced, near_null))
        if not near_null.vectors:
            level = with_found_near_null(level)
        plan = _Plan(choose_coarsening(level, settings), level.node_size, len(level.near_null), level.order)

        def sweeps_on(level: LevelMatrix) -> int:
            return settings.sweeps or plan.coarsening.sweeps(level)

        while level.matrix.unknowns > DIRECT_UNKNOWNS:
            smoother = Smoother(matrix, level, sweeps_on(level))
            if not (step := set_up_level(level, smoother, plan.coarsening, int(_SHARE_PER_LEVEL * entries_left))):
                return _finished(reduced, plan, levels, smoother, started), entries_left < matrix.nnz
            finished, level = step
            levels.append(finished)
            entries_left -= level.matrix.block_count() * level.node_size**2
            matrix = stored_coarse_matrix(level, sweeps_on(level))
        return _finished(reduced, plan, levels, DirectSolver(matrix, level), started), False


def _finest_level(
    reduced: ReducedSystem, by_node: BlockMatrix, node_size: int, near_null: np.ndarray, order: NodeOrder | None
) -> LevelMatrix:
    diagonal = reduced.operator.diagonal if node_size == 1 else None
    return LevelMatrix(by_node.grouped(node_size, node_size), near_null, order=order, known_diagonal=diagonal)


def _finished(
    reduced: ReducedSystem, plan: _Plan, levels: list[Level], last: CoarseSolver, started: float
) -> Hierarchy:
    matrices, parts = [*(each.matrix for each in levels), last.matrix], reduced.domain.dtype.itemsize // 8
    summary = Summary(
        rows=tuple(each.domain.n for each in matrices),
        nonzeros=tuple(each.nnz for each in matrices),
        ranks=tuple(int(np.count_nonzero(np.diff(each.domain.starts))) for each in matrices),
        block_size=plan.node_size // parts,
        modes=plan.vector_count // parts,
        solves_last_level=isinstance(last, DirectSolver),
        set_up_seconds=reduced.domain.comm.allreduce(perf_counter() - started, op=max),
        coarsening=plan.coarsening.name,
        complexity=1 + sum(each.nnz for each in matrices[1:]) / max(real_counts(reduced)[1], 1),
    )
    return Hierarchy(reduced, plan, levels, last, summary)
