"""The C extension, which an installation without a compiler lacks."""

from importlib import import_module
from types import ModuleType

CURE = "install a C compiler and the Python headers, then reinstall pcg"

try:
    C, IS_COMPILED = import_module("pcg.kernels._compiled"), True
except ImportError:
    C, IS_COMPILED = ModuleType("nothing"), False
