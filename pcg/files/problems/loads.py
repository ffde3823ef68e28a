"""The right-hand sides that the user gave. Each is reduced when it is asked for, so they take their memory once."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pcg.base.errors import InputError
from pcg.solving.systems.null_space import NullSpace
from pcg.solving.systems.reduced import ReducedSystem
from pcg.solving.systems.reduced_vectors import ReducedVectors


class Load(NamedTuple):
    """One right-hand side and its guess, as they are solved for. `Problem` explains the fields."""

    rhs: np.ndarray
    x0: np.ndarray | None
    answer: Callable[[np.ndarray], np.ndarray]
    identity_load: float

    @classmethod
    def of(cls, vectors: ReducedVectors, reduced: ReducedSystem, null_space: NullSpace | None) -> "Load":
        rhs = reduced.domain.checked(vectors.rhs, "the scaled right-hand side")
        x0 = None if vectors.x0 is None else reduced.domain.checked(vectors.x0, "the scaled x0")
        return cls(rhs, x0, partial(vectors.answer, null_space=null_space), vectors.identity_load())


class Loads:
    """This rank's parts of the given vectors, with a guess for each or for none. Its methods are collective."""

    def __init__(
        self,
        reduced: ReducedSystem,
        null_space: NullSpace | None,
        rhs: Sequence[np.ndarray],
        guesses: Sequence[np.ndarray],
        to_tolerance: bool,
    ) -> None:
        self._reduced, self._null_space, self._to_tolerance = reduced, null_space, to_tolerance
        self._rhs, self._guesses = rhs, guesses

    def __len__(self) -> int:
        return len(self._rhs)

    def __getitem__(self, number: int) -> Load:
        return Load.of(self.vectors(number), self._reduced, self._null_space)

    def vectors(self, number: int) -> ReducedVectors:
        x0 = self._guesses[number] if self._guesses else None
        try:
            with np.errstate(over="ignore"):
                return ReducedVectors(self._reduced, self._rhs[number], x0, self._null_space, self._to_tolerance)
        except InputError as error:
            raise InputError(f"column {number + 1} of --rhs: {error}" if len(self) > 1 else str(error)) from None
