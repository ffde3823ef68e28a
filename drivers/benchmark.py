"""Time a step of HSCG beside SciPy's cg, on one rank: python drivers/benchmark.py [SPEC ...]."""

import sys
from statistics import median
from time import perf_counter

import numpy as np
from scipy.sparse.linalg import cg

import pcg
from pcg.parallel.comm import ALONE
from pcg.problems.problem import Recipe, load_rows

for spec in sys.argv[1:] or ["bcsstk17", "poisson3d:128"]:
    block = load_rows(Recipe(spec), ALONE)
    matrix, b = pcg.DistributedMatrix(block), block.csr @ np.ones(block.n)
    steps = 20 if block.n > 10**5 else 500
    ratios = []
    for _ in range(5):
        start = perf_counter()
        cg(block.csr, b, rtol=0, maxiter=steps)
        middle = perf_counter()
        pcg.solve(matrix, b, rtol=0, maxiter=steps)
        ratios.append((middle - start) / (perf_counter() - middle))
    print(f"{spec}: SciPy's time over ours is {median(ratios):.2f}")
