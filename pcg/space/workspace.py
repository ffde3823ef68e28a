"""The vectors and sweeps of one solve, and the messages that travel behind them."""

import inspect
import struct
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from pcg.base.errors import InputError
from pcg.kernels.layout import Code
from pcg.parallel.alarm import Alarm
from pcg.parallel.halo import HaloExchange
from pcg.parallel.operator import DistributedMatrix, Operator
from pcg.parallel.reduction import Reducer, Reduction
from pcg.parallel.schedule import Schedule
from pcg.parallel.stopwatch import Stopwatch
from pcg.space.formulas import Dot, Line, Map, Scalar, Trace, Vector, make_op
from pcg.space.passes import Pass, group_into_passes

Sweep = Callable[..., Reduction]
_Run = Callable[[int, int], None]


@dataclass(frozen=True)
class Execution:
    """How sweeps run. Only `reproducible` is meant to change what they compute."""

    reproducible: bool = False
    poll: bool = True
    fuse: bool = True
    stopwatch: Stopwatch = field(default_factory=Stopwatch)
    alarm: Alarm | None = None


class Workspace:
    def __init__(self, operator: Operator, execution: Execution | None = None) -> None:
        self.operator = operator
        self.execution = execution = execution or Execution()
        self.alarm = execution.alarm or Alarm(operator._comm)
        self._reducer = Reducer(self.alarm, operator._kernels, execution.reproducible, execution.stopwatch)
        self._timed = execution.stopwatch.timed
        self._exchanges: dict[int, HaloExchange] = {}
        self._traces: list[Trace] = []
        self.A = Map(_product_line) if isinstance(operator, DistributedMatrix) else self.function(operator._apply, "A")

    def __enter__(self) -> "Workspace":
        return self

    def __exit__(self, kind: type | None, *details: Any) -> None:
        # After a failure on this rank alone, waiting for the others would hang.
        if kind is None or not self._reducer.in_flight:
            self._reducer.free()
        for exchange in self._exchanges.values():
            exchange.free()

    def vector(self, values: np.ndarray | None = None) -> Vector:
        padded = self.operator._layout.vector()
        vector = Vector(padded, self._local(padded), partial(_current_trace, self._traces))
        if values is not None:
            vector.local[:] = values
        return vector

    def _local(self, padded: np.ndarray) -> np.ndarray:
        return padded[: self.operator._layout.rows].view(self.operator.dtype)

    def diagonal(self, entries: np.ndarray) -> Map:
        padded = self.operator._layout.vector()
        padded[: len(entries)] = entries
        return Map(lambda target, source: Line(target, [make_op(Code.TIMES, target, padded, source)]))

    def function(self, apply: Callable[[np.ndarray], Any], name: str) -> Map:
        """A map that the user gave as a function of local parts."""
        timed, guarded, local = self._timed, self.alarm.guarded, self._local

        def line(target: np.ndarray, source: np.ndarray) -> Line:
            call = partial(_call_user, apply, name, local(target), local(source))
            return Line(target, [], timed("product" if name == "A" else "preconditioner", guarded(call)))

        return Map(line)

    def sweep(self, formulas: Callable[..., Any]) -> Sweep:
        """Turn a function of scalars into kernel calls; see docs/writing-a-variant.md."""
        values = np.zeros(len(inspect.signature(formulas).parameters))
        self._traces.append(trace := Trace())
        try:
            returned = formulas(*(Scalar(values[index : index + 1]) for index in range(len(values))))
        finally:
            self._traces.pop()
        dots = [] if returned is None else [returned] if isinstance(returned, Dot) else list(returned)
        sums = Reduction(self._reducer, trace.dot_count, [dot.slot for dot in dots])

        slots = iter(sums.slots)
        code = Code.EXACT_DOT if self.execution.reproducible else Code.DOT
        for line in trace.lines:
            if line.target is None:
                line.ops[-1] = line.ops[-1]._replace(code=code, sum=next(slots))
        actions: list[Callable[[], Any]] = []
        for part in group_into_passes(trace.lines, self.execution.fuse):
            actions += self._actions(part) if isinstance(part, Pass) else [part]
            if isinstance(part, Pass) and self.execution.stopwatch.running:
                actions.append(partial(self.execution.stopwatch.add_bytes, *self._bytes_moved(part)))
        bind = partial(struct.Struct(f"{len(values)}d").pack_into, values.data, 0)

        def run(*scalars: float) -> Reduction:
            bind(*scalars)
            for action in actions:
                action()
            return sums

        return run

    def _bytes_moved(self, one_pass: Pass) -> tuple[str, int]:
        operator: Any = self.operator
        vectors = 8 * operator._layout.rows * one_pass.vector_transfers
        return ("product", vectors + operator._storage.nbytes) if one_pass.multiplied else ("sweeps", vectors)

    def _actions(self, one_pass: Pass) -> list[Callable[[], Any]]:
        operator: Any = self.operator
        sources = one_pass.multiplied
        schedule = operator._schedule if sources else Schedule.in_order(operator._layout)
        ops, storage = one_pass.lead + one_pass.trail, operator._storage if sources else None
        run = operator._kernels.sweep(ops, len(one_pass.lead), schedule.tasks, storage)
        run = self._timed("product" if sources else "sweeps", run)
        end = len(schedule.tasks)
        if not sources or not (operator._halo.sends or operator._halo.receives):
            return [self._polling(run, 0, end, schedule.stride, [])]

        for source in sources:
            if id(source) not in self._exchanges:
                self._exchanges[id(source)] = HaloExchange(operator._halo, source)
        exchanges = [self._exchanges[key] for key in dict.fromkeys(map(id, sources))]
        tests = [self._timed("halo", exchange.test) for exchange in exchanges if exchange.needs_polling]
        return [
            partial(run, 0, schedule.sendable),
            *(self._timed("halo", call) for exchange in exchanges for call in exchange.starts),
            self._polling(run, schedule.sendable, schedule.interior, schedule.stride, tests),
            *(self._timed("halo", exchange.finish) for exchange in exchanges),
            self._polling(run, schedule.interior, end, schedule.stride, []),
        ]

    def _polling(
        self, run: _Run, first: int, last: int, stride: int, halo_tests: list[Callable[[], bool]]
    ) -> Callable[[], None]:
        """Runs the tasks in slices with a call of MPI between them, until every message is in."""
        if self.operator._comm.size == 1 or not self.execution.poll or last - first <= stride:
            return partial(run, first, last)
        in_flight, poll = self._reducer.in_flight, self._timed("reduction poll", self._reducer.poll)

        def run_in_slices() -> None:
            start, waiting = first, bool(in_flight or halo_tests)
            while waiting and start + stride < last:
                run(start, start := start + stride)
                waiting = bool(in_flight) and not poll()
                for test in halo_tests:
                    waiting |= not test()
            run(start, last)

        return run_in_slices


def _current_trace(traces: list[Trace]) -> Trace:
    if not traces:
        raise TypeError("vectors can only be assigned and multiplied inside a function marked @space.sweep")
    return traces[-1]


def _product_line(target: np.ndarray, source: np.ndarray) -> Line:
    if target is source:
        raise TypeError("A @ v cannot be assigned to v itself")
    return Line(target, [make_op(Code.PRODUCT, target, source, source)])


def _call_user(apply: Callable[[np.ndarray], Any], name: str, target: np.ndarray, source: np.ndarray) -> None:
    # A copy, since some libraries solve in place or refuse read-only arrays.
    image = np.asarray(apply(source.copy()))
    if image.size != target.size or not np.can_cast(image.dtype, target.dtype, "same_kind"):
        raise InputError(
            f"{name} returned {image.size} values of type {image.dtype} for {target.size} of type {target.dtype}"
        )
    target[:] = image.ravel()
