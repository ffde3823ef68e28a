"""python -m pcg.analysis COMMAND is the same as pcg COMMAND."""

import sys

from pcg.__main__ import main

if __name__ == "__main__":
    sys.exit(main())
