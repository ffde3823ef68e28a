"""Where the files of a stopped run are now, if its folder has been copied or moved."""

import os
from pathlib import Path

from pcg.files.record.stopped_run import StoppedRun

# Where a run file goes if it is given no name.
FOLDER_OF_RUNS = "runs"


def place_then(stopped: StoppedRun, name: object) -> Path:
    """Return the whole path that a name had for the stopped run. A link keeps its own name."""
    path = Path(stopped.command.directory, os.path.expanduser(str(name)))
    return path.parent.resolve() / path.name


def place_now(stopped: StoppedRun, name: object) -> Path | None:
    """Return the place that is to the run file now what the name's place was to it then.

    Returns None if the name lay outside of the folder that has moved.
    """
    path, then, now = place_then(stopped, name), _run_file_then(stopped).parent, stopped.path.parent.resolve()
    # The folders that kept their names, such as runs/, have moved as parts of a larger one.
    while not path.is_relative_to(then):
        if then.name != now.name:
            return None
        then, now = then.parent, now.parent
    return now / path.relative_to(then)


def is_copy(stopped: StoppedRun) -> bool:
    """Tell whether the run file is also still where it was written."""
    original = _run_file_then(stopped)
    return original.exists() and not original.samefile(stopped.path)


def _run_file_then(stopped: StoppedRun) -> Path:
    return place_then(stopped, stopped.command.options["out"] or Path(FOLDER_OF_RUNS, stopped.path.name))
