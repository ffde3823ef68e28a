"""The workspace of a solve that runs side by side with others. The solve itself cannot tell it from any other."""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial
from itertools import groupby
from typing import cast
from weakref import WeakKeyDictionary

import numpy as np

from pcg.kernels.layout import TILE, Code
from pcg.parallel.domain import Domain
from pcg.space.formulas import Vector, has_scalar, make_op
from pcg.space.group import Group, SharedVector, Visit
from pcg.space.lines import ArrayFunction, Call, Line, Trace
from pcg.space.passes import Pass
from pcg.space.runner import Action, PassRunner
from pcg.space.shared_sums import SeatReducer
from pcg.space.workspace import Execution, Sweep, Workspace


class SeatVector(Vector):
    """A vector whose values may lie in a panel. They come back when they are asked for."""

    def __init__(self, domain: Domain, trace: Callable[[], Trace], group: Group, seat: int, name: Hashable) -> None:
        self.shared, self._group, self._seat = group.vector(seat, name, domain.layout), group, seat
        super().__init__(domain, self.shared.own[seat], trace)

    @property
    def values(self) -> np.ndarray:
        self.shared.bring_to_own(self._seat, self._group.turns.companions)
        return self._local

    @property
    def local(self) -> np.ndarray:
        self.shared.bring_to_own(self._seat, self._group.turns.companions)
        self.shared.note_own_write(self._seat)
        return super().local

    def _temporary(self, number: int) -> Vector:
        return SeatVector(self.domain, self.trace, self._group, self._seat, number)


class SeatWorkspace(Workspace):
    """Its sweeps and sums wait for the other seats of the group. So it may be used only in a solve's turn."""

    reducer: SeatReducer

    def __init__(self, domain: Domain, execution: Execution, group: Group, seat: int) -> None:
        super().__init__(domain, execution)
        self._group, self._seat, self._made = group, seat, Counter[bool]()
        self.reducer = SeatReducer(group.reducer, group.turns)
        self.runner = PassRunner(self.reducer)
        self.runner.outbox = group.runner.outbox
        # By the vector that they read, or else clear; and by the one that they write.
        self._copies: WeakKeyDictionary[Vector, dict[SharedVector | None, Sweep]] = WeakKeyDictionary()

    def copy(self, target: Vector, source: Vector) -> None:
        self._fill(target, source.padded, self._copies.setdefault(source, {}), cast(SeatVector, target).shared)

    def clear(self, vector: Vector) -> None:
        self._fill(vector, np.zeros(TILE), self._copies.setdefault(vector, {}), None)

    def largest_of(self, *numbers: float) -> Sequence[float]:
        return self.reducer.largest_of(numbers)

    def _jointly(self, apply: ArrayFunction) -> ArrayFunction:
        # A library may round otherwise for several columns than for one.
        if self._execution.reproducible:
            return apply
        turns = self._group.turns
        return lambda values: turns.meet(_apply_jointly, (apply, values), apply)

    def _fill(
        self, target: Vector, source: np.ndarray, kept: dict[SharedVector | None, Sweep], key: SharedVector | None
    ) -> None:
        """A sweep does it, so that the values can stay in their panels."""
        if key not in kept:
            line = Line(target.domain, target.padded, [make_op(Code.SCALE, target.padded, source, source)])
            kept[key] = self.sweep(lambda: target.trace().add_assignment(line))
        kept[key]()

    def _allocate(self, domain: Domain, is_for_map: bool) -> Vector:
        # The two kinds are counted apart, since seats differ in how many probes they make.
        self._made[is_for_map] += 1
        return SeatVector(domain, self._current_trace, self._group, self._seat, (is_for_map, self._made[is_for_map]))

    def _actions(self, parts: Sequence[Pass | Call]) -> list[Action]:
        actions: list[Action] = []
        for are_calls, run in groupby(parts, lambda part: isinstance(part, Call)):
            if are_calls:
                actions += super()._actions(list(run))
            else:
                actions.append(_passes_of_seat(cast(list[Pass], list(run)), self._group, self._seat, self.runner))
        return actions


def _passes_of_seat(passes: list[Pass], group: Group, seat: int, runner: PassRunner) -> Action:
    shared, ops = group.passes(passes), [op for each in passes for op in each.ops]
    visit: Visit = seat, [op.scalar for op in ops if has_scalar(op)], [op.sum for op in ops if op.is_dot]
    meet = partial(group.turns.meet, shared.run, visit)
    own_actions = cache(lambda: [action for each in passes for action in runner.actions(each)])

    def run() -> None:
        if not group.is_apart:
            meet()
            return
        for vector in shared.read:
            vector.bring_to_own(seat, group.turns.companions)
        for action in own_actions():
            action()
        for vector in shared.written:
            vector.note_own_write(seat)

    return run


def _apply_jointly(items: list[tuple[ArrayFunction, np.ndarray]]) -> list[np.ndarray]:
    if len(items) == 1:
        return [apply(values) for apply, values in items]
    return list(items[0][0](np.array([values for _, values in items]).T).T)
