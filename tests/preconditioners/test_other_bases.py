"""Multigrid finds its near-null vector where the constant function is no vector of ones."""

import sys
import warnings
from unittest import mock

import numpy as np
import pytest
from mpi4py import MPI
from processes import ROOT
from sample_systems import distance, elastic_body, laplacian, normal
from scipy import sparse
from scipy.sparse.linalg import spsolve
from support import joined, mine, on_ranks

import pcg

with mock.patch.object(sys, "path", [str(ROOT / "drivers"), *sys.path]):
    from helpers.other_bases import hierarchical, legendre, periodic


@pytest.mark.parametrize(("make", "cells", "most"), [(hierarchical, 16, 35), (legendre, 10, 75), (periodic, 64, 35)])
@pytest.mark.filterwarnings("ignore:multigrid ")
def test_the_steps_hardly_grow_with_the_mesh(make, cells, most):
    counts = []
    for A in (make(cells).matrix, make(4 * cells).matrix):
        b = np.ones(A.shape[0])
        result = pcg.solve(A, b, M="amg", rtol=1e-7)
        assert result.converged and distance(result.x, spsolve(A.tocsc(), b)) < 1e-5
        counts.append(result.iterations)
    assert counts[1] < min(most, 2 * counts[0])


@on_ranks(2)
def test_the_vector_does_not_depend_on_the_ranks(comm):
    for whole in (hierarchical(12).matrix, legendre(8).matrix, periodic(70).matrix):
        images = []
        for ranks in (comm, MPI.COMM_SELF):
            A = pcg.DistributedMatrix.from_root(whole, ranks)
            with warnings.catch_warnings(action="ignore"):
                images.append(joined(ranks, pcg.multigrid(A) @ mine(A, normal(whole.shape[0]))))
        assert np.array_equal(*images)


@pytest.mark.filterwarnings("ignore:multigrid ", "ignore:the matrix does not")
def test_other_matrices_are_not_relaxed():
    body, line = elastic_body(8, 4, 4)[0], sparse.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(30, 30))
    with mock.patch("pcg.preconditioners.multigrid.found_near_null._relaxed", side_effect=AssertionError):
        for A in (laplacian(30), body, body + 3 * sparse.identity(600), sparse.kron(line, line) + laplacian(30)):
            assert pcg.solve(A, normal(A.shape[0]), M="amg").converged
