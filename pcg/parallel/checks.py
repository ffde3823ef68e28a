"""What can be known of a matrix before iterating: finite, a diagonal of one sign, symmetric."""

import numpy as np

from pcg.base.errors import InputError
from pcg.base.words import place
from pcg.parallel.comm import together
from pcg.parallel.rows import RowBlock
from pcg.parallel.symmetry import is_symmetric, symmetric_part


def checked(block: RowBlock) -> RowBlock:
    """The block itself, or its symmetric part if only rounding keeps it from being symmetric."""
    _require_finite(block)
    _require_definite_diagonal(block)
    return block if is_symmetric(block) else symmetric_part(block)


def _require_finite(block: RowBlock) -> None:
    csr = block.csr
    with together(block.comm):
        if csr.nnz >= 2**29:
            raise InputError(f"{csr.nnz:,} nonzeros are too many for one rank; use more ranks")
        if not np.isfinite(csr.data).all():
            entry = np.argmin(np.isfinite(csr.data))
            where = place(block.rows.start + np.searchsorted(csr.indptr, entry, "right") - 1, csr.indices[entry])
            raise InputError(f"the matrix is not finite: {where} is {csr.data[entry]} (counting from 1)")


def _require_definite_diagonal(block: RowBlock) -> None:
    diagonal = block.diagonal().real
    with together(block.comm):
        if not (diagonal > 0).all():
            row = np.argmin(diagonal > 0)
            raise InputError(
                f"the matrix is not positive definite: its diagonal entry in row {block.rows.start + row + 1} "
                f"is {diagonal[row]:g} (counting from 1)"
            )
