"""Rectangular matrices and a second level fit the interfaces to A and M."""

import os
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg
from support import VARIANTS, generated, joined, on_ranks, part, random_starts

from pcg.files.problems.generators import generate
from pcg.kernels import available_kernels, chosen_kernels
from pcg.kernels.local_rows import LocalRows
from pcg.matrices.rows import RowBlock
from pcg.matrices.stored import StoredMatrix, Structure
from pcg.parallel.comm import ALONE
from pcg.parallel.ghosts import GhostMap
from pcg.solving.engine import Engine
from pcg.solving.method import Method, Tolerances
from pcg.solving.preconditioner import Preconditioner
from pcg.solving.systems.reduced import ReducedSystem
from pcg.space.formulas import Map
from pcg.space.maps import diagonal_map, product_map
from pcg.space.operators import Operator, apply_once, stored_operator
from pcg.space.workspace import Workspace


def stored(matrix, comm, starts, column_starts=None, plain=False):
    rows = LocalRows.from_scipy(sparse.csr_array(part(matrix, starts, comm)))
    if column_starts is None:
        return stored_operator(RowBlock(comm, starts, rows.as_csr()))
    columns = GhostMap(comm, column_starts, rows.columns)
    rows = rows._replace(columns=columns.places(rows.columns), width=columns.size)
    rectangular = StoredMatrix(starts, rows, columns, chosen_kernels(), Structure.RECTANGULAR, plain)
    return Operator(rectangular.domain, product_map(rectangular))


def there_and_back(P, R, x):
    with Workspace(P.domain) as work:
        source, image, back = work.vector(x), work.vector(domain=R.domain), work.vector()

        @work.sweep
        def both_ways():
            source[:] = 2 * source
            image[:] = P.map @ source
            image[:] = 3 * image
            back[:] = R.map @ image

        both_ways()
    return image.local, back.local


@on_ranks(1, 3)
def test_a_rectangular_product_has_the_bits_of_scipys(comm):
    rng = np.random.default_rng(0)
    for name in available_kernels():
        os.environ["PCG_KERNELS"] = name
        for rows, columns, density in ((1, 2, 1), (700, 90, 0.03), (90, 700, 0.05), (200, 200, 0.1), (300, 70, 0)):
            matrix = sparse.csr_array(rng.random((rows, columns)) * (rng.random((rows, columns)) < density))
            x = rng.standard_normal(columns)
            starts, column_starts = random_starts(rows, comm, rng), random_starts(columns, comm, rng)
            for plain in (False, True):
                P = stored(matrix, comm, starts, column_starts, plain)
                R = stored(matrix.T.tocsr(), comm, column_starts, starts, plain)
                image, back = there_and_back(P, R, part(x, column_starts, comm))
                assert np.array_equal(joined(comm, image), 3 * (matrix @ (2 * x)))
                assert np.array_equal(joined(comm, back), matrix.T.tocsr() @ (3 * (matrix @ (2 * x))))


def test_a_vector_of_another_level_is_refused():
    fine, coarse = (stored_operator(generate(spec, 0, ALONE)) for spec in ("poisson2d:9", "poisson2d:3"))
    with pytest.raises(TypeError, match="not laid out for this matrix"):
        apply_once(Workspace(coarse.domain), fine.map, np.ones(9))


class TwoLevels(Preconditioner):
    """Jacobi, a correction from Jacobi on the coarse level, and Jacobi again."""

    is_for_reduced_system = True

    def __init__(self, A, R, coarse, P):
        self.A, self.R, self.coarse, self.P = A, R, coarse, P

    def map_in(self, work):
        A, R, P = self.A.map, self.R.map, self.P.map
        D, D_coarse = (diagonal_map(work.vector(1 / each.diagonal, each.domain)) for each in (self.A, self.coarse))
        r, r_coarse = work.vector(domain=self.R.domain), work.vector(domain=self.P.domain)

        def cycle(x, b):
            x[:] = D @ b
            x[:] = 0.5 * x
            r[:] = A @ x
            r[:] = b - r
            r_coarse[:] = R @ r
            r_coarse[:] = D_coarse @ r_coarse
            r[:] = P @ r_coarse
            x[:] = x + r
            r[:] = A @ x
            r[:] = b - r
            r[:] = D @ r
            x[:] = x + 0.5 * r

        return Map(cycle)


@on_ranks(1, 3)
def test_a_two_level_preconditioner_serves_every_variant(comm):
    A, rng = generated("diffusion3d:8"), np.random.default_rng(0)
    P = sparse.csr_array((np.ones(512), (np.arange(512), np.arange(512) // 4)))
    R, b = P.T.tocsr(), rng.standard_normal(512)
    coarse = R @ A @ P

    def cycle(b):
        x = 0.5 * b / A.diagonal()
        x += P @ (R @ (b - A @ x) / coarse.diagonal())
        return x + 0.5 * (b - A @ x) / A.diagonal()

    expected, _ = cg(A, b, rtol=0, maxiter=6, M=LinearOperator(A.shape, cycle, dtype=float))
    starts = random_starts(512, comm, rng)
    # The second coarse level lies on the last rank alone.
    for low in (random_starts(128, comm, rng), np.array([0] * comm.size + [128])):
        fine = stored(A, comm, starts)
        M = TwoLevels(fine, stored(R, comm, low, starts), stored(coarse, comm, low), stored(P, comm, starts, low))
        method = Method("hscg", Tolerances(0, 0, 6), M)
        for variant in VARIANTS:
            result = Engine(ReducedSystem(fine), replace(method, variant=variant)).solve(part(b, starts, comm))
            np.testing.assert_allclose(joined(comm, result.x), expected, rtol=0, atol=1e-12)
