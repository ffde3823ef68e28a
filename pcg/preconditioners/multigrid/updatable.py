"""A multigrid that follows its matrix's values, and renews as much as its step counts call for."""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike

from pcg.base.copies import shallow_copy
from pcg.matrices.kept_patterns import KeptPatterns
from pcg.preconditioners.multigrid.hierarchy import Hierarchy
from pcg.preconditioners.multigrid.snapshot import Snapshot
from pcg.preconditioners.multigrid.summary import Summary
from pcg.solving.preconditioner import BuiltIn
from pcg.solving.systems.reduced import ReducedSystem
from pcg.space.formulas import Map
from pcg.space.probes import Probes
from pcg.space.workspace import Workspace

# Convergence has fallen off if a solve takes more than this many times the steps of new levels, and one more.
_FALLEN_OFF = 1.2
# Until new levels have been seen at work, they are taken to be this good.
_STEPS_A_DIGIT = 3.0
# A solve from zero gains about this much. That is assumed where a solver shows only how often it applies M.
_USUAL_DIGITS = 8.0
# Kept prolongators may waste this share of the steps. Once they have wasted more, updates do without them for a while.
_WASTED_SHARE = 1 / 8
_LONGEST_PAUSE = 45


class Kept(IntEnum):
    """What a hierarchy has from earlier matrices."""

    NOTHING = 0
    PROLONGATORS = 1
    COARSE_LEVELS = 2


@dataclass
class Pace:
    """The steps of all solves with new levels, and the digits by which they lowered the residual."""

    steps: int = 0
    digits: float = 0.0

    def steps_for(self, digits: float) -> float:
        return digits * (self.steps / self.digits if self.digits else _STEPS_A_DIGIT)


