"""Fewer significant bits than a double has."""

from numbers import Integral

from pcg.base.errors import InputError

LEAST_BITS, DOUBLE_BITS = 8, 53


def checked_bits(bits: object) -> int:
    if not isinstance(bits, Integral) or not LEAST_BITS <= int(bits) <= DOUBLE_BITS:
        raise InputError(f"bits must be a whole number from {LEAST_BITS} to {DOUBLE_BITS}, not {bits!r}")
    return int(bits)


def unit_roundoff(bits: int) -> float:
    return 2.0**-bits


def splitter(bits: int) -> float:
    """Return Veltkamp's constant c. With y = c x, the difference y - (y - x) is x rounded to that many bits."""
    return 2.0 ** (DOUBLE_BITS - bits) + 1


def rounded(value: float, bits: int) -> float:
    """Round to the nearest number with that many bits. Infinity stays, as does a number that is close to it."""
    scaled = splitter(bits) * float(value)
    return scaled - (scaled - value) if abs(scaled) < float("inf") else value


def at_precision(threshold: float, bits: int, power: float = 1.0) -> float:
    """Move a threshold from double precision to fewer bits. It goes with that power of the unit roundoff."""
    return threshold * 2.0 ** (power * (DOUBLE_BITS - bits))
