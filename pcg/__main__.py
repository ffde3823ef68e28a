"""The pcg command, which hands over to one of the others."""

import sys
from importlib import import_module

from pcg.drivers.commands import BAD_INPUT, DONE, tell

_COMMANDS = {
    "run": "solve a system on MPI ranks, and record how each variant did",
    "report": "explain a run: what rounding did to each variant, and what that cost",
    "forecast": "from one run, tell each variant's steps and floor, and which to choose",
    "extend": "find a larger matrix on which exact CG repeats a finite precision run",
    "sensitivity": "tell whether the choice of variant changes a matrix's convergence rate",
    "audit": "test a variant beside HSCG, on problems that are sensitive to rounding",
}


def main() -> int:
    name, *arguments = sys.argv[1:] or ["--help"]
    if name in ("-h", "--help"):
        print("usage: pcg COMMAND [--help | ...]\n")
        print("\n".join(f"  {name:<13}{purpose}" for name, purpose in _COMMANDS.items()))
        return DONE
    if name not in _COMMANDS:
        tell("error", f"unknown command {name!r}; choose from {', '.join(_COMMANDS)}")
        return BAD_INPUT
    return import_module(f"pcg.drivers.{name}").main(arguments)


if __name__ == "__main__":
    sys.exit(main())
