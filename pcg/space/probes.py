"""Products and inner products of plain arrays, for the questions that a solve asks only now and then."""

import math
from functools import cached_property

import numpy as np

from pcg.base.hashing import uniform
from pcg.parallel.domain import Domain
from pcg.space.formulas import Map, Vector
from pcg.space.workspace import Sweep, Workspace

# At or below this `flatness`, <v, A v> is no larger than its own rounding error.
NULL_FLATNESS = 16 * np.finfo(float).eps


def random_vector(domain: Domain, seed: int = 0) -> np.ndarray:
    """Return a fixed random vector, which is the same on any number of ranks."""
    return uniform(seed, 0, np.arange(domain.rows.start, domain.rows.stop)) - 0.5


class Probes:
    """Applies maps to plain arrays, and takes their inner products.

    Its methods are collective, and as reproducible as the workspace. It allocates nothing until it is used.
    """

    def __init__(self, work: Workspace) -> None:
        self.work = work
        self._images: dict[Map, Sweep] = {}

    def image(self, operator: Map, values: np.ndarray) -> np.ndarray:
        source, target = self._vectors
        if operator not in self._images:

            @self.work.sweep
            def apply() -> None:
                target[:] = operator @ source

            self._images[operator] = apply
        source.local[:] = values
        self._images[operator]()
        return target.values.copy()

    def dot(self, left: np.ndarray, right: np.ndarray) -> float:
        self._vectors[0].local[:], self._vectors[1].local[:] = left, right
        return self._dot().reduce()

    def energy(self, operator: Map, values: np.ndarray) -> float:
        return self.dot(values, self.image(operator, values))

    def scrambled(self, values: np.ndarray) -> np.ndarray:
        """Give the entries random signs and about their own sizes, so that nothing cancels in a product."""
        return values * self._weights

    def normalized(self, values: np.ndarray) -> np.ndarray | None:
        """Scale the values to a largest magnitude of 1. Returns None if they are zero or not finite."""
        size = self.work.largest(np.where(np.isfinite(values), values, math.inf))
        return values / size if 1e-300 < size < math.inf else None

    def flatness(self, operator: Map, values: np.ndarray) -> float:
        """Estimate <v, A v> / <v, D v>, where D is A's diagonal, which need not be stored.

        Returns NaN if v is zero or not finite.
        """
        direction = self.normalized(values)
        if direction is None:
            return math.nan
        curvature = self.energy(operator, direction)
        return curvature and curvature / (abs(self.energy(operator, self.scrambled(direction))) or abs(curvature))

    @cached_property
    def _vectors(self) -> tuple[Vector, Vector]:
        return self.work.vector(), self.work.vector()

    @cached_property
    def _dot(self) -> Sweep:
        return self.work.sweep(lambda: self._vectors[0] @ self._vectors[1])

    @cached_property
    def _weights(self) -> np.ndarray:
        """Random numbers of mean 0 and variance 1."""
        return math.sqrt(12) * random_vector(self.work.domain)
