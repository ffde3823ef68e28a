"""The built-in preconditioners as PETSc PCs of type python. Programs name them through pcg.petsc."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field

import numpy as np
from petsc4py import PETSc

from pcg.base.errors import INDEFINITE_CURE, IndefiniteError, InputError, note
from pcg.interfaces.petsc_entries import has_entries
from pcg.interfaces.petsc_library import is_reused, set_failed
from pcg.interfaces.petsc_objects import system_of_mat
from pcg.interfaces.vector_arguments import as_near_null
from pcg.preconditioners import updatable
from pcg.preconditioners.base import SetUpOptions, Updatable
from pcg.preconditioners.near_null import LARGEST_BLOCK, NearNull
from pcg.preconditioners.petsc import held
from pcg.preconditioners.settings import Settings
from pcg.solving.systems.reduced import ReducedSystem

_REASONS = PETSc.KSP.ConvergedReason
_SOUND_ENDS = _REASONS.CONVERGED_RTOL, _REASONS.DIVERGED_MAX_IT


@dataclass
class _PcState:
    """What a PC keeps. It lives on the PC, since each `setFromOptions` may make a new context and no new set-up."""

    settings: Settings = field(default_factory=Settings)
    # The last M that was sound, from which the next is updated.
    last: Updatable | None = None
    is_set_up: bool = False
    has_failed: bool = False
    has_solved: bool = False


class _Context:
    """What petsc4py calls for a PC of type python."""

    # Its name in the table of preconditioners.
    _kind: str

    def __init__(self) -> None:
        self._state = _PcState()

    @property
    def _updatable(self) -> Updatable | None:
        """`updatable_in` looks for this name. It is None before a set-up, and after one that has failed."""
        return None if self._state.has_failed else self._state.last

    @property
    def _name(self) -> str:
        return f"pcg.petsc.{type(self).__name__}"

    def create(self, pc: PETSc.PC) -> None:
        kind, state = pc.getAttr("pcg") or (None, self._state)
        self._state = state if kind == self._kind else self._state
        pc.setAttr("pcg", (self._kind, self._state))

    def setFromOptions(self, pc: PETSc.PC) -> None:
        self._state.settings = _settings_of(pc, self._state.settings)

    def setUp(self, pc: PETSc.PC) -> None:
        state = self._state
        state.is_set_up = state.has_failed = True
        set_failed(pc, True)
        self.setFromOptions(pc)
        with ExitStack() as scope:
            mat = held(pc.getOperators()[1], scope)
            if not has_entries(mat, scope):
                raise InputError(
                    f"{self._name} is built from a sparse Mat's entries, and this one is of type "
                    f"{mat.getType()}; give an AIJ, BAIJ or SBAIJ matrix as the second argument of KSPSetOperators"
                )
            try:
                self._follow(mat, scope)
            except InputError as error:
                # New values are set up in the middle of a solve, where PETSc cannot recover from an error. From a
                # failed reason, a nonlinear solver or a time stepper can.
                self._fail(pc, error)
                return
        state.has_failed = False
        set_failed(pc, False)

    def reset(self, pc: PETSc.PC) -> None:
        self._state.last, self._state.is_set_up = None, False

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.setArray(self._image(pc, x.getArray(readonly=True)))

    def matApply(self, pc: PETSc.PC, X: PETSc.Mat, Y: PETSc.Mat) -> None:
        Y.getDenseArray()[:] = self._image(pc, X.getDenseArray(readonly=True))

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        # M is Hermitian.
        y.setArray(self._image(pc, x.getArray(readonly=True).conj()).conj())

    # It shows no factors, so its left one is all of it.
    applySymmetricLeft = apply

    def applySymmetricRight(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        x.copy(y)

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        # After a single step this may be a part of an outer method's M, which must stay the same until an update.
        self._state.has_solved = ksp.getIterationNumber() > 1
        if self._updatable and 0 < (rtol := ksp.getTolerances()[0]) < 1 and ksp.getConvergedReason() in _SOUND_ENDS:
            self._updatable.advise(ksp.getIterationNumber(), -math.log10(rtol))

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        # PETSc may put this off until the first application, and the old matrix's levels are not worth renewing.
        pc.setUp()
        if self._updatable and self._state.has_solved and not is_reused(pc):
            before = self._updatable.key
            self._updatable.renew_after_foreign_solves()
            if self._updatable.key is not before:
                # The new levels may show that the matrix is indefinite.
                self.setUp(pc)
        if self._updatable and ksp.getConvergedReason() == _REASONS.DIVERGED_PCSETUP_FAILED:
            # The KSP has read the failure of the last matrix, before this one was set up.
            ksp.setConvergedReason(_REASONS.ITERATING)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if self._updatable and viewer.getType() == PETSc.Viewer.Type.ASCII:
            for line in f"{self._updatable.describe()}\n{self._updatable.describe_age()}".splitlines():
                viewer.printfASCII(f"  {line}\n")

    def _image(self, pc: PETSc.PC, values: np.ndarray) -> np.ndarray:
        # PETSc asks for no set-up when this class takes the place of another.
        if not self._state.is_set_up:
            self.setUp(pc)
        if M := self._updatable:
            before = M.key
            M.prepare_for_foreign_solves(values if values.ndim == 1 else values.sum(axis=1))
            if M.key is not before:
                with ExitStack() as scope:
                    try:
                        self._require_definite(held(pc.getOperators()[1], scope))
                    except InputError as error:
                        self._fail(pc, error)
        return self._updatable.apply(values) if self._updatable else np.full_like(values, np.inf)

    def _fail(self, pc: PETSc.PC, error: InputError) -> None:
        error.__traceback__, self._state.has_failed = None, True
        set_failed(pc, True)
        note(f"the set-up of {self._name} has failed: {error}")

    def _follow(self, mat: PETSc.Mat, scope: ExitStack) -> None:
        """Make the M of the Mat's present values, or of their symmetric part."""
        state, reduced = self._state, system_of_mat(mat, scope, may_symmetrize=True)
        if reduced.operator.matrix is None:
            raise InputError(f"the entries that this {mat.getType()} Mat shows do not give its own product")
        size = mat.getBlockSize() if 1 < mat.getBlockSize() <= LARGEST_BLOCK else None
        near_null = as_near_null(mat, reduced.domain, block_size=size)
        if state.last and _serves(state.last, reduced, near_null, state.settings):
            state.last = state.last.updated(reduced)
        else:
            state.last = None  # so that the old levels are freed before new ones are made
            state.last = updatable(self._kind, reduced, SetUpOptions(near_null, state.settings))
        self._require_definite(mat)

    def _require_definite(self, mat: PETSc.Mat) -> None:
        M = self._state.last
        if M and M.has_met_negative_energy(bool(mat.getNullSpace())):
            # Its M would be so uneven that a preconditioned norm falls while x is still wrong.
            self._state.last = None
            if M.reduced.is_symmetrized:
                raise IndefiniteError(
                    "the matrix's symmetric part is not positive definite, as its coarsest level shows; give a "
                    "definite Mat, such as that of the diffusion alone, as the second argument of KSPSetOperators"
                )
            raise IndefiniteError(
                f"the matrix is not positive definite, as its coarsest level shows; {INDEFINITE_CURE}"
            )


