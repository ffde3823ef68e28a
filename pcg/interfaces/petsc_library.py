"""The calls of PETSc's C library that petsc4py lacks, or has only in its newer versions."""

import ctypes

from petsc4py import PETSc

from pcg.parallel.petsc_start import call_petsc

_NO_ERROR, _SETUP_ERROR = 0, -1
# Above those that petsc4py gives to a KSP of type python.
_DEFAULT_PRIORITY, _OTHER_PRIORITY = 5, 4


def support_all_norms(ksp: PETSc.KSP, default: int) -> None:
    """Let a KSP of type python take every norm type, with left preconditioning and this default."""
    norms = PETSc.KSP.NormType
    for norm in (norms.NONE, norms.PRECONDITIONED, norms.UNPRECONDITIONED, norms.NATURAL):
        priority = _DEFAULT_PRIORITY if norm == default else _OTHER_PRIORITY
        call_petsc("KSPSetSupportedNorm", ksp, norm, PETSc.PC.Side.LEFT, ctypes.c_int64(priority))


def set_failed(pc: PETSc.PC, has_failed: bool) -> None:
    call_petsc("PCSetFailedReason", pc, _SETUP_ERROR if has_failed else _NO_ERROR)


def is_reused(pc: PETSc.PC) -> bool:
    """Tell whether the program wants the PC to stay as it is."""
    answer = ctypes.c_int(0)
    call_petsc("PCGetReusePreconditioner", pc, ctypes.byref(answer))
    return bool(answer.value)
