"""The one error that bad input raises."""


class InputError(ValueError):
    """The input cannot be used, and the message says why. Raised on every rank."""
