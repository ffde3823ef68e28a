import mpmath
import numpy as np
import pytest
from chance import recorded, share
from support import generated, run, shared, shared_matrix, steps_to

from pcg.analysis import diagnose, lanczos_baseline, open_run, rounding, spectrum_of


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


def measured_on_bcsstk03(seed):
    with recorded(shared("bcsstk03"), seed, 1200, "norm", level="vectors") as file:
        spectrum = spectrum_of(file.matrix)
        hs, cg, gv = (diagnose(file, variant, spectrum).summary() for variant in file.runs)
        lanczos, hscg = lanczos_baseline(file, 1200), file.runs["hscg"].error_a
    assert spectrum.kappa == pytest.approx(6.79e6, rel=1e-3)
    assert hs["eps1_passes_at"] is None
    assert (hs["t_smallest"], hs["t_largest"]) == pytest.approx((spectrum.smallest, 1), rel=1e-6)
    np.testing.assert_allclose(lanczos[:8], hscg[:8], rtol=1e-6)
    return {
        "sound eps1": max(hs["eps1"], cg["eps1"]),
        "gvcg's eps1": gv["eps1"],
        "eps2": max(entry["eps2"] for entry in (hs, cg, gv)),
        "eps3": max(entry["eps3"] for entry in (hs, cg, gv)),
        "passes at": gv["eps1_passes_at"] or np.inf,
        "lanczos' steps": steps_to(lanczos, 1e-6) / steps_to(hscg, 1e-6),
        "lanczos' best": lanczos.min(),
    }


@pytest.mark.slow
def test_bcsstk03_as_in_the_paper():
    seeds = [measured_on_bcsstk03(seed) for seed in range(9)]
    median = {name: np.median([seed[name] for seed in seeds]) for name in seeds[0]}
    assert median["sound eps1"] < 2e-15 and 1e-6 < median["gvcg's eps1"] < 2e-5
    assert median["eps2"] < 3e-14 and median["eps3"] < 1e-13
    assert 700 < median["passes at"] < 1000
    assert median["lanczos' steps"] == pytest.approx(1, rel=0.2) and median["lanczos' best"] < 1e-12


def test_definiteness_and_parting_against_dense_algebra():
    turned_indefinite = []
    for seed in range(20):
        with recorded("model", seed, 300, variants=["gvcg"], level="vectors") as file:
            found = diagnose(file, "gvcg", spectrum_of(file.matrix))
            r, true = found.run.r[:], file.b - found.run.x[:] @ file.matrix
        T, k = np.diag(found.alpha) + np.diag(found.beta, -1), found.indefinite_at
        turned_indefinite.append(k is not None)
        if k is None:
            assert np.linalg.eigvalsh(T)[0] > 0
        else:
            assert np.linalg.eigvalsh(T[:k, :k])[0] < 0 < np.linalg.eigvalsh(T[: k - 1, : k - 1])[0]
        assert found.ends_of_t() == pytest.approx(np.linalg.eigvalsh(T)[[0, -1]])
        assert found.parted_at == np.argmax(np.linalg.norm(true - r, axis=1) > np.linalg.norm(r, axis=1))
    assert share(turned_indefinite) > 0.5


def test_estimated_ends():
    matrix = shared_matrix("bcsstk03")
    assert spectrum_of(matrix, 10)[:2] == pytest.approx(np.linalg.eigvalsh(matrix.toarray())[[0, -1]], rel=1e-6)
    large = spectrum_of(generated("poisson2d:130"))
    assert large.values is None and "estimates" in large.method
    assert large[:2] == pytest.approx(4 + 4 * np.cos(np.pi / 131) * np.array([-1, 1]), rel=1e-3)
