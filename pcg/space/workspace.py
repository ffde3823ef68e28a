"""The vectors and sweeps of a solver, and the messages that travel behind them."""

import inspect
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

import numpy as np

from pcg.base.arrays import magnitude
from pcg.base.precision import DOUBLE, DOUBLE_BITS, Precision, rounded
from pcg.kernels.layout import Code
from pcg.parallel.alarm import Alarm
from pcg.parallel.comm import largest_of
from pcg.parallel.domain import Domain
from pcg.space.formulas import Scalar, Vector
from pcg.space.lines import ArrayFunction, Call, Dots, Line, Trace
from pcg.space.passes import Pass, group_into_passes
from pcg.space.reduction import Reducer, Reduction
from pcg.space.runner import Action, PassRunner
from pcg.space.stopwatch import Stopwatch
from pcg.space.tally import Tally
from pcg.space.tape import Tape

# Takes any number of Scalars, assigns vectors, and returns inner products.
Formulas = Callable[..., Dots | None]


class Sweep(Protocol):
    def __call__(self, *scalars: float) -> Reduction: ...


@dataclass(frozen=True)
class Execution:
    """How sweeps run. Only `reproducible`, `precision` and `repeat` are meant to change what they compute."""

    reproducible: bool = False
    poll: bool = True
    fuse: bool = True
    stopwatch: Stopwatch = field(default_factory=Stopwatch)
    alarm: Alarm | None = None
    # Of the variant's own sweeps. The solver checks and measures in double precision.
    precision: Precision = DOUBLE
    # Solves that differ in this number differ in their rounding, and in nothing else.
    repeat: int = 0
    # With one, the workspace serves a single solve, which can then be resumed.
    tape: Tape | None = None
    # Whether ‖z‖ is summed beside ‖r‖.
    measures_z: bool = False
    # Whether the matrix may take other entries between two solves.
    rebinds: bool = False


