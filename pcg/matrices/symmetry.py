"""Whether a matrix is symmetric, and its symmetric part."""

from dataclasses import replace
from operator import itemgetter

import numpy as np
from scipy import sparse

from pcg.base.arrays import as_csr, magnitude
from pcg.base.errors import InputError, note
from pcg.base.words import place
from pcg.kernels import fastest_kernels
from pcg.matrices.rows import RowBlock
from pcg.parallel.comm import largest_of

# |a_ij - a_ji| over sqrt(a_ii a_jj), up to which a matrix counts as symmetric. It allows for single precision
# and for finite differences.
SYMMETRY_TOLERANCE = 1e-5
# Adding up the elements in another order leaves this much, which is not worth a note.
ASSEMBLY_ROUNDING = 16 * np.finfo(float).eps


def symmetric_part(block: RowBlock, may_be_far: bool = False) -> tuple[RowBlock, bool]:
    """Return a matrix's symmetric part, and whether it is far from that. It is then refused, unless it `may_be_far`.

    Its diagonal must have no zero. Collective.
    """
    survey, diagonal = block.survey, block.diagonal().real
    scales, (block, mirrored) = 1 / np.sqrt(np.abs(diagonal)), _with_mirror(block)
    columns, average = block.ghost_map, fastest_kernels().average_with_mirror
    worst, off_diagonal = average(block.local_rows(), mirrored, columns.spread(scales), columns.own.start)
    worst = block.comm.allreduce(worst, op=max)
    word, part = ("Hermitian", "(A + A^H)/2") if mirrored.dtype.kind == "c" else ("symmetric", "(A + A^T)/2")
    is_far = worst > SYMMETRY_TOLERANCE
    if is_far and not may_be_far:
        raise InputError(
            f"the matrix is not {word}: {_worst_pair(block, scales)} (counting from 1); {_cure(block, part)}"
        )
    if worst > ASSEMBLY_ROUNDING and not may_be_far:
        note(
            f"the matrix is {word} only to rounding ({worst:.1e} of its diagonal; the tolerance is "
            f"{SYMMETRY_TOLERANCE:g}), so {part} is used"
        )
    # Hashing it again would be a tenth of an update, so it goes by the given matrix's hashes.
    survey = survey._replace(diagonal=diagonal.astype(mirrored.dtype), off_diagonal=off_diagonal, asymmetry=0)
    return block.with_values(mirrored, survey), is_far


def _cure(block: RowBlock, part: str) -> str:
    """Say what solves a system with this matrix, whose pattern is symmetric. Collective."""
    if is_one_triangle(block):
        return "only one triangle is filled, so give both, or mark the file as symmetric"
    values = block.csr.data
    if values.dtype.kind == "c":
        difference, size = (magnitude(each) for each in (values - block.transposed().csr.data, values))
        difference, size = largest_of(block.comm, difference, size)
        if difference <= ASSEMBLY_ROUNDING * size:
            return "it is complex symmetric, and CG does not apply to that; use GMRES, QMR or a direct solver"
    return (
        f"CG does not apply, so use a method such as GMRES. Its preconditioner can be pcg.multigrid({part}), or in "
        "PETSc pcg.petsc.Auto"
    )


def _with_mirror(block: RowBlock) -> tuple[RowBlock, np.ndarray]:
    """Return the matrix on a symmetric pattern, and the values that its conjugate transpose has there."""
    mirror = block.moved(RowBlock.transposed, block.replay("mirror"))
    if not block.comm.allreduce(block.has_pattern_of(mirror), op=min):
        # An entry that one triangle lacks is stored as a zero.
        own, other = block.csr.tocoo(), mirror.csr.tocoo()
        places = np.append(own.row, other.row), np.append(own.col, other.col)
        block = replace(block, csr=as_csr(sparse.coo_array((np.pad(own.data, (0, other.nnz)), places), own.shape)))
        mirror = block.transposed()
    values = mirror.csr.data
    return block, values.conj() if values.dtype.kind == "c" else values


def _worst_pair(block: RowBlock, scales: np.ndarray) -> str:
    """Describe the entry that differs most from its mirror image. The pattern must be symmetric."""
    csr, mirrored, found = block.csr, block.transposed().csr.data, (0.0, "")
    with np.errstate(over="ignore"):
        differences = block.with_values(np.abs(csr.data - mirrored.conj())).scaled(scales).csr.data
    if csr.nnz:
        entry = np.argmax(differences)
        row, column = block.rows.start + np.searchsorted(csr.indptr, entry, "right") - 1, csr.indices[entry]
        pair = f"{place(row, column)} is {csr.data[entry]} but {place(column, row)} is {mirrored[entry]}"
        found = differences[entry], pair if row != column else f"{place(row, row)} is {csr.data[entry]}, and not real"
    return max(block.comm.allgather(found), key=itemgetter(0))[1]


def is_one_triangle(block: RowBlock) -> bool:
    """Tell whether all entries lie on one side of the diagonal, or on it. Collective."""
    sides = set()
    for rows, span in block.chunks():
        stored = block.csr.data[span] != 0
        sides |= set(np.unique(np.sign(block.csr.indices[span] - (rows + block.rows.start))[stored]).tolist())
    return not all(block.comm.allreduce(side in sides, op=max) for side in (-1, 1))
