"""A message names the true cause, and its remedy works."""

import re
import warnings

import numpy as np
import pytest
import skfem
from sample_systems import distance, elastic_body, laplacian, normal
from scipy import sparse
from scipy.sparse.linalg import gmres, spsolve
from skfem.helpers import curl, dot, inner

import pcg

L = laplacian(20)


def notes_of(*arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return pcg.solve(*arguments, **options), [str(each.message) for each in caught]


@pytest.mark.parametrize("M", ["auto", "amg", "cholesky"])
def test_a_slender_beam_gets_the_tolerance_that_can_be_met(M):
    for seed in range(3):
        A, nodes = elastic_body(400, 2, seed=seed)
        b = np.arange(A.shape[0]) % 2 * 1.0
        result, notes = notes_of(A, b, M=M, coordinates=nodes)
        assert np.linalg.norm(b - A @ spsolve(A.tocsc(), b)) > 1e-8 * np.linalg.norm(b) and not result.converged
        assert "is as good as double precision allows" in notes[-1]
        rtol = float(re.search(r"rtol=(\S+)", notes[-1])[1])
        assert notes_of(A, b, M=M, coordinates=nodes, rtol=rtol)[0].converged and rtol < 5 * result.relative_residual


def test_a_variant_that_stalls_early_is_not_called_as_good_as_possible():
    for seed in range(3):
        b = normal(3600, seed)
        result, notes = notes_of(laplacian(60), b, "gvcg", rtol=1e-20)
        assert result.reason == "accuracy limit" and len(notes) == 1 and "as good" not in notes[0]
        assert pcg.solve(laplacian(60), b, "gvcg", rtol=float(notes[0].split("rtol=")[1]), refine=True).converged
        # This tolerance is the variant's failing, and not that of double precision.
        result, notes = notes_of(laplacian(60), b, "gvcg", rtol=1e-13)
        assert result.reason == "accuracy limit" and not notes


def test_a_complex_symmetric_matrix_is_not_told_to_become_another():
    for A in (L * (1 + 0.1j), L + 1j * sparse.identity(400)):
        with pytest.raises(pcg.InputError, match="complex symmetric, and CG does not apply") as caught:
            pcg.solve(A, normal(400))
        assert "A^H" not in str(caught.value)


def test_the_advice_for_a_nonsymmetric_matrix_works():
    A = sparse.csr_array(L + 0.1 * (sparse.eye_array(400, k=1) - sparse.eye_array(400, k=-1)))
    with pytest.raises(pcg.InputError, match=re.escape("GMRES. Its preconditioner can be pcg.multigrid((A + A^T)/2)")):
        pcg.solve(A, normal(400))
    x, info = gmres(A, normal(400), rtol=1e-10, restart=30, maxiter=2, M=pcg.multigrid((A + A.T) / 2))
    assert info == 0 and distance(x, spsolve(A.tocsc(), normal(400))) < 1e-7


def test_multigrid_names_curl_curl_and_a_dense_matrix():
    form = skfem.BilinearForm(lambda u, v, _: inner(curl(u), curl(v)) + dot(u, v))
    edges = form.assemble(skfem.Basis(skfem.MeshTri().refined(4), skfem.ElementTriN1()))
    points = np.random.default_rng(0).random((300, 2))
    dense = np.exp(-np.linalg.norm(points[:, None] - points, axis=2))
    for A, cause in ((edges, "curl-curl"), (dense, "the matrix is dense")):
        (only,) = notes_of(A, normal(A.shape[0]), M="amg")[1]
        assert cause in only and "elasticity" not in only and "diffusion" not in only


def test_a_block_of_right_hand_sides_leads_to_solve_many():
    for call in (pcg.solve, pcg.cg, lambda A, b: pcg.Solver(A).solve(b)):
        with pytest.raises(pcg.InputError, match=r"shape \(400, 3\).*solve_many"):
            call(L, np.ones((400, 3)))
