"""Running a pass: its kernel calls, with the halo exchange and the polling of MPI between them."""

from collections.abc import Callable
from functools import partial
from weakref import WeakSet, WeakValueDictionary

import numpy as np

from pcg.kernels.forms import Storage
from pcg.kernels.layout import Op
from pcg.matrices.schedule import Schedule
from pcg.matrices.stored import StoredMatrix
from pcg.parallel.ghosts import GhostMap
from pcg.parallel.halo import HaloExchange, Outbox
from pcg.space.passes import Pass
from pcg.space.reduction import Reducer

Action = Callable[[], object]
_Run = Callable[[int, int], None]


class PassRunner:
    """Turns passes into calls, which poll the sums of the `reducer`. `Execution` explains the two flags.

    With `active` the passes are on panels, as `Kernels.sweep` explains.
    """

    def __init__(
        self, reducer: Reducer, poll: bool = True, rebinds: bool = False, active: np.ndarray | None = None
    ) -> None:
        self._reducer, self._timed = reducer, reducer.stopwatch.timed
        self._sweep = partial(reducer.kernels.sweep, active=active)
        self._polls, self._rebinds = poll and reducer.alarm.comm.size > 1, rebinds
        self.outbox = Outbox()
        # Sweeps that multiply the same vector share its exchange, which lives as long as any of them does.
        self._exchanges: WeakValueDictionary[tuple[GhostMap, int], HaloExchange] = WeakValueDictionary()
        self._bindings: WeakSet[_Binding] = WeakSet()

    def unbind(self) -> None:
        """Let go of the matrices' storages, if it `rebinds`. A pass takes the new one when it next runs."""
        for binding in self._bindings:
            binding.bound = None

    def actions(self, one_pass: Pass) -> list[Action]:
        """Return the calls that run the pass, in order."""
        matrix, ops, lead = one_pass.matrix, one_pass.ops, len(one_pass.lead)
        if matrix is None:
            schedule = Schedule.in_order(one_pass.domain.layout)
            run = self._timed("sweeps", self._sweep(ops, lead, schedule.tasks, one_pass.domain.layout, Storage()))
        else:
            schedule = matrix.schedule
            run = self._timed("product", self._product_pass(matrix, ops, lead))
        end = len(schedule.tasks)
        if matrix is None or not matrix.has_neighbours:
            return [self._polling(run, 0, end, schedule.stride, [])]

        sources = {id(source): source for source in one_pass.multiplied}
        exchanges = [self._exchange(matrix, source) for source in sources.values()]
        tests = [self._timed("halo", exchange.test) for exchange in exchanges if exchange.needs_polling]
        return [
            partial(run, 0, schedule.sendable),
            *(self._timed("halo", exchange.start) for exchange in exchanges),
            self._polling(run, schedule.sendable, schedule.interior, schedule.stride, tests),
            *(self._timed("halo", call) for exchange in exchanges for call in exchange.waits),
            self._polling(run, schedule.interior, end, schedule.stride, []),
        ]

    def _product_pass(self, matrix: StoredMatrix, ops: list[Op], lead: int) -> _Run:
        sweep, storage_of = self._sweep, self._storage_of

        def bind() -> _Run:
            return sweep(ops, lead, matrix.schedule.tasks, matrix.domain.layout, storage_of(matrix))

        if not self._rebinds:
            return bind()
        binding = _Binding(bind)
        self._bindings.add(binding)
        return binding.run

    @staticmethod
    def _storage_of(matrix: StoredMatrix) -> Storage:
        return matrix.storage

    def _exchange(self, matrix: StoredMatrix, vector: np.ndarray) -> HaloExchange:
        key, outbox = (matrix.columns, id(vector)), self.outbox if matrix.is_on_slow_network else None
        exchange = self._exchanges[key] = self._exchanges.get(key) or HaloExchange(matrix.columns, vector, outbox)
        return exchange

    def _polling(self, run: _Run, first: int, last: int, stride: int, halo_tests: list[Callable[[], bool]]) -> Action:
        """Return an action that runs the tasks in slices, with a call of MPI between them until every message is in."""
        if not self._polls or last - first <= stride:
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
    """A pass that is bound to its matrix's storage when it first runs."""

    def __init__(self, bind: Callable[[], _Run]) -> None:
        self._bind = bind
        self.bound: _Run | None = None

    def run(self, first: int, last: int) -> None:
        self.bound = self.bound or self._bind()
        self.bound(first, last)
