"""Copying the entries out of a Mat. Its own product decides whether the copy is the Mat."""

import re
from contextlib import ExitStack
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from pcg.base.arrays import as_csr
from pcg.matrices.rows import RowBlock
from pcg.parallel.comm import Comm
from pcg.preconditioners.petsc import held

PLAIN_TYPES = ("seqaij", "mpiaij")
_SPARSE_TYPE = re.compile(r"(seq|mpi)(s?b?aij|sell).*")
# A larger dense Mat is multiplied where it lies, since a copy would take several times its memory.
_MOST_DENSE_ROWS = 5000
# Of the sum of a row's magnitudes. Products that add in another order differ by far less.
_SAME_PRODUCT = 1e-11


def has_entries(mat: Any, scope: ExitStack) -> bool:
    kind = mat.getType()
    if kind == "nest":
        blocks = (mat.getNestSubMatrix(*place) for place in product(*map(range, mat.getNestSize())))
        return all(has_entries(held(block, scope), scope) for block in blocks if block)
    return bool(_SPARSE_TYPE.fullmatch(kind)) or (kind in ("seqdense", "mpidense") and mat.size[0] <= _MOST_DENSE_ROWS)


def rows_of(mat: Any, comm: Comm, scope: ExitStack) -> RowBlock:
    """Copy this rank's rows of a Mat that `has_entries`. Collective."""
    return RowBlock.from_local(_as_scipy(mat, scope), comm)


def faithful(block: RowBlock, mat: Any, probe: np.ndarray, image: np.ndarray, scope: ExitStack) -> RowBlock | None:
    """Return the rows whose product with `probe` is the Mat's `image`, or None if there are none. Collective."""
    if _gives(block, probe, image):
        return block
    if "sbaij" not in mat.getType():
        return None
    # Its product reads only the upper half of a diagonal block, so the lower need not be set. A conversion needs both.
    upper = sparse.triu(_as_scipy(held(mat.getDiagonalBlock(), scope), scope))
    mended = _with_own_columns(block, sparse.coo_array(upper + sparse.triu(upper, 1).conj().T))
    return mended if _gives(mended, probe, image) else None


def _as_scipy(mat: Any, scope: ExitStack) -> sparse.csr_array:
    is_aij = mat.getType().startswith(PLAIN_TYPES)
    starts, indices, values = (mat if is_aij else held(mat.convert("aij", type(mat)()), scope)).getValuesCSR()
    csr = sparse.csr_array((values, indices, starts), (len(starts) - 1, mat.size[1]))
    if mat.getType().endswith("dense"):
        csr.eliminate_zeros()
    return csr


def _gives(block: RowBlock, probe: np.ndarray, image: np.ndarray) -> bool:
    real, dtype = block.as_real(), block.csr.dtype
    with np.errstate(all="ignore"):
        misses = np.abs(real.times(probe.astype(dtype).view(float)) - image.astype(dtype).view(float))
        # Entries that are not finite pass, and are refused later by name.
        is_off = misses > _SAME_PRODUCT * (np.abs(real.diagonal()) + real.survey.off_diagonal)
    return not block.comm.allreduce(bool(is_off.any()), op=max)


def _with_own_columns(block: RowBlock, square: sparse.coo_array) -> RowBlock:
    """Replace the entries in the columns that this rank owns."""
    entries, own = block.csr.tocoo(), block.rows
    is_kept = (entries.col < own.start) | (entries.col >= own.stop)
    places = np.append(entries.row[is_kept], square.row), np.append(entries.col[is_kept], square.col + own.start)
    values = np.append(entries.data[is_kept], square.data)
    return replace(block, csr=as_csr(sparse.coo_array((values, places), entries.shape)))
