"""Whether a matrix is still so near an earlier one that the coarse levels of that one will serve."""

import numpy as np

from pcg.preconditioners.multigrid.hierarchy import Hierarchy
from pcg.space.operators import Operator
from pcg.space.probes import Probes, random_vector
from pcg.space.workspace import Execution, Workspace

# A diagonal entry, and the energy of a smooth vector, may grow or shrink by this factor.
_FACTOR = 1.3
# With a diagonal of ones, a row's other entries may change by about this much in all.
_CHANGE_OF_A_ROW = 0.3


class Snapshot:
    """Three views of the matrix that a hierarchy was computed for, which take far less memory than the matrix does.

    The diagonal shows a change of the coefficients' size. The image of a rough vector shows one of their direction.
    The energy of a smooth vector shows a change that is small in every entry but not in their sum, such as a shift.
    """

    def __init__(self, hierarchy: Hierarchy) -> None:
        self._diagonal = hierarchy.reduced.operator.row_diagonal
        # The other two views cost products, so they wait until a matrix has passed the first.
        self._unviewed: Hierarchy | None = hierarchy

    def is_near(self, operator: Operator) -> bool:
        """Tell whether the matrix is near in all three. The answer does not depend on the ranks. Collective."""
        largest = operator.domain.largest
        with np.errstate(all="ignore"):
            ratios = operator.row_diagonal / self._diagonal
            if largest(np.maximum(ratios, 1 / ratios)) > _FACTOR:
                return False
            if self._unviewed:
                self._view(self._unviewed)
            probes = _probes(operator)
            is_alike = largest(self._rough_image(operator, probes) - self._image) <= _CHANGE_OF_A_ROW
            return (
                is_alike
                and self._energy / _FACTOR <= probes.energy(operator.map, self._smooth) <= self._energy * _FACTOR
            )

    def _view(self, hierarchy: Hierarchy) -> None:
        operator, roots = hierarchy.reduced.operator, np.sqrt(self._diagonal)
        work = Workspace(operator.domain, Execution(reproducible=True))
        probes, M = Probes(work), hierarchy.map_in(work)
        self._signs = np.sign(random_vector(operator.domain))
        self._image = self._rough_image(operator, probes)
        self._smooth = probes.image(M, self._diagonal * probes.image(M, roots * self._signs))
        self._energy, self._unviewed = probes.energy(operator.map, self._smooth), None

    def _rough_image(self, operator: Operator, probes: Probes) -> np.ndarray:
        roots = np.sqrt(operator.row_diagonal)
        return probes.image(operator.map, self._signs / roots) / roots


def _probes(operator: Operator) -> Probes:
    return Probes(Workspace(operator.domain, Execution(reproducible=True)))
