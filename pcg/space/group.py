"""What solves share when they run side by side: a panel for each of their vectors, and the passes over those.

Each solve has a seat, with a workspace and sweeps of its own. Seats that make their vectors in the same order get the
same names for them, and so trace equal passes. Those run once for all, on the panels.
"""

from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from weakref import WeakValueDictionary

import numpy as np

from pcg.kernels.layout import Code, Layout, Op, is_scratch, panel_like
from pcg.space.formulas import has_scalar
from pcg.space.panels import PanelPasses, PanelRunner, pieces_of
from pcg.space.passes import Pass
from pcg.space.reduction import Reducer
from pcg.space.turns import Turns


class Group:
    """It has `width` seats, whose shared sums are in flight in the `reducer`. Use it in a `with` block."""

    def __init__(self, reducer: Reducer, width: int) -> None:
        self.width, self.reducer, self.runner, self.turns = width, reducer, PanelRunner(reducer, width), Turns()
        # While it is set, each seat runs its passes by itself. The seats still share their sums.
        self.is_apart = False
        # All of these live for as long as a seat uses them.
        self._by_name: WeakValueDictionary[Hashable, SharedVector] = WeakValueDictionary()
        self._by_memory: WeakValueDictionary[int, SharedVector] = WeakValueDictionary()
        self._passes: WeakValueDictionary[Hashable, SharedPasses] = WeakValueDictionary()

    def __enter__(self) -> "Group":
        return self

    def __exit__(self, kind: type | None, *details: object) -> None:
        """End the solves that are left, and wait for their messages. Collective."""
        # An error is raised on all ranks at one place, but Ctrl-C is not.
        if kind is None or issubclass(kind, Exception):
            self.reducer.finish()
            self.runner.outbox.finish()
        self.turns.abandon()

    def vector(self, seat: int, name: Hashable, layout: Layout) -> "SharedVector":
        """Return the vectors of that name, and give the seat one if it has none."""
        shared = self._by_name.setdefault((name, layout), SharedVector(self.width))
        if seat not in shared.own:
            shared.own[seat] = layout.untouched_vector()
            self._by_memory[id(shared.own[seat])] = shared
        return shared

    def passes(self, passes: Sequence[Pass]) -> "SharedPasses":
        """Return what runs a seat's passes on the panels. Seats get the same object if their passes are equal."""
        scratch: dict[int, int] = {}

        def name_of(array: np.ndarray) -> Hashable:
            return scratch.setdefault(id(array), len(scratch)) if is_scratch(array) else self._by_memory[id(array)]

        def form_of(op: Op) -> Hashable:
            return op.code, name_of(op.z), name_of(op.x), name_of(op.y), op.sign, has_scalar(op)

        form = tuple((each.matrix, len(each.lead), *map(form_of, each.ops)) for each in passes)
        if not (shared := self._passes.get(form)):
            arrays = (array for each in passes for op in each.ops for array in (op.z, op.x, op.y))
            vectors = {id(array): self._by_memory[id(array)] for array in arrays if not is_scratch(array)}
            self._passes[form] = shared = SharedPasses(passes, self.runner, vectors)
        return shared


class SharedVector:
    """A vector of each seat. Its values are in the seat's `own` memory, in its column of the `panel`, or in both.

    They are copied only when they are needed on the other side. Memory that is never needed takes no pages.
    """

    def __init__(self, width: int) -> None:
        self._width = width
        self.own: dict[int, np.ndarray] = {}
        # The seats whose latest values are on only one side. All begin as zeros on both.
        self._only_own: set[int] = set()
        self._only_in_panel: set[int] = set()

    @cached_property
    def panel(self) -> np.ndarray:
        return panel_like(next(iter(self.own.values())), self._width)

    def bring_to_panel(self, seats: Iterable[int]) -> None:
        if stale := self._only_own.intersection(seats):
            for rows in pieces_of(len(self.panel)):
                for seat in stale:
                    self.panel[rows, seat] = self.own[seat][rows]
            self._only_own -= stale

    def bring_to_own(self, seat: int, companions: Iterable[int]) -> None:
        """Bring the seat's values out of the panel. The same pass serves its companions, which mostly ask next."""
        if seat in self._only_in_panel:
            stale = self._only_in_panel.intersection([seat, *companions])
            for rows in pieces_of(len(self.panel)):
                for each in stale:
                    self.own[each][rows] = self.panel[rows, each]
            self._only_in_panel -= stale

    def note_write_in_panel(self, seats: Sequence[int]) -> None:
        self._only_in_panel.update(seats)
        self._only_own.difference_update(seats)

    def note_own_write(self, seat: int) -> None:
        self._only_own.add(seat)
        self._only_in_panel.discard(seat)


# A seat's number, with the scalars and the sums of its own operations.
Visit = tuple[int, Sequence[np.ndarray], Sequence[np.ndarray]]


class SharedPasses:
    """Passes that several seats have traced alike. `vectors` are those of the given passes, by the ids of their arrays.

    `read` are the vectors whose earlier values they need, and `written` those that they change.
    """

    def __init__(self, passes: Sequence[Pass], runner: PanelRunner, vectors: dict[int, SharedVector]) -> None:
        self._passes, self._runner, self._vectors = passes, runner, vectors
        read: dict[int, None] = {}
        written: dict[int, None] = {}
        for op in (op for each in passes for op in each.ops):
            # The factors of TIMES are constant, and are read from the first seat's own memory.
            operands = [op.y] if op.code == Code.TIMES else [op.x, op.y]
            read.update((id(array), None) for array in operands if id(array) not in written)
            if not op.is_dot:
                written[id(op.z)] = None
        self.read, self.written = ([vectors[key] for key in keys if key in vectors] for keys in (read, written))

    @cached_property
    def _on_panels(self) -> tuple[PanelPasses, list[np.ndarray], list[np.ndarray]]:
        passes = PanelPasses(self._passes, self._runner, lambda array: self._vectors[id(array)].panel)
        pairs = list(zip((op for each in self._passes for op in each.ops), passes.ops, strict=True))
        return passes, [op.scalar for own, op in pairs if has_scalar(own)], [op.sum for op in passes.ops if op.is_dot]

    def run(self, visits: list[Visit]) -> list[None]:
        """Run the passes once for all these seats, and leave the other seats' columns as they are."""
        (passes, scalars, sums), seats = self._on_panels, [seat for seat, _, _ in visits]
        for vector in self.read:
            vector.bring_to_panel(seats)
        for seat, own_scalars, _ in visits:
            for shared, own in zip(scalars, own_scalars, strict=True):
                shared[seat] = own[0]
        self._runner.activate(seats)
        passes.run()
        for vector in self.written:
            vector.note_write_in_panel(seats)
        for seat, _, own_sums in visits:
            for shared, own in zip(sums, own_sums, strict=True):
                own[:] = shared[seat]
        return [None] * len(visits)
