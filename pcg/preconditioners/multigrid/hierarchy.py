"""The levels of a multigrid, and their set-up."""

from collections.abc import Callable
from functools import partial
from time import perf_counter

import numpy as np

from pcg.base.copies import shallow_copy
from pcg.matrices.block_matrix import BlockMatrix
from pcg.preconditioners.multigrid.advice import is_slow, note_on_set_up, note_on_slow_solve
from pcg.preconditioners.multigrid.choice import choose_coarsening
from pcg.preconditioners.multigrid.coarsening import Coarsening
from pcg.preconditioners.multigrid.cycle import CoarseSolver, cycle
from pcg.preconditioners.multigrid.direct import DirectSolver
from pcg.preconditioners.multigrid.level_matrix import LevelMatrix
from pcg.preconditioners.multigrid.levels import Level, coarsened, coarsened_as_before, stored_coarse_matrix
from pcg.preconditioners.multigrid.scaled_constant import with_scaled_constant
from pcg.preconditioners.multigrid.settings import DEFAULTS, Settings
from pcg.preconditioners.multigrid.smoother import Smoother
from pcg.preconditioners.multigrid.summary import Summary
from pcg.preconditioners.near_null import NearNull
from pcg.preconditioners.nodes import NodeOrder, by_nodes, require_entries
from pcg.solving.preconditioner import BuiltIn
from pcg.solving.systems.reduced import ReducedSystem
from pcg.space.formulas import Map, Vector
from pcg.space.workspace import Workspace

# A level of at most this many unknowns is solved directly.
DIRECT_UNKNOWNS = 200
# The entries of all levels over those of the first. A coarse level may take this share of what the finer have left.
_MOST_COMPLEXITY, _SHARE_A_LEVEL = 4, 0.75


