"""Watching one variant. The recorder has its own vectors and reductions, so it changes nothing."""

from array import array

import numpy as np

from pcg.problems.problem import Problem
from pcg.record.writer import RunWriter
from pcg.solving.loop import Observer
from pcg.solving.result import Result
from pcg.solving.stopping import Referee
from pcg.solving.system import System
from pcg.space.lines import Dots
from pcg.space.workspace import Sweep

# Steps are gathered in batches of about this many values, so that small problems send few messages.
_VALUES_A_BATCH = 1 << 18


class Recorder(Observer):
    def __init__(self, writer: RunWriter, name: str, level: str, problem: Problem, system: System) -> None:
        self._writer, self._group, self._system, self._problem = writer, f"runs/{name}", system, problem
        self._numbers = array("d")
        self._measure = None if level == "summary" else _error_sweep(system, problem.solution)
        self._n = system.domain.n
        self._batch_steps = max(1, _VALUES_A_BATCH // self._n) if level == "vectors" else 0
        self._batch: list[tuple[np.ndarray, np.ndarray]] = []
        self._raise_write_error = system.alarm.guarded(writer.raise_write_error)
        writer.attributes(self._group, {"record": level})

    def observe(self, step: int, a: float, b: float, nu: float, rho: float) -> None:
        self._numbers.extend((a, b, nu, rho))
        if self._measure:
            self._numbers.extend(self._measure().reduce())
        if self._batch_steps:
            system = self._system
            self._batch.append((system.out_of_units(system.space.r), system.out_of_units(system.space.x)))
            if len(self._batch) == self._batch_steps:
                self._flush()
                self._raise_write_error()

    def finish(self, result: Result, referee: Referee) -> None:
        self._flush()
        a, b, nu, rho, *squares = np.reshape(self._numbers, (result.iterations + 1, -1)).T
        unit = self._system.unit
        with np.errstate(all="ignore"):
            series = {"a": a, "b": b, "nu": nu * unit * unit}
            # Rounding can leave <e, A e> a little below zero.
            norms = np.sqrt(np.abs([rho, *squares])) * unit
        series.update(zip(("residual_norm", "true_residual_norm", "residual_gap", "error_norm"), norms, strict=False))
        for name, values in series.items():
            self._writer.shared(f"{self._group}/{name}", values)
        self._writer.distributed(f"{self._group}/solution", self._problem.transformation.answer(result.x))
        self._writer.shared(f"{self._group}/restarts", np.array(result.restarts, np.int64))
        self._writer.attributes(
            self._group,
            {
                "iterations": result.iterations,
                "reason": str(result.reason),
                "relative_residual": result.relative_residual,
                "seconds_per_iteration": result.seconds_per_iteration,
                "error_estimate": result.error_estimate,
                "condition_estimate": result.condition_estimate,
            },
        )

    def _flush(self) -> None:
        if self._batch:
            self._writer.append(f"{self._group}/r", self._n, np.stack([r for r, _ in self._batch]))
            self._writer.append(f"{self._group}/x", self._n, np.stack([x for _, x in self._batch]))
            self._batch.clear()


def _error_sweep(system: System, solution: np.ndarray | None) -> Sweep:
    """The squares of ‖b - A x‖, of its distance from r, and of the error's A-norm if that is known."""
    space = system.space
    A, x, r, image = space.A, space.x, space.r, space.vector()
    exact = error = None
    if solution is not None:
        exact, error = system.in_units(system.domain.inward(solution)), space.vector()

    @space.sweep
    def measure() -> Dots:
        if exact is not None and error is not None:
            error[:] = exact - x
            # Its part there would add nothing but rounding to the A-norm.
            if system.null_space:
                system.null_space.remove_in_sweep(error)
        image[:] = A @ x
        image[:] = system.b - image
        residuals = image @ image, (image - r) @ (image - r)
        if error is None:
            return residuals
        image[:] = A @ error
        return *residuals, error @ image

    return measure
