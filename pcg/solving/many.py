"""Solving for many right-hand sides. Each runs the code of a single solve, in a seat of a `Group`.

This is not block CG. The columns share passes and messages, and no numbers.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain, islice

import numpy as np

from pcg.kernels.layout import PANEL_WIDTHS
from pcg.solving.engine import Engine, NewObserver, Task
from pcg.solving.loop import Observer
from pcg.solving.one_solve import Solve
from pcg.solving.preconditioner import Preconditioner, Watch
from pcg.solving.result import Result
from pcg.solving.set_up import SetUp
from pcg.solving.sharing import fewest_for_panels, has_room_for, seats_for
from pcg.space.group import Group
from pcg.space.reduction import Reducer
from pcg.space.seat import SeatWorkspace
from pcg.space.space import Space, Steps, Variant
from pcg.space.turns import Turns

# A free seat waits so many steps for more to come free. Columns that start together share their first sweep and checks.
_PATIENCE = 3
# A column costs about this share of a solve by itself.
_COST_SHARE = 0.5

# A column's number, and its task.
_Column = tuple[int, Task]


class _ChangedM(Exception):
    """M has become another. The columns that were running begin again with that."""


class _ChangeOfM(Observer):
    """Gives the engine its better M, and ends the solve."""

    def __init__(self, engine: Engine, solve: Solve) -> None:
        self._engine = engine

    def give_up_m(self, step: int, better: Callable[[], Preconditioner]) -> None:
        self._engine.method = replace(self._engine.method, preconditioner=better())
        raise _ChangedM


def _observers_of(engine: Engine) -> list[NewObserver]:
    M = engine.method.preconditioner
    return [partial(_ChangeOfM, engine)] if M and M.may_change else []


class ManySolves:
    """Runs an engine's solves side by side where that gains, and keeps the seats for the next call. Collective."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._by_width: dict[int, _Seats] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return ManySolves, (self._engine,)

    def answers(self, tasks: Iterator[Task], count: int) -> list[Result]:
        """Run `count` checked tasks. A task is asked for only when its turn has come."""
        results, most = dict[int, Result](), count
        waiting: Iterator[_Column] = enumerate(tasks)
        while left := count - len(results):
            if (width := seats_for(self._engine, min(left, most))) == 1:
                unfinished = self._run_alone(next(waiting), left - 1, results)
            elif seats := self._seats(width, left):
                unfinished = seats.run(waiting, count, results)
            else:
                unfinished, most = [], width // 2 if width > PANEL_WIDTHS[0] else 1
            waiting = chain(unfinished, waiting) if unfinished else waiting
        return [results[number] for number in range(count)]

    def _run_alone(self, column: _Column, later: int, results: dict[int, Result]) -> list[_Column]:
        """Solve for one column, before so many `later` ones. Returns it if it must begin again."""
        engine, (number, task) = self._engine, column
        # A reproducible column has the bits of its own solve, so its M must not be chosen for the others.
        if not later or engine.method.execution.reproducible:
            results[number] = engine.answer(task, ())
            return []
        with suppress(_ChangedM):
            task = task._replace(later_solves=later, cost_share=_COST_SHARE)
            results[number] = engine.answer(task, _observers_of(engine))
        return [] if number in results else [column]

    def _seats(self, width: int, count: int) -> "_Seats | None":
        """Return so many seats, or None if they do not fit the memory beside `count` solutions."""
        M = self._engine.method.preconditioner
        self._by_width = {key: seats for key, seats in self._by_width.items() if seats.made_for.is_still(M)}
        if width not in self._by_width and has_room_for(self._engine, width, count):
            self._by_width[width] = _Seats(self._engine, width)
        return self._by_width.get(width)


class _OneM:
    """A preconditioner as it is now. It may renew itself later."""

    def __init__(self, M: Preconditioner | None) -> None:
        self._M, self._key = M, M and M.key

    def is_still(self, M: Preconditioner | None) -> bool:
        return M is self._M and (M and M.key) is self._key


class _Seats:
    """A group, with an engine in each seat. They serve for as long as M stays the same."""

    def __init__(self, main: Engine, width: int) -> None:
        work, self._main, self.made_for = main.set_up.work, main, _OneM(main.method.preconditioner)
        self._group = Group(Reducer(work.alarm, work.domain.kernels, work.reducer.stopwatch), width)
        self._fewest = fewest_for_panels(main, width)
        self._engines: dict[int, _SeatEngine] = {}
        # The columns that have a seat, by their numbers.
        self._running: dict[int, Task] = {}

    def run(self, waiting: Iterator[_Column], count: int, results: dict[int, Result]) -> list[_Column]:
        """Solve until there are `count` results, or M changes. Returns the columns that must then begin again."""
        self._running = {}
        # With NumPy 1, the solves would undo each other's settings for floating-point errors.
        with self._main.set_up.work, np.errstate(all="ignore"), self._group, suppress(_ChangedM):
            self._take_turns(waiting, count, results)
        return sorted(self._running.items())

    def _take_turns(self, waiting: Iterator[_Column], count: int, results: dict[int, Result]) -> None:
        group, turns, idle_steps = self._group, self._group.turns, 0
        while left := count - len(results):
            if turns.taken and idle_steps <= _PATIENCE:
                turns.next_step()
            else:
                idle_steps, free = 0, [seat for seat in range(group.width) if seat not in turns.taken]
                group.is_apart = min(left, group.width) < self._fewest
                for seat, (number, task) in zip(free, islice(waiting, len(free)), strict=False):
                    self._running[number] = task._replace(later_solves=left - 1, cost_share=_COST_SHARE)
                    turns.start(seat, partial(self._solve, seat, number, results))
            turns.finish_step()
            idle_steps += len(turns.taken) < group.width

    def _solve(self, seat: int, number: int, results: dict[int, Result]) -> None:
        if seat not in self._engines:
            self._engines[seat] = _SeatEngine(self._main, self.made_for, self._group, seat)
        results[number] = self._engines[seat].answer(self._running[number], _observers_of(self._main))
        del self._running[number]


class _SeatEngine(Engine):
    """The main engine's method and earlier solutions, with the vectors of one seat."""

    def __init__(self, main: Engine, made_for: _OneM, group: Group, seat: int) -> None:
        reduced, M = main.set_up.reduced, main.method.preconditioner
        self._made_for, self.method, self.earlier = made_for, main.method, main.earlier
        self.variant = partial(_in_step, main.variant, group.turns)
        execution = replace(main.method.execution, alarm=main.set_up.work.alarm)
        self.set_up = SetUp(reduced, M, execution, SeatWorkspace(reduced.domain, execution, group, seat))

    def _take_up_m(self, solve: Solve, task: Task) -> Watch:
        watch = super()._take_up_m(solve, task)
        # M may renew itself when it begins to watch.
        if not self._made_for.is_still(self.method.preconditioner):
            raise _ChangedM
        return watch


def _in_step(variant: Variant, turns: Turns, space: Space) -> Steps:
    for coefficients in variant(space):
        yield coefficients
        turns.end_step()
