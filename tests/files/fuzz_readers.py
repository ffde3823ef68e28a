"""Coverage-guided fuzzing of one of our parsers: python fuzz_readers.py FORM -max_total_time=120.

Needs atheris, and tests/ on PYTHONPATH.
FORM starts the names of the writers whose files seed the search, such as "harwell".
Any exception but InputError is a finding.
"""

import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["pcg.files.formats"]):
    from pcg.files.formats import parse

from exports import REAL_WRITERS, VECTOR_WRITERS
from support import random_spd
from writers import WRAPPERS, WRITERS

from pcg import InputError
from pcg.base.arrays import as_csr
from pcg.files.formats.request import Hints, Request


def read(data):
    hinted = Hints(index_base=0, layout="triplets", decimal="comma")
    loads = Request(length=3, columns=True), Request(hinted, 3, columns=True)
    tables = Request(length=3, several=True), Request(length=3, nodes=True)
    for request in (Request(), Request(hinted), *loads, *tables):
        with suppress(InputError):
            array = parse(data, request)
            assert request.length or as_csr(array).shape[0] <= len(data) * 1000


if __name__ == "__main__":
    warnings.simplefilter("error")
    warnings.filterwarnings("ignore", "a PETSc file|a file of vectors")
    forms = tuple(sys.argv[1].split(","))
    with tempfile.TemporaryDirectory() as corpus:
        files = [
            write(random_spd(3, 0, 0.7, dtype))
            for name, write in WRITERS.items()
            for dtype in (float, complex)
            if name.startswith(forms)
        ]
        matrix = random_spd(3, 0, 0.7)
        files += [write(matrix) for name, write in REAL_WRITERS.items() if name.startswith(forms)]
        files += [write(matrix.diagonal()) for name, write in VECTOR_WRITERS.items() if name.startswith(forms)]
        for index, content in enumerate([*files, b"b\n1,5\n2\n3\n", WRAPPERS[-1](files[0])]):
            Path(corpus, str(index)).write_bytes(content)
        atheris.Setup([sys.argv[0], corpus, *sys.argv[2:]], read)
        atheris.Fuzz()
