"""Running variants on one problem, into one run file."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pcg.base.errors import InputError
from pcg.base.progress import progress
from pcg.interfaces.arguments import Limits
from pcg.problems.problem import Problem
from pcg.record.budget import require_disk
from pcg.record.recorder import Recorder
from pcg.record.writer import open_run_file
from pcg.solving.loop import Observer, Result, iterate
from pcg.solving.stopping import Reason
from pcg.solving.system import Preconditioner, System
from pcg.space.space import Variant
from pcg.space.workspace import Execution


@dataclass(frozen=True)
class Method:
    limits: Limits
    preconditioner: Preconditioner = None
    execution: Execution = field(default_factory=Execution)

    def system(self, problem: Problem) -> System:
        return System(problem.matrix, problem.b, problem.x0, self.preconditioner, self.execution)


def record_runs(
    path: Path,
    problem: Problem,
    variants: Mapping[str, Variant],
    method: Method,
    level: str,
    options: Mapping[str, Any],
) -> list[Reason]:
    """Collective. Returns why each variant stopped. After an interruption the others are not begun."""
    comm, limits = problem.matrix._comm, method.limits

    def rehearse(name: str, maxiter: int) -> int:
        with method.system(problem) as system:
            return _iterate(system, name, variants[name], limits._replace(maxiter=maxiter)).iterations

    require_disk(comm, path, problem, level, list(variants), limits.maxiter, rehearse if limits.rtol else None)
    with open_run_file(comm, path, options, problem.matrix._kernels.name) as writer:
        writer.problem(problem)
        problem.block = None

        def record(name: str) -> Reason:
            with method.system(problem) as system:
                recorder = Recorder(writer, name, level, system, problem)
                result = _iterate(system, name, variants[name], limits, recorder)
                recorder.finish(result)
            return result.reason

        reasons: list[Reason] = []
        for name in variants:
            reasons.append(record(name))
            if reasons[-1] == Reason.INTERRUPTED:
                writer.attributes("/", {"interrupted": True})
                break
    return reasons


def _iterate(system: System, name: str, variant: Variant, limits: Limits, *observers: Observer) -> Result:
    total = None if limits.rtol else limits.maxiter
    with progress(desc=name, total=total, unit=" steps", shown=system.operator._comm.rank == 0) as bar:

        def show(step: int, a: float, b: float, nu: float, rho: float) -> None:
            if bar.update(step > 0):
                bar.set_postfix_str(f"residual {rho**0.5 / (system.b_norm or 1):.1e}", refresh=False)

        result = iterate(system, variant, limits, observers if bar.disable else (*observers, show))
    if result.reason == Reason.NOT_POSITIVE_DEFINITE:
        raise InputError(
            f"the matrix is not positive definite: at step {result.iterations}, {name} found a direction p "
            "with <p, Ap> <= 0"
        )
    return result
