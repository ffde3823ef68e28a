"""Telling the type of a PETSc file's scalars from their values. The file itself shows only their size.

Eight bytes are a double, or a complex number in single precision. Sixteen are a complex double, or a real number in
quadruple precision. The wrong reading of short numbers such as 4 and -1 is a symmetric matrix too.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from pcg.base.arrays import Array
from pcg.base.errors import InputError, note
from pcg.files.formats.request import Hints

SIZES = (4, 8, 16, 32)
_SINGLE, _DOUBLE, _SINGLE_COMPLEX, _DOUBLE_COMPLEX = map(np.dtype, ("f4", "f8", "c8", "c16"))
_SAMPLED_VALUES = 1000
_MOST_NEIGHBOURS = 200
# The digits that the rarer reading needs, over the usual one's: below these it is believed, or in doubt.
_CLEARLY_SHORTER, _SHORTER = 0.6, 0.8
# The low half of a double looks like an imaginary part one time in five, so this many do not by chance.
_BEYOND_CHANCE = 16
_QUADRUPLE = "its numbers are in quadruple precision, which pcg does not read; write it from a build with doubles"


def scalar_type(read_as: Callable[[np.dtype], Array], size: int, hints: Hints) -> np.dtype:
    if size == 4:
        return _SINGLE
    if size == 32:
        raise InputError(_QUADRUPLE)
    with np.errstate(all="ignore"):
        if size == 16:
            if hints.precision != "double" and _is_quadruple(_sample(read_as(_DOUBLE_COMPLEX))):
                raise InputError(f"{_QUADRUPLE}. If they are complex doubles after all, add --precision double")
            return _DOUBLE_COMPLEX
        if hints.precision:
            return _SINGLE_COMPLEX if hints.precision == "single" else _DOUBLE
        is_single = _is_single_complex(read_as(_SINGLE_COMPLEX), hints.beside_single)
    if is_single is None:
        raise InputError(
            "its numbers could be doubles, or complex in single precision; say which with --precision double or single"
        )
    if is_single:
        note("a PETSc file is read as complex numbers in single precision; if it holds doubles, add --precision double")
    return _SINGLE_COMPLEX if is_single else _DOUBLE


def _is_single_complex(array: Array, beside_single: bool) -> bool | None:
    """Tell whether 8-byte scalars are complex singles and not doubles. Returns None if the values leave it open."""
    singles, is_matrix = _sample(array), array.ndim == 2 and array.shape[0] == array.shape[1]
    if (
        not len(singles)
        or not np.isfinite(singles).all()
        or np.abs(singles.imag).max() > 1e6 * np.abs(singles.real).max()
    ):
        return False
    if _values(array).imag.any():
        relative = np.abs(np.unique(singles.imag[singles.imag != 0])) / np.abs(singles).max()
        if len(relative) >= _BEYOND_CHANCE and relative.min() > 1e-15:
            return True
        if is_matrix:
            return bool(abs(array - array.conj().T).max() < 1e-3 * np.abs(_values(array).imag).max())
        return None if beside_single else False

    doubles = singles.astype(">c8").view(">f8")
    share = _digits(singles.real) / _digits(doubles)
    if not is_matrix:
        # Singles that are read as doubles lie eight times as many powers of two apart.
        lower, upper = np.quantile(np.log2(np.abs(doubles)), [0.25, 0.75])
        return None if beside_single or (share < _SHORTER and upper - lower > 6) else False
    # Doubles that are read as singles are all of about one size, which a definite matrix rarely is.
    part = _fullest_part(array.real)
    eigenvalues = np.linalg.eigvalsh(part) if np.isfinite(part).all() else [-1.0]
    if share > _SHORTER or eigenvalues[0] < -1e-5 * abs(eigenvalues[-1]):
        return False
    return True if share < _CLEARLY_SHORTER and len(part) > 2 else None


def _is_quadruple(sample: np.ndarray) -> bool:
    """Tell whether these complex doubles are really quadruple numbers.

    The first half of one of any usual size is a double near 2.
    """
    if not len(sample) or not (np.abs(np.log2(np.abs(sample.real)) - 1) < 8).all():
        return False
    if sample.imag.any():
        sizes = np.abs(sample.imag)
        decades = np.log10(sizes[sizes != 0])
        return not (np.abs(decades) < 60).all()
    bits = np.abs(sample.real).view(np.int64)
    quadruples = np.ldexp(1 + bits % 2**48 / 2**48, bits // 2**48 - 16383)
    return _digits(quadruples) < _CLEARLY_SHORTER * _digits(sample.real)


def _values(array: Array) -> np.ndarray:
    return array.ravel() if isinstance(array, np.ndarray) else array.data


def _sample(array: Array) -> np.ndarray:
    """Pick distinct values other than zero, from the start of the array and from all over it."""
    values = _values(array)
    sample = np.append(values[:_SAMPLED_VALUES], values[:: len(values) // _SAMPLED_VALUES + 1])
    return np.unique(sample[sample != 0])


def _digits(values: np.ndarray) -> int:
    """Count the significant decimal digits that tell each value from its neighbours in its own precision."""
    spelled = (np.format_float_scientific(abs(value), unique=True).partition("e")[0] for value in values)
    return sum(len(digits.replace(".", "")) for digits in spelled)


def _fullest_part(matrix: Array) -> np.ndarray:
    """Return the rows and columns that the row with the most entries touches."""
    csr = sparse.csr_array(matrix)
    row = int(np.argmax(np.diff(csr.indptr)))
    touched = np.union1d([row], csr[[row]].nonzero()[1][:_MOST_NEIGHBOURS])
    return csr[touched][:, touched].toarray().astype(float)
