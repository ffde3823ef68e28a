"""One triangle of a symmetric matrix, in blocks. c/kernels.h describes the arrays."""

from typing import NamedTuple

import numpy as np

from pcg.kernels.forms import Triangle
from pcg.kernels.layout import TILE, Layout, aligned_zeros
from pcg.kernels.library import C
from pcg.kernels.local_rows import LocalRows
from pcg.kernels.parts import by_spans


def pattern_changes(rows: LocalRows, layout: Layout) -> np.ndarray:
    """Measure how much each row's pattern differs from that of the row before, from 0 to 1."""
    changes = np.empty(rows.height, np.float32)
    csr = rows.for_c(layout.first)
    by_spans(rows.height, len(rows.values), lambda span: C.pattern_changes(csr, span.start, span.stop, changes))
    return changes


def plan_triangle(rows: LocalRows, layout: Layout, size: int, changes: np.ndarray) -> Triangle:
    """Cut the rows into nodes and count their blocks. The result has no values yet."""
    first_rows = np.empty(layout.rows + 1, np.int32)
    nodes = C.group(changes, layout.rows, size, first_rows)
    first_rows = first_rows[: nodes + 1].copy()
    tile_rows = np.arange(0, layout.padded + 1, TILE, dtype=np.int32)
    tile_nodes = np.searchsorted(first_rows[:-1], tile_rows).astype(np.int32)
    plan = Triangle(size, nodes, first_rows, tile_nodes, np.zeros(nodes + 1, np.int32))
    ring = _pack(plan, rows, layout)
    np.cumsum(plan.starts, out=plan.starts)
    return plan._replace(ring=ring)


def filled(plan: Triangle, rows: LocalRows, layout: Layout) -> Triangle:
    # The product loads four values where it needs three.
    values = aligned_zeros(plan.blocks * plan.size**2, after=2)
    triangle = plan._replace(neighbours=np.empty(plan.blocks, np.int32), values=values)
    _pack(triangle, rows, layout)
    return triangle


def _pack(triangle: Triangle, rows: LocalRows, layout: Layout) -> int:
    """Count the blocks, or fill them in if the triangle has room for values. Returns the length of its ring."""
    csr, nodes = rows.for_c(layout.first), triangle.nodes
    node_of = np.arange(nodes, dtype=np.int32).repeat(np.diff(triangle.first_rows)) if triangle.size > 1 else None
    return max(
        by_spans(nodes, len(rows.values), lambda span: C.pack_blocks(csr, triangle, node_of, span.start, span.stop))
    )


class Border(NamedTuple):
    """The terms that must wait for the halo.

    Those of higher ranks end a row's sum, and can be added later. Those of lower ranks open it, so all of it waits.
    """

    lengths: np.ndarray  # of each row's part
    restarted: np.ndarray

    @classmethod
    def of(cls, rows: LocalRows, layout: Layout) -> "Border":
        below = rows.count_in_rows(rows.columns < layout.first)
        above = rows.count_in_rows(rows.columns >= layout.above_start)
        bits = np.packbits(np.pad(below > 0, (0, layout.padded - layout.rows)), bitorder="little")
        return cls(np.where(below > 0, rows.lengths, above), bits.view("<u8").astype(np.uint64))

    def rows(self, whole: LocalRows) -> LocalRows:
        return whole.taken(whole.starts[1:] - self.lengths, self.lengths)
