"""Loading PETSc, starting it if the program has not, and calling its C library."""

import ctypes
import sys
from functools import cache
from types import ModuleType

from pcg.base.errors import InputError
from pcg.parallel.comm import ALONE, Comm, together


def load_petsc(
    name: str, other_way: str = "The built-in multigrid, amg, needs no PETSc", comm: Comm = ALONE
) -> ModuleType:
    """Import PETSc, and start it if the program has not. Collective on `comm`, and on no other ranks."""
    is_started = "petsc4py.PETSc" in sys.modules
    all_are_new = not comm.allreduce(is_started, op=max)
    with together(comm):
        try:
            if not is_started:
                _start_petsc(comm.size if all_are_new else 0)
            from petsc4py import PETSc
        except (ImportError, RuntimeError) as error:
            raise InputError(
                f"{name} needs petsc4py, which does not load ({error}); get it with `pip install petsc petsc4py`, or "
                f"from your system or site, on the same MPI as mpi4py. {other_way}"
            ) from None
    return PETSc


def _start_petsc(ranks: int) -> None:
    """Start PETSc on a rank that is one of this many that do so now. It leaves the program's signal handlers alone."""
    # First, or PETSc would start MPI itself, and end it too early.
    from mpi4py import MPI  # isort: skip
    import petsc4py

    # The start waits for all ranks of PETSc's world, so unless they are all here, each is a world of its own.
    is_everyone = ranks == MPI.COMM_WORLD.size
    petsc4py.init(["pcg", "-no_signal_handler"], comm=None if is_everyone else MPI.COMM_SELF)
    from petsc4py import PETSc

    if not is_everyone and PETSc.COMM_WORLD.size == 1:
        # A program that turns to petsc4py later must still find all ranks there.
        PETSc.COMM_WORLD = PETSc.Comm(MPI.COMM_WORLD)
        PETSc.Sys.setDefaultComm(PETSc.COMM_WORLD)


def call_petsc(name: str, *arguments: object) -> None:
    """Call a function of PETSc's C library that petsc4py lacks. PETSc must be started."""
    for_c = (ctypes.c_void_p(each.handle) if hasattr(each, "handle") else each for each in arguments)
    if code := getattr(_library(), name)(*for_c):
        raise sys.modules["petsc4py.PETSc"].Error(code)


@cache
def _library() -> ctypes.PyDLL:
    # petsc4py's module is linked to the library, so its handle finds that very library's functions.
    return ctypes.PyDLL(sys.modules["petsc4py.PETSc"].__file__)
