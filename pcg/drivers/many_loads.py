"""The run command with several right-hand sides. It saves all solutions, and can record the hardest column."""

from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from time import perf_counter

import numpy as np

from pcg.base.errors import InputError
from pcg.base.progress import progress
from pcg.drivers.many_display import Outcome, Recorded, describe_choice, describe_outcomes, outcomes_as_json
from pcg.drivers.methods import first_m, methods_for, recorded_flags
from pcg.files.problems.loads import Loads
from pcg.files.problems.problem import Problem
from pcg.files.record.experiment import record_runs, require_definite
from pcg.files.record.solution import save_solution
from pcg.parallel.alarm import Alarm
from pcg.parallel.comm import Comm, together
from pcg.parallel.partition import pieces_on_root
from pcg.solving.engine import Engine, Task
from pcg.solving.many import ManySolves
from pcg.solving.method import Method
from pcg.solving.result import Reason, Result
from pcg.space.space import Variant


def require_flags_for_many(options: Namespace, count: int) -> None:
    if options.checkpoint_every is not None or options.repeats > 1:
        flag = "--repeats" if options.repeats > 1 else "--checkpoint-every"
        raise InputError(f"{flag} is for one right-hand side, and {options.rhs} has {count}")


def run_many(
    path: Path,
    problem: Problem,
    variants: Mapping[str, Variant],
    options: Namespace,
    alarm: Alarm,
    halo: tuple[int, int],
) -> list[Reason]:
    """Solve for all loads with each variant, and print the outcome. Returns why each solve ended. Collective."""
    loads, recorded = problem.loads, None
    assert loads
    with ExitStack() as scope:
        M = first_m(problem, options, scope)
        outcomes, solutions = _solve_all(problem, loads, methods_for(problem, variants, options, alarm, M))
        solutions = [loads[number].answer(y) for number, y in enumerate(solutions)]
        _save(solutions, options.save_solution, alarm.comm)
        if M and options.precond == "auto" and not options.json:
            print(describe_choice(M), flush=True)
        # A run file describes one solve, and costs one more.
        if (options.out or options.record != "summary") and not alarm.seen:
            recorded = Recorded(path, _hardest_column(outcomes))
            one = problem.with_load(loads[recorded.column - 1])
            methods = methods_for(one, variants, options, alarm, M)
            methods = {name: replace(method, may_change_m=False) for name, method in methods.items()}
            record_runs(path, one, methods, options.record, recorded_flags(options, M))
    if options.json:
        print(outcomes_as_json(outcomes, problem, options, M, recorded, halo), flush=True)
    else:
        print(describe_outcomes(outcomes, options, recorded), flush=True)
    return [result.reason for outcome in outcomes for result in outcome.results]


def _solve_all(problem: Problem, loads: Loads, methods: Mapping[str, Method]) -> tuple[list[Outcome], list[np.ndarray]]:
    """Run the methods in turn, until one is interrupted. Returns their outcomes, and an x for each column.

    That x is from the last method with which the column converged, or else from the last that took a step with it.
    """
    outcomes: list[Outcome] = []
    best: dict[int, Result] = {}
    for name, method in methods.items():
        started, solves = perf_counter(), ManySolves(Engine(problem.reduced.as_given(), method))
        results = solves.answers(_tasks(loads, name, method, is_shown=problem.matrix.domain.comm.rank == 0), len(loads))
        seconds = perf_counter() - started
        for number, result in enumerate(results):
            require_definite(result, name, method)
            if number not in best or result.converged or (result.iterations and not best[number].converged):
                best[number] = result
        outcomes.append(Outcome(name, [replace(result, x=np.zeros(0)) for result in results], seconds))
        if outcomes[-1].columns_with(Reason.INTERRUPTED):
            break
    return outcomes, [result.x for result in best.values()]


def _tasks(loads: Loads, name: str, method: Method, is_shown: bool) -> Iterator[Task]:
    for number in progress(range(len(loads)), is_shown, desc=name, unit=" columns"):
        rhs, x0, _, identity_load = loads[number]
        yield Task(rhs, x0, method.tolerances._replace(identity_load=identity_load))


def _save(columns: Sequence[np.ndarray], path: Path, comm: Comm) -> None:
    pieces = list(pieces_on_root(comm, np.column_stack(columns)))
    with together(comm):
        if comm.rank == 0:
            save_solution(np.concatenate(pieces), path)


def _hardest_column(outcomes: Sequence[Outcome]) -> int:
    """Return the column that failed most often, or else took the most steps, counted from 1."""
    hardness = [
        (sum(not result.converged for result in column), sum(result.iterations for result in column))
        for column in zip(*(outcome.results for outcome in outcomes), strict=True)
    ]
    return hardness.index(max(hardness)) + 1
