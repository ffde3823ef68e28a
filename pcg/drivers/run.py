"""The main job: mpiexec -n 8 python -m pcg.drivers.run."""

import os
import re
import secrets
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path
from time import perf_counter

from pcg.base.command_line import DONE, NOT_MET
from pcg.base.errors import InputError
from pcg.base.outputs import prepare_output
from pcg.base.progress import ticking
from pcg.drivers.display import (
    describe_change,
    describe_checkpoints,
    describe_outcome,
    describe_problem,
    describe_set_up,
    outcome_as_json,
)
from pcg.drivers.launch import on_all_ranks
from pcg.drivers.launchers import is_meant_serial
from pcg.drivers.moved_jobs import FOLDER_OF_RUNS
from pcg.drivers.options import completed, parse_flags, recipe_from, settings_from, variants_from
from pcg.drivers.resuming import command_of, is_stopped_runs_solution, require_same_run, resumed_options
from pcg.drivers.signals import on_signals
from pcg.files.problems.problem import Problem, load_problem, matrix_name
from pcg.files.record.checkpoints import Resumption, Timer
from pcg.files.record.experiment import record_runs
from pcg.files.record.reader import open_run
from pcg.files.record.recorder import BeginAgain
from pcg.files.record.solution import save_solution
from pcg.files.record.stopped_run import StoppedRun, open_stopped_run
from pcg.parallel.alarm import Alarm
from pcg.parallel.comm import Comm, require_same, together
from pcg.parallel.petsc_start import load_petsc
from pcg.preconditioners import built_in, needs_entries, petsc
from pcg.preconditioners.automatic import Automatic
from pcg.preconditioners.base import SetUpOptions
from pcg.solving.method import Method, Tolerances
from pcg.solving.preconditioner import Preconditioner
from pcg.solving.result import Reason
from pcg.space.space import Variant
from pcg.space.workspace import Execution


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command on all ranks, and return its exit status.

    Parameters
    ----------
    arguments : sequence of str, optional
        The flags, as on the command line. By default they are the program's own.
    """
    return on_all_ranks(partial(_run, arguments))


def _run(arguments: Sequence[str] | None, comm: Comm) -> int:
    alarm = Alarm(comm)
    with on_signals(alarm.ring), ExitStack() as scope:
        with together(comm) as settings:
            options = parse_flags(arguments)
            settings["--resume"] = options.resume
        stopped = scope.enter_context(open_stopped_run(options.resume, comm)) if options.resume else None
        with together(comm):
            options = resumed_options(arguments, stopped) if stopped else completed(options)
        return _solve_and_present(options, stopped, alarm)


def _solve_and_present(options: Namespace, stopped: StoppedRun | None, alarm: Alarm) -> int:
    comm = alarm.comm
    with together(comm):
        variants = variants_from(options)
    require_same(comm, {f"--{name.replace('_', '-')}": value for name, value in vars(options).items()})
    path = comm.bcast(options.out or _fresh_path(options.matrix))
    if options.precond.startswith(petsc.PREFIX):
        load_petsc(options.precond, comm=comm)
    with together(comm):
        if comm.rank == 0:
            _prepare_outputs(path, options, stopped)

    problem = load_problem(recipe_from(options), comm, options.rtol)
    with together(comm):
        command = command_of(options, problem)
        if stopped:
            require_same_run(command, stopped, comm.size)
    if stopped and problem.x0 is not None:
        problem.x0 = stopped.first_guess(problem.matrix.domain)
    halo = problem.matrix.stored.worst_halo()
    if not options.json:
        lines = [describe_problem(problem, options, halo), *describe_checkpoints(path, options, stopped)]
        print("\n".join(lines), flush=True)
    timer = None if options.checkpoint_every is None else Timer(options.checkpoint_every)
    reasons = _record(path, problem, variants, options, alarm, Resumption(command, timer, stopped))
    del problem
    with together(comm):
        if comm.rank == 0:
            _present(path, options, halo)
    interrupted = Reason.INTERRUPTED in reasons
    return NOT_MET if interrupted or (options.rtol and set(reasons) != {Reason.CONVERGED}) else DONE


def _record(
    path: Path, problem: Problem, variants: dict[str, Variant], options: Namespace, alarm: Alarm, resumption: Resumption
) -> list[Reason]:
    """Run all variants into the run file. If M gives itself up for a better one, they begin again with that."""
    tolerances = Tolerances.checked(options.rtol, 0.0, options.maxiter, problem.matrix.domain.n, options.stop)
    tolerances = tolerances._replace(identity_load=problem.identity_load)
    execution = Execution(options.reproducible, alarm=alarm, bits=options.bits)

    def record(M: Preconditioner | None, may_change_m: bool) -> list[Reason]:
        method = Method("hscg", tolerances, M, execution=execution, refine=options.refine, may_change_m=may_change_m)
        methods = {name: replace(method, variant=variant) for name, variant in variants.items()}
        # The file's options name the M that was chosen.
        flags = {**vars(options), "precond": M.name if M else "none"}
        return record_runs(path, problem, methods, options.record, flags, options.repeats, resumption)

    if options.precond == "none":
        return record(None, may_change_m=False)
    with ExitStack() as scope:
        given = SetUpOptions(problem.near_null, settings_from(options), scope=scope, reproducible=options.reproducible)
        given = given._replace(may_start_petsc=not is_meant_serial(os.environ))
        M = _set_up(partial(built_in, options.precond, problem.reduced, given), options, alarm.comm)
        if isinstance(M, Automatic) and resumption.stopped and (chosen := resumption.stopped.preconditioner) != M.name:
            _set_up(partial(M.change_to, chosen), options, alarm.comm)
        while True:
            try:
                return record(M, may_change_m=isinstance(M, Automatic) and M.may_choose)
            except BeginAgain as change:
                after, better = (change.step, M.name), change.better
            resumption.stopped = None
            alarm.release()
            M = _set_up(better, options, alarm.comm, after)


def _set_up(
    make: Callable[[], Preconditioner], options: Namespace, comm: Comm, after: tuple[int, str] | None = None
) -> Preconditioner:
    """Set M up, and say so. It may come `after` so many steps with the M of that name."""
    started = perf_counter()
    with ticking(f"setting up {options.precond}", shown=comm.rank == 0):
        M = make()
    if after and after[1] != M.name and not options.json:
        print(describe_change(*after, M.name), flush=True)
    if needs_entries(M.name) and not options.json:
        print(describe_set_up(M, perf_counter() - started), flush=True)
    return M


def _fresh_path(spec: str) -> Path:
    name = re.sub(r"[^\w.-]+", "-", matrix_name(spec))[:60]
    return Path(FOLDER_OF_RUNS, f"{name}-{datetime.now():%Y%m%d-%H%M%S}-{secrets.token_hex(2)}.h5")


def _plot_path(path: Path) -> Path:
    return path.parent / f"{path.name.removesuffix('.h5')}.png"


def _prepare_outputs(path: Path, options: Namespace, stopped: StoppedRun | None) -> None:
    outputs = [output for output in (path, _plot_path(path), options.save_solution) if output]
    sources = options.matrix, options.rhs, options.null_space, options.coordinates
    taken = [Path(source).resolve() for source in sources if source]
    for output in outputs:
        if output.resolve() in taken:
            raise InputError(f"{output} is named twice, and writing it would lose the other file")
        taken.append(output.resolve())
        is_unfinished = stopped and output == options.save_solution and is_stopped_runs_solution(options, stopped)
        prepare_output(output, options.force or bool(is_unfinished))


def _present(path: Path, options: Namespace, halo: tuple[int, int]) -> None:
    # Only rank 0 pays for importing Matplotlib.
    from pcg.analysis.reports.convergence import convergence_figure
    from pcg.analysis.reports.style import save_figure

    with open_run(path) as file:
        if options.save_solution:
            try:
                save_solution(file.answering_run.solution, options.save_solution)
            except InputError as error:
                raise InputError(f"{error}; the solution is safe in {path}") from None
        plot: Path | None = _plot_path(path)
        try:
            with warnings.catch_warnings(action="ignore"):
                save_figure(convergence_figure(file), _plot_path(path))
        except (InputError, OverflowError) as error:
            warnings.warn(f"no plot: {error}", stacklevel=1)
            plot = None
        print(outcome_as_json(file, plot, halo) if options.json else describe_outcome(file, options, plot), flush=True)


if __name__ == "__main__":
    sys.exit(main())
