"""What lasts from one solve to the next. `one_solve.py` has what does not."""

import math
from functools import cached_property, partial

import numpy as np

from pcg.solving.preconditioner import Preconditioner
from pcg.solving.systems.confinement import off_null_space
from pcg.solving.systems.reduced import ReducedSystem
from pcg.solving.systems.row_groups import WEAK
from pcg.space.formulas import Map, Vector
from pcg.space.lines import Dots
from pcg.space.maps import IDENTITY, diagonal_map, negated
from pcg.space.probes import Probes
from pcg.space.space import Space
from pcg.space.workspace import Execution, Sweep, Workspace


class SetUp:
    """The vectors, the halo requests and the traced sweeps for one A and one M. Its methods are collective."""

    reduced: ReducedSystem
    preconditioner: Preconditioner | None

    def __init__(
        self, reduced: ReducedSystem, M: Preconditioner | None, execution: Execution, work: Workspace | None = None
    ) -> None:
        self.work = work = work or Workspace(reduced.domain, execution)
        self.execution, self.probes = execution, Probes(work)
        self.space = Space(work, M is not None, execution.precision, execution.measures_z)
        rhs, self.true_residual = self.space.b, work.vector()
        self.squared_rhs = work.sweep(lambda: rhs @ rhs)
        self._measure: tuple[Map, Sweep] | None = None
        # The sweeps of `last_step.py`, with the map and the vector that they were traced for.
        self.last_sweeps: tuple[object, tuple[Sweep, Sweep, Sweep]] | None = None
        self._diagonal: tuple[Vector, Map] | None = None
        self.serve(reduced, M)
        self.best_x = work.vector()

    @cached_property
    def passable_x(self) -> Vector:
        """The safeguard's copy of an iterate, which few solves need."""
        return self.work.vector()

    def serve(self, reduced: ReducedSystem, M: Preconditioner | None) -> None:
        """Serve this system from now on. It has the same domain as the first, and an M only if that had one.

        A sweep is traced again only if one of its maps is another.
        """
        self.reduced, self.null_space, diagonal = reduced, reduced.null_space_in(self.work), reduced.operator.diagonal
        if self.null_space:
            self.null_space.require_null(reduced.operator.map)
        self._use(M)
        self.measuring_sweep(reduced)
        self.unit_exponent, self.is_badly_scaled = 0, False
        if diagonal is not None and not (M and M.balances_rows):
            ends = float(diagonal.max(initial=0)), -float(diagonal.min(initial=np.inf))
            largest, negated_least = self.work.largest_of(*ends)
            self.is_badly_scaled = largest >= WEAK * -negated_least
            # This makes <p, A p> about 1, halfway between the extremes <r, r> and <A r, A r>.
            self.unit_exponent = 0 if M else math.frexp(largest)[1] // 2

    def release(self) -> None:
        """Drop all references to the user's arrays, until `serve` brings another system."""
        self.work.runner.unbind()
        self.space.trial = None
        del self.reduced, self.preconditioner

    def follow(self, M: Preconditioner) -> None:
        """Use this M as it is now. If it is another than before, the variant must start again."""
        if M is not self.preconditioner or M.key is not self._key:
            self._use(M)

    def probe_rows(self) -> None:
        """Find out about an operator's rows, for this solve and all later ones."""
        probed = self.reduced.probed(partial(self.probes.image, self.reduced.operator.map))
        self.work.alarm.raise_held_error()
        self.reduced = probed

    def measuring_sweep(self, reduced: ReducedSystem) -> Sweep:
        """Return the sweep that forms the true residual. It gives the squares of `Residuals`' norms, and the energy."""
        A, space, true = reduced.original or reduced.operator.map, self.space, self.true_residual

        def measure() -> Dots:
            true[:] = A @ space.x
            true[:] = space.b - true
            return true @ true, (true - space.r) @ (true - space.r), space.x @ (space.b + true)

        if not self._measure or self._measure[0] is not A:
            self._measure = A, self.work.sweep(measure)
        return self._measure[1]

    def preconditioner_map(self, negate: bool = False) -> Map:
        """Make M's map for the reduced system."""
        if (M := self.preconditioner) is None:
            return IDENTITY
        inverse = negated(self._map_of(M)) if negate else self._map_of(M)
        inverse = inverse if M.is_for_reduced_system else self.reduced.reduced_inverse(self.work, inverse)
        if M.may_magnify_null_space and self.null_space:
            inverse = off_null_space(self.work, inverse, self.null_space)
        return inverse.as_preconditioner

    def _use(self, M: Preconditioner | None) -> None:
        self.preconditioner, self._key = M, M and M.key
        self.space.M = self.M = self.preconditioner_map()

    def _map_of(self, M: Preconditioner) -> Map:
        """A diagonal M goes into a vector that stays, so that the sweeps of the last one serve it too."""
        if not M.is_diagonal:
            return M.map_in(self.work)
        if not self._diagonal:
            vector = self.work.vector(domain=self.work.domain)
            self._diagonal = vector, diagonal_map(vector)
        self._diagonal[0].local.view(float)[:] = M.diagonal()
        return self._diagonal[1]
