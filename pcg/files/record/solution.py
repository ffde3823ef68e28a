"""Saving x for other programs, a piece at a time."""

from pathlib import Path
from typing import IO

import h5py
import numpy as np

from pcg.base.outputs import written_whole

_VALUES_AT_ONCE = 1 << 18


def save_solution(x: h5py.Dataset, path: Path) -> None:
    """As .npy, .mtx or text, by the ending. Text has the 17 digits that read back exactly."""
    ending = path.suffix.lower()
    with written_whole(path) as partial, partial.open("wb") as file:
        _write_header(file, ending, len(x), x.dtype)
        for start in range(0, len(x), _VALUES_AT_ONCE):
            piece = x[start : start + _VALUES_AT_ONCE]
            if ending == ".npy":
                file.write(piece.tobytes())
            elif piece.dtype.kind == "c":
                np.savetxt(file, piece[:, None], "%.17g %.17g" if ending == ".mtx" else "%.17g%+.17gj")
            else:
                np.savetxt(file, piece, "%.17g")


def _write_header(file: IO[bytes], ending: str, n: int, dtype: np.dtype) -> None:
    if ending == ".npy":
        np.lib.format.write_array_header_1_0(file, {"descr": dtype.str, "fortran_order": False, "shape": (n,)})
    if ending == ".mtx":
        field = "complex" if dtype.kind == "c" else "real"
        file.write(f"%%MatrixMarket matrix array {field} general\n{n} 1\n".encode())
