"""python -m pcg.analysis COMMAND is the same as pcg COMMAND."""

import sys

from pcg.analysis.commands import main

if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
