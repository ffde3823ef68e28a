"""Solving with fewer bits, against NumPy's single and half precision and mpmath."""

from itertools import islice
from unittest import mock

import mpmath
import numpy as np
import pytest
from chance import medians
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from sample_systems import laplacian, normal
from scipy import sparse
from support import VARIANTS, as_object, assert_refused, generated, joined, mine, on_ranks, random_spd, run, steps_to

import pcg
from pcg.analysis import diagnose, open_run, spectrum_of
from pcg.base.precision import rounded
from pcg.kernels import available_kernels
from pcg.space.workspace import Workspace

L, B = laplacian(), normal(400)


def fits_single(values):
    return np.array_equal(np.asarray(values).astype(np.float32), values)


@given(mantissa=st.integers(-(2**53), 2**53), exponent=st.integers(-900, 900), bits=st.integers(8, 52))
def test_rounding_is_to_the_nearest_with_ties_to_even(mantissa, exponent, bits):
    tie = (mantissa >> (53 - bits) << 1 | 1) << (52 - bits)
    for value in np.ldexp([float(mantissa), float(tie)], exponent):
        with mpmath.workprec(bits):
            assert rounded(value, bits) == +mpmath.mpf(value)


@pytest.mark.parametrize("kernels", available_kernels())
@pytest.mark.parametrize(("bits", "kind"), [(24, np.float32), (11, np.float16)])
def test_a_users_assignments_scalars_and_sums_round_as_numpys_types_do(kernels, bits, kind, monkeypatch):
    monkeypatch.setenv("PCG_KERNELS", kernels)
    matrix, b = abs(L), np.random.default_rng(0).uniform(0.25, 1, 400)

    def stored(values):
        return np.asarray(values).astype(kind).astype(float)

    def variant(space):
        @space.sweep
        def advance(a):
            space.p[:] = space.r + a * (space.A @ space.r)
            return space.p @ space.r

        r, product = space.r.local, advance(0.1).reduce()
        # The solver's unit is a power of two.
        unit = stored(b)[0] / r[0]
        assert np.array_equal(r * unit, stored(b)) and space.roundoff == np.finfo(kind).eps / 2
        assert np.array_equal(space.p.local, stored(r + stored(0.1) * (matrix @ r)))
        assert product == stored(space.p.local @ r)
        yield 1.0, 0.0, 1.0, 1.0

    assert pcg.solve(matrix, b, variant, maxiter=0, bits=bits).reason == "step limit"


@on_ranks(1, 3)
def test_every_variant_keeps_to_its_bits_and_stops_by_the_true_residual(comm):
    A = pcg.DistributedMatrix.from_root(L, comm)
    for index, variant in enumerate(VARIANTS):
        options = {"M": [None, "jacobi", "amg"][(index + comm.size) % 3], "bits": 24, "x0": mine(A, normal(400, 1))}
        for rtol, reason in ((1e-2, "converged"), (1e-9, "accuracy limit")):
            result = pcg.solve(A, mine(A, B), variant, rtol=rtol, **options)
            x = joined(comm, result.x)
            assert fits_single(x) and result.reason == reason and result.iterations < 400, variant
            assert result.relative_residual == pytest.approx(np.linalg.norm(B - L @ x) / np.linalg.norm(B))


@given(n=st.integers(2, 40), seed=st.integers(0, 99), bits=st.integers(8, 52), variant=st.sampled_from(list(VARIANTS)))
def test_few_bits_never_pass_for_a_fault_of_the_matrix(n, seed, bits, variant):
    matrix = random_spd(n, seed, 0.3)
    result = pcg.solve(matrix, normal(n, seed), variant, M=[None, "jacobi"][seed % 2], rtol=1e-17, bits=bits)
    assert result.reason in ("converged", "accuracy limit", "breakdown", "step limit")
    assert result.relative_residual < 2.0 ** (-bits / 3)


def test_53_bits_add_no_operation():
    def operations(**options):
        with mock.patch.object(Workspace, "_actions_of", autospec=True, side_effect=Workspace._actions_of) as made:
            x = pcg.solve(pcg.DistributedMatrix.from_root(L, MPI.COMM_SELF), B, "gvcg", **options).x
        return sum(len(call.args[1].ops) for call in made.call_args_list), x.tobytes()

    assert operations() == operations(bits=53) and operations(bits=52)[0] > operations()[0]


