"""Fewer significant bits than a double has."""

from collections.abc import Mapping
from numbers import Integral
from typing import NamedTuple

from pcg.base.errors import InputError
from pcg.base.words import listed

LEAST_BITS, DOUBLE_BITS = 8, 53
# What users give: one number for all parts, or a number for each of some.
Bits = int | Mapping[str, int]


class Precision(NamedTuple):
    """The significant bits of each part of a variant's arithmetic. docs/precision.md says what is rounded."""

    vectors: int = DOUBLE_BITS
    product: int = DOUBLE_BITS
    preconditioner: int = DOUBLE_BITS
    scalars: int = DOUBLE_BITS

    @classmethod
    def checked(cls, bits: object) -> "Precision":
        if not isinstance(bits, Mapping):
            return cls._make([_checked("bits", bits)] * len(cls._fields))
        for part in bits:
            if part not in cls._fields:
                raise InputError(f"bits has no part {part!r}; the parts are {listed(cls._fields)}")
        return cls(**{part: _checked(f"the bits of the {part}", number) for part, number in bits.items()})

    @property
    def least(self) -> int:
        """The bits that set the errors in the Lanczos recurrence."""
        return min(self)

    @property
    def of_gap(self) -> int:
        """The bits that set the gap b - A x - r, and so the least residual. Errors in M or a scalar open no gap."""
        return min(self.vectors, self.product)

    @property
    def has_coarse_m(self) -> bool:
        """Whether M errs by more than the vectors' own rounding, so that an updated z drifts from M r."""
        return self.preconditioner < self.vectors

    @property
    def is_mixed(self) -> bool:
        return len(set(self)) > 1

    def as_bits(self) -> Bits:
        """Return it as a user would give it."""
        return self.rounded_parts() if self.is_mixed else self.vectors

    def rounded_parts(self) -> dict[str, int]:
        return {part: bits for part, bits in self._asdict().items() if bits < DOUBLE_BITS}

    def without_preconditioner(self) -> "Precision":
        """Return what takes effect in a solve that has no M."""
        return self._replace(preconditioner=max(self.vectors, self.product, self.scalars))

    def summary(self) -> dict[str, object]:
        """Return its entries in a command's JSON."""
        return {"bits": self.least, "bits_by_part": self._asdict()}

    def in_words(self) -> str:
        if not self.is_mixed:
            return f"{self.vectors} bits"
        return listed(f"{bits} bits in the {part}" for part, bits in self.rounded_parts().items())


DOUBLE = Precision()


def _checked(name: str, bits: object) -> int:
    if not isinstance(bits, Integral) or not LEAST_BITS <= int(bits) <= DOUBLE_BITS:
        raise InputError(f"{name} must be a whole number from {LEAST_BITS} to {DOUBLE_BITS}, not {bits!r}")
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