class Auto(_Context):
    """Jacobi, multigrid or Cholesky, whichever is soonest: -pc_type python -pc_python_type pcg.petsc.Auto.

    It takes what `Multigrid` takes. Under one of PETSc's own KSPs, it changes only between solves.
    """

    _kind = "auto"


class Multigrid(_Context):
    """One V-cycle of pcg's multigrid: -pc_type python -pc_python_type pcg.petsc.Multigrid.

    It takes the block size and the near null space from the Mat, and follows that Mat's values. For a nonsymmetric Mat
    it is made from the symmetric part. Its settings are -pcg_amg_coarsening, -pcg_amg_threshold and -pcg_amg_sweeps.
    """

    _kind = "amg"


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


def _serves(M: Updatable, reduced: ReducedSystem, near_null: NearNull, settings: Settings) -> bool:
    """Tell whether M was made for the same rows, near-null vectors and settings. Collective."""
    old, domain = M.options.near_null, reduced.domain
    is_same = (M.reduced.domain.starts, old.block_size) == (domain.starts, near_null.block_size)
    is_same &= M.options.settings == settings
    for before, now in ((old.vectors, near_null.vectors), (old.null_vectors, near_null.null_vectors)):
        is_same &= np.array_equal(before, now)
    return domain.comm.allreduce(is_same, op=min)
