"""Importing this holds back SIGUSR1 if the process is the run command, until `on_signals` can act on it.

A scheduler's warning would otherwise kill a job that is still loading libraries or starting MPI, which can take
minutes on a cluster. The package imports this first of all. It leaves other programs alone.
"""

import signal
import sys
from pathlib import PurePath


def _is_run_command() -> bool:
    # Python hides the module's name while it looks for the module.
    if sys.argv[:1] == ["-m"]:
        module = sys.orig_argv[-len(sys.argv)].removeprefix("-m")
    else:
        module = PurePath(sys.argv[0]).name if sys.argv else ""
    return module == "pcg.drivers.run" or [module, *sys.argv[1:2]] == ["pcg", "run"]


if _is_run_command() and hasattr(signal, "pthread_sigmask"):
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGUSR1})
