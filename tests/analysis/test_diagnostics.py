import mpmath
import numpy as np
import pytest
from support import run, shared, shared_matrix, steps_to

from pcg.analysis import diagnose, lanczos_baseline, open_run, rounding, spectrum_of
from pcg.parallel.comm import ALONE
from pcg.problems.generators import generate


def by_definition(file, record, steps):
    """ε₁, ε₂, ε₃ and |‖q_k‖ - 1| from the paper's formulas, with dense mpmath matrices."""
    A, norm_a = mpmath.matrix(file.matrix.toarray().tolist()), np.linalg.norm(file.matrix.toarray(), 2)
    a, norms = [mpmath.mpf(v) for v in record.a], [mpmath.sqrt(v) for v in record.nu]
    Q = mpmath.matrix([[(-1) ** k * v / norms[k] for v in record.r[k].tolist()] for k in range(steps + 1)]).T
    T = mpmath.zeros(steps + 1, steps)
    for j in range(steps):
        T[j, j] = 1 / a[j] + ((norms[j] / norms[j - 1]) ** 2 / a[j - 1] if j else 0)
        T[j + 1, j] = norms[j + 1] / (a[j] * norms[j])
        if j:
            T[j - 1, j] = T[j, j - 1]
    F = A * Q[:, :steps] - Q * T
    for k in range(1, steps + 1):
        y = mpmath.lu_solve(T[:k, :k], [norms[0]] + [0] * (k - 1))
        x = mpmath.matrix(record.x[0].tolist()) + Q[:, :k] * y
        yield (
            mpmath.norm(F[:, k - 1]) / norm_a,
            abs(T[k, k - 1] * (Q[:, k].T * Q[:, k - 1])[0]) / norm_a,
            mpmath.norm(mpmath.matrix(record.x[k].tolist()) - x) / np.linalg.norm(file.solution),
            abs(mpmath.norm(Q[:, k - 1]) - 1),
        )


@pytest.mark.parametrize("variant", ["hscg", "cgcg", "gvcg"])
def test_epsilons_against_mpmath(variant, monkeypatch):
    monkeypatch.setattr(rounding, "_VALUES_AT_ONCE", 70)
    np.savetxt("x0.txt", np.linspace(-1, 1, 14))
    run("--matrix", "model:14:0.5", "--x0", "x0.txt", "--steps", 18, "--record", "vectors", "--out", "run.h5")
    with open_run("run.h5") as file, mpmath.workdps(50):
        measured = diagnose(file, variant, spectrum_of(file.matrix)).rounding
        expected = np.array(list(by_definition(file, file.runs[variant], 18)), float).T
    np.testing.assert_allclose(measured, expected, rtol=1e-6, atol=1e-21)


def test_bcsstk03_as_in_the_paper():
    run("--matrix", shared("bcsstk03"), "--scale", "norm", "--steps", 1200, "--record", "vectors", "--out", "run.h5")
    with open_run("run.h5") as file:
        spectrum = spectrum_of(file.matrix)
        hs, cg, gv = (diagnose(file, variant, spectrum).summary() for variant in file.runs)
        lanczos, hscg = lanczos_baseline(file, 1200), file.runs["hscg"].error_a
    assert spectrum.kappa == pytest.approx(6.79e6, rel=1e-3)
    assert hs["eps1"] < 2e-15 and cg["eps1"] < 2e-15 and 1e-6 < gv["eps1"] < 2e-5
    assert all(entry["eps2"] < 3e-14 and entry["eps3"] < 1e-13 for entry in (hs, cg, gv))
    assert hs["eps1_passes_at"] is None and 700 < gv["eps1_passes_at"] < 1000
    assert (hs["t_smallest"], hs["t_largest"]) == pytest.approx((spectrum.smallest, 1), rel=1e-6)
    np.testing.assert_allclose(lanczos[:8], hscg[:8], rtol=1e-6)
    assert steps_to(lanczos, 1e-6) == pytest.approx(steps_to(hscg, 1e-6), rel=0.2) and lanczos.min() < 1e-12


def test_definiteness_and_parting_against_dense_algebra():
    run("--steps", 300, "--variants", "gvcg", "--record", "vectors", "--out", "run.h5")
    with open_run("run.h5") as file:
        found = diagnose(file, "gvcg", spectrum_of(file.matrix))
        r, true = found.run.r[:], file.b - found.run.x[:] @ file.matrix
    T, k = np.diag(found.alpha) + np.diag(found.beta, -1), found.indefinite_at
    assert np.linalg.eigvalsh(T[:k, :k])[0] < 0 < np.linalg.eigvalsh(T[: k - 1, : k - 1])[0]
    assert found.ends_of_t() == pytest.approx(np.linalg.eigvalsh(T)[[0, -1]])
    assert found.parted_at == np.argmax(np.linalg.norm(true - r, axis=1) > np.linalg.norm(r, axis=1))


def test_estimated_ends():
    matrix = shared_matrix("bcsstk03")
    assert spectrum_of(matrix, 10)[:2] == pytest.approx(np.linalg.eigvalsh(matrix.toarray())[[0, -1]], rel=1e-6)
    large = spectrum_of(generate("poisson2d:130", 0, ALONE).csr)
    assert large.values is None and "estimates" in large.method
    assert large[:2] == pytest.approx(4 + 4 * np.cos(np.pi / 131) * np.array([-1, 1]), rel=1e-3)
