"""Whether columns gain by running side by side.

A panel saves the work on a matrix's entries and on messages, and none on the vectors, which take more cache. So it
gains where a step multiplies by many entries a row.
"""

import math

from pcg.kernels.layout import PANEL_WIDTHS
from pcg.solving.engine import Engine

# With fewer entries in a rank's step, the turns that the columns take cost more than a panel saves.
_LEAST_ENTRIES = 150_000
# The widest panel gains _GAIN × (entries a row in a step) ** _GROWTH. That is a fit to grids, meshes and solids.
_GAIN, _GROWTH = 0.4, 0.4
# Of a pass on the widest panel, for one on half of it.
_NARROW_SHARE = 0.7


def should_share(engine: Engine, count: int, width: int) -> bool:
    """Tell whether so many columns should run side by side. No clock decides it, since the order may change bits."""
    reduced, M = engine.set_up.reduced, engine.method.preconditioner
    # The columns would then depend on each other, and so on how they are grouped.
    if count < 2 or (engine.method.execution.reproducible and (engine.earlier or (M and M.may_change))):
        return False
    shares_calls = reduced.operator.takes_columns or (M and M.takes_columns)
    return bool(reduced.domain.comm.size > 1 or shares_calls or count >= fewest_for_panels(engine, width))


def fewest_for_panels(engine: Engine, width: int) -> float:
    """Return the number of columns from which one pass on panels is faster than a pass for each."""
    (domain, _, _, matrix, *_), M = engine.set_up.reduced.operator, engine.method.preconditioner
    # A function takes its vectors out of the panel, and puts them back.
    if matrix is None or not matrix.nnz:
        return math.inf
    entries, ranks = matrix.nnz * (1 + (M.products if M else 0)), domain.comm.size
    if matrix.is_on_slow_network or entries < ranks * _LEAST_ENTRIES:
        return 2 if ranks > 1 else math.inf
    gain = _GAIN * (entries * domain.dtype.itemsize / 8 / domain.n) ** _GROWTH
    fewest = max(PANEL_WIDTHS[-1] / gain * (1 if width == PANEL_WIDTHS[-1] else _NARROW_SHARE), 2)
    return fewest if ranks == 1 else min(fewest, width)
