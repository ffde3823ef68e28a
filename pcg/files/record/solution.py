"""Saving x for other programs, a piece at a time."""

import math
from pathlib import Path
from typing import IO

import h5py
import numpy as np

from pcg.base.outputs import written_whole

_VALUES_AT_ONCE = 1 << 18


def save_solution(x: h5py.Dataset | np.ndarray, path: Path) -> None:
    """Save a vector, or several as columns, as .npy, .mtx or text. Text has the 17 digits that read back exactly."""
    ending = path.suffix.lower()
    with written_whole(path) as partial, partial.open("wb") as file:
        _write_header(file, ending, x.shape, x.dtype)
        # Matrix Market lists one column after the other.
        values = np.ravel(x, "F") if ending == ".mtx" and x.ndim == 2 else x
        form = "%.17g" if x.dtype.kind != "c" else "%.17g %.17g" if ending == ".mtx" else "%.17g%+.17gj"
        for start in range(0, len(values), _VALUES_AT_ONCE):
            piece = values[start : start + _VALUES_AT_ONCE]
            if ending == ".npy":
                file.write(piece.tobytes())
            else:
                rows = piece.reshape(len(piece), -1)
                np.savetxt(file, rows, ("," if ending == ".csv" else " ").join([form] * rows.shape[1]))


def _write_header(file: IO[bytes], ending: str, shape: tuple[int, ...], dtype: np.dtype) -> None:
    if ending == ".npy":
        np.lib.format.write_array_header_1_0(file, {"descr": dtype.str, "fortran_order": False, "shape": shape})
    if ending == ".mtx":
        field = "complex" if dtype.kind == "c" else "real"
        file.write(f"%%MatrixMarket matrix array {field} general\n{shape[0]} {math.prod(shape[1:])}\n".encode())
