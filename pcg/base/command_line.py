"""What every command line shares: argument types, one message for an error, the exit status."""

import argparse
import math
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import wraps
from typing import NoReturn

from pcg.base.errors import InputError
from pcg.base.precision import DOUBLE_BITS, Bits, Precision
from pcg.base.words import listed

DONE, NOT_MET, BAD_INPUT, FAILED, INTERRUPTED = 0, 1, 2, 3, 130


class Parser(argparse.ArgumentParser):
    """An argument parser that raises errors in place of printing them, so that many ranks give one message."""

    def __init__(self, prog: str | None = None, description: str | None = None, epilog: str | None = None) -> None:
        # An abbreviation that works today would break when a later flag shares its start.
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(prog, description=description, epilog=epilog, formatter_class=formatter, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see --help)")


def number(kind: type[int] | type[float], least: float, most: float = math.inf) -> Callable[[str], float]:
    """Return an argument type that accepts a finite number of this kind, within these bounds."""

    def convert(text: str) -> float:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not least <= value <= most or value == math.inf:
            bounds = f"of at least {least:g}" if most == math.inf else f"from {least:g} to {most:.10g}"
            wanted = "a whole number" if kind is int else "a number"
            raise argparse.ArgumentTypeError(f"needs {wanted} {bounds}, not {text!r}")
        return value

    return convert


def tell(kind: str, message: object) -> None:
    print(f"pcg: {kind}: {message}", file=sys.stderr, flush=True)


@contextmanager
def warnings_as_notes(shown: bool = True) -> Iterator[None]:
    def show(message: object, *where: object, **more: object) -> None:
        if shown:
            tell("note", message)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


def status_of(error: BaseException) -> int:
    if isinstance(error, InputError):
        return BAD_INPUT
    if isinstance(error, KeyboardInterrupt):
        return INTERRUPTED
    return FAILED


def report(error: BaseException, where: str = "") -> None:
    if os.environ.get("PCG_TRACEBACK"):
        traceback.print_exception(error)
    if isinstance(error, InputError):
        tell("error", error)
    elif isinstance(error, BrokenPipeError):
        # The reader has gone, as with `| head`; the flush at exit must not complain either.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    elif isinstance(error, KeyboardInterrupt):
        tell("error", "interrupted")
    else:
        tell("error", f"{type(error).__name__}{where}: {error} (PCG_TRACEBACK=1 shows where)")


def serial_command(command: Callable[[Sequence[str]], int]) -> Callable[[Sequence[str]], int]:
    """Turn a command's warnings into notes, and its error into one line and an exit status."""

    @wraps(command)
    def main(arguments: Sequence[str]) -> int:
        try:
            with warnings_as_notes():
                return command(arguments)
        except (Exception, KeyboardInterrupt) as error:
            report(error)
            return status_of(error)

    return main


def add_bits_flag(add_argument: Callable[..., object]) -> None:
    add_argument(
        "--bits",
        metavar="N|PART=N,...",
        type=_bits,
        default=DOUBLE_BITS,
        help="round the variants' arithmetic to N significant bits: 24 is single precision, and 11 is half. Or round "
        f"only some of {listed(Precision._fields)}, as in preconditioner=11,product=24 (default: {DOUBLE_BITS})",
    )


def _bits(text: str) -> Bits:
    def whole(digits: str) -> int | str:
        return int(digits) if digits.strip().isdecimal() else digits

    pairs = [each.partition("=") for each in text.split(",")]
    parts = {part.strip(): whole(digits) for part, _, digits in pairs}
    if len(parts) < len(pairs):
        raise argparse.ArgumentTypeError(f"names a part twice in {text!r}")
    try:
        return Precision.checked(parts if "=" in text else whole(text)).as_bits()
    except InputError as error:
        raise argparse.ArgumentTypeError(error) from None
