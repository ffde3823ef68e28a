"""From the run command's flags to its preconditioner, and to a method for each variant."""

import os
from argparse import Namespace
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from time import perf_counter

from pcg.base.precision import Precision
from pcg.base.progress import ticking
from pcg.drivers.display import describe_change, describe_set_up
from pcg.drivers.launchers import is_meant_serial
from pcg.drivers.options import settings_from, shifts_from
from pcg.files.problems.problem import Problem
from pcg.parallel.alarm import Alarm
from pcg.parallel.comm import Comm
from pcg.preconditioners import built_in, needs_entries
from pcg.preconditioners.base import SetUpOptions
from pcg.solving.method import Method, Tolerances
from pcg.solving.preconditioner import Preconditioner
from pcg.space.space import Variant
from pcg.space.workspace import Execution


def first_m(problem: Problem, options: Namespace, scope: ExitStack) -> Preconditioner | None:
    """Set up the M of --precond, which serves until `scope` closes. Collective."""
    if options.precond == "none":
        return None
    given = SetUpOptions(problem.near_null, settings_from(options), scope=scope, reproducible=options.reproducible)
    given = given._replace(may_start_petsc=not is_meant_serial(os.environ))
    return set_up_m(partial(built_in, options.precond, problem.reduced, given), options, problem.matrix.domain.comm)


def set_up_m(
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


def methods_for(
    problem: Problem, variants: Mapping[str, Variant], options: Namespace, alarm: Alarm, M: Preconditioner | None
) -> dict[str, Method]:
    tolerances = Tolerances.checked(options.rtol, 0.0, options.maxiter, problem.matrix.domain.n, options.stop)
    tolerances = tolerances._replace(identity_load=problem.identity_load)
    execution = Execution(options.reproducible, alarm=alarm, precision=Precision.checked(options.bits))
    method = Method(
        "hscg", tolerances, M, shifts_from(options), execution, options.refine, may_change_m=bool(M and M.may_change)
    )
    return {name: replace(method, variant=variant) for name, variant in variants.items()}


def recorded_flags(options: Namespace, M: Preconditioner | None) -> dict[str, object]:
    """Return the options for the run file, which name the M that was chosen."""
    return {**vars(options), "precond": M.name if M else "none"}
