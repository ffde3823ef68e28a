"""Conjugate gradient solvers on MPI that explain their own rounding errors.

Importing this starts no MPI and loads no plotting.
"""

from pcg.errors import InputError
from pcg.parallel.operator import DistributedMatrix
from pcg.solver import Result, solve

__all__ = ["DistributedMatrix", "InputError", "Result", "solve"]
