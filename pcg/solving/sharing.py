"""Whether columns gain by running side by side.

A panel saves the work on a matrix's entries and on messages, and none on the vectors, which take more cache. So it
gains where a step multiplies by many entries a row.
"""

import math

from pcg.base.errors import InputError
from pcg.kernels.layout import PANEL_WIDTHS
from pcg.parallel.memory import require_more_memory
from pcg.solving.engine import Engine
from pcg.space.panels import FEWEST_IN_A_PANEL, width_for

# With fewer entries in a rank's step, the turns that the columns take cost more than a panel saves.
_LEAST_ENTRIES = 150_000
# The widest panel gains _GAIN × (entries a row in a step) ** _GROWTH. That is a fit to grids, meshes and solids.
_GAIN, _GROWTH = 0.4, 0.4
# Of a pass on the widest panel, for one on half of it.
_NARROW_SHARE = 0.7
# A factor or a dense matrix is most of the work, and gains up to a third from more columns than a panel holds.
_SEATS_FOR_CALLS = 16
# HSCG with multigrid writes about 13, and GVCG 20. As many again are mapped, and stay untouched.
_VECTORS_PER_SEAT = 20


def seats_for(engine: Engine, count: int) -> int:
    """Return the width of the group in which so many columns should run, or 1 if the next should run alone.

    Where the order of the columns may change bits, no clock decides it.
    """
    operator, M, width = engine.set_up.reduced.operator, engine.method.preconditioner, width_for(count)
    depend_on_order, is_spread = engine.earlier or (M and M.may_change), operator.domain.comm.size > 1
    # One column shows which M is needed, and all would begin again with that.
    is_trial = M and M.is_on_trial and not is_spread
    if count < 2 or is_trial or (depend_on_order and engine.method.execution.reproducible):
        return 1
    if operator.takes_columns or (M and M.takes_columns):
        return width if count <= width else _SEATS_FOR_CALLS
    if is_spread and (depend_on_order or operator.matrix is None):
        return width
    return width if min(count, width) >= fewest_for_panels(engine, width) else 1


def has_room_for(engine: Engine, width: int, count: int) -> bool:
    """Tell whether the memory holds a group of that width, and `count` solutions. Collective."""
    domain = engine.set_up.reduced.domain
    try:
        require_more_memory(domain.comm, 8 * domain.layout.rows * (_VECTORS_PER_SEAT * width + count), "", reserved=2)
    except InputError:
        return False
    return True


def fewest_for_panels(engine: Engine, width: int) -> float:
    """Return the number of columns from which one pass on panels is faster than a pass for each."""
    (domain, _, _, matrix, *_), M = engine.set_up.reduced.operator, engine.method.preconditioner
    if matrix is None or not matrix.nnz or width not in PANEL_WIDTHS:
        return math.inf
    entries, ranks = matrix.nnz * (1 + (M.products if M else 0)), domain.comm.size
    if matrix.is_on_slow_network or entries < ranks * _LEAST_ENTRIES:
        return 2 if ranks > 1 else math.inf
    gain = _GAIN * (entries * domain.dtype.itemsize / 8 / domain.n) ** _GROWTH
    return max(PANEL_WIDTHS[-1] / gain * (1 if width == PANEL_WIDTHS[-1] else _NARROW_SHARE), FEWEST_IN_A_PANEL)
