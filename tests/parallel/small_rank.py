"""A program for 3 ranks, of which the last owns 1,000 rows. It prints how far that rank's memory grows, over n.

The measure is the peak of the address space, which also shows what C allocates and what is mapped but never written.
"""

import json
import mmap
import re
import warnings
from pathlib import Path

import numpy as np
from mpi4py import MPI
from scipy import sparse

import pcg
from pcg.kernels.memory import zeros

COMM, OWN_ROWS, HUB = MPI.COMM_WORLD, 1000, 777


def address_space():
    status = Path("/proc/self/status").read_text()
    return [1024 * int(re.search(rf"{name}:\s*(\d+)", status)[1]) for name in ("VmSize", "VmPeak")]


def growth(action):
    size, peak = address_space()
    # The peak cannot be reset, so the size is brought up to it.
    with mmap.mmap(-1, peak - size + mmap.PAGESIZE):
        before = address_space()[1]
        action()
        return address_space()[1] - before


def rod_rows(n, kind):
    """This rank's rows of a rod, whose first and last rows are fixed in that way."""
    own = np.arange(*[0, n // 2, n - OWN_ROWS, n][COMM.rank : COMM.rank + 2])
    values, at_end = np.tile([-1.0, 2.0, -1.0], (len(own), 1)), (own == 0) | (own == n - 1)
    if kind == "penalty":
        values[at_end, 1] = 1e12
    if kind in ("zeroed", "identity"):
        values[at_end] = 0, 1, 0
    if kind == "identity":
        values[own == 1, 0] = values[own == n - 2, 2] = 0
    if kind == "nearly symmetric and negative":
        values *= [-1, -1, -1 - 1e-9]
    if kind == "badly scaled":
        values[:, 1] += 10.0 ** (own % 7)
    rows, columns = np.repeat(own - own[0], 3), (own[:, None] + [-1, 0, 1]).ravel()
    inside = (columns >= 0) & (columns < n)
    rod = sparse.csr_array((values.ravel()[inside], (rows[inside], columns[inside])), (len(own), n))
    return rod + hub_links(own, n) if kind == "hub" else rod


def hub_links(own, n):
    """Those of a node in rank 0's rows to all nodes."""
    links = sparse.csr_array((np.full(len(own), -1.0), (own - own[0], np.full(len(own), HUB))), (len(own), n))
    if COMM.rank == 0:
        links += sparse.csr_array((np.full(n, -1.0), (np.full(n, HUB), np.arange(n))), (len(own), n))
    return links + sparse.csr_array((1.0 + n * (own == HUB), (own - own[0], own)), (len(own), n))


def solve(rows, M):
    A = pcg.DistributedMatrix.from_local_rows(rows, COMM)
    pcg.solve(A, A @ np.ones(rows.shape[0]), M=M, maxiter=3, rtol=1e-2)


def measures(n):
    found = {}
    for kind in ("plain", "penalty", "zeroed", "identity", "nearly symmetric and negative", "badly scaled", "hub"):
        rows, M = rod_rows(n, kind), "amg" if kind in ("penalty", "hub") else "jacobi"
        found[kind] = growth(lambda: solve(rows, M)) / n  # noqa: B023 (it is called at once)
    planted = {
        "planted by NumPy": lambda: np.zeros(n, bool),
        "planted by mapping": lambda: zeros(n),
        "planted by SciPy": lambda: sparse.eye_array(rows.shape[0], format="csr") @ rows,
    }
    return found | {name: growth(action) / n for name, action in planted.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    # Libraries load, and MPI makes its buffers, on a small problem first.
    measures(20_000)
    found = measures(1_000_000)
    if COMM.rank == 2:
        print(json.dumps(found))
