"""Running a pass: its kernel calls, with the halo exchange and the polling of MPI between them.

Other threads work only inside a kernel call, so only the calling thread calls MPI.
"""

from collections.abc import Callable
from functools import partial
from weakref import WeakSet, WeakValueDictionary

import numpy as np

from pcg.kernels.forms import Storage
from pcg.kernels.layout import CHUNK
from pcg.kernels.threads import thread_count
from pcg.matrices.schedule import Schedule
from pcg.matrices.stored import StoredMatrix
from pcg.parallel.ghosts import GhostMap
from pcg.parallel.halo import HaloExchange, Outbox
from pcg.space.passes import Pass
from pcg.space.reduction import Reducer

Action = Callable[[], object]
_Run = Callable[[int, int], None]
# A thread needs so many rows, or ten times as many entries. So all passes on a grid have the same threads, and its
# vectors stay in their caches. With less work, moving the data between the cores costs what they gain.
LEAST_ROWS_PER_THREAD = 40_000
_ENTRIES_FOR_A_ROW = 10


class PassRunner:
    """Turns passes into calls, which poll the sums of the `reducer`. `Execution` explains the two flags.

    With `active` the passes are on panels, as `Kernels.sweep` explains.
    """

    def __init__(
        self, reducer: Reducer, poll: bool = True, rebinds: bool = False, active: np.ndarray | None = None
    ) -> None:
        self._reducer, self._timed = reducer, reducer.stopwatch.timed
        self._sweep = partial(reducer.kernels.sweep, active=active)
        self._columns = 1 if active is None else len(active)
        self._polls, self._rebinds = poll and reducer.alarm.comm.size > 1, rebinds
        self.outbox = Outbox()
        # Sweeps that multiply the same vector share its exchange, which lives as long as any of them does.
        self._exchanges: WeakValueDictionary[tuple[GhostMap, int], HaloExchange] = WeakValueDictionary()
        self._bindings: WeakSet[_Binding] = WeakSet()

    def unbind(self) -> None:
        """Let go of the matrices' storages, if it `rebinds`. A pass takes the new one when it next runs."""
        for binding in self._bindings:
            binding.unbind()

    def actions(self, one_pass: Pass) -> list[Action]:
        """Return the calls that run the pass, in order."""
        if self._most_threads(one_pass) == 1 and not (self._rebinds and one_pass.matrix):
            return self._actions(one_pass, 1)
        binding = _Binding(partial(self._most_threads, one_pass), partial(self._actions, one_pass))
        self._bindings.add(binding)
        return [binding.run]

    def _most_threads(self, one_pass: Pass) -> int:
        rows, entries = one_pass.domain.layout.rows, one_pass.matrix.schedule.entries if one_pass.matrix else 0
        most = self._columns * max(rows, entries // _ENTRIES_FOR_A_ROW) // LEAST_ROWS_PER_THREAD
        return max(min(most, rows // CHUNK), 1) if self._reducer.kernels.uses_threads else 1

    def _actions(self, one_pass: Pass, threads: int) -> list[Action]:
        matrix, lead = one_pass.matrix, len(one_pass.lead)
        schedule = (matrix.schedule if matrix else Schedule.in_order(one_pass.domain.layout.rows)).split(threads)
        storage, layout = self._storage_of(matrix) if matrix else Storage(), (matrix or one_pass).domain.layout
        run = self._sweep(one_pass.ops, lead, schedule.tasks, layout, storage)
        run, end = self._timed("product" if matrix else "sweeps", run), schedule.tasks.shape[1]
        if matrix is None or not matrix.has_neighbours:
            # Threads must wait for each other's updates, if there are any.
            if not (lead and schedule.sendable):
                return [self._polling(run, 0, end, schedule, [])]
            return [partial(run, 0, schedule.sendable), self._polling(run, schedule.sendable, end, schedule, [])]

        sources = {id(source): source for source in one_pass.multiplied}
        exchanges = [self._exchange(matrix, source) for source in sources.values()]
        tests = [self._timed("halo", exchange.test) for exchange in exchanges if exchange.needs_polling]
        return [
            partial(run, 0, schedule.sendable),
            *(self._timed("halo", exchange.start) for exchange in exchanges),
            self._polling(run, schedule.sendable, schedule.interior, schedule, tests),
            *(self._timed("halo", call) for exchange in exchanges for call in exchange.waits),
            self._polling(run, schedule.interior, end, schedule, []),
        ]

    @staticmethod
    def _storage_of(matrix: StoredMatrix) -> Storage:
        return matrix.storage

    def _exchange(self, matrix: StoredMatrix, vector: np.ndarray) -> HaloExchange:
        key, outbox = (matrix.columns, id(vector)), self.outbox if matrix.is_on_slow_network else None
        exchange = self._exchanges[key] = self._exchanges.get(key) or HaloExchange(matrix.columns, vector, outbox)
        return exchange

    def _polling(
        self, run: _Run, first: int, last: int, schedule: Schedule, halo_tests: list[Callable[[], bool]]
    ) -> Action:
        """Return an action that runs the tasks in slices, with a call of MPI between them until every message is in."""
        if not self._polls or last - first <= (stride := schedule.stride):
            return partial(run, first, last)
        reducer, poll, outbox = self._reducer, self._timed("reduction poll", self._reducer.poll), self.outbox
        test_sends = self._timed("halo", outbox.test)

        def run_in_slices() -> None:
            start, halo_due, sums_due = first, bool(halo_tests), bool(reducer.in_flight) and not reducer.all_arrived()
            while (halo_due or sums_due or outbox.sends) and start + stride < last:
                run(start, start + stride)
                start += stride
                # The halo goes first, or a profile would count the copying of its values as the reduction's.
                halo_due = halo_due and not all(test() for test in halo_tests)
                if outbox.sends:
                    test_sends()
                sums_due = sums_due and not poll()
            run(start, last)

        return run_in_slices


class _Binding:
    """A pass that is bound to its matrix's storage when it first runs, and again when the number of threads changes."""

    def __init__(self, most_threads: Callable[[], int], actions_on: Callable[[int], list[Action]]) -> None:
        self._find_most_threads, self._actions_on = most_threads, actions_on
        self.unbind()

    def unbind(self) -> None:
        self._most_threads = self._threads = 0
        self._actions: list[Action] = []

    def run(self) -> None:
        most = self._most_threads = self._most_threads or self._find_most_threads()
        threads = min(most, thread_count()) if most > 1 else 1
        if threads != self._threads:
            self._actions, self._threads = self._actions_on(threads), threads
        for action in self._actions:
            action()
