"""Running variants on one problem, into one run file."""

import sys
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

from tqdm import tqdm

from pcg.base.errors import INDEFINITE_CURE, InputError
from pcg.base.outputs import as_json
from pcg.base.progress import progress
from pcg.files.problems.problem import Problem
from pcg.files.record import DIAGONAL_PRECONDITIONERS
from pcg.files.record.budget import require_disk
from pcg.files.record.checkpoints import Checkpointer, Resumption
from pcg.files.record.recorder import Destination, Recorder
from pcg.files.record.writer import open_run_file
from pcg.solving.engine import Engine, NewObserver
from pcg.solving.history import Fault
from pcg.solving.loop import Observer
from pcg.solving.method import Method
from pcg.solving.one_solve import Solve
from pcg.solving.result import Reason, Result, history_of


def record_runs(
    path: Path,
    problem: Problem,
    methods: Mapping[str, Method],
    level: str,
    options: Mapping[str, object],
    repeats: int = 1,
    resumption: Resumption | None = None,
) -> list[Reason]:
    """Run the methods in turn, and return why each stopped. After an interruption the rest are not begun. Collective.

    The methods are named for their variants, and have the same tolerances and preconditioner. Each runs `repeats`
    times, with other rounding. With a `resumption`, an interrupted run can go on from its file. Only in the first
    solve may M give itself up. `BeginAgain` is then raised, and no file is left.
    """
    domain = problem.matrix.domain
    (tolerances,) = {method.tolerances for method in methods.values()}

    def count_steps(name: str, maxiter: int) -> int:
        cut_short = tolerances._replace(maxiter=maxiter, renewable=False)
        return _solve(problem, name, replace(methods[name], tolerances=cut_short, may_change_m=False)).iterations

    may_restart = problem.reduced.scales or any(method.refine for method in methods.values())
    most_steps = tolerances.last_step(sys.maxsize if may_restart else 0)
    first = next(iter(methods.values()))
    M = first.preconditioner
    with_z = M is not None and M.name not in DIAGONAL_PRECONDITIONERS
    vectors_per_step = 2 + with_z if level == "vectors" else 0
    require_disk(path, problem, vectors_per_step, list(methods), most_steps, count_steps if tolerances.rtol else None)
    stopped = resumption.stopped if resumption else None
    reasons: list[Reason] = []
    with open_run_file(domain.comm, path, options, domain.kernels.name) as writer:
        writer.problem(problem, M)
        if resumption:
            writer.attributes("/", command=as_json(resumption.command._asdict()))
        if stopped:
            writer.copy(stopped.file, stopped.kept_names())
        if not (resumption and first.may_change_m):
            problem.block = None
        for repeat, (name, method) in product(range(repeats), methods.items()):
            destination = Destination(writer, name, problem.answer, repeat)
            if stopped and destination.group in stopped.reasons:
                reasons.append(Reason(stopped.reasons[destination.group]))
                continue
            tape = resumption.tape_for(destination.group) if resumption else None
            execution = replace(method.execution, repeat=repeat, tape=tape)
            method = replace(method, execution=execution, may_change_m=method.may_change_m and not reasons)
            own_level = "rounding" if repeat and level == "vectors" else level
            recording = destination, own_level, problem.solution, with_z
            recorder = partial(Checkpointer, resumption, *recording) if resumption else partial(Recorder, *recording)
            reasons.append(_solve(problem, name, method, recorder).reason)
            # A solve may also end by itself at the step of a signal.
            if reasons[-1] == Reason.INTERRUPTED or (resumption and resumption.has_stopped):
                writer.attributes("/", interrupted=True)
                return [*reasons[:-1], Reason.INTERRUPTED]
    return reasons


def _solve(problem: Problem, name: str, method: Method, *observed_by: NewObserver) -> Result:
    alarm, tape = method.execution.alarm, method.execution.tape
    if alarm and tape and tape.is_playing:
        alarm.hold()
    engine = Engine(problem.reduced.as_given(), method)
    total = None if method.tolerances.rtol else method.tolerances.maxiter
    with progress(desc=name, total=total, unit=" steps", shown=problem.matrix.domain.comm.rank == 0) as bar:
        if not bar.disable:
            observed_by = (*observed_by, partial(_Progress, bar))
        result = engine.solve(problem.rhs, problem.x0, observed_by)
    require_definite(result, name, method)
    return result


def require_definite(result: Result, name: str, method: Method) -> None:
    """Raise an error if the solve by the variant of that name has shown A or M to be indefinite."""
    if history_of(result).fault == Fault.INDEFINITE_PRECONDITIONER and method.preconditioner:
        raise InputError(
            f"the preconditioner {method.preconditioner.name} is not positive definite on this matrix: at step "
            f"{result.iterations}, {name} found a residual r with <r, M r> <= 0; choose another, or check the matrix"
        )
    if result.reason == Reason.NOT_POSITIVE_DEFINITE:
        raise InputError(
            f"the matrix is not positive definite: at step {result.iterations}, {name} found a direction p "
            f"with <p, Ap> <= 0; {INDEFINITE_CURE}"
        )


class _Progress(Observer):
    def __init__(self, bar: tqdm, solve: Solve) -> None:
        self._bar, self._rhs_norm = bar, solve.rhs_norm or 1

    def observe(self, step: int, a: float, beta: float, nu: float, rho: float) -> None:
        redrawn = self._bar.update(1 if step else 0)
        if redrawn:
            self._bar.set_postfix_str(f"residual {rho**0.5 / self._rhs_norm:.1e}", refresh=False)
