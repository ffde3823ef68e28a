"""Multigrid as a preconditioner. It follows its matrix's values, and renews as much as its step counts call for."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Self

from pcg.matrices.kept_patterns import KeptPatterns
from pcg.preconditioners.base import SetUpOptions, Updatable
from pcg.preconditioners.multigrid.advice import is_slow, note_on_set_up, note_on_slow_solve
from pcg.preconditioners.multigrid.direct import DirectSolver
from pcg.preconditioners.multigrid.hierarchy import Hierarchy, new_hierarchy
from pcg.preconditioners.multigrid.renewal import USUAL_DIGITS, Age, Kept, RenewalWatch
from pcg.preconditioners.multigrid.snapshot import Snapshot
from pcg.solving.preconditioner import Progress, Watch
from pcg.solving.systems.reduced import ReducedSystem
from pcg.space.formulas import Map
from pcg.space.workspace import Workspace

_AGES = {
    Kept.NOTHING: "made anew",
    Kept.PROLONGATORS: "computed with the prolongators of an earlier matrix",
    Kept.COARSE_LEVELS: "kept from an earlier matrix, but for the finest",
}
# A coarse direction with less energy than this for its mass proves the matrix indefinite. One whose null space is
# given may be singular only to single precision.
_NEGATIVE, _NEGATIVE_WITH_NULL_SPACE = -1e-10, -1e-6


class UpdatableMultigrid(Updatable):
    """A `hierarchy` with its `age`, which decides what the next one keeps."""

    name = "amg"
    estimates_error, products = True, 3.0
    hierarchy: Hierarchy
    _snapshot: Snapshot
    _patterns: KeptPatterns

    def __init__(self, reduced: ReducedSystem, options: SetUpOptions) -> None:
        super().__init__(reduced, options)
        self.age, self._has_advised = Age(), False
        self._set_up_anew(reduced)

    @property
    def may_change(self) -> bool:
        return bool(self.age.kept)

    def map_in(self, work: Workspace) -> Map:
        return self.hierarchy.map_in(work)

    def watch(self, progress: Progress) -> Watch:
        if progress.may_change_m:
            if self.age.kept and not self.age.is_worth_a_try(progress):
                self._renewed()
            self._renew_if_due()
        return RenewalWatch(self.age, progress, self._renewed, self.advise)

    def describe(self) -> str:
        return str(self.hierarchy.summary)

    def describe_age(self) -> str:
        return f"the levels were {_AGES[self.age.kept]}"

    def facts(self) -> Mapping[str, Mapping[str, object]]:
        return {"multigrid": self.hierarchy.summary._asdict()}

    def updated(self, reduced: ReducedSystem) -> "UpdatableMultigrid":
        if reduced is self.reduced:
            return self
        reduced.operator.require_entries(self.name)
        self._note_applications()
        successor = self.fork()
        is_alike = reduced.has_unknowns_of(self.reduced) and reduced.pattern_hash == self.reduced.pattern_hash
        successor.renew(self.age.may_keep if is_alike else Kept.NOTHING, reduced)
        successor.age.pause = max(self.age.pause - 1, 0)
        return successor

    def fork(self) -> Self:
        fork = copy(self)
        # An update writes to the patterns, so only one of the two may have them.
        fork.age, fork._patterns, self._patterns = copy(self.age), self._patterns, KeptPatterns()  # noqa: SLF001
        return fork

    def __getstate__(self) -> dict[str, object]:
        # The patterns only save time, and are found again.
        return vars(self) | {"_patterns": KeptPatterns()}

    def renew_after_foreign_solves(self) -> None:
        self._note_applications()
        self._renew_if_due()

    def advise(self, steps: int, digits: float) -> None:
        # Levels that an update has kept are renewed if they are to blame.
        if is_slow(steps, digits) and not (self.age.kept or self._has_advised):
            self._has_advised = True
            note_on_slow_solve(self.hierarchy.summary, self.reduced, self.options)

    def has_met_negative_energy(self, has_null_space: bool) -> bool:
        solver, least = self.hierarchy.coarse_solver, _NEGATIVE_WITH_NULL_SPACE if has_null_space else _NEGATIVE
        return isinstance(solver, DirectSolver) and solver.least_energy < least

    def renew(self, may_keep: Kept, reduced: ReducedSystem) -> None:
        """Become the multigrid of that matrix, with at most so much from earlier ones."""
        hierarchy = self.hierarchy
        may_keep = may_keep if hierarchy.levels else Kept.NOTHING
        if may_keep == Kept.COARSE_LEVELS and self._snapshot.is_near(reduced.operator):
            entries = reduced.operator.stored.entries(with_zeros=True, may_be_lent=True)
            self._use(hierarchy.with_new_finest_level(reduced, entries), Kept.COARSE_LEVELS)
        elif may_keep and not self.age.pause:
            entries = reduced.operator.stored.entries(with_zeros=True, may_be_lent=True)
            pattern = entries.rows.starts, entries.rows.columns, entries.columns.ghosts
            entries = replace(entries, replay=self._patterns.replay(entries.comm, *pattern))
            self._use(hierarchy.with_new_coarse_matrices(reduced, entries), Kept.PROLONGATORS)
        else:
            self._set_up_anew(reduced)

    def _renewed(self) -> "UpdatableMultigrid":
        self._set_up_anew(self.reduced)
        return self

    def _renew_if_due(self) -> None:
        if self.age.kept > self.age.may_keep:
            self.renew(self.age.may_keep, self.reduced)

    def _note_applications(self) -> None:
        """Take the calls of `apply` since the last such note for one solve."""
        if self.applications:
            self.age.note_solve(self.applications, USUAL_DIGITS)
            self.applications = 0

    def _set_up_anew(self, reduced: ReducedSystem) -> None:
        near_null = self.options.near_null.moved(self.reduced.domain, reduced.domain)
        hierarchy = new_hierarchy(reduced, near_null, self.options.settings)
        note_on_set_up(hierarchy.summary, near_null, self.options.settings)
        self.options, self.age = self.options._replace(near_null=near_null), Age(pause=self.age.pause)
        self._patterns = KeptPatterns()
        self._use(hierarchy, Kept.NOTHING)

    def _use(self, hierarchy: Hierarchy, kept: Kept) -> None:
        self.hierarchy, self.age.kept, self.age.may_keep = hierarchy, kept, Kept.COARSE_LEVELS
        self._begin_with(hierarchy.reduced)
        if kept != Kept.COARSE_LEVELS:
            self._snapshot = Snapshot(hierarchy)
