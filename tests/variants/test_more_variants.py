"""The variants beyond the paper's three, complex systems, and the same bits on any ranks."""

import os
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from scipy.sparse.linalg import cg
from support import (
    analyse,
    as_object,
    assert_refused,
    joined,
    mine,
    on_ranks,
    random_spd,
    run,
    shared,
    shared_matrix,
    steps_to,
)

import pcg
from pcg.interfaces.distributed import operator_of
from pcg.kernels import available_kernels
from pcg.parallel.comm import ALONE
from pcg.variants import VARIANTS


@pytest.mark.parametrize(("number", "steps"), [(14, 800), (15, 800), (16, 400), (17, 3000), (18, 2000), (27, 400)])
def test_the_shift_restores_hscgs_accuracy(number, steps):
    flags = ["--scale", "diagonal", "--steps", steps, "--variants", "hscg", "gvcg-shifted", "--json"]
    hscg, shifted = as_object(run("--matrix", shared(f"bcsstk{number}"), *flags))["runs"]
    assert min(shifted["error_a"]) < 10 * min(hscg["error_a"])


def test_a_zero_shift_is_gvcg():
    gvcg, shifted = as_object(run("--variants", "gvcg", "gvcg-shifted", "--shift", 0, "--json"))["runs"]
    assert gvcg["error_a"] == shifted["error_a"]
    assert_refused(run("--shift", 0.5), "only for")


def test_pipeprcg_against_chen_and_carsons_table():
    flags = ["--solution", "ones", "--steps", 1250, "--variants", "pipeprcg", "--json"]
    errors = as_object(run("--matrix", shared("bcsstk03"), *flags))["runs"][0]["error_a"]
    assert steps_to(errors, 1e-5) == pytest.approx(411, rel=0.08)
    assert np.log10(min(errors)) == pytest.approx(-12.96, abs=1.5)


@on_ranks(1, 3)
def test_complex_systems_follow_scipys_iterates(comm):
    matrix, b = random_spd(70, 0, dtype=complex), np.exp(1j * np.arange(70))
    expected = []
    cg(matrix, b, rtol=0, maxiter=9, callback=lambda x: expected.append(x.copy()))
    A = pcg.DistributedMatrix.from_root(matrix, comm)
    assert operator_of(A).domain.kernels.name != "numpy"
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
    np.testing.assert_allclose(scipy.io.mmread("x.mtx").ravel(), 1, atol=1e-12)
    report = as_object(analyse("report", "run.h5", "--json"))
    hscg, _, gvcg = report["runs"]
    weights = matrix.diagonal().real ** -0.5
    assert report["kappa"] == pytest.approx(np.linalg.cond(matrix.toarray() * np.outer(weights, weights)))
    assert 0 < max(hscg["eps1"], hscg["eps2"], hscg["eps3"]) < 1e-14 < 1e-9 < gvcg["eps1"]


@on_ranks(2, 3, 5, 8)
def test_the_same_bits_on_any_ranks(comm):
    for name, steps in (("bcsstk03", 150), ("bcsstk17", 40)):
        matrix = shared_matrix(name)
        b = matrix @ np.ones(matrix.shape[0])
        os.environ["PCG_KERNELS"] = ""
        alone = pcg.DistributedMatrix.from_root(matrix, ALONE)
        # Each rank has other kernels.
        os.environ["PCG_KERNELS"] = list(available_kernels())[comm.rank % len(available_kernels())]
        A = pcg.DistributedMatrix.from_root(matrix, comm)
        for index, variant in enumerate(VARIANTS):
            for reproducible in (True, False) if name == "bcsstk03" else (True,):
                options = {"rtol": 0, "maxiter": steps, "M": "jacobi" if (index + comm.size) % 2 else None}
                spread = joined(comm, pcg.solve(A, mine(A, b), variant, reproducible=reproducible, **options).x)
                whole = pcg.solve(alone, b, variant, reproducible=reproducible, **options).x
                assert (spread.tobytes() == whole.tobytes()) == reproducible


def test_the_flag_gives_identical_files():
    flags = ["--matrix", shared("bcsstk03"), "--scale", "diagonal", "--variants", "gvcg-shifted", "--reproducible"]
    for ranks in (1, 3):
        assert run(*flags, "--save-solution", f"{ranks}.npy", ranks=ranks).returncode == 0
    assert Path("1.npy").read_bytes() == Path("3.npy").read_bytes()


@pytest.mark.parametrize("seed", range(3))
def test_the_estimated_shift_avoids_a_gap(seed):
    flags = ["--variants", "gvcg", "gvcg-shifted", "--steps", 150, "--seed", seed, "--json"]
    (gvcg, estimated), (_, half) = (as_object(run(*flags, *more))["runs"] for more in ([], ["--shift", 0.5]))
    assert min(estimated["error_a"]) < 10 * min(gvcg["error_a"]) < 1e-4 * min(half["error_a"])
