"""The levels of a multigrid, and their set-up."""

from collections.abc import Callable
from functools import partial
from time import perf_counter

import numpy as np

from pcg.base.copies import shallow_copy
from pcg.base.errors import note
from pcg.kernels.memory import trim_heap
from pcg.matrices.block_matrix import BlockMatrix
from pcg.matrices.stored import StoredMatrix
from pcg.preconditioners.interface import BuiltIn
from pcg.preconditioners.multigrid.coarsening import Coarsening
from pcg.preconditioners.multigrid.cycle import CoarseSolver, cycle
from pcg.preconditioners.multigrid.direct import DirectSolver
from pcg.preconditioners.multigrid.level_matrix import LevelMatrix
from pcg.preconditioners.multigrid.levels import Level, coarsened, coarsened_as_before
from pcg.preconditioners.multigrid.smoothed_aggregation import SmoothedAggregation
from pcg.preconditioners.multigrid.smoother import Smoother
from pcg.preconditioners.multigrid.summary import Summary
from pcg.preconditioners.near_null import NearNull
from pcg.preconditioners.nodes import Nodes, by_nodes
from pcg.space.formulas import Map, Vector
from pcg.space.workspace import Workspace
from pcg.systems.reduced import ReducedSystem

_Coarsen = Callable[[StoredMatrix, LevelMatrix], tuple[Level, LevelMatrix] | None]


class Hierarchy(BuiltIn):
    """The `levels` from the finest down, and a `coarse_solver` for the last matrix. Making one is collective.

    `on_level` is called with the number of rows of each level that is ready.
    """

    name = "amg"
    estimates_error = True
    levels: list[Level]
    coarse_solver: CoarseSolver
    summary: Summary

    def __init__(
        self,
        reduced: ReducedSystem,
        near_null: NearNull,
        coarsening: Coarsening | None = None,
        on_level: Callable[[int], object] = int,
    ) -> None:
        self.near_null, self._coarsening = near_null, coarsening or SmoothedAggregation()

        def coarsen(matrix: StoredMatrix, level: LevelMatrix) -> tuple[Level, LevelMatrix] | None:
            if step := coarsened(matrix, level, self._coarsening):
                on_level(matrix.domain.n)
            return step

        self._set_up(reduced, partial(by_nodes, reduced, near_null, self.name), coarsen)
        _note_what_would_help(self.summary, near_null)

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle what it was made from. Setting it up again gives the same bits."""
        return Hierarchy, (self.reduced, self.near_null, self._coarsening)

    def with_new_coarse_matrices(self, reduced: ReducedSystem, entries: BlockMatrix) -> "Hierarchy":
        """Keep the prolongators for a matrix with the same pattern. It uses up that one's `entries`. Collective."""
        near_null, hierarchy = self.near_null._replace(block_size=self.summary.block_size), shallow_copy(self)

        def coarsen(matrix: StoredMatrix, level: LevelMatrix) -> tuple[Level, LevelMatrix] | None:
            if level.depth == len(self.levels):
                return None
            return coarsened_as_before(self.levels[level.depth], matrix, level)

        hierarchy._set_up(reduced, partial(by_nodes, reduced, near_null, self.name, entries), coarsen)  # noqa: SLF001
        return hierarchy

    def with_new_finest_level(self, reduced: ReducedSystem, entries: BlockMatrix) -> "Hierarchy":
        """Keep the coarser levels for a matrix with the same rows. M stays positive definite. Collective."""
        (finest, *coarser), matrix, hierarchy = self.levels, reduced.operator.stored, shallow_copy(self)
        level = LevelMatrix(entries, np.zeros((0, 0)), known_diagonal=reduced.operator.diagonal)
        smoother = finest.smoother.for_matrix(matrix, level)
        hierarchy.reduced, hierarchy.identity = reduced, object()
        hierarchy.levels = [finest._replace(matrix=matrix, smoother=smoother), *coarser]
        return hierarchy

    def anew(self, reduced: ReducedSystem) -> "Hierarchy":
        """Set up a whole hierarchy by the same method. Collective."""
        size, vectors = self.near_null.block_size, (self.near_null.vectors, self.near_null.null_vectors)
        moved = ([reduced.domain.taken_from(self.reduced.domain, each) for each in kind] for kind in vectors)
        return Hierarchy(reduced, NearNull(size, *moved), self._coarsening)

    def map_in(self, work: Workspace) -> Map:
        inverse = cycle(work, self.levels, self.coarse_solver)

        def write(target: Vector, source: Vector) -> None:
            if target.padded is source.padded:
                source = work.vector()
                source[:] = target
            inverse.write(target, source)

        return Map(write)

    def _set_up(self, reduced: ReducedSystem, nodes: Callable[[], Nodes], coarsen: _Coarsen) -> None:
        started, self.identity, self.reduced = perf_counter(), object(), reduced
        level, matrix, direct = (
            LevelMatrix.finest(nodes()),
            reduced.operator.stored,
            self._coarsening.settings.direct_unknowns,
        )
        node_size, vector_count = level.node_size, len(level.near_null)
        self.levels = []
        with np.errstate(all="ignore"):
            while level.matrix.unknowns > direct and (step := coarsen(matrix, level)):
                finished, level = step
                self.levels.append(finished)
                trim_heap(finished.prolongator.storage.nbytes)
                matrix = StoredMatrix.of(level.matrix.trimmed(), square=True, symmetric=True)
            kind = DirectSolver if level.matrix.unknowns <= direct else Smoother
            self.coarse_solver = kind(matrix, level)

        matrices, parts = [*(each.matrix for each in self.levels), matrix], reduced.domain.dtype.itemsize // 8
        self.summary = Summary(
            rows=tuple(each.domain.n for each in matrices),
            nonzeros=tuple(each.nnz for each in matrices),
            ranks=tuple(int(np.count_nonzero(np.diff(each.domain.starts))) for each in matrices),
            block_size=node_size // parts,
            modes=vector_count // parts,
            solves_last_level=isinstance(self.coarse_solver, DirectSolver),
            set_up_seconds=reduced.domain.comm.allreduce(perf_counter() - started, op=max),
        )


def _note_what_would_help(summary: Summary, near_null: NearNull) -> None:
    if len(summary.rows) == 1:
        if not summary.solves_last_level:
            note(
                "the matrix does not coarsen, as when its diagonal dominates or its other entries are positive, so "
                "multigrid falls back to its smoother; Jacobi may be as good and cheaper"
            )
    elif not (near_null.vectors or near_null.block_size) and summary.modes == summary.block_size in (2, 3, 6):
        note(
            f"multigrid found {summary.block_size} unknowns a node, and knows only their translations; for elasticity "
            "the rotations save steps, so give the nodes' coordinates, as with pcg.multigrid(A, coordinates) or "
            "--coordinates, or a Mat's near null space"
        )
