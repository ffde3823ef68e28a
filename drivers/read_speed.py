"""Time and memory to read a clean Matrix Market file, beside scipy.io.mmread: python drivers/read_speed.py."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
from helpers.probes import seconds_and_peak

from pcg.drivers.launch import world
from pcg.files.formats import read_matrix
from pcg.files.formats.scipy_readers import mmread
from pcg.files.problems.generators import generate
from pcg.parallel.comm import ALONE

for side, symmetry in ((53, "general"), (113, "general"), (136, "symmetric")):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "A.mtx")
        scipy.io.mmwrite(path, generate(f"diffusion3d:{side}", 0, ALONE).csr, symmetry=symmetry)
        turns = [[seconds_and_peak(world(), partial(read, path)) for read in (read_matrix, mmread)] for _ in range(5)]
        (ours, our_peak), (theirs, their_peak) = np.median(turns, axis=0)
        print(
            f"{scipy.io.mminfo(path)[2]:,} entries, {symmetry}: pcg {ours:.2f} s and {our_peak / 1e6:.0f} MB, "
            f"mmread {theirs:.2f} s and {their_peak / 1e6:.0f} MB; time ratio {ours / theirs:.2f}"
        )
