"""Finding the rows by which finite-element codes fix an unknown's value. docs/systems.md gives the rules."""

from typing import NamedTuple

import numpy as np

from pcg.kernels import fastest_kernels
from pcg.kernels.local_rows import LocalRows
from pcg.matrices.rows import RowBlock
from pcg.matrices.symmetry import is_one_triangle
from pcg.parallel.comm import Comm

# A penalty stands out by this many binary digits: from the other rows' dominance, and from their diagonals.
_GAP_DIGITS = 10
# From here on, dropping a penalty row's other entries changes the matrix by less than its rounding.
_NEGLIGIBLE_DIGITS = 56
_MOST_DIGITS = 2200


class FixedRows(NamedTuple):
    """Masks of this rank's rows. No row is in two of them."""

    penalty: np.ndarray
    zeroed: np.ndarray  # all but the diagonal entry
    # Identity rows that would make the matrix indefinite, or dwarf it. The others are `IdentityRows`.
    identity: np.ndarray
    empty: np.ndarray
    # The penalty rows whose other entries still count.
    coupled: np.ndarray
    # A typical diagonal entry of the other rows, the same on all ranks.
    ordinary: float

    @property
    def all(self) -> np.ndarray:
        return self.penalty | self.zeroed | self.identity | self.empty


class IdentityRows(NamedTuple):
    """Rows that hold only their diagonal entry, in a column that holds nothing else, as FEniCSx writes boundary values.

    They are coupled to nothing, so they can stay in the matrix. A solve sets them first by giving them a zero in b and
    in x0, and one for a fixed number of steps can still iterate on them.
    """

    rows: np.ndarray  # this rank's, in local numbers
    diagonal: np.ndarray  # their entries, with the sign of the given matrix

    def values_for(self, rhs: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return rhs[self.rows] / self.diagonal

    def filled(self, vector: np.ndarray, values: np.ndarray | float) -> np.ndarray:
        """Return a copy of the vector with these values in the identity rows."""
        copy = vector.copy()
        copy[self.rows] = values
        return copy


def find_identity_rows(comm: Comm, diagonal: np.ndarray, off_diagonal: np.ndarray) -> IdentityRows | None:
    """Find them in a symmetric matrix. A diagonal one has none, since people study CG on those. Collective."""
    rows = np.flatnonzero(off_diagonal == 0)
    count, n = comm.allreduce(np.array([len(rows), len(diagonal)]))
    return IdentityRows(rows, diagonal[rows].real) if 0 < count < n else None


def find_fixed_rows(block: RowBlock, symmetric: bool) -> FixedRows | None:
    """Find the rows that fix unknowns, or return None. The result is the same on any number of ranks. Collective."""
    if _has_plainly_none(block, symmetric):
        return None
    comm, diagonal = block.comm, block.diagonal()
    size = np.abs(diagonal)
    coupling = _coupling(block, size, size)
    alone, empty = coupling == 0, (coupling == 0) & (size == 0)
    if not symmetric and _count(comm, alone):
        # The 1 of a zeroed row says nothing of its column's scale.
        coupling = _coupling(block, size, np.where(alone, np.inf, size))
    dominance = np.clip(-_exponents(coupling), 0, _MOST_DIGITS)
    standing_out = dominance >= _first_past_a_gap(comm, dominance[~alone])

    usual = ~alone & ~standing_out
    if not _count(comm, usual):
        # A diagonal matrix has nothing that a row could stand out from.
        usual = ~empty
    typical = comm.allreduce(int(_exponents(size[usual]).sum())) // max(_count(comm, usual), 1) - 1
    largest = comm.allreduce(int(_exponents(size[usual]).max(initial=typical)), op=max)
    sign = 1 if _count(comm, usual & (diagonal.real > 0)) else -1
    penalty = standing_out & ~alone & (_exponents(size) > typical + _GAP_DIGITS)
    coupled = penalty & (dominance < _NEGLIGIBLE_DIGITS)
    # Such a row makes the matrix indefinite in earnest.
    penalty &= ~(coupled & (sign * diagonal.real < 0))

    zeroed, identity = alone & ~empty, np.zeros_like(alone)
    if symmetric or not _has_entries_in_columns(block, zeroed):
        is_harmful = ((sign < 0) & (diagonal.real > 0)) | (_exponents(size) >= largest + _GAP_DIGITS)
        zeroed, identity = np.zeros_like(alone), zeroed & is_harmful
    elif is_one_triangle(block):
        return None
    rows = FixedRows(penalty, zeroed, identity, empty, coupled & penalty, sign * 2.0**typical)
    return rows if _count(comm, rows.all) else None


def is_plain(comm: Comm, diagonal: np.ndarray) -> bool:
    """Tell whether the diagonal alone shows that no row is fixed, as it does for most matrices."""
    ends = np.array(comm.allgather((diagonal.min(initial=np.inf), diagonal.max(initial=-np.inf))))
    least, most = float(ends[:, 0].min()), float(ends[:, 1].max())
    if most < 0:
        least, most = -most, -least
    return most < least * 2 ** (_GAP_DIGITS - 1) and least > 0


def _has_plainly_none(block: RowBlock, symmetric: bool) -> bool:
    """Tell from the survey that no row is fixed, as it does for most matrices."""
    diagonal, off_diagonal = block.diagonal(), block.survey.off_diagonal
    if is_plain(block.comm, diagonal.real):
        return symmetric or not _has_entries_in_columns(block, off_diagonal == 0)
    # No row is alone, or dominant enough to lie beyond a gap.
    return not _count(block.comm, off_diagonal <= np.abs(diagonal) * 2.0 ** (2 - _GAP_DIGITS))


def _coupling(block: RowBlock, size: np.ndarray, column_size: np.ndarray) -> np.ndarray:
    """Divide the sum of each row's other entries by its diagonal one.

    A hub has many small entries, and so is no penalty.
    """
    columns = block.ghost_map
    return fastest_kernels().coupling(_real_rows(block), size, columns.spread(column_size), columns.own.start)


def _first_past_a_gap(comm: Comm, digits: np.ndarray) -> int:
    """Find where a gap in the rows' dominance ends. A matrix that is merely graded has no such gap."""
    present = np.unique(np.concatenate(comm.allgather(np.unique(digits))))
    return int(present[1:][np.diff(present) >= _GAP_DIGITS].min(initial=_MOST_DIGITS + 1))


def _has_entries_in_columns(block: RowBlock, chosen: np.ndarray) -> bool:
    if not _count(block.comm, chosen):
        return False
    sums = fastest_kernels().absolute_sums(_real_rows(block), block.ghost_map.spread(chosen.astype(float)))
    return bool(_count(block.comm, (sums > 0) & ~chosen))


def _real_rows(block: RowBlock) -> LocalRows:
    """Return the rows, with the magnitudes of complex entries."""
    rows = block.local_rows()
    return rows._replace(values=np.abs(rows.values)) if rows.values.dtype.kind == "c" else rows


def _exponents(values: np.ndarray) -> np.ndarray:
    """Return the values' exponents. They are whole numbers, so their sum does not depend on the partition."""
    return np.frexp(values)[1].astype(np.int64)


def _count(comm: Comm, mask: np.ndarray) -> int:
    return comm.allreduce(int(np.count_nonzero(mask)))
