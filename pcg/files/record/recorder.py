"""Watching one variant, and writing what it did."""

import math
from array import array
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pcg.files.record import LEVELS, STEPS_PER_DOUBT, WORK
from pcg.files.record.measures import RoundingMeter, error_sweep, variation_of_m
from pcg.files.record.writer import RunWriter
from pcg.parallel.network import reduction_seconds
from pcg.solving.error_bound import ErrorBound
from pcg.solving.history import FoundError
from pcg.solving.loop import Observer
from pcg.solving.one_solve import Solve
from pcg.solving.preconditioner import Preconditioner
from pcg.solving.result import Reason, Result

# Steps are gathered in batches of about this many values, so that small problems send few messages.
_VALUES_PER_BATCH = 1 << 18
_NORMS = ("residual_norm", "true_residual_norm", "residual_gap", "error_norm")
_ROUNDING = ("recurrence_error", "overlap", "norm_defect")


class BeginAgain(Exception):
    """M has given itself up, and a run file describes one M. It is raised on every rank, with no message in flight."""

    def __init__(self, step: int, better: Callable[[], Preconditioner]) -> None:
        self.step, self.better = step, better


class Destination(NamedTuple):
    writer: RunWriter
    variant: str
    # From the solver's x to that of the system as the user gave it. Collective.
    answer: Callable[[np.ndarray], np.ndarray] = np.asarray
    # Counts from 1. A repeat keeps its series, and no vector.
    repeat: int = 0

    @property
    def group(self) -> str:
        return f"repeats/{self.variant}/{self.repeat}" if self.repeat else f"runs/{self.variant}"


class Series(Observer):
    """Keeps the numbers of every step in memory. `solution` is this rank's part of it, if it is known."""

    def __init__(self, level: str, solution: np.ndarray | None, solve: Solve) -> None:
        self._level, self._solve = level, solve
        included = LEVELS[: LEVELS.index(level) + 1]
        self._errors = error_sweep(solve, solution) if "errors" in included else None
        # The meter applies M too, which would disturb an M that varies, and would not give the variant's z.
        self._meter = RoundingMeter(solve) if "rounding" in included and not solve.history.m_may_vary else None
        self._numbers, self._rounding, self._work = array("d"), array("d"), array("q")
        self._next_doubt = 0 if self._errors and solve.reduced.scales else math.inf

    def observe(self, step: int, a: float, beta: float, nu: float, rho: float) -> None:
        tally = self._solve.work.tally
        self._numbers.extend((a, beta, nu, rho))
        self._work.extend(tally.counts())
        if not self._errors:
            return
        with tally.paused():
            # All these reductions travel together.
            errors = self._errors().start()
            if self._meter:
                self._rounding.extend(self._meter.measure(a, nu))
            self._numbers.extend(errors.finish())
        if step >= self._next_doubt:
            self._measure_doubt(step)

    def _measure_doubt(self, step: int) -> None:
        """Note what the check of the answer would find, from which a forecast tells its steps at any tolerance."""
        solve, scales = self._solve, self._solve.reduced.scales
        assert scales
        bound, r = ErrorBound(solve, scales), solve.space.r.values
        solve.history.doubts[step] = FoundError(max(bound.proved(r), bound.suspected(r)), bound.estimated())
        self._next_doubt = step + 1 + int(step * STEPS_PER_DOUBT)

    def restart(self) -> None:
        if self._meter:
            self._meter.restart()

    def write(self, destination: Destination, result: Result) -> None:
        """Write the series and the result to the run file. Collective."""
        solve, history, trial = self._solve, self._solve.history, self._solve.space.trial
        writer, group, unit, steps = destination.writer, destination.group, solve.unit, result.iterations + 1
        a, beta, nu, *squares = np.reshape(self._numbers, (steps, -1)).T
        with np.errstate(all="ignore"):
            series = {"a": a, "b": beta, "nu": nu * unit * unit, "restarts": np.array(result.restarts, np.int64)}
            series["declared_restarts"] = np.array(history.declared, np.int64)
            # Rounding can leave <e, A e> a little below zero.
            series.update(zip(_NORMS, np.sqrt(np.abs(squares)) * unit, strict=False))
        if self._meter:
            series.update(zip(_ROUNDING, np.reshape(self._rounding, (steps, -1)).T, strict=True))
        work = np.reshape(self._work, (steps, -1)).copy()
        # The last step also has the work of the last checks.
        work[-1] = solve.work.tally.counts()
        series.update(zip(WORK, work.T, strict=True))
        if solve.reduced.scales:
            doubts = [history.doubts.get(step, (math.nan, math.nan)) for step in range(steps)]
            series.update(zip(("doubt_by_residual", "doubt_by_m"), np.transpose(doubts), strict=True))
        for name, values in series.items():
            writer.shared(f"{group}/{name}", values)
        if not destination.repeat:
            writer.distributed(f"{group}/solution", destination.answer(result.x))
        writer.attributes(
            group,
            record=self._level,
            iterations=result.iterations,
            reason=str(result.reason),
            m_may_vary=history.m_may_vary,
            # A solve that may go on must not be disturbed.
            m_variation=math.nan if result.reason == Reason.INTERRUPTED else variation_of_m(solve),
            trial_steps=trial.steps if trial else 0,
            note=history.note,
            relative_residual=result.relative_residual,
            last_gap=history.last_gap * unit,
            seconds_per_iteration=result.seconds_per_iteration,
            reduction_seconds=reduction_seconds(solve.domain.comm),
            error_estimate=result.error_estimate,
            condition_estimate=result.condition_estimate,
        )


class Recorder(Series):
    """Also writes the vectors, to a file that is open while the variant runs. `with_z` adds M r to them."""

    def __init__(
        self, destination: Destination, level: str, solution: np.ndarray | None, with_z: bool, solve: Solve
    ) -> None:
        super().__init__(level, solution, solve)
        self._destination = destination
        self._vectors = {"r": solve.space.r, "x": solve.space.x} if level == "vectors" else {}
        if self._vectors and self._meter and with_z:
            self._vectors["z"] = self._meter.z
        self._batch_steps = max(1, _VALUES_PER_BATCH // solve.domain.n)
        self._batch: list[list[np.ndarray]] = []
        self._raise_write_error = solve.alarm.guarded(destination.writer.raise_write_error)

    def observe(self, step: int, a: float, beta: float, nu: float, rho: float) -> None:
        super().observe(step, a, beta, nu, rho)
        if self._vectors:
            self._batch.append([self._solve.out_of_units(vector) for vector in self._vectors.values()])
            if len(self._batch) == self._batch_steps:
                self._flush()
                self._raise_write_error()

    def give_up_m(self, step: int, better: Callable[[], Preconditioner]) -> None:
        raise BeginAgain(step, better)

    def finish(self, result: Result) -> None:
        self._flush()
        self.write(self._destination, result)

    def _flush(self) -> None:
        writer, group = self._destination.writer, self._destination.group
        for name, steps in zip(self._vectors, zip(*self._batch, strict=True), strict=False):
            writer.append(f"{group}/{name}", self._solve.domain.n, np.stack(steps))
        self._batch.clear()
