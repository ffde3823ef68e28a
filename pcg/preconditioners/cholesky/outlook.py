"""What a Cholesky factor would cost. That is found out in stages, and each is paid for only if it can matter."""

import math
from copy import copy
from enum import IntEnum, auto

from pcg.base.errors import InputError
from pcg.preconditioners.base import SetUpOptions
from pcg.preconditioners.cholesky.cholmod import Cholmod
from pcg.preconditioners.cholesky.factor import Factor
from pcg.preconditioners.cholesky.forecast import guessed_size_of
from pcg.preconditioners.cholesky.libraries import best_library
from pcg.preconditioners.cholesky.library import Library
from pcg.preconditioners.prices import JACOBI_STEP, Price, Size, real_counts
from pcg.solving.systems.reduced import ReducedSystem

# A new factor is applied so often in a solve.
FRESH_STEPS = 2
# The calls with which a solve takes up another M.
_CHANGE = 1.5e6
# With fewer nonzeros a rank, more ranks do not make an iteration faster.
_NONZEROS_PER_RANK = 700_000
# The guess can be far too high for an irregular graph. So where multigrid is in doubt, the rows are ordered whatever
# the guess, if that costs only this share of what is at stake.
_SHARE_FOR_ORDERING = 0.25
# Beside a solve's own, the first factor is applied to probe it and to check the answer.
_FIRST_STEPS = 2
# An ordered factor holds a copy of the matrix. It is dropped if it costs this many times what it may.
_FAR_OFF = 2


class _Stage(IntEnum):
    BOUNDED = auto()
    GUESSED = auto()
    ORDERED = auto()


class Outlook:
    """The outlook for all matrices with about the same pattern. Its methods are collective."""

    factor: Factor | None = None
    _is_ruled_out, _dissection = False, 0.0

    def __init__(self, reduced: ReducedSystem, options: SetUpOptions) -> None:
        self.reduced, self._options, self._stage = reduced, options, _Stage.BOUNDED
        # The fastest library, and the factor of a plane mesh with little fill.
        rows, nonzeros = real_counts(reduced)
        self._library: type[Library] = Cholmod
        self._size = Size(nonzeros * max(math.log10(rows + 1) - 2, 0.5))

    def cost(self, solves: float = 1, updates: int = 0) -> float:
        """Return what is left to pay for a factor and so many solves, by what is known so far."""
        if self._is_ruled_out:
            return math.inf
        library, reduced = self._library, self.reduced
        factorization, step = costs_of_factor(reduced, self._options, library, self._size)
        ordering = self._dissection if self.factor else self._ordering(self._size)
        # An old factor serves some updates, but how many is not known.
        return _CHANGE + ordering + factorization * (1 + updates / 2) + (_FIRST_STEPS + solves * FRESH_STEPS) * step

    def is_under(self, limit: float, solves: float = 1, updates: int = 0, at_stake: float = 0.0) -> bool:
        """Tell whether that cost is under the limit. If so, it rests on an ordering, which `factor` may still hold."""
        if self._stage == _Stage.BOUNDED and self.cost(solves, updates) < limit:
            self._guess()
        if self._stage == _Stage.GUESSED and not self._is_ruled_out:
            is_cheap = self._ordering(Size()) < _SHARE_FOR_ORDERING * at_stake
            if is_cheap or self.cost(solves, updates) < limit:
                self._order()
        if self.cost(solves, updates) > _FAR_OFF * limit:
            self.factor = None
        return self.cost(solves, updates) < limit

    def rule_out(self) -> None:
        """Give up on this matrix."""
        self._is_ruled_out, self.factor, self._stage = True, None, min(self._stage, _Stage.GUESSED)

    def for_next(self, reduced: ReducedSystem) -> "Outlook":
        """Return the outlook for a matrix with about the same pattern, which may be definite where this one was not."""
        outlook = copy(self)
        outlook.reduced, outlook._is_ruled_out = reduced, False  # noqa: SLF001
        if not reduced.has_unknowns_of(self.reduced):
            outlook.factor, outlook._stage = None, min(self._stage, _Stage.GUESSED)  # noqa: SLF001
        return outlook

    def _ordering(self, size: Size) -> float:
        return self._library.ordering_price.of(self.reduced, size) * _speed_up(self.reduced, self._options)

    def _guess(self) -> None:
        try:
            self._size = guessed_size_of(self.reduced.operator.stored)
        except InputError:
            self.rule_out()
            return
        self._library, self._stage = best_library(self.reduced.domain.comm, self._options), _Stage.GUESSED

    def _order(self) -> None:
        try:
            self.factor = new_factor(self.reduced, self._options, self._library)
            self._stage, (self._size, cost) = _Stage.ORDERED, self.factor.prospect(self.reduced)
            self._dissection = cost * _speed_up(self.reduced, self._options)
        except InputError:
            self.rule_out()


def new_factor(reduced: ReducedSystem, options: SetUpOptions, library: type[Library]) -> Factor:
    return Factor(reduced, library, not options.reproducible, bool(options.near_null.null_vectors))


def costs_of_factor(
    reduced: ReducedSystem, options: SetUpOptions, library: type[Library], size: Size
) -> tuple[float, float]:
    """Return the cost of a factorization and that of a step with the factor, beside work that all ranks share."""
    slowness = _speed_up(reduced, options) ** (0.5 if library.spreads else 1)

    def cost(price: Price) -> float:
        return slowness * price.of(reduced, size)

    return cost(library.factorization_price), cost(library.solve_price) + JACOBI_STEP.of(reduced)


def _speed_up(reduced: ReducedSystem, options: SetUpOptions) -> float:
    """Return what an iteration gains by the ranks. With `reproducible`, no choice may depend on them."""
    ranks = 1 if options.reproducible else reduced.domain.comm.size
    return min(max(real_counts(reduced)[1] / _NONZEROS_PER_RANK, 1), ranks)