def eps1_of(A, residuals, a):
    """By the paper's definition, in double precision."""
    r, a = np.array(residuals, float), np.array(a, float)
    nu = (r * r).sum(axis=1)
    f = (A @ r[:-1].T).T + np.diff(r, axis=0) / a[:, None]
    f[1:] -= (nu[1:-1] / nu[:-2] / a[:-1])[:, None] * np.diff(r, axis=0)[:-1]
    return (np.linalg.norm(f, axis=1) / np.sqrt(nu[:-1])).max() / spectrum_of(A).largest


def single_precision_cg(A, b, steps):
    """Returns ε₁ and the floor."""
    single, r = sparse.csr_array(A.astype(np.float32)), b.astype(np.float32)
    x, p, residuals, a, true = 0 * r, r, [r], [], []
    while len(a) < steps and r @ r > 1e-30:
        s, nu = single @ p, r @ r
        a.append(nu / (p @ s))
        x, r = x + a[-1] * p, r - a[-1] * s
        p = r + (r @ r) / nu * p
        residuals.append(r)
        true.append(np.linalg.norm(b - A @ x))
    return eps1_of(A, residuals, a), min(true) / np.linalg.norm(b)


@pytest.mark.parametrize("spec", ["model", "poisson2d:16"])
def test_hscgs_eps1_and_floor_follow_the_unit_roundoff(spec):
    A = generated(spec)
    sides, spectrum = [A @ normal(A.shape[0], seed) for seed in range(3)], spectrum_of(A)

    def ours(b, bits):
        result = pcg.solve(A, b, rtol=1e-30, bits=bits, record="run.h5")
        with open_run("run.h5") as file:
            assert file.bits == bits
            return diagnose(file, "hscg", spectrum).rounding.eps1.max(), result.relative_residual

    found = {bits: medians(ours(b, bits) for b in sides) for bits in (16, 24, 32, 44, 53)}
    for bits, values in found.items():
        assert (abs(np.log(values * 2.0**bits)) < np.log(30)).all()
    assert (abs(np.log(found[24] / medians(single_precision_cg(A, b, 150) for b in sides))) < np.log(10)).all()


def test_the_flag_is_recorded_and_recording_changes_no_bit():
    flags = "--matrix", "poisson2d:9", "--precond", "jacobi", "--variants", "gvcg", "--bits", 24, "--steps", 12
    for level in ("summary", "vectors"):
        assert as_object(run(*flags, "--record", level, "--out", f"{level}.h5", "--json", ranks=2))["bits"] == 24
    with open_run("summary.h5") as summary, open_run("vectors.h5") as vectors:
        gvcg = vectors.run("gvcg")
        assert np.array_equal(summary.run("gvcg").solution, gvcg.solution)
        assert all(map(fits_single, (gvcg.a, gvcg.b, gvcg.nu, gvcg.r[:], gvcg.x[:])))
        assert not fits_single(gvcg.true_residual_norm**2)
    finished = run("--matrix", "poisson2d:9", "--bits", 16)
    assert finished.returncode == 1 and "below the unit roundoff of 16 bits" in finished.stdout


PARTS = ("vectors", "product", "preconditioner", "scalars")


@given(seed=st.integers(0, 99), bits=st.integers(8, 53), variant=st.sampled_from(VARIANTS))
def test_equal_parts_are_one_number_for_all(seed, bits, variant):
    options = {"M": [None, "jacobi"][seed % 2], "rtol": 0, "maxiter": 12}
    A, b = random_spd(30, seed), normal(30, seed)
    whole, by_part = (pcg.solve(A, b, variant, bits=each, **options) for each in (bits, dict.fromkeys(PARTS, bits)))
    assert whole.x.tobytes() == by_part.x.tobytes()


@pytest.mark.parametrize("part", PARTS)
def test_a_part_rounds_what_the_manual_says_and_nothing_else(part):
    matrix, weights = abs(L), np.random.default_rng(1).uniform(1, 2, 400)

    def single(values, own_part):
        return np.asarray(values, np.float32).astype(float) if own_part == part else values

    def variant(space):
        s = space.vector()

        @space.sweep
        def advance(a):
            space.z[:] = space.M @ space.r
            s[:] = space.r + a * (space.A @ space.z)
            return s @ space.r

        r, product = space.r.local, advance(0.1).reduce()
        z = single(single(weights * single(r, "preconditioner"), "preconditioner"), "vectors")
        expected = single(r + single(0.1, "scalars") * single(matrix @ single(z, "product"), "product"), "vectors")
        assert np.array_equal(space.z.local, z) and np.array_equal(s.local, expected)
        assert fits_single(r) == (part == "vectors") and fits_single(product) == (part == "scalars")
        yield 1.0, 0.0, 1.0, 1.0

    assert pcg.solve(matrix, B, variant, maxiter=0, M=lambda r: weights * r, bits={part: 24}).reason == "step limit"


