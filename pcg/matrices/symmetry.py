"""Whether a matrix is symmetric, and its symmetric part if it nearly is."""

from dataclasses import replace

import numpy as np

from pcg.base.arrays import as_csr
from pcg.base.errors import InputError, note
from pcg.base.words import place
from pcg.matrices.rows import RowBlock
from pcg.parallel.comm import together

# |a_ij - a_ji| over sqrt(a_ii a_jj), up to which a matrix counts as symmetric. It allows for single precision
# and for finite differences.
SYMMETRY_TOLERANCE = 1e-5
# Adding up the elements in another order leaves this much, which is not worth a note.
ASSEMBLY_ROUNDING = 16 * np.finfo(float).eps


def is_symmetric(block: RowBlock) -> bool:
    """Tell whether the matrix is symmetric to the last bit. Collective."""
    return block.comm.allreduce(block.survey.asymmetry) % 2**64 == 0


def symmetric_part(block: RowBlock) -> RowBlock:
    """Return the symmetric part of a nearly symmetric matrix, and refuse any other.

    Its diagonal must have no zero. Collective.
    """
    diagonal = np.abs(block.diagonal().real)
    comm, csr, adjoint = block.comm, block.csr, block.adjoint()
    difference = replace(block, csr=abs(csr - adjoint)).scaled(diagonal**-0.5).csr.tocoo()
    worst = comm.allreduce(difference.data.max(initial=0), op=max)
    if worst == 0:
        return block
    word, part = ("Hermitian", "(A + A^H)/2") if csr.dtype.kind == "c" else ("symmetric", "(A + A^T)/2")
    if worst <= SYMMETRY_TOLERANCE:
        if worst > ASSEMBLY_ROUNDING:
            note(
                f"the matrix is {word} only to rounding ({worst:.1e} of its diagonal; the tolerance is "
                f"{SYMMETRY_TOLERANCE:g}), so {part} is used"
            )
        return replace(block, csr=as_csr(csr * 0.5 + adjoint * 0.5))

    if is_one_triangle(block):
        cure = "only one triangle is filled, so give both, or mark the file as symmetric"
    else:
        cure = f"pass {part} if that is what you mean, and otherwise use a method such as GMRES"
    with together(comm):
        if (difference.data == worst).any():
            entry = np.argmax(difference.data == worst)
            row, column = difference.row[entry], difference.col[entry]
            raise InputError(
                f"the matrix is not {word}: {place(block.rows.start + row, column)} is {csr[row, column]} but "
                f"{place(column, block.rows.start + row)} is {adjoint[row, column].conjugate()} (counting from 1)"
                f"; {cure}"
            )
    raise AssertionError("some rank holds the worst entry")


def is_one_triangle(block: RowBlock) -> bool:
    """Tell whether all entries lie on one side of the diagonal, or on it. Collective."""
    sides = set()
    for rows, span in block.chunks():
        stored = block.csr.data[span] != 0
        sides |= set(np.unique(np.sign(block.csr.indices[span] - (rows + block.rows.start))[stored]).tolist())
    return not all(block.comm.allreduce(side in sides, op=max) for side in (-1, 1))
