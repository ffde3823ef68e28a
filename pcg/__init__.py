"""Conjugate gradient solvers on MPI that explain their own rounding errors.

Importing this starts no MPI and loads no plotting.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from pcg.base import early_signal as _early_signal  # noqa: F401 (it acts before the slow imports)
from pcg.base.errors import InputError
from pcg.interfaces.distributed import DistributedMatrix, DistributedOperator
from pcg.interfaces.multigrid import multigrid
from pcg.interfaces.scipy_style import cg
from pcg.interfaces.solve import solve
from pcg.interfaces.solver import Solver
from pcg.kernels.threads import set_threads
from pcg.parallel import ending as _ending
from pcg.solving.result import Result

if TYPE_CHECKING:
    from pcg import analysis as analysis
    from pcg.interfaces.multigrid_operator import Multigrid

__all__ = [
    "DistributedMatrix",
    "DistributedOperator",
    "InputError",
    "Multigrid",
    "Result",
    "Solver",
    "cg",
    "multigrid",
    "set_threads",
    "solve",
]

_ending.end_job_on_uncaught_errors()


def __getattr__(name: str) -> object:
    # These load libraries that a solve does not need.
    if name == "analysis":
        return import_module("pcg.analysis")
    if name == "Multigrid":
        return import_module("pcg.interfaces.multigrid_operator").Multigrid
    raise AttributeError(f"module 'pcg' has no attribute {name!r}")
