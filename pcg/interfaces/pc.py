"""The built-in multigrid as a PETSc PC of type python. Programs name it through pcg.petsc."""

import math
from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from pcg.base.errors import IndefiniteError, InputError, NotFiniteError, note
from pcg.interfaces.multigrid import as_near_null
from pcg.interfaces.petsc_objects import as_reduced
from pcg.preconditioners.multigrid.hierarchy import Hierarchy
from pcg.preconditioners.multigrid.settings import DEFAULTS, Settings
from pcg.preconditioners.multigrid.updatable import UpdatableMultigrid
from pcg.preconditioners.near_null import LARGEST_BLOCK, NearNull
from pcg.preconditioners.petsc import held
from pcg.systems.reduced import ReducedSystem

_KEPT = (
    "made anew",
    "computed with the prolongators of an earlier matrix",
    "kept from an earlier matrix, but for the finest",
)
_SOUND_ENDS = PETSc.KSP.ConvergedReason.CONVERGED_RTOL, PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT


class Multigrid:
    """One V-cycle of pcg's multigrid: -pc_type python -pc_python_type pcg.petsc.Multigrid.

    It takes the block size and the near null space from the Mat, and follows that Mat's values. Its settings are
    the options -pcg_amg_coarsening, -pcg_amg_threshold and -pcg_amg_sweeps.
    """

    # `updatable_in` looks for this name. It is None before a set-up, and after one that has failed.
    _updatable: UpdatableMultigrid | None = None
    # The last one that has not, from which the next is updated.
    _last: UpdatableMultigrid | None = None
    _has_solved = False
    _settings = DEFAULTS

    def setFromOptions(self, pc: PETSc.PC) -> None:
        self._settings = _settings_of(pc, self._settings)

    def setUp(self, pc: PETSc.PC) -> None:
        self._updatable = None
        with ExitStack() as scope:
            mat = held(pc.getOperators()[1], scope)
            try:
                reduced = as_reduced(mat, scope)
            except (NotFiniteError, IndefiniteError) as error:
                # A nonlinear solver or a time stepper can recover from this, so `apply` gives infinities, which end
                # the solve with a reason.
                error.__traceback__ = None
                note(f"the set-up of pcg.petsc.Multigrid has failed: {error}")
                return
            if reduced.operator.matrix is None:
                raise InputError(
                    "pcg.petsc.Multigrid is built from a sparse Mat's entries, and this one is of type "
                    f"{mat.getType()}; give an AIJ, BAIJ or SBAIJ matrix as the second argument of KSPSetOperators"
                )
            size = mat.getBlockSize() if 1 < mat.getBlockSize() <= LARGEST_BLOCK else None
            self._settings = _settings_of(pc, self._settings)
            near_null = as_near_null(mat, reduced.domain, block_size=size)
        if self._last and _serves(self._last, reduced, near_null, self._settings):
            self._updatable = self._last = self._last.updated(reduced)
        else:
            self._last = None  # so that the old levels are freed before new ones are made
            self._updatable = self._last = UpdatableMultigrid(Hierarchy(reduced, near_null, self._settings))

    def reset(self, pc: PETSc.PC) -> None:
        self._updatable = self._last = None

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.setArray(self._updatable.apply(x.getArray(readonly=True)) if self._updatable else np.inf)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        # M is Hermitian.
        y.setArray(self._updatable.apply(x.getArray(readonly=True).conj()).conj() if self._updatable else np.inf)

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        # After a single step this may be a part of an outer method's M, which must stay the same until an update.
        self._has_solved = ksp.getIterationNumber() > 1
        if self._updatable and 0 < (rtol := ksp.getTolerances()[0]) < 1 and ksp.getConvergedReason() in _SOUND_ENDS:
            self._updatable.advise(ksp.getIterationNumber(), -math.log10(rtol))

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        # PETSc may put this off until the first application, and the old matrix's levels are not worth renewing.
        pc.setUp()
        if self._updatable and self._has_solved:
            self._updatable.note_applications()
            self._updatable.renew_if_due()

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if self._updatable and viewer.getType() == PETSc.Viewer.Type.ASCII:
            for line in f"{self._updatable.summary}\nthe levels were {_KEPT[self._updatable.kept]}".splitlines():
                viewer.printfASCII(f"  {line}\n")


def _settings_of(pc: PETSc.PC, earlier: Settings) -> Settings:
    """Read the options. Programs such as FEniCSx delete theirs once they are used, so the earlier values stay."""
    prefix, options = pc.getOptionsPrefix() or "", PETSc.Options(pc.getOptionsPrefix())

    def option(name: str, convert: Callable[[str], object]) -> object:
        if not options.hasName(f"pcg_amg_{name}"):
            return getattr(earlier, name)
        text = options.getString(f"pcg_amg_{name}", "")
        try:
            return convert(text)
        except ValueError:
            return text

    given = option("coarsening", str), option("threshold", float), option("sweeps", int)
    return Settings.checked(*given, names=[f"-{prefix}pcg_amg_{name}" for name in Settings._fields])


def _serves(multigrid: UpdatableMultigrid, reduced: ReducedSystem, near_null: NearNull, settings: Settings) -> bool:
    """Tell whether the multigrid was made for the same rows, near-null vectors and settings. Collective."""
    old, domain = multigrid.hierarchy.near_null, reduced.domain
    is_same = (multigrid.reduced.domain.starts, old.block_size) == (domain.starts, near_null.block_size)
    is_same &= multigrid.hierarchy.settings == settings
    for before, now in ((old.vectors, near_null.vectors), (old.null_vectors, near_null.null_vectors)):
        is_same &= np.array_equal(before, now)
    return domain.comm.allreduce(is_same, op=min)
