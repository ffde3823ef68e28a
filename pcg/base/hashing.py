"""A fixed 64-bit mixer, for results that must not depend on ranks or on NumPy's version."""

from functools import lru_cache

import numpy as np

from pcg.base.arrays import distinct, read_only


def mix(keys: np.ndarray) -> np.ndarray:
    """Scramble an array of uint64 with the finalizer of Steele, Lea and Flood's SplitMix64."""
    keys = keys ^ (keys >> np.uint64(30))
    keys *= np.uint64(0xBF58476D1CE4E5B9)
    keys ^= keys >> np.uint64(27)
    keys *= np.uint64(0x94D049BB133111EB)
    keys ^= keys >> np.uint64(31)
    return keys


def uniform(seed: int, stream: int, counters: np.ndarray) -> np.ndarray:
    """Return one number in [0, 1) for each counter. Run files rely on these values, so never change them."""
    start = mix(mix(np.array([seed], np.uint64)) + np.uint64(stream))
    bits = mix(start + (counters.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15))
    return (bits >> np.uint64(11)) * 2.0**-53


@lru_cache(64)
def spread_sample(length: int, count: int) -> np.ndarray:
    """Pick up to `count` ascending indices by the golden ratio.

    Evenly spaced ones could all fall on the edge of a grid.
    """
    return read_only(distinct((np.arange(1, count + 1) * 0.6180339887498949 % 1 * length).astype(np.intp)))


def fingerprint(values: np.ndarray, first: int = 0) -> int:
    """Hash values of 8 or 16 bytes, which start at place `first` of a longer array.

    The hashes of an array's parts add up to that of the whole, modulo 2^64.
    """
    bits = np.ascontiguousarray(values).ravel().view(np.uint64)
    places = np.arange(len(bits), dtype=np.uint64) + np.uint64(first * values.itemsize // 8 + 1)
    return int(mix(bits ^ mix(places)).sum())
