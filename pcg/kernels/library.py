"""The C extension, which an installation without a compiler lacks.

It is compiled at install, since with a JIT every rank would compile or race for a cache. It calls no MPI, so it works
with whichever MPI mpi4py has.
"""

from importlib import import_module
from types import ModuleType

CURE = "install a C compiler and the Python headers, then reinstall pcg"

try:
    C, IS_COMPILED = import_module("pcg.kernels._compiled"), True
except ImportError:
    C, IS_COMPILED = ModuleType("nothing"), False
