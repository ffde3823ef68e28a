"""The Matrix Market format."""

import io
import re
from typing import Any

import scipy.io

from pcg.errors import InputError


def recognises(text: bytes) -> bool:
    return bool(re.match(rb"\s*%+\s*MatrixMarket", text, re.IGNORECASE))


def read(text: bytes) -> Any:
    try:
        return scipy.io.mmread(io.BytesIO(text))
    except (ValueError, MemoryError) as error:
        raise InputError(str(error)) from None
