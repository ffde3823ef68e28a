"""The flags of a run that is resumed, and the checks that it is still the same run."""

import json
import os
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from zlib import crc32

from pcg.base.errors import InputError
from pcg.base.outputs import as_json
from pcg.base.words import counted
from pcg.drivers.moved_jobs import is_copy, place_now, place_then
from pcg.drivers.options import parse_flags
from pcg.files.formats.hypre import parts_of
from pcg.files.problems.problem import Problem
from pcg.files.record.stopped_run import Command, StoppedRun
from pcg.preconditioners import petsc
from pcg.variants.loading import file_of

# These belong to one job, and are not taken from the stopped run.
_OF_A_JOB = "resume", "out", "force", "json", "threads"
_FREE = "checkpoint_every", "save_solution", "parallel_read"
# A file may have moved, so these are judged by their contents.
_INPUTS = "matrix", "rhs", "x0", "null_space", "coordinates", "variants"
_PATHS = "rhs", "x0", "coordinates", "save_solution"
# What these flags mean when they are left out.
_IMPLIED = {"solution": "random", "amg_coarsening": "auto"}


def resumed_options(arguments: Sequence[str] | None, stopped: StoppedRun) -> Namespace:
    """Return the stopped run's options, with the flags that are given now. One that contradicts the run is refused."""
    saved = {name: value for name, value in stopped.command.options.items() if name not in _OF_A_JOB}
    saved |= {name: _input_now(saved[name], stopped) for name in _INPUTS}
    had_solution, saved["save_solution"] = saved["save_solution"], _solution_now(stopped)
    saved |= {name: Path(str(saved[name])) for name in _PATHS if saved[name]}
    options = parse_flags(arguments, Namespace(**saved))
    if had_solution and not options.save_solution:
        raise InputError(
            f"{stopped.path} is a copy, and its solution would go to {place_then(stopped, had_solution)}, which "
            "belongs to the original; name a file with --save-solution"
        )
    for name, before in saved.items():
        if name not in _FREE + _INPUTS and (now := getattr(options, name)) != before:
            if before is None and now == _IMPLIED.get(name):
                continue
            raise InputError(
                f"{_as_flag(name, now)} contradicts {stopped.path}, whose run has {_as_flag(name, before)}; leave the "
                "flag out, or pass the file to --x0 to start again from its x"
            )
    return options


def is_stopped_runs_solution(options: Namespace, stopped: StoppedRun) -> bool:
    """Tell whether --save-solution names the file in which the stopped run has left its unfinished x."""
    own = _solution_now(stopped)
    return own is not None and options.save_solution.resolve() == own.resolve()


def command_of(options: Namespace, problem: Problem) -> Command:
    fingerprints = {**problem.fingerprints, "variants": _of_variants(options.variants)}
    if options.precond.startswith(petsc.PREFIX):
        fingerprints["PETSC_OPTIONS"] = crc32(os.environ.get("PETSC_OPTIONS", "").encode())
    # Only a matrix that one rank reads is reordered, so the next job must read it in the same way.
    given = {**vars(options), "parallel_read": problem.recipe.parallel_read}
    return Command(json.loads(as_json(given)), os.getcwd(), fingerprints)


def require_same_run(command: Command, stopped: StoppedRun, ranks: int) -> None:
    now, before = command.fingerprints, stopped.command.fingerprints
    cure = "or pass the file to --x0 to start again from its x"
    for name in {**now, **before}:
        if now.get(name) != before.get(name) and not (name == "x0" and _has_replaced_its_guess(stopped)):
            what = _as_flag(name, command.options[name]) if name in command.options else name
            raise InputError(f"{what} is not what the run of {stopped.path} had; restore that, {cure}")
    if stopped.preconditioner.startswith(petsc.PREFIX) and ranks != stopped.ranks:
        raise InputError(
            f"--precond {stopped.preconditioner} depends on the number of ranks; resume {stopped.path} on "
            f"{counted(stopped.ranks, 'rank')}, {cure}"
        )


def _of_variants(specs: Sequence[str]) -> int:
    contents: list[bytes] = []
    for spec in specs:
        file = file_of(spec)
        contents += [Path(file).read_bytes(), spec.removeprefix(file).encode()] if file else [spec.encode()]
    return crc32(b" ".join(contents))


def _has_replaced_its_guess(stopped: StoppedRun) -> bool:
    """Tell whether the run has written to the file of its --x0. The run file still has that guess."""
    x0, *outputs = (stopped.command.options[name] for name in ("x0", "save_solution", "out"))
    return bool(x0) and place_then(stopped, x0) in [place_then(stopped, each) for each in outputs if each]


def _input_now(value: object, stopped: StoppedRun) -> object:
    """Find a file where it has moved with the run file, or else where it was. Other values stay as they are."""
    if isinstance(value, list):
        return [_input_now(each, stopped) for each in value]
    if not isinstance(value, str):
        return value
    name = file_of(value) or value
    for path in (place_now(stopped, name), place_then(stopped, name)):
        if path and (path.is_file() or parts_of(path)):
            return value if path == Path(name).absolute() else f"{path}{value.removeprefix(name)}"
    return value


def _solution_now(stopped: StoppedRun) -> Path | None:
    """Return the stopped run's own solution file. A copy has none if that file was not copied with it."""
    if not (name := stopped.command.options["save_solution"]):
        return None
    path = place_now(stopped, name) or (None if is_copy(stopped) else place_then(stopped, name))
    return Path(str(name)) if path == Path(str(name)).absolute() else path


def _as_flag(name: str, value: object) -> str:
    flag = f"--{name.replace('_', '-')}"
    if value is None or isinstance(value, bool):
        return flag if value else f"no {flag}"
    if isinstance(value, dict):
        value = ",".join(f"{key}={each}" for key, each in value.items())
    return " ".join([flag, *map(str, value if isinstance(value, list) else [value])])
