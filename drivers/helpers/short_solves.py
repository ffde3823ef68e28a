"""SciPy's whole time over pcg.cg's, on systems that take few steps, so that set-up counts."""

import timeit
import tracemalloc
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

import pcg
from helpers.applications import plane
from helpers.benchmark_tables import Row, spread

_RTOL = 1e-8


def short_solves(repeats: int) -> Iterator[Row]:
    # One implicit step of a heat equation.
    for side in (32, 100, 316):
        yield _cells("sparse", sparse.csr_array(plane(side).matrix + sparse.identity(side**2)), repeats)
    factor = np.random.default_rng(0).standard_normal((2500, 500))
    yield _cells("dense", factor @ factor.T / 500 + np.eye(2500), repeats)


def _cells(kind: str, matrix: sparse.csr_array | np.ndarray, repeats: int) -> Row:
    n = matrix.shape[0]
    b = np.random.default_rng(1).standard_normal(n)
    calls = [partial(solver, matrix, b, rtol=_RTOL) for solver in (pcg.cg, cg)]
    steps = pcg.solve(matrix, b, rtol=_RTOL).iterations
    number = 1 + 10_000 // n if kind == "sparse" else 1
    ours, theirs = np.array([[timeit.timeit(call, number=number) for call in calls] for _ in range(repeats)]).T / number
    cells: Row = {"matrix": kind, "rows": n, "steps": steps, "pcg": spread(ours), "SciPy": spread(theirs)}
    cells["SciPy / pcg"] = f"{np.median(theirs / ours):.2f}"
    if isinstance(matrix, np.ndarray):
        tracemalloc.start()
        calls[0]()
        cells["pcg's peak over A's size"] = f"{tracemalloc.get_traced_memory()[1] / matrix.nbytes:.2f}"
        tracemalloc.stop()
    return cells
