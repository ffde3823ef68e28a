"""Settings that users give as environment variables."""

import math
import os

from pcg.base.errors import InputError


def seconds_in(name: str) -> float | None:
    """Read a time from the environment variable of that name. Returns None if it is not set."""
    text = os.environ.get(name)
    if not text:
        return None
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not seconds > 0:
        raise InputError(f"{name} must be a positive number of seconds, not {text!r}")
    return seconds
