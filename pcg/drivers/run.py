"""The main job: mpiexec -n 8 python -m pcg.drivers.run."""

import re
import secrets
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import ExitStack
from datetime import datetime
from functools import partial
from pathlib import Path

from pcg.base.command_line import DONE, NOT_MET
from pcg.base.errors import InputError
from pcg.base.outputs import prepare_output
from pcg.drivers.display import describe_checkpoints, describe_outcome, describe_problem, outcome_as_json
from pcg.drivers.launch import on_all_ranks
from pcg.drivers.many_loads import require_flags_for_many, run_many
from pcg.drivers.methods import first_m, methods_for, recorded_flags, set_up_m
from pcg.drivers.moved_jobs import FOLDER_OF_RUNS
from pcg.drivers.options import completed, parse_flags, recipe_from, variants_from
from pcg.drivers.resuming import command_of, is_stopped_runs_solution, require_same_run, resumed_options
from pcg.drivers.signals import on_signals
from pcg.files.problems.problem import Problem, load_problem, matrix_name
from pcg.files.record.checkpoints import Resumption, Timer
from pcg.files.record.experiment import record_runs
from pcg.files.record.reader import open_run
from pcg.files.record.recorder import BeginAgain
from pcg.files.record.solution import save_solution
from pcg.files.record.stopped_run import StoppedRun, open_stopped_run
from pcg.kernels.threads import set_threads
from pcg.parallel.alarm import Alarm
from pcg.parallel.comm import Comm, require_same, together
from pcg.parallel.petsc_start import load_petsc
from pcg.preconditioners import petsc
from pcg.preconditioners.automatic import Automatic
from pcg.solving.result import Reason
from pcg.space.space import Variant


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
        if options.threads:
            scope.callback(set_threads, set_threads(options.threads))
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
        if problem.loads:
            require_flags_for_many(options, len(problem.loads))
            options.save_solution = options.save_solution or _beside(path, "-solutions.npy")
            if comm.rank == 0:
                _prepare_outputs(path, options, stopped)
        command = command_of(options, problem)
        if stopped:
            require_same_run(command, stopped, comm.size)
    if stopped and problem.x0 is not None:
        problem.x0 = stopped.first_guess(problem.matrix.domain)
    halo = problem.matrix.stored.worst_halo()
    if not options.json:
        lines = [describe_problem(problem, options, halo), *describe_checkpoints(path, options, stopped)]
        print("\n".join(lines), flush=True)
    if problem.loads:
        return _status(run_many(path, problem, variants, options, alarm, halo), options)
    timer = None if options.checkpoint_every is None else Timer(options.checkpoint_every)
    reasons = _record(path, problem, variants, options, alarm, Resumption(command, timer, stopped))
    del problem
    with together(comm):
        if comm.rank == 0:
            _present(path, options, halo)
    return _status(reasons, options)


def _status(reasons: Sequence[Reason], options: Namespace) -> int:
    interrupted = Reason.INTERRUPTED in reasons
    return NOT_MET if interrupted or (options.rtol and set(reasons) != {Reason.CONVERGED}) else DONE


def _record(
    path: Path, problem: Problem, variants: dict[str, Variant], options: Namespace, alarm: Alarm, resumption: Resumption
) -> list[Reason]:
    """Run all variants into the run file. If M gives itself up for a better one, they begin again with that."""
    with ExitStack() as scope:
        M = first_m(problem, options, scope)
        if isinstance(M, Automatic) and resumption.stopped and (chosen := resumption.stopped.preconditioner) != M.name:
            set_up_m(partial(M.change_to, chosen), options, alarm.comm)
        while True:
            methods, flags = methods_for(problem, variants, options, alarm, M), recorded_flags(options, M)
            try:
                return record_runs(path, problem, methods, options.record, flags, options.repeats, resumption)
            except BeginAgain as change:
                assert M
                after, better = (change.step, M.name), change.better
            resumption.stopped = None
            alarm.release()
            M = set_up_m(better, options, alarm.comm, after)


def _fresh_path(spec: str) -> Path:
    name = re.sub(r"[^\w.-]+", "-", matrix_name(spec))[:60]
    return Path(FOLDER_OF_RUNS, f"{name}-{datetime.now():%Y%m%d-%H%M%S}-{secrets.token_hex(2)}.h5")


def _beside(path: Path, ending: str) -> Path:
    return path.parent / (path.name.removesuffix(".h5") + ending)


def _prepare_outputs(path: Path, options: Namespace, stopped: StoppedRun | None) -> None:
    outputs = [output for output in (path, _beside(path, ".png"), options.save_solution) if output]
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
        plot: Path | None = _beside(path, ".png")
        try:
            with warnings.catch_warnings(action="ignore"):
                save_figure(convergence_figure(file), _beside(path, ".png"))
        except (InputError, OverflowError) as error:
            warnings.warn(f"no plot: {error}", stacklevel=1)
            plot = None
        print(outcome_as_json(file, plot, halo) if options.json else describe_outcome(file, options, plot), flush=True)


if __name__ == "__main__":
    sys.exit(main())