def plain_hscg(A, b, M):
    x, r, p, nu_before = 0 * b, b, 0 * b, 1.0
    while True:
        yield x
        nu = r @ (z := M(r))
        p = z + nu / nu_before * p
        a = nu / (p @ (s := A @ p))
        x, r, nu_before = x + a * p, r - a * s, nu


def plain_gvcg(A, b, M):
    x, r, z = 0 * b, b, M(b)
    w, p, s, q, u, a, nu_before = A @ z, 0, 0, 0, 0, 1.0, np.inf
    while True:
        yield x
        nu, m = r @ z, M(w)
        beta = nu / nu_before
        a, nu_before = nu / (z @ w - beta / a * nu), nu
        p, s, q, u = z + beta * p, w + beta * s, m + beta * q, A @ m + beta * u
        x, r, z, w = x + a * p, r - a * s, z - a * q, w - a * u


@pytest.mark.parametrize(("variant", "plain", "rtol"), [("hscg", plain_hscg, 1e-10), ("gvcg", plain_gvcg, 1e-3)])
@pytest.mark.parametrize("kind", ["diagonal", "dense"])
def test_an_m_of_24_bits_does_what_one_in_numpys_float32_does(variant, plain, rtol, kind):
    A = generated("diffusion3d:7")
    inverse = np.diag(1 / A.diagonal()) if kind == "diagonal" else np.linalg.inv(A + np.diag(A.diagonal()) / 5)
    single = inverse.astype(np.float32)

    def ratios(seed):
        b, ours = normal(343, seed), [np.zeros(343)]
        pcg.solve(A, b, variant, M=inverse, bits={"preconditioner": 24}, rtol=0, maxiter=80, callback=ours.append)
        with np.errstate(all="ignore"):
            theirs = list(islice(plain(A, b, lambda r: (single @ r.astype(np.float32)).astype(float)), 81))
            norms = [np.linalg.norm(b - np.array(each) @ A, axis=1) / np.linalg.norm(b) for each in (ours, theirs)]
        return steps_to(norms[0], rtol) / steps_to(norms[1], rtol), np.nanmin(norms[0]) / np.nanmin(norms[1])

    steps, floor = medians(map(ratios, range(5)))
    assert 0.9 <= steps <= 1.1 and 0.1 < floor < 10


def test_the_flag_takes_parts_and_the_report_names_the_one_that_limits():
    flags = "--matrix", "diffusion3d:9", "--precond", "jacobi", "--variants", "hscg", "gvcg", "--rtol", 1e-14
    told = as_object(run(*flags, "--bits", "preconditioner=11, product=32", "--out", "run.h5", "--json", ranks=2), 1)
    assert (told["bits"], list(told["bits_by_part"].values())) == (11, [53, 32, 11, 53])
    hscg, gvcg = (each["relative_residual"] for each in told["runs"])
    assert 2.0**-34 < hscg < 2.0**-28 and gvcg > 2.0**-14
    assert "for HSCG, the 32 bits of the product; for GVCG, the 11 bits of the preconditioner." in " ".join(
        pcg.analysis.report("run.h5").findings
    )
    run(*flags[:-3], "--bits", "preconditioner=11", "--out", "run.h5", "--force")
    assert "for HSCG, none of the rounded parts" in " ".join(pcg.analysis.report("run.h5").findings)
    assert "bits change nothing" in run("--steps", 1, "--bits", "preconditioner=11").stdout


@pytest.mark.parametrize("bits", [7, 54, 24.0, "24", None, {"product": 7}, {"scalars": "24"}])
def test_bad_bits(bits):
    with pytest.raises(pcg.InputError, match="from 8 to 53"):
        pcg.solve(L, B, bits=bits)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (64, "from 8 to 53"),
        ("product=", "from 8 to 53"),
        ("24,11", "from 8 to 53"),
        ("M=11", "the parts are vectors, product, preconditioner and scalars"),
        ("product=24,product=11", "twice"),
    ],
)
def test_a_bad_flag(text, cause):
    assert_refused(run("--bits", text), "--bits", cause)