class UpdatableMultigrid(BuiltIn):
    """The multigrid of one matrix. Its methods are collective, and none decides by a time or by the ranks.

    `updated` gives another object, so whoever still solves with this matrix keeps its multigrid.
    """

    name, estimates_error = Hierarchy.name, Hierarchy.estimates_error
    _applications: int
    _may_keep: Kept
    _patterns: KeptPatterns

    def __init__(self, hierarchy: Hierarchy) -> None:
        # The prolongators are not kept in so many of the next updates.
        self._pause = 0
        self._start_from(hierarchy)

    def __reduce__(self) -> tuple[object, ...]:
        return UpdatableMultigrid, (self.hierarchy,)

    @property
    def reduced(self) -> ReducedSystem:
        return self.hierarchy.reduced

    @property
    def summary(self) -> Summary:
        return self.hierarchy.summary

    def map_in(self, work: Workspace) -> Map:
        return self.hierarchy.map_in(work)

    def apply(self, values: np.ndarray) -> np.ndarray:
        """Apply one cycle for another library's solver, with no message but the cycle's own."""
        reduced, idle = self.reduced, self._idle_cycles
        domain = reduced.domain
        try:
            work, probes, cycle = idle.pop()
        except IndexError:
            work = Workspace(domain)
            probes, cycle = Probes(work), self.map_in(work)
        with work, np.errstate(all="ignore"):
            image = reduced.given_inverse(lambda r: domain.outward(probes.image(cycle, domain.inward(r))), values)
        idle.append((work, probes, cycle))
        self._applications += 1
        return image

    def updated(self, reduced: ReducedSystem) -> "UpdatableMultigrid":
        """Return the multigrid of the next matrix, which has the same size."""
        if reduced is self.reduced:
            return self
        self.note_applications()
        successor = self.fork()
        successor._follow(reduced)  # noqa: SLF001 (it is of this class)
        return successor

    def fork(self) -> "UpdatableMultigrid":
        """Return a multigrid with the same levels, which counts its steps and is renewed apart from this one."""
        fork, no_patterns = shallow_copy(self), KeptPatterns()
        fork.pace = replace(self.pace)
        # An update writes to the patterns, so only one of the two may have them.
        fork._patterns, self._patterns = self._patterns, no_patterns  # noqa: SLF001
        return fork

    def note_solve(self, steps: int, digits: float) -> None:
        """Take note of a solve's steps, and of the digits by which they lowered the residual."""
        if self.kept == Kept.NOTHING:
            if digits >= 1:
                self.pace.steps, self.pace.digits = self.pace.steps + steps, self.pace.digits + digits
        elif steps > _FALLEN_OFF * (expected := self.pace.steps_for(max(digits, 1))) + 1:
            # The few steps after a good guess are worth no set-up, however many times too many they are.
            self.note_fall((steps - 1 - expected) / self.pace.steps_for(max(digits, _USUAL_DIGITS)))

    def advise(self, steps: int, digits: float) -> None:
        # Levels that an update has kept are renewed if they are to blame.
        if self.kept == Kept.NOTHING:
            self.hierarchy.advise(steps, digits)

    def note_fall(self, wasted_solves: float) -> None:
        """Take note that convergence has fallen off, so that less is kept from now on."""
        if self.kept == Kept.PROLONGATORS:
            self._pause = min(max(int(wasted_solves / _WASTED_SHARE) - 1, 0), _LONGEST_PAUSE)
        self._may_keep = Kept(self.kept - 1)

    def note_applications(self) -> None:
        """Take the calls of `apply` since the last such note for one solve."""
        if self._applications:
            self.note_solve(self._applications, _USUAL_DIGITS)
            self._applications = 0

    def renew_if_due(self) -> None:
        """Act on the notes. Call it only between two solves, since it changes M."""
        if self.kept > self._may_keep:
            self.renew(self._may_keep, self.reduced)

    def renew(self, may_keep: Kept, reduced: ReducedSystem) -> None:
        """Become the multigrid of that matrix, with at most so much from earlier ones."""
        hierarchy = self.hierarchy
        may_keep = may_keep if hierarchy.levels else Kept.NOTHING
        is_near = may_keep == Kept.COARSE_LEVELS and self._snapshot.is_near(reduced.operator)
        if not is_near and (self._pause or not may_keep):
            self._start_from(hierarchy.anew(reduced))
            return
        entries = reduced.operator.stored.entries(with_zeros=True)
        if is_near:
            self._use(hierarchy.with_new_finest_level(reduced, entries), Kept.COARSE_LEVELS)
        else:
            pattern = entries.rows.starts, entries.rows.columns, entries.columns.ghosts
            entries = replace(entries, replay=self._patterns.replay(entries.comm, *pattern))
            self._use(hierarchy.with_new_coarse_matrices(reduced, entries), Kept.PROLONGATORS)

    def _follow(self, reduced: ReducedSystem) -> None:
        self.renew(self._may_keep if _are_laid_out_alike(reduced, self.reduced) else Kept.NOTHING, reduced)
        self._pause = max(self._pause - 1, 0)

    def _start_from(self, hierarchy: Hierarchy) -> None:
        self.pace, self._patterns = Pace(), KeptPatterns()
        self._use(hierarchy, Kept.NOTHING)

    def _use(self, hierarchy: Hierarchy, kept: Kept) -> None:
        self.hierarchy, self.kept, self.identity = hierarchy, kept, hierarchy.identity
        self._may_keep, self._applications = Kept.COARSE_LEVELS, 0
        # Each thread that applies M takes its vectors from here. A solver that runs the cycle itself has its own.
        self._idle_cycles: list[tuple[Workspace, Probes, Map]] = []
        if kept != Kept.COARSE_LEVELS:
            self._snapshot = Snapshot(hierarchy)


def _are_laid_out_alike(first: ReducedSystem, second: ReducedSystem) -> bool:
    """Tell whether two systems have the same communicator, pattern, partition, order and fixed rows."""

    def layout(reduced: ReducedSystem) -> list[ArrayLike]:
        (_, starts, *_, order), fixed, identity = reduced.domain, reduced.fixed, reduced.identity
        return [starts, order.numbers if order else -1, fixed.mask if fixed else -1, identity.rows if identity else -1]

    is_alike = first.domain.comm is second.domain.comm and first.pattern_hash == second.pattern_hash
    is_alike = is_alike and all(map(np.array_equal, layout(first), layout(second)))
    return first.domain.comm.allreduce(is_alike, op=min)
