"""Several solves that take turns on one thread, and meet wherever one call can serve them all.

Each runs in a greenlet, which is a function that can pause at any depth of calls. The order of the turns depends only
on where the solves meet, and so is the same on every rank.
"""

from collections.abc import Callable, Hashable, Sequence
from contextvars import copy_context
from typing import TypeVar, cast

from greenlet import getcurrent, greenlet

T = TypeVar("T")
R = TypeVar("R")
# It takes an item from each solve that has come, and returns an answer for each.
_Service = Callable[[list[object]], Sequence[object]]


class Turns:
    """The solves have numbered seats. One of them runs at a time, until it meets the others or ends."""

    def __init__(self) -> None:
        self._solves: dict[int, greenlet] = {}
        # The items that have been brought to each meeting, by seat. The other solves wait for the next step.
        self._meetings: dict[tuple[_Service, Hashable], dict[int, object]] = {}
        # The seats that are being resumed together, and so are likely to do the same next.
        self.companions: Sequence[int] = ()

    @property
    def taken(self) -> list[int]:
        return list(self._solves)

    def meet(self, serve: Callable[[list[T]], Sequence[R]], item: T, kind: Hashable = None) -> R:
        """Pause the calling solve, until one call of `serve` answers it and all others that come with that kind."""
        return cast(R, _pause(((serve, kind), item)))

    def end_step(self) -> None:
        """Pause the calling solve until `next_step`. This brings it back in line after a check or a branch."""
        _pause(None)

    def start(self, seat: int, solve: Callable[[], None]) -> None:
        """Start a solve, and run it to its first pause."""
        self._solves[seat] = greenlet(solve)
        self._solves[seat].gr_context = copy_context()
        self.companions = [seat]
        self._note_pause(seat, self._solves[seat].switch())

    def finish_step(self) -> None:
        """Serve all meetings, until every solve has ended or waits for the next step."""
        while self._meetings:
            # The few have mostly taken a detour, and may catch up with the many.
            meeting = min(self._meetings, key=lambda each: len(self._meetings[each]))
            items = self._meetings.pop(meeting)
            self.companions = seats = list(items)
            try:
                answers = meeting[0](list(items.values()))
            except Exception as error:
                # A solve may hold it back, until all ranks can raise it.
                for seat in seats:
                    self._note_pause(seat, self._solves[seat].throw(error))
            else:
                for seat, answer in zip(seats, answers, strict=True):
                    self._note_pause(seat, self._solves[seat].switch(answer))

    def next_step(self) -> None:
        """Let all solves go on, after `finish_step`."""
        self.companions = self.taken
        for seat in self.companions:
            self._note_pause(seat, self._solves[seat].switch())

    def abandon(self) -> None:
        """End all solves where they are."""
        self._meetings.clear()
        while self._solves:
            self._solves.popitem()[1].throw()

    def _note_pause(self, seat: int, request: tuple[tuple[_Service, Hashable], object] | None) -> None:
        if self._solves[seat].dead:
            del self._solves[seat]
        elif request:
            self._meetings.setdefault(request[0], {})[seat] = request[1]


def _pause(request: object) -> object:
    scheduler = getcurrent().parent
    assert scheduler is not None
    return scheduler.switch(request)
