"""The loop as a PETSc KSP of type python. Programs name these classes through pcg.petsc."""

from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from pcg.base.errors import IndefiniteError, InputError, NotFiniteError
from pcg.interfaces.ksp_convergence import REASONS, KspConvergenceTest, skips_test, why_not_finite
from pcg.interfaces.ksp_solver import KspSolver
from pcg.interfaces.petsc_library import is_reused, support_all_norms
from pcg.interfaces.petsc_null_space import null_space_of
from pcg.interfaces.petsc_objects import as_function, local_part, probed_once, system_of_mat
from pcg.interfaces.preconditioner_argument import as_preconditioner
from pcg.parallel.comm import together
from pcg.preconditioners.petsc import PREFIX, held
from pcg.solving.engine import NewObserver
from pcg.solving.method import Method, Tolerances
from pcg.solving.one_solve import Solve
from pcg.solving.systems.reduced import ReducedSystem
from pcg.space.workspace import Execution
from pcg.variants.given_shifts import GivenShifts

_NORMS = PETSc.KSP.NormType


class KspOptions(NamedTuple):
    """The -pcg_* options of a KSP."""

    reproducible: bool = False
    shift: float | None = None
    record: str | None = None
    accept_accuracy_limit: bool = False
    depth: int = 2
    shifts: list[float] | None = None
    interval: list[float] | None = None

    def updated(self, ksp: PETSc.KSP) -> "KspOptions":
        """Read the options. Programs such as FEniCSx delete theirs once they are used, so the earlier values stay."""
        database = PETSc.Options(ksp.getOptionsPrefix())
        return KspOptions(
            database.getBool("pcg_reproducible", self.reproducible),
            database.getReal("pcg_shift") if database.hasName("pcg_shift") else self.shift,
            database.getString("pcg_record", "") if database.hasName("pcg_record") else self.record,
            database.getBool("pcg_accept_accuracy_limit", self.accept_accuracy_limit),
            database.getInt("pcg_depth", self.depth),
            _numbers(database, "pcg_shifts") or self.shifts,
            _numbers(database, "pcg_interval") or self.interval,
        )


def _numbers(database: PETSc.Options, name: str) -> list[float] | None:
    """Read a list with commas. petsc4py 3.18 has no call for that."""
    if not database.hasName(name):
        return None
    text = database.getString(name, "")
    try:
        return [float(each) for each in text.split(",")]
    except ValueError:
        raise InputError(f"-{name} takes numbers with commas between them, such as 0,2.5, not {text!r}") from None


@dataclass
class _KspState:
    """What a KSP keeps between solves. It lives on the KSP, since each `setFromOptions` may make a new context."""

    options: KspOptions = field(default_factory=KspOptions)
    kept: KspSolver | None = None
    # The kinds of note that it has given, since a program may call it thousands of times.
    told: set[str] = field(default_factory=set)