class Workspace:
    """Makes vectors and sweeps. All its sweeps, on whichever domain, poll the reductions that any of them started.

    Use it in a `with` block, at whose end no message is left in flight. It may be entered again.
    """

    def __init__(self, domain: Domain, execution: Execution | None = None) -> None:
        self.domain = domain
        self._execution = execution = execution or Execution()
        self.alarm = execution.alarm or Alarm(domain.comm)
        self.reducer = Reducer(self.alarm, domain.kernels, execution.stopwatch)
        self.tape = execution.tape
        self._timed = execution.stopwatch.timed
        self.runner = PassRunner(self.reducer, execution.poll, execution.rebinds)
        self._traces: list[Trace] = []
        self._current_trace = partial(_current_trace, self._traces)

    def __enter__(self) -> "Workspace":
        return self

    def __exit__(self, kind: type | None, *details: object) -> None:
        # After a failure on this rank alone, waiting for the others would hang.
        if kind is None or not self.reducer.in_flight:
            self.reducer.finish()
        if kind is None:
            self.runner.outbox.finish()
        self.alarm.watchdog.cancel()

    @property
    def tally(self) -> Tally:
        return self.reducer.tally

    def vector(self, values: np.ndarray | None = None, domain: Domain | None = None) -> Vector:
        """Make a vector of zeros, or a copy of `values`. It may lie on another domain, such as a coarser level's.

        One with either argument is for a constant or for the inside of a sweep, and so is not in a checkpoint.
        """
        vector = self._allocate(domain or self.domain, is_for_map=domain is not None)
        if self._traces:
            self._traces[-1].temporaries.append(vector)
        if values is not None:
            vector.local[:] = values
        elif self.tape and not domain:
            self.tape.vectors.append(vector)
        return vector

    def copy(self, target: Vector, source: Vector) -> None:
        target.padded[:] = source.padded

    def clear(self, vector: Vector) -> None:
        vector.padded[:] = 0

    def largest(self, values: np.ndarray) -> float:
        """Return the largest magnitude on any rank. A solve's steps must ask here, so that it goes on the tape."""
        if self.tape:
            return self.tape.recorded(lambda: [self.domain.largest(values)], 1)()[0]
        return self.largest_of(magnitude(values))[0]

    def largest_of(self, *numbers: float) -> Sequence[float]:
        """Return the largest of each number over the ranks. It does not go on the tape."""
        return largest_of(self.domain.comm, *numbers)

    def trace(self, formulas: Callable[[], Dots | None], precision: Precision = DOUBLE) -> tuple[Trace, Dots | None]:
        """Run formulas on symbols. Returns what they write down, and what they return."""
        self._traces.append(trace := Trace(self._jointly, precision=precision))
        try:
            return trace, formulas()
        finally:
            self._traces.pop()

    def sweep(
        self, formulas: Formulas, exact: bool = False, scalars: int | None = None, precision: Precision = DOUBLE
    ) -> Sweep:
        """Turn a function of scalars into kernel calls; see docs/writing-a-variant.md.

        With `exact`, its inner products are summed exactly even if the solve's are not. A function that takes any
        number of scalars needs to be told how many. It rounds each part of its arithmetic to the `precision`.
        """
        values = np.zeros(_parameter_count(formulas) if scalars is None else scalars)
        symbols = [Scalar(values[index : index + 1]) for index in range(len(values))]
        trace, returned = self.trace(partial(formulas, *symbols), precision)
        sums = self._reduction(trace, returned, exact or self._execution.reproducible)
        actions = self._actions(group_into_passes(trace.lines, self._execution.fuse))
        # Measured to pay: this takes under a third of the time of values[:] = scalars.
        bind = partial(struct.Struct(f"{len(values)}d").pack_into, values.data, 0)

        tally, products, m_applications = self.tally, trace.applied["product"], trace.applied["preconditioner"]
        if self.tape:
            sums.record_on(self.tape)
            actions = [self.tape.unless_playing(action, None) for action in actions]

        def run(*scalars: float) -> Reduction:
            bind(*scalars)
            for action in actions:
                action()
            tally.products += products
            tally.m_applications += m_applications
            return sums

        if (bits := precision.scalars) == DOUBLE_BITS:
            return run
        sums.round_to(bits)
        return lambda *scalars: run(*(rounded(scalar, bits) for scalar in scalars))

    def _reduction(self, trace: Trace, returned: Dots | None, exact: bool) -> Reduction:
        """Point each inner product of the trace at its place in a new reduction."""
        sums = Reduction(self.reducer, trace.dot_count, returned, exact)
        code = Code.EXACT_DOT if exact else Code.DOT
        dots = [line for line in trace.lines if isinstance(line, Line) and line.target is None]
        for line, slot in zip(dots, sums.slots, strict=True):
            line.ops[-1] = line.ops[-1]._replace(code=code, sum=slot)
        return sums

    def _allocate(self, domain: Domain, is_for_map: bool) -> Vector:
        return Vector(domain, domain.layout.vector(), self._current_trace)

    def _jointly(self, apply: ArrayFunction) -> ArrayFunction:
        return apply

    def _actions(self, parts: Sequence[Pass | Call]) -> list[Action]:
        return [action for part in parts for action in self._actions_of(part)]

    def _actions_of(self, part: Pass | Call) -> list[Action]:
        if isinstance(part, Call):
            # Nothing polls while a user's function runs, and a neighbour may need that to receive.
            sent = [self._timed("halo", self.runner.outbox.finish)] if self.domain.comm.size > 1 else []
            call = self.alarm.guarded(part.function)
            return [*sent, self._timed(part.part, self.tape.off_the_record(call) if self.tape else call)]
        stopwatch, actions = self._execution.stopwatch, self.runner.actions(part)
        if stopwatch.running:
            actions.append(partial(stopwatch.bytes.update, {"product" if part.matrix else "sweeps": part.bytes_moved}))
        return actions


def _parameter_count(formulas: Formulas) -> int:
    # Measured to pay: inspect.signature is a tenth of a small solve's set-up.
    plain = inspect.isfunction(formulas) and not hasattr(formulas, "__wrapped__")
    if plain and not formulas.__code__.co_flags & inspect.CO_VARARGS:
        return formulas.__code__.co_argcount
    return len(inspect.signature(formulas).parameters)


def _current_trace(traces: list[Trace]) -> Trace:
    if not traces:
        raise TypeError("vectors can only be assigned and multiplied inside a function marked @space.sweep")
    return traces[-1]
