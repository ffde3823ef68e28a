"""The error that bad input raises, and the notes on input that is usable."""

import warnings

INDEFINITE_CURE = "CG needs a definite matrix, so check the signs in it, or use a method such as MINRES"


class InputError(ValueError):
    """The input cannot be used, and the message says why. Raised on every rank."""


class TooLargeError(InputError):
    """A file does not fit the memory of the process that is to read it."""


class NotFiniteError(InputError):
    """The input holds NaN or infinity. A KSP turns this error into a converged reason."""


class IndefiniteError(InputError):
    """The matrix is not definite. A KSP turns this error into a converged reason."""


class SingularError(InputError):
    """The matrix has no factorization, though CG can solve with it."""


def note(message: str) -> None:
    """Issue a warning, which commands print once as `pcg: note:`.

    Call it on every rank, since a program may turn warnings into errors.
    """
    warnings.warn(message, RuntimeWarning, stacklevel=2)
