"""The variants beyond the paper's three, complex systems, and the same bits on any ranks."""

import os
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import scipy.io
from chance import error_curves, medians, share
from mpi4py import MPI
from sample_systems import laplacian, normal
from scipy.sparse.linalg import aslinearoperator, cg
from support import (
    VARIANTS,
    analyse,
    as_object,
    assert_refused,
    joined,
    mine,
    mmread,
    on_ranks,
    random_spd,
    run,
    shared,
    shared_matrix,
    steps_to,
)

import pcg
from pcg.interfaces.distributed import reduced_of
from pcg.kernels import available_kernels
from pcg.solving import trials


def test_a_zero_shift_is_gvcg():
    gvcg, shifted = as_object(run("--variants", "gvcg", "gvcg-shifted", "--shift", 0, "--json"))["runs"]
    assert gvcg["error_a"] == shifted["error_a"]
    assert_refused(run("--shift", 0.5), "only for")


def test_pipeprcg_against_chen_and_carsons_table():
    # Their solution is all ones, so a seed renumbers the unknowns, which changes only the rounding.
    given, curves = shared_matrix("bcsstk03"), []
    for seed in range(21):
        order = np.random.default_rng(seed).permutation(112)
        matrix, iterates = given[order][:, order], [np.zeros(112)]
        pcg.solve(matrix, matrix @ np.ones(112), "pipeprcg", rtol=0, maxiter=1250, callback=iterates.append)
        errors = 1 - np.array(iterates)
        norms = np.sqrt((errors * (errors @ matrix)).sum(axis=1))
        curves.append(norms / norms[0])
    steps, best = medians((steps_to(errors, 1e-5), min(errors)) for errors in curves)
    assert steps == pytest.approx(411, rel=0.08)
    assert np.log10(best) == pytest.approx(-12.96, abs=1.5)


@on_ranks(1, 3)
def test_complex_systems_follow_scipys_iterates(comm):
    matrix, b = random_spd(70, 0, dtype=complex), np.exp(1j * np.arange(70))
    expected = []
    cg(matrix, b, rtol=0, maxiter=9, callback=lambda x: expected.append(x.copy()))
    A = pcg.DistributedMatrix.from_root(matrix, comm)
    assert reduced_of(A).domain.kernels.name != "numpy"
    for variant in VARIANTS:
        parts = []
        pcg.solve(A, mine(A, b), variant, rtol=0, maxiter=9, callback=parts.append)
        np.testing.assert_allclose([joined(comm, part) for part in parts], expected, rtol=0, atol=1e-12)
        x = joined(comm, pcg.solve(A, mine(A, b), variant, M="jacobi").x)
        assert np.linalg.norm(b - matrix @ x) <= 1e-8 * np.linalg.norm(b)


def test_a_complex_run_is_recorded_and_analysed():
    matrix = random_spd(20, 0, 0.4, complex)
    scipy.io.mmwrite("A.mtx", matrix, precision=17)
    flags = ["--scale", "diagonal", "--steps", 35, "--record", "vectors", "--solution", "ones"]
    assert run("--matrix", "A.mtx", *flags, "--out", "run.h5", "--save-solution", "x.mtx", ranks=2).returncode == 0
    np.testing.assert_allclose(mmread("x.mtx").ravel(), 1, atol=1e-12)
    report = as_object(analyse("report", "run.h5", "--json"))
    hscg, _, gvcg = report["runs"]
    weights = matrix.diagonal().real ** -0.5
    assert report["kappa"] == pytest.approx(np.linalg.cond(matrix.toarray() * np.outer(weights, weights)))
    assert 0 < max(hscg["eps1"], hscg["eps2"], hscg["eps3"]) < 1e-14 < 1e-9 < gvcg["eps1"]


def same_bits(comm, A, alone, b, **options):
    spread = joined(comm, pcg.solve(A, mine(A, b), rtol=0, **options).x)
    return comm.bcast(comm.rank == 0 and spread.tobytes() == pcg.solve(alone, b, rtol=0, **options).x.tobytes())


@on_ranks(2, 5, 8)
def test_the_same_bits_on_any_ranks(comm):
    same_by_chance = []
    for name, steps in (("bcsstk03", 150), ("bcsstk17", 40)):
        path = shared(name)
        matrix = comm.bcast(mmread(path).tocsr() if comm.rank == 0 else None)
        b = matrix @ np.ones(matrix.shape[0])
        os.environ["PCG_KERNELS"] = ""
        alone = pcg.DistributedMatrix.from_root(matrix, MPI.COMM_SELF) if comm.rank == 0 else None
        # Each rank has other kernels.
        os.environ["PCG_KERNELS"] = list(available_kernels())[comm.rank % len(available_kernels())]
        A = pcg.DistributedMatrix.from_root(matrix, comm)
        for index, variant in enumerate(VARIANTS):
            options = {"variant": variant, "maxiter": steps, "M": "jacobi" if (index + comm.size) % 2 else None}
            assert same_bits(comm, A, alone, b, reproducible=True, **options)
            if name == "bcsstk03":
                same_by_chance.append(same_bits(comm, A, alone, b, **options))
    assert share(same_by_chance) < 0.5


def test_the_flag_gives_identical_files():
    flags = ["--matrix", shared("bcsstk03"), "--scale", "diagonal", "--variants", "gvcg-shifted", "--reproducible"]
    for ranks in (1, 3):
        assert run(*flags, "--save-solution", f"{ranks}.npy", ranks=ranks).returncode == 0
    assert Path("1.npy").read_bytes() == Path("3.npy").read_bytes()


def test_the_estimated_shift_avoids_a_gap():
    estimates = error_curves("model", 20, 150, variants=["gvcg", "gvcg-shifted"])
    halves = error_curves("model", 20, 150, variants=["gvcg-shifted"], shift=0.5)
    best = [
        (min(gvcg), min(estimated), min(half)) for (gvcg, estimated), (half,) in zip(estimates, halves, strict=True)
    ]
    assert share(estimated < 10 * gvcg < 1e-4 * half for gvcg, estimated, half in best) >= 0.9


def test_a_function_gets_one_trial_for_its_shift_in_each_solve_however_often_that_restarts():
    A = laplacian()
    solver = pcg.Solver(aslinearoperator(A), variant="gvcg-shifted", rtol=0.0, maxiter=1000)
    with mock.patch.object(trials, "_trial_solve", wraps=trials._trial_solve) as estimate:
        results = [solver.solve(normal(A.shape[0], seed)) for seed in range(3)]
    assert all(result.restarts for result in results) and estimate.call_count == 3
