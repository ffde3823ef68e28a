"""The checks before a solve: finite entries, fixed rows, a diagonal of one sign, and symmetry."""

from typing import NamedTuple

import numpy as np

from pcg.base.errors import INDEFINITE_CURE, IndefiniteError, InputError, NotFiniteError, note
from pcg.base.words import place
from pcg.matrices.rows import RowBlock
from pcg.matrices.symmetry import symmetric_part
from pcg.parallel.comm import together
from pcg.solving.systems.fixed_rows import find_fixed_rows
from pcg.solving.systems.fixed_unknowns import FixedUnknowns


class Checked(NamedTuple):
    """The symmetric matrix with a positive diagonal to iterate on, and what was taken out of the given one."""

    block: RowBlock
    fixed: FixedUnknowns | None = None
    sign: float = 1.0
    # Whether the given matrix was far from symmetric.
    is_symmetrized: bool = False


def checked(block: RowBlock, may_symmetrize: bool = False) -> Checked:
    """Check a user's matrix, and take out its fixed unknowns and its sign.

    Its symmetric part is used if only rounding keeps it from being symmetric, or if this `may_symmetrize`. Collective.
    """
    _require_finite(block)
    symmetric, fixed = block.is_symmetric(), None
    if rows := find_fixed_rows(block, symmetric):
        fixed = FixedUnknowns(block, rows)
        block = fixed.remaining(block)
        symmetric = symmetric or block.is_symmetric()
    sign, is_symmetrized = _sign_of_diagonal(block), False
    if not symmetric:
        block, is_symmetrized = symmetric_part(block, may_symmetrize)
    if fixed and (found := fixed.note()):
        note(found)
    return Checked(block if sign > 0 else block.with_values(-block.csr.data), fixed, sign, is_symmetrized)


def _require_finite(block: RowBlock) -> None:
    csr = block.csr
    with together(block.comm):
        if csr.nnz >= 2**29:
            raise InputError(f"{csr.nnz:,} nonzeros are too many for one rank; use more ranks")
        # The rows' sums are at hand, and are finite unless an entry is not or they overflow.
        diagonal, off_diagonal, *_ = block.survey
        if not (np.isfinite(diagonal).all() and np.isfinite(off_diagonal).all()) and not np.isfinite(csr.data).all():
            entry = np.argmin(np.isfinite(csr.data))
            where = place(block.rows.start + np.searchsorted(csr.indptr, entry, "right") - 1, csr.indices[entry])
            raise NotFiniteError(f"the matrix is not finite: {where} is {csr.data[entry]} (counting from 1)")


def _sign_of_diagonal(block: RowBlock) -> float:
    diagonal = block.diagonal().real
    if block.comm.allreduce(bool(diagonal.min(initial=1) > 0), op=min):
        return 1.0
    sign = np.sign(block.comm.allreduce(int(np.sign(diagonal).sum()))) or 1
    with together(block.comm):
        if not (sign * diagonal > 0).all():
            row = np.argmin(sign * diagonal > 0)
            unlike = "" if sign > 0 else ", while most are negative"
            raise IndefiniteError(
                f"the matrix is not positive definite: its diagonal entry in row {block.rows.start + row + 1} "
                f"is {diagonal[row]:g} (counting from 1){unlike}; {INDEFINITE_CURE}"
            )
    return float(sign)
