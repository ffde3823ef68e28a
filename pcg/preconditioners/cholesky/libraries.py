"""Choosing the best library that is installed."""

import os
import sys
from functools import cache
from importlib import import_module
from importlib.util import find_spec

import numpy as np

from pcg.base.errors import InputError
from pcg.parallel.comm import Comm, together
from pcg.parallel.petsc_start import load_petsc
from pcg.preconditioners.base import SetUpOptions
from pcg.preconditioners.cholesky.cholmod import Cholmod
from pcg.preconditioners.cholesky.library import Library
from pcg.preconditioners.cholesky.mumps import Mumps
from pcg.preconditioners.cholesky.superlu import SuperLu

_LIBRARIES: dict[str, type[Library]] = {"cholmod": Cholmod, "mumps": Mumps, "superlu": SuperLu}


def best_library(comm: Comm, options: SetUpOptions) -> type[Library]:
    """Take the one that PCG_CHOLESKY names, or else the first that all ranks have. Collective."""
    with together(comm) as settings:
        settings["PCG_CHOLESKY"] = named = os.environ.get("PCG_CHOLESKY", "").lower()
        if named and named not in _LIBRARIES:
            raise InputError(f"PCG_CHOLESKY must be cholmod, mumps or superlu, not {named!r}")
    may_spread = comm.size > 1 and not options.reproducible
    for name in [named] if named else ["mumps", "cholmod"] if may_spread else ["cholmod", "mumps"]:
        if is_installed(_LIBRARIES[name], comm, options.may_start_petsc or bool(named)):
            return _LIBRARIES[name]
    if named:
        raise InputError(f"PCG_CHOLESKY names {named}, which is not installed; docs/cholesky.md says how to get it")
    return SuperLu


def is_installed(library: type[Library], comm: Comm, may_start_petsc: bool) -> bool:
    """Tell whether all ranks can use the library. Collective."""
    if library is not Mumps:
        return comm.allreduce(library is SuperLu or _has_cholmod(), op=min)
    is_at_hand = "petsc4py.PETSc" in sys.modules or (may_start_petsc and find_spec("petsc4py") is not None)
    if not comm.allreduce(is_at_hand, op=min):
        return False
    try:
        petsc = load_petsc(library.name, comm=comm)
    except InputError:
        return False
    return petsc.ScalarType == np.float64 and bool(petsc.Sys.hasExternalPackage("mumps"))


@cache
def _has_cholmod() -> bool:
    try:
        import_module("sksparse.cholmod")
    except ImportError:
        return False
    return True
