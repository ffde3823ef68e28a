"""The pcg command, which hands over to the run command or to one of the analysis."""

import sys


def main() -> int:
    # Each of the two loads libraries that the other does not need.
    if sys.argv[1:2] == ["run"]:
        from pcg.drivers import run

        return run.main(sys.argv[2:])
    from pcg.analysis import commands

    return commands.main(sys.argv[1:], run="solve a system on MPI ranks, and record how each variant did")


if __name__ == "__main__":
    sys.exit(main())
