"""Rows of numbers."""

import io

import numpy as np

from pcg.errors import InputError


def parse_rows(text: bytes, start: int) -> np.ndarray:
    try:
        return np.loadtxt(io.BytesIO(text[start:]), comments=["%", "#"], ndmin=2)
    except ValueError as error:
        raise InputError(str(error)) from None
