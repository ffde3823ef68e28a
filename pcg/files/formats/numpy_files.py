"""NumPy's .npy and .npz, and SciPy's sparse .npz. Nothing is ever unpickled."""

import io
import math
import zipfile
from typing import IO

import numpy as np
from scipy import sparse

from pcg.base.arrays import Array
from pcg.base.errors import InputError
from pcg.files.formats.archives import require_sane_expansion
from pcg.files.formats.request import Request, library_errors

_NPY, _ZIP = b"\x93NUMPY", b"PK\x03\x04"


def recognises(data: bytes) -> bool:
    return data.startswith((_NPY, _ZIP))


def read(data: bytes, request: Request) -> Array:
    with library_errors("NumPy"):
        if data.startswith(_NPY):
            _checked_shape(io.BytesIO(data), len(data))
            return np.load(io.BytesIO(data), allow_pickle=False)
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.infolist()
            if not all(member.filename.endswith(".npy") for member in members):
                raise InputError("it is a zip archive or a spreadsheet, not an .npz file; unpack it, or save it as CSV")
            require_sane_expansion(sum(member.file_size for member in members), len(data))
            shapes = {
                member.filename[:-4]: _checked_shape(archive.open(member), member.file_size) for member in members
            }
        if not {"format", "shape", "data"} <= set(shapes):
            with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
                return arrays[request.choose(shapes)]
        return checked_sparse(sparse.load_npz(io.BytesIO(data)))


def checked_sparse(matrix: Array) -> Array:
    """Check a sparse matrix's index arrays. SciPy trusts them, and bad ones would make it read outside its memory."""
    if matrix.dtype.kind not in "biufc":
        raise InputError(f"it must hold numbers, not {matrix.dtype}")
    if not isinstance(matrix, np.ndarray) and hasattr(matrix, "check_format"):
        if (np.diff(matrix.indptr) < 0).any():
            raise InputError("its sparse index pointers do not rise")
        matrix.check_format(full_check=True)
    return matrix


def _checked_shape(stream: IO[bytes], size: int) -> tuple[int, ...]:
    with stream:
        first_version = np.lib.format.read_magic(stream) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(stream)
        if dtype.hasobject:
            raise InputError("it holds pickled Python objects, which pcg never loads; use scipy.sparse.save_npz")
        if math.prod(shape) * max(dtype.itemsize, 1) > size - stream.tell():
            raise InputError(
                f"the header claims an array of shape {shape}, more than the file holds; it may be truncated"
            )
    return shape
