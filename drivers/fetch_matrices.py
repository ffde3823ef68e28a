"""Downloads the paper's seven matrices from SuiteSparse, for the tests: python drivers/fetch_matrices.py FOLDER."""

import gzip
import sys
from collections.abc import Sequence
from pathlib import Path

from paper import EXPERIMENTS

from pcg.base.command_line import DONE, Parser, serial_command
from pcg.base.outputs import prepare_output, written_whole
from pcg.files.formats.archives import read_bytes, unpacked
from pcg.files.formats.request import Request
from pcg.files.problems.generators import is_generator
from pcg.files.problems.suitesparse import find_in_collection


@serial_command
def main(arguments: Sequence[str]) -> int:
    parser = Parser(description=__doc__)
    parser.add_argument("folder", metavar="FOLDER", type=Path)
    folder = parser.parse_args(arguments).folder
    for name in (matrix for matrix, _, _ in EXPERIMENTS if not is_generator(matrix)):
        path = folder / f"{name}.mtx.gz"
        if not path.exists():
            text = unpacked(read_bytes(find_in_collection(f"HB/{name}")), Request())
            prepare_output(path)
            with written_whole(path) as partial:
                partial.write_bytes(gzip.compress(text))
        print(path)
    return DONE


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