class _Context:
    """What petsc4py calls for a KSP of type python."""

    _variant: str
    _default_norm = _NORMS.PRECONDITIONED
    _state: _KspState
    _test: KspConvergenceTest | None = None

    @property
    def buildSolution(self) -> None:
        """petsc4py looks for this method whenever PETSc asks for x, so x need not be copied at every step.

        Finding none, it lets PETSc take the KSP's vector. A real method would fail a caller that brings no vector.
        """
        if self._test:
            self._test.show_iterate()

    def create(self, ksp: PETSc.KSP) -> None:
        support_all_norms(ksp, self._default_norm)
        ksp.setPCSide(PETSc.PC.Side.LEFT)
        self._state = ksp.getAttr("pcg") or _KspState()
        ksp.setAttr("pcg", self._state)

    def setFromOptions(self, ksp: PETSc.KSP) -> None:
        self._state.options = self._state.options.updated(ksp)

    def setUp(self, ksp: PETSc.KSP) -> None:
        # By the time of the solve, that PC has changed b and the operator.
        with ExitStack() as scope:
            if held(ksp.getPC(), scope).getType() == "eisenstat":
                raise InputError(
                    "-pc_type eisenstat replaces the system by another, whose residual is not yours; use "
                    "-pc_type sor -pc_sor_local_symmetric, which is the same preconditioner"
                )

    def reset(self, ksp: PETSc.KSP) -> None:
        self._state.kept = None

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        with ExitStack() as scope:
            self._solve(ksp, b, x, transposed=False, scope=scope)

    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        # A^T x = b is the conjugate of A^H x = b.
        with ExitStack() as scope:
            conjugate_b = held(b.copy(), scope)
            conjugate_b.conjugate()
            x.conjugate()
            self._solve(ksp, conjugate_b, x, transposed=True, scope=scope)
            x.conjugate()

    def _solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool, scope: ExitStack) -> None:
        if ksp.getComputeEigenvalues() or ksp.getComputeSingularValues():
            raise InputError(
                "petsc4py gives a KSP of type python no way to supply eigenvalues or singular values; use "
                "-ksp_type cg for that solve, or the condition_estimate of pcg.solve"
            )
        self.setUp(ksp)
        self.setFromOptions(ksp)
        mat, rhs, state = held(ksp.getOperators()[0], scope), local_part(b), self._state
        multiply = as_function(mat.multHermitian if transposed else mat.mult, mat, scope)
        try:
            reduced = system_of_mat(mat, scope)
            method = self._method(ksp, reduced, scope)
            if reduced.needs_probing and method.tolerances.are_given:
                reduced = probed_once(mat, reduced)
            needs = reduced, null_space_of(mat, reduced.domain), method, multiply
            if not (state.kept and state.kept.reuse(*needs)):
                state.kept = None  # so that the old vectors are freed before new ones are made
                state.kept = KspSolver(*needs)
            engine = state.kept.engine
            recorders = _recorders(ksp, state.options.record, method, scope)
            observed_by: list[NewObserver] = [partial(self._new_test, ksp, x, scope), *recorders]

            def solve(rhs: np.ndarray) -> np.ndarray:
                with together(reduced.domain.comm) as settings:
                    task = engine.task(rhs, local_part(x), method.tolerances, settings, bool(recorders))
                return engine.answer(task, observed_by).x

            x.setArray(reduced.solve_transposed(solve, multiply, rhs) if transposed else solve(rhs))
        except (NotFiniteError, IndefiniteError) as error:
            # Its frames form a cycle that holds the KSP, and PETSc 3.18 crashes at exit if one outlives it.
            error.__traceback__ = None
            ksp.setIterationNumber(0)
            reason = why_not_finite(ksp)
            is_indefinite = isinstance(error, IndefiniteError) and reason != REASONS.DIVERGED_PCSETUP_FAILED
            ksp.setConvergedReason(REASONS.DIVERGED_INDEFINITE_MAT if is_indefinite else reason)

    def _new_test(self, ksp: PETSc.KSP, x: PETSc.Vec, scope: ExitStack, solve: Solve) -> KspConvergenceTest:
        self._test = KspConvergenceTest(ksp, x, solve, self._state.options.accept_accuracy_limit, self._state.told)
        scope.callback(setattr, self, "_test", None)
        return self._test

    def _method(self, ksp: PETSc.KSP, reduced: ReducedSystem, scope: ExitStack) -> Method:
        pc, options, norm = held(ksp.getPC(), scope), self._state.options, ksp.getNormType()
        rtol, atol, _, maxiter = ksp.getTolerances()
        if norm == _NORMS.NONE or skips_test(ksp):
            rtol = atol = 0.0
        M = None if pc.getType() == "none" else as_preconditioner(pc, None, reduced, scope)
        return Method(
            self._variant,
            Tolerances(rtol, atol, maxiter),
            M,
            GivenShifts.checked(options.shift, options.shifts, options.interval, [self._variant]),
            Execution(options.reproducible, measures_z=norm == _NORMS.PRECONDITIONED),
            refine=True,
            may_change_m=not is_reused(pc),
        )


def _recorders(ksp: PETSc.KSP, path: str | None, method: Method, scope: ExitStack) -> list[NewObserver]:
    if path is None:
        return []
    # Only a recorded solve pays for loading HDF5.
    from pcg.interfaces.recording import Recording

    kind = held(ksp.getPC(), scope).getType()
    told = {"precond": "none" if kind == "none" else f"{PREFIX}{kind}", "stop": "ksp"}
    return [partial(Recording, path, None, method, told)]


class HSCG(_Context):
    _variant = "hscg"


class CGCG(_Context):
    _variant = "cgcg"


class GVCG(_Context):
    _variant = "gvcg"


class GVCGShifted(_Context):
    _variant = "gvcg-shifted"


class PipePRCG(_Context):
    _variant = "pipeprcg"


class GroppCG(_Context):
    _variant = "groppcg"


class GVCGReplaced(_Context):
    _variant = "gvcg-replaced"


class Deep(_Context):
    # As in PETSc's pipelcg. The preconditioned norm costs a blocking reduction a step.
    _default_norm = _NORMS.NATURAL

    def setFromOptions(self, ksp: PETSc.KSP) -> None:
        super().setFromOptions(ksp)
        self._variant = f"deep:{self._state.options.depth}"


class Flexible(_Context):
    _variant = "flexible"
