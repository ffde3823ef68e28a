"""Reading a file on all ranks, each its share. The result and the messages are those of the serial readers.

If ranks find several faults, all raise the one that a single reader would have met first.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from pcg.base.errors import InputError
from pcg.files.formats import hypre, matrix_market, matrix_market_shares, petsc_binary
from pcg.files.formats.assembly import assembled_rows, assembled_vector
from pcg.files.formats.request import Hints, Request
from pcg.files.formats.shares import FileBytes, Share
from pcg.matrices.rows import RowBlock
from pcg.parallel.comm import Comm, together
from pcg.parallel.memory import require_memory

FORMATS = "a sparse matrix in plain Matrix Market, in PETSc's binary form or in hypre's parts"
_HEAD_BYTES = 1 << 16
# In bytes: an entry while it is sent to its owner, and in the usual binary file.
_MEMORY_PER_ENTRY, _BINARY_BYTES_PER_ENTRY = 40, 12


def read_rows(path: Path, hints: Hints, comm: Comm) -> tuple[RowBlock, bool] | None:
    """Read a matrix. Returns its rows and whether it is complex in single precision, or None for another format.

    Collective.
    """
    with _naming(path):
        if not (share := _read_share(path, Request(hints), comm)):
            return None
        is_single = comm.allreduce(any(piece.values.dtype == np.complex64 for piece in share.pieces), op=max)
        return assembled_rows(share, comm), is_single


def read_part(path: Path, hints: Hints, starts: np.ndarray, comm: Comm) -> np.ndarray | None:
    """Read this rank's part of a vector, or return None for another format or several vectors. Collective."""
    request = Request(hints, int(starts[-1]), columns=True)
    with _naming(path):
        share = _read_share(path, request, comm)
        if not share or request.has_columns(share.shape):
            return None
        return assembled_vector(share, starts, request, comm)


def _read_share(path: Path, request: Request, comm: Comm) -> Share | None:
    with together(comm):
        found = _format_and_files(path, request) if comm.rank == 0 else None
    if not (found := comm.bcast(found)):
        return None
    kind, files = found
    with together(comm):
        # Every rank reads this, so a file on one node's own disk fails here.
        sample = files[0][len(files[0]) // 2 : len(files[0]) // 2 + _HEAD_BYTES]
    width = _BINARY_BYTES_PER_ENTRY if kind == "PETSc" else (len(sample) + 1) / (sample.count(b"\n") + 1)
    require_memory(comm, int(_MEMORY_PER_ENTRY * sum(map(len, files)) / width / comm.size), "its entries")
    if kind == "hypre":
        return hypre.read_share({part.path.name: part for part in files}, request, comm)
    return (petsc_binary if kind == "PETSc" else matrix_market_shares).read_share(files[0], request, comm)


def _format_and_files(path: Path, request: Request) -> tuple[str, list[FileBytes]] | None:
    parts = [FileBytes(part, part.stat().st_size) for part in hypre.parts_of(path)]
    if parts and hypre.recognises(parts[0][:_HEAD_BYTES], request):
        return "hypre", parts
    # A pipe can be read only once.
    if not path.is_file():
        return None
    file = FileBytes(path, path.stat().st_size)
    if petsc_binary.recognises(file[:_HEAD_BYTES]):
        return "PETSc", [file]
    return ("Matrix Market", [file]) if matrix_market.recognises(file[:_HEAD_BYTES], request) else None


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except MemoryError:
        raise InputError(f"{path}: there is not enough memory to read it; use more ranks") from None
