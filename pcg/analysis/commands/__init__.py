"""The commands of the analysis. Each file has one, with its flags and what it prints."""

from collections.abc import Sequence
from importlib import import_module

from pcg.base.command_line import BAD_INPUT, DONE, tell

_PURPOSES = {
    "report": "explain a run: what rounding did to each variant, and what that cost",
    "forecast": "from one run, tell each variant's steps and floor, and which to choose",
    "extend": "find a larger matrix on which exact CG repeats a finite precision run",
    "sensitivity": "tell whether the choice of variant changes a matrix's convergence rate",
    "audit": "test a variant beside HSCG, on problems that are sensitive to rounding",
}


def main(arguments: Sequence[str], **others: str) -> int:
    """Run the command that the first argument names. The help also lists the caller's `others`, with their purposes."""
    (name, *flags), purposes = arguments or ["--help"], others | _PURPOSES
    if name in ("-h", "--help"):
        print("usage: pcg COMMAND [--help | ...]\n")
        print("\n".join(f"  {name:<13}{purpose}" for name, purpose in purposes.items()))
        return DONE
    if name not in _PURPOSES:
        tell("error", f"unknown command {name!r}; choose from {', '.join(purposes)}")
        return BAD_INPUT
    return import_module(f"{__name__}.{name}").main(flags)
