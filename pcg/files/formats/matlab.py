"""MATLAB's .mat: versions 4 to 7 through SciPy, and 7.3, which is HDF5."""

import io
import struct
import zlib
from collections.abc import Iterator

import h5py
import numpy as np
from scipy import sparse

from pcg.base.arrays import Array
from pcg.base.errors import InputError
from pcg.files.formats.archives import require_sane_expansion
from pcg.files.formats.numbers import joined_parts
from pcg.files.formats.numpy_files import checked_sparse
from pcg.files.formats.request import Request, library_errors
from pcg.files.formats.scipy_readers import loadmat

_HDF5 = b"\x89HDF\r\n\x1a\n"
_HEADER_BYTES = 128
_COMPRESSED = 15


def recognises(data: bytes) -> bool:
    return _is_version_5(data) or data[512:520] == _HDF5 or _is_version_4(data)


def read(data: bytes, request: Request) -> Array:
    with library_errors("MATLAB"):
        if data[512:520] == _HDF5:
            return _read_hdf5(data, request)
        if _is_version_5(data):
            _check_sizes(data)
        variables = loadmat(io.BytesIO(data))
        arrays = dict(pair for name, value in variables.items() if name[:2] != "__" for pair in _arrays(name, value))
        chosen = arrays[request.choose({name: array.shape for name, array in arrays.items()})]
        return checked_sparse(chosen)


def _is_version_5(data: bytes) -> bool:
    return data.startswith(b"MATLAB ") and data[124:128] in (b"\x00\x01IM", b"\x01\x00MI", b"\x00\x02IM")


def _is_version_4(data: bytes) -> bool:
    """Recognise version 4, which has no signature.

    It starts with a small type code, sizes, a flag for complex, and the length of a name.
    """
    if len(data) < 24 or not data[20:21].isalpha():
        return False
    # The code's thousands say that the file is big-endian.
    for order, thousands in (("<", 0), (">", 1000)):
        code, _, _, is_complex, name_length = struct.unpack_from(f"{order}5I", data)
        if code - thousands in (0, 2, 10, 20) and is_complex < 2 and 1 < name_length < 65:
            return True
    return False


def _check_sizes(data: bytes) -> None:
    """Refuse a variable that is too large for memory, since SciPy would inflate it without limit."""
    position, expanded = _HEADER_BYTES, 0
    while position < len(data):
        kind, size = struct.unpack_from("<II" if data[126:128] == b"IM" else ">II", data, position)
        position += 8 + size
        if position > len(data):
            raise InputError(f"the file is truncated: a variable claims {size:,} bytes")
        if kind == _COMPRESSED:
            inflater = zlib.decompressobj()
            for start in range(position - size, position, 1 << 14):
                expanded += len(inflater.decompress(data[start : min(start + (1 << 14), position)]))
                require_sane_expansion(expanded, start + (1 << 14))


def _arrays(name: str, value: object) -> Iterator[tuple[str, Array]]:
    if sparse.issparse(value) or (isinstance(value, np.ndarray) and value.dtype.kind in "biufc"):
        yield name, value
    elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _arrays(f"{name}.{field}", value.flat[0][field])


def _read_hdf5(data: bytes, request: Request) -> Array:
    with h5py.File(io.BytesIO(data)) as file:
        items: dict[str, h5py.HLObject] = {}
        file.visititems(items.__setitem__)
        shapes = {}
        for path, item in items.items():
            if "MATLAB_sparse" in item.attrs:
                shapes[path] = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
            elif isinstance(item, h5py.Dataset) and item.attrs.get("MATLAB_class") not in (None, b"char", b"cell"):
                shapes[path] = item.shape[::-1]
        shapes = {path.replace("/", "."): shape for path, shape in shapes.items() if not path.startswith("#")}
        name = request.choose(shapes)
        path = name.replace(".", "/")
        item = items[path]
        if isinstance(item, h5py.Dataset):
            return _load(item).T
        arrays = tuple(_load(items[f"{path}/{part}"]) for part in ("data", "ir", "jc"))
        return checked_sparse(
            sparse.csc_array((arrays[0], *(part.astype(np.int64) for part in arrays[1:])), shapes[name])
        )


def _load(dataset: h5py.Dataset) -> np.ndarray:
    if dataset.external or dataset.is_virtual:
        raise InputError("its data lies in other files")
    require_sane_expansion(dataset.size * dataset.dtype.itemsize, dataset.id.get_storage_size())
    values = dataset[()]
    return joined_parts(values["real"], values["imag"]) if values.dtype.names else values
