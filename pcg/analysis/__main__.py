"""python -m pcg.analysis COMMAND is the same as python -m pcg COMMAND."""

import runpy

# The commands lie above this package. Nothing imports this file, which only hands the process over to them.
if __name__ == "__main__":
    runpy.run_module("pcg", run_name="__main__")
