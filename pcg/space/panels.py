"""Running passes on panels, which hold several vectors side by side. They share each read of a matrix, and its halo."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pcg.kernels.forms import Storage
from pcg.kernels.layout import PANEL_WIDTHS, TILE, Code, Op, is_scratch
from pcg.matrices.stored import StoredMatrix
from pcg.space.passes import Pass
from pcg.space.reduction import Reducer
from pcg.space.runner import PassRunner

# For fewer columns, even the narrow panel costs more than single passes do.
FEWEST_IN_A_PANEL = 3
# So many rows of a panel stay in cache while each of its columns is visited.
_ROWS_AT_ONCE = 4096


def width_for(columns: int) -> int:
    """Return the narrowest width that holds so many columns, or else the widest."""
    return next((width for width in PANEL_WIDTHS if width >= columns), PANEL_WIDTHS[-1])


def pieces_of(rows: int) -> list[slice]:
    """Cut a panel's rows into pieces. Copying its columns piece by piece passes over it once, and not once for each."""
    return [slice(first, first + _ROWS_AT_ONCE) for first in range(0, rows, _ROWS_AT_ONCE)]


class PanelRunner(PassRunner):
    """Runs passes on panels of one width. It writes to all columns, until `activate` chooses some."""

    def __init__(self, reducer: Reducer, width: int) -> None:
        self.width, self._active = width, np.full(width, -1, np.int64)
        super().__init__(reducer, active=self._active)

    def activate(self, columns: Sequence[int]) -> None:
        self._active[:] = [-(column in columns) for column in range(self.width)]

    @staticmethod
    def _storage_of(matrix: StoredMatrix) -> Storage:
        return matrix.storage_for_panels


class PanelPasses:
    """Passes that were traced on single vectors, with `panel_of` each vector in its place.

    Its `ops` are in the same order as theirs. They start with the same scalars in every column.
    """

    def __init__(
        self, passes: Sequence[Pass], runner: PanelRunner, panel_of: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        width, scratch = runner.width, dict[int, np.ndarray]()

        def widened(array: np.ndarray) -> np.ndarray:
            return scratch.setdefault(id(array), np.zeros((TILE, width))) if is_scratch(array) else panel_of(array)

        def on_panels(op: Op) -> Op:
            x = op.x if op.code == Code.TIMES else widened(op.x)
            scalars, sums = np.repeat(op.scalar, width), np.tile(op.sum, (width, 1))
            return Op(op.code, widened(op.z), x, widened(op.y), scalars, op.sign, sums)

        passes = [
            replace(each, lead=[*map(on_panels, each.lead)], trail=[*map(on_panels, each.trail)]) for each in passes
        ]
        self.ops = [op for each in passes for op in each.ops]
        self._actions = [action for each in passes for action in runner.actions(each)]

    def run(self) -> None:
        for action in self._actions:
            action()
