"""The matrix of an `update`, in any of the forms that a user may give it in."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from pcg.base.arrays import as_csr, require_size, require_square
from pcg.base.errors import InputError
from pcg.interfaces.matrix_argument import is_spread, spread_system
from pcg.matrices.rows import RowBlock
from pcg.parallel.comm import have_same_ranks, require_alive, require_same, together
from pcg.parallel.domain import Domain
from pcg.solving.systems.reduced import ReducedSystem
from pcg.solving.systems.sequence import MatrixSequence


def next_system(A: Any, last: ReducedSystem, sequence: MatrixSequence, scope: ExitStack) -> ReducedSystem:
    """Set up the matrix that follows `last`, or return that one if they are equal. Collective."""
    domain = last.domain
    require_alive(domain.comm)
    require_same(domain.comm, {"whether A is a distributed matrix": is_spread(A)})
    if not is_spread(A):
        return sequence.reduced(_next_rows(A, last), last)
    reduced = spread_system(A, scope)
    require_successor(reduced.domain, domain)
    return last if last.is_like(reduced) else reduced


def require_successor(new: Domain, old: Domain) -> None:
    require_size(new.n, old.n)
    if not have_same_ranks(new.comm, old.comm):
        raise InputError(
            "an update needs a matrix on the same communicator, or on a duplicate of it; set up anew for this one"
        )
    if new.dtype != old.dtype:
        raise InputError(f"an update needs a matrix of the same type, {old.dtype}, and this is {new.dtype}")


def _next_rows(A: Any, last: ReducedSystem) -> RowBlock:
    """Take this rank's rows, or rank 0's whole matrix if the others have None. The order of the rows is kept."""
    domain, comm = last.domain, last.domain.comm
    if comm.size > 1 and all(comm.allgather(A is None)[1:]):
        block = RowBlock.from_root(A, comm, domain.starts)
    else:
        with together(comm):
            if A is None or hasattr(A, "matvec"):
                raise InputError(f"this update needs the matrix's entries, and got {type(A).__name__}")
            csr = as_csr(A)
            if comm.size == 1:
                require_size(require_square(csr.shape), domain.n)
            elif csr.shape != (len(domain.rows), domain.n):
                raise InputError(
                    f"an update needs this rank's {len(domain.rows)} rows of {domain.n} columns, and got shape "
                    f"{csr.shape}; or give the whole matrix on rank 0, and None on the others"
                )
        block = RowBlock(comm, np.array(domain.starts), csr)
    if comm.allreduce(block.csr.dtype.kind == "c", op=max) and domain.dtype.kind != "c":
        raise InputError("an update needs a real matrix, as the first one was, and this is complex")
    return replace(block, csr=block.csr.astype(domain.dtype, copy=False), renumbering=domain.renumbering)
