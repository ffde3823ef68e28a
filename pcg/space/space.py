"""All that a variant sees. docs/writing-a-variant.md is its manual."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from types import CodeType, FunctionType
from typing import Generic, NoReturn, TypeVar, cast

import numpy as np

from pcg.base.coefficients import STEPS_FOR_ENDS, spectrum_ends
from pcg.base.precision import DOUBLE, Precision, unit_roundoff
from pcg.space.formulas import Map, Vector
from pcg.space.list_arguments import VariantSweep, allowing_lists
from pcg.space.maps import IDENTITY
from pcg.space.workspace import Formulas, Workspace
from pcg.space.z_norm import ZNorm

T = TypeVar("T")
# A variant yields a_k, b_k, ν_k = <r_k, z_k> and ρ_k = <r_k, r_k> at every step from 0.
Steps = Iterator[tuple[float, float, float, float]]
_COMPARABLE = Vector, Map, float, int, range


class Restart(Exception):
    """The variant has asked to be started again, from the present x."""


@dataclass
class Trial:
    """A short solve by HSCG, from which a variant learns of M A before its first step. It runs only if one asks."""

    # It takes at most so many steps, and returns a row (a_k, b_k) for each.
    solve: Callable[[int], np.ndarray]
    # What the variants have made of those, with the steps taken, so that a restart repeats no trial.
    found: dict[Hashable, tuple[object, int]] = field(default_factory=dict)
    # The steps behind what this solve's variant has asked for, even if an earlier solve took them.
    steps: int = 0


class Recycler(Generic[T]):
    """Remembers what was made for the first request of a start, for the second, and so on."""

    def __init__(self) -> None:
        self.made: dict[int, tuple[object, T]] = {}
        # Numbers the requests while a variant starts. Outside of that, nothing is recycled.
        self.requests: Iterator[int] | None = None

    def get(self, key: object, make: Callable[[], T]) -> T:
        """Return what this request got in the last start if the keys are equal, and else make a new one.

        A key of None matches nothing.
        """
        if self.requests is None or key is None:
            return make()
        request = next(self.requests)
        if request not in self.made or self.made[request][0] != key:
            self.made[request] = key, make()
        return self.made[request][1]


def key_of(formulas: object) -> object:
    """Return a key that is equal for two functions only if they write down the same lines, or else None.

    It can be told if the function reads no global and no attribute, and has captured only vectors, maps, numbers,
    ranges and lists of those.
    """
    if not (isinstance(formulas, FunctionType) and _is_plain(formulas.__code__)) or formulas.__kwdefaults__:
        return None
    try:
        captured = _snapshot([cell.cell_contents for cell in formulas.__closure__ or ()])
    except ValueError:  # a captured name has no value yet, or one that cannot be compared
        return None
    return formulas.__code__, captured


def _snapshot(values: object) -> list[object]:
    if not isinstance(values, list | tuple):
        raise ValueError
    return [value if isinstance(value, _COMPARABLE) else _snapshot(value) for value in values]


def _is_plain(code: CodeType) -> bool:
    return not code.co_names and all(_is_plain(inner) for inner in code.co_consts if isinstance(inner, CodeType))


class Space:
    """The operators A and M, and the vectors that the solver watches.

    Attributes
    ----------
    b : Vector
        The right-hand side, which must not be assigned to.
    x, r : Vector
        The iterate and its residual. They start as x_0 and b - A x_0.
    z : Vector
        For M r. It is r itself when there is no preconditioner.
    p : Vector
        For the search direction.
    roundoff : float
        The unit roundoff of the vectors and the product: 2⁻⁵³, or more with `bits`.
    """

    def __init__(
        self, work: Workspace, is_preconditioned: bool, precision: Precision = DOUBLE, measures_z: bool = False
    ) -> None:
        self._work, self._vectors, self._sweeps = work, Recycler[Vector](), Recycler[VariantSweep]()
        self._preconditioned, self._trace = is_preconditioned, partial(work.sweep, precision=precision)
        self.roundoff = unit_roundoff(precision.of_gap)
        # The solver sets these for each system.
        self.A = self.M = IDENTITY
        self.trial: Trial | None = None
        self.x, self.r, self.p, self.b = work.vector(), work.vector(), work.vector(), work.vector()
        self.b.is_read_only = True
        self.z = self.twin(self.r)
        # Not in the manual. With A p here, the solver may take the last step itself, and overwrite z after any yield.
        self.image_of_p: Vector | None = None
        # For a KSP. It is not in the manual.
        self.z_norm = ZNorm(self.r, self.z, self._trace) if measures_z and is_preconditioned else None

    def vector(self) -> Vector:
        """Return a new vector of zeros."""
        return self._vectors.get("any", self._work.vector)

    def twin(self, vector: Vector) -> Vector:
        """Return a vector for M times `vector`.

        Parameters
        ----------
        vector : Vector
            Without a preconditioner the result is this same vector, and the lines that assign to it are left out.
        """
        return self.vector() if self._preconditioned else vector.shadow

    def sweep(self, formulas: Formulas) -> VariantSweep:
        """Turn a function of array formulas into one that runs them in as few passes over memory as it can.

        Parameters
        ----------
        formulas : callable
            It runs once, on symbols. It takes scalars and lists of them, assigns with `v[:] = ...`, and may return
            inner products.

        Returns
        -------
        callable
            It takes the scalars' values, and returns the inner products as a reduction to `reduce` or `start`.
        """
        trace = self.z_norm.trace if self.z_norm else self._trace
        return self._sweeps.get(key_of(formulas), lambda: allowing_lists(trace, formulas))

    def spectrum_ends(self) -> tuple[float, float]:
        """Estimate the smallest and the largest eigenvalue of M A from inside, by a short trial solve."""
        return self.from_trial(spectrum_ends, STEPS_FOR_ENDS)

    def from_trial(self, estimate: Callable[[np.ndarray], T], most_steps: int) -> T:
        """Return what `estimate` makes of the trial's coefficients. The built-in variants choose their shifts so."""
        trial = self.trial
        assert trial

        def find() -> None:
            coefficients = trial.solve(most_steps)
            trial.found[estimate] = estimate(coefficients), len(coefficients)

        if estimate not in trial.found:
            # An error of the trial's must not pass for one of the variant that asks.
            self._work.alarm.guarded(find)()
        found, trial.steps = trial.found.get(estimate) or (estimate(np.zeros((0, 2))), 0)
        return cast(T, found)

    def count_replacement(self) -> None:
        """Tell the run file that the variant has replaced r by b - A x. It changes nothing else."""
        self._work.tally.replacements += 1

    def restart(self) -> NoReturn:
        """End this run of the variant. The solver sets r to b - A x, and calls the variant anew for the next step."""
        raise Restart

    @contextmanager
    def recycling(self) -> Iterator[None]:
        """The solver starts a variant in this block. So a restart, or a later solve, allocates and traces nothing."""
        self._work.reducer.finish()
        self.image_of_p = None
        for _, vector in self._vectors.made.values():
            self._work.clear(vector)
        self._vectors.requests, self._sweeps.requests = count(), count()
        try:
            yield
        finally:
            self._vectors.requests = self._sweeps.requests = None


Variant = Callable[[Space], Steps]