class Hierarchy(BuiltIn):
    """The `levels` from the finest down, and a `coarse_solver` for the last matrix. Making one is collective.

    `on_level` is called with the number of rows of each level that is ready.
    """

    name = "amg"
    estimates_error = True
    levels: list[Level]
    coarse_solver: CoarseSolver
    summary: Summary
    has_advised = False
    _coarsening: Coarsening
    _node_size: int
    _vector_count: int
    _order: NodeOrder | None

    def __init__(
        self,
        reduced: ReducedSystem,
        near_null: NearNull,
        settings: Settings = DEFAULTS,
        on_level: Callable[[int], object] = int,
    ) -> None:
        started, self.near_null, self.settings = perf_counter(), near_null, settings
        entries_left = self._coarsen_all(reduced, settings, on_level, started)
        has_filled_in = not self.summary.solves_last_level and entries_left < self.summary.nonzeros[-1]
        if has_filled_in and settings.coarsening == "auto" and self.summary.coarsening == "classical":
            # It coarsens too slowly for a network without locality.
            self._coarsen_all(reduced, settings._replace(coarsening="aggregation"), on_level, started)
        note_on_set_up(self.summary, near_null, settings)

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle what it was made from. Setting it up again gives the same bits."""
        return Hierarchy, (self.reduced, self.near_null, self.settings)

    def with_new_coarse_matrices(self, reduced: ReducedSystem, entries: BlockMatrix) -> "Hierarchy":
        """Keep the prolongators for a matrix with the same pattern. It uses up that one's `entries`. Collective."""
        hierarchy = shallow_copy(self)

        def coarsen(smoother: Smoother, level: LevelMatrix) -> tuple[Level, LevelMatrix] | None:
            if level.depth == len(self.levels):
                return None
            return coarsened_as_before(self.levels[level.depth], smoother, level)

        hierarchy._set_up(reduced, partial(self._next_finest, reduced, entries), coarsen, perf_counter())  # noqa: SLF001
        return hierarchy

    def with_new_finest_level(self, reduced: ReducedSystem, entries: BlockMatrix) -> "Hierarchy":
        """Keep the coarser levels for a matrix with the same rows. M stays positive definite. Collective."""
        (finest, *coarser), matrix, hierarchy = self.levels, reduced.operator.stored, shallow_copy(self)
        smoother = Smoother(matrix, self._next_finest(reduced, entries), finest.smoother.sweeps)
        hierarchy.reduced, hierarchy.identity = reduced, object()
        hierarchy.levels = [finest._replace(matrix=matrix, smoother=smoother), *coarser]
        return hierarchy

    def anew(self, reduced: ReducedSystem) -> "Hierarchy":
        """Set up a whole hierarchy with the same settings. Collective."""
        vectors, null_vectors = (
            [reduced.domain.taken_from(self.reduced.domain, each) for each in kind]
            for kind in (self.near_null.vectors, self.near_null.null_vectors)
        )
        near_null = self.near_null._replace(vectors=vectors, null_vectors=null_vectors)
        hierarchy = Hierarchy(reduced, near_null, self.settings)
        hierarchy.has_advised = self.has_advised
        return hierarchy

    def advise(self, steps: int, digits: float) -> None:
        """Say what would help, if a solve that lowered the residual by these digits is the first slow one."""
        if is_slow(steps, digits) and not self.has_advised:
            self.has_advised = True
            note_on_slow_solve(self.summary, self.near_null)

    def map_in(self, work: Workspace) -> Map:
        inverse = cycle(work, self.levels, self.coarse_solver)

        def write(target: Vector, source: Vector) -> None:
            if target.padded is source.padded:
                source = work.vector(domain=work.domain)
                source[:] = target
            inverse.write(target, source)

        return Map(write)

    def _coarsen_all(
        self, reduced: ReducedSystem, settings: Settings, on_level: Callable[[int], object], started: float
    ) -> int:
        """Choose the nodes and the coarsening, and set all levels up. Returns the entries that they leave unused."""
        require_entries(reduced, self.name)
        near_null, entries_left = self.near_null, (_MOST_COMPLEXITY - 1) * _real_entries(reduced)
        if settings.coarsening == "classical" and not near_null.block_size and len(near_null.vectors) <= 1:
            near_null = near_null._replace(block_size=1)

        def finest() -> LevelMatrix:
            matrix, self._node_size, vectors, self._order = by_nodes(reduced, near_null)
            level, self._vector_count = self._finest(reduced, matrix, vectors), len(vectors)
            if level.is_scalar and not near_null.vectors:
                level = with_scaled_constant(level)
            self._coarsening = choose_coarsening(level, settings)
            return level

        def coarsen(smoother: Smoother, level: LevelMatrix) -> tuple[Level, LevelMatrix] | None:
            nonlocal entries_left
            if step := coarsened(smoother, level, self._coarsening, int(_SHARE_A_LEVEL * entries_left)):
                entries_left -= step[1].matrix.block_count() * step[1].node_size ** 2
                on_level(smoother.matrix.domain.n)
            return step

        self._set_up(reduced, finest, coarsen, started)
        return entries_left

    def _finest(self, reduced: ReducedSystem, by_node: BlockMatrix, near_null: np.ndarray) -> LevelMatrix:
        size = self._node_size
        diagonal = reduced.operator.diagonal if size == 1 else None
        return LevelMatrix(by_node.grouped(size, size), near_null, order=self._order, known_diagonal=diagonal)

    def _next_finest(self, reduced: ReducedSystem, entries: BlockMatrix) -> LevelMatrix:
        """Arrange another matrix's entries in the same nodes. Of the near-null vectors, only the number is needed."""
        by_node = self._order.applied_to(entries) if self._order else entries
        return self._finest(reduced, by_node, np.zeros((self._vector_count, 0)))

    def _sweeps(self, level: LevelMatrix) -> int:
        return self.settings.sweeps or self._coarsening.sweeps(level)

    def _set_up(
        self,
        reduced: ReducedSystem,
        finest: Callable[[], LevelMatrix],
        coarsen: Callable[[Smoother, LevelMatrix], tuple[Level, LevelMatrix] | None],
        started: float,
    ) -> None:
        self.identity, self.reduced, self.levels = object(), reduced, []
        with np.errstate(all="ignore"):
            level, matrix = finest(), reduced.operator.stored
            while level.matrix.unknowns > DIRECT_UNKNOWNS:
                smoother = Smoother(matrix, level, self._sweeps(level))
                if not (step := coarsen(smoother, level)):
                    self.coarse_solver = smoother
                    break
                finished, level = step
                self.levels.append(finished)
                matrix = stored_coarse_matrix(level, self._sweeps(level))
            else:
                self.coarse_solver = DirectSolver(matrix, level)

        matrices, parts = [*(each.matrix for each in self.levels), matrix], reduced.domain.dtype.itemsize // 8
        self.summary = Summary(
            rows=tuple(each.domain.n for each in matrices),
            nonzeros=tuple(each.nnz for each in matrices),
            ranks=tuple(int(np.count_nonzero(np.diff(each.domain.starts))) for each in matrices),
            block_size=self._node_size // parts,
            modes=self._vector_count // parts,
            solves_last_level=isinstance(self.coarse_solver, DirectSolver),
            set_up_seconds=reduced.domain.comm.allreduce(perf_counter() - started, op=max),
            coarsening=self._coarsening.name,
            complexity=1 + sum(each.nnz for each in matrices[1:]) / max(_real_entries(reduced), 1),
        )


def _real_entries(reduced: ReducedSystem) -> int:
    return reduced.operator.stored.nnz * (reduced.domain.dtype.itemsize // 8) ** 2
