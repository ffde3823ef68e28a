"""The error that bad input raises, and the notes on input that is usable."""

import warnings

INDEFINITE_CURE = "CG needs a definite matrix, so check the signs in it, or use a method such as MINRES"


class InputError(ValueError):
    """The input cannot be used, and the message says why. Raised on every rank."""


class NotFiniteError(InputError):
    """A KSP has a reason for this, and raises nothing."""


class IndefiniteError(InputError):
    """A KSP has a reason for this too."""


class SingularError(InputError):
    """The matrix has no factorization, though CG can solve with it."""


def note(message: str) -> None:
    """Commands print this once, as `pcg: note:`. Call it on every rank, since a program may make it an error."""
    warnings.warn(message, RuntimeWarning, stacklevel=2)
