"""Running any variant on the miniatures of a run file, each of which rounds in its own way."""

from functools import cached_property

import numpy as np

from pcg.analysis.evidence import solvers_trial
from pcg.analysis.miniature import Miniature, MiniatureRun
from pcg.analysis.quadrature import nodes_and_weights
from pcg.analysis.trusted import is_indefinite, steadiest_run, trusted_coefficients
from pcg.base.errors import InputError
from pcg.base.precision import Precision
from pcg.files.record.reader import Run, RunFile
from pcg.solving.method import Tolerances
from pcg.space.space import Variant
from pcg.variants.given_shifts import GivenShifts

# A rehearsal's work grows as the square of the run's steps.
_LEAST_REHEARSALS, _MOST_REHEARSALS, _MOST_WORK = 2, 7, 5e7
# A rehearsal ends at its accuracy limit, or after this many times the run's steps.
_UNREACHABLE, MOST_DELAY = 1e-30, 5


class Rehearsals:
    """The miniatures have the coefficients `a` and `b` of the file's steadiest `run`."""

    def __init__(self, file: RunFile) -> None:
        self._file, self.run = file, steadiest_run(file)
        self.a, self.b = _coefficients(file, self.run)
        self.nodes, self.weights = nodes_and_weights(self.a, self.b)
        self.count = int(np.clip(_MOST_WORK / len(self.a) ** 2, _LEAST_REHEARSALS, _MOST_REHEARSALS))
        with_m = file.preconditioner != "none"
        self._miniatures = [Miniature(self.nodes, self.weights, with_m, seed) for seed in range(self.count)]
        self._given_shifts = GivenShifts._make(map(file.options.get, GivenShifts._fields))
        self._made: dict[tuple[object, ...], list[MiniatureRun]] = {}

    @cached_property
    def solvers_trial(self) -> np.ndarray | None:
        """The coefficients from which the solver chooses shifts, if the file can repeat their trial."""
        return solvers_trial(self._file, self.run)

    def of(self, variant: Variant, steps: int | None = None, precision: Precision | None = None) -> list[MiniatureRun]:
        """Run a variant on each miniature: to its accuracy limit and at the file's precision, unless told otherwise."""
        key = variant, steps, precision or self._file.precision
        if key not in self._made:
            self._made[key] = [self._run(each, *key) for each in self._miniatures]
        return self._made[key]

    def _run(self, each: Miniature, variant: Variant, steps: int | None, precision: Precision) -> MiniatureRun:
        to_the_limit = Tolerances(_UNREACHABLE, 0, MOST_DELAY * len(self.a) + 50)
        tolerances = to_the_limit if steps is None else Tolerances(0, 0, steps)
        shifted = self._given_shifts.applied_to(variant, each.scale)
        return each.run(shifted, tolerances, precision, self._for_shifts)

    def _for_shifts(self) -> np.ndarray:
        return np.column_stack([self.a, self.b]) if self.solvers_trial is None else self.solvers_trial


def _coefficients(file: RunFile, run: Run) -> tuple[np.ndarray, np.ndarray]:
    a, b = trusted_coefficients(run)
    if is_indefinite(file):
        raise InputError(f"{file.path} gives no forecast, since its matrix or preconditioner is not positive definite")
    if run.m_may_vary:
        raise InputError(f"{file.path} gives no forecast, since its M may vary; if M is fixed, record a run of hscg")
    if not (len(a) and run.iterations):
        raise InputError(f"{file.path} gives no forecast, since {run.variant} took no sound step in it ({run.reason})")
    return a, b
