"""The leaf loops: the matrix product, and one general sweep of updates and inner products."""

import os
import warnings
from functools import cache

from pcg.base.errors import InputError
from pcg.kernels.compiled import CompiledKernels, instruction_sets
from pcg.kernels.fallback import NumpyKernels
from pcg.kernels.layout import Kernels
from pcg.kernels.library import CURE, IS_COMPILED


@cache
def available_kernels() -> dict[str, Kernels]:
    """Return every set of kernels that runs on this processor, the fastest first."""
    if not IS_COMPILED:
        return {"numpy": NumpyKernels()}
    return {**{name: CompiledKernels(name) for name in instruction_sets()}, "numpy": NumpyKernels()}


def fastest_kernels() -> Kernels:
    """Return the fastest set. It serves work outside a solve's steps, where PCG_KERNELS does not apply."""
    return next(iter(available_kernels().values()))


def chosen_kernels() -> Kernels:
    """Return the set that PCG_KERNELS names, or else the fastest."""
    available = available_kernels()
    name = os.environ.get("PCG_KERNELS")
    if name and name not in available:
        raise InputError(f"PCG_KERNELS={name} does not run here; choose from {', '.join(available)}")
    if not name and len(available) == 1:
        warnings.warn(
            f"the compiled kernels are missing, so the slower NumPy ones run, and there is no multigrid; {CURE}",
            RuntimeWarning,
            stacklevel=1,
        )
    return available[name or next(iter(available))]
