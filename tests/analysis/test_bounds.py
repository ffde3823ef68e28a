import numpy as np
import pytest
from chance import error_curves, share
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import chebyshev
from scipy.optimize import linprog

import pcg
from pcg.analysis import error_bound, minimax_bound, minimax_certificate, residual_bound, widened_cg

MODEL = 0.001 + np.arange(48) / 47 * 0.999 * 0.8 ** np.arange(47, -1, -1)


@pytest.mark.slow
def test_the_model_problem_against_figure_6():
    wide, narrow = (pcg.analysis.minimax_bound(MODEL, delta, 100) for delta in (1e-7, 1e-14))
    degrees = [1, 10, 20, 40, 60, 80, 100]
    np.testing.assert_allclose(wide[degrees], [0.998, 0.760, 0.311, 2.32e-2, 1.13e-3, 5.27e-5, 1.65e-6], rtol=0.02)
    np.testing.assert_allclose(narrow[degrees], [0.998, 0.760, 0.200, 1.53e-3, 2.85e-6, 4.46e-9, 1.46e-12], rtol=0.02)
    curves = [gvcg for (gvcg,) in error_curves("model", 30, 100, variants=["gvcg"])]
    assert share((gvcg > narrow).any() and (gvcg <= wide).all() for gvcg in curves) >= 0.9
    assert (widened_cg(MODEL, 2e-7, 100).errors <= wide).all()


@pytest.mark.parametrize(("centres", "delta"), [([2.0], 1.5), (np.linspace(0.7, 3.3, 11), 0.2)])
def test_one_interval_gives_chebyshev(centres, delta):
    expected = 1 / np.cosh(np.arange(41) * np.arccosh(2 / 1.5))
    np.testing.assert_allclose(minimax_bound(centres, delta, 40), expected, rtol=1e-8)
    assert (expected <= error_bound(7, 40) * (1 + 1e-12)).all()
    assert expected[-1] == pytest.approx(error_bound(7, 40)[-1])
    assert residual_bound(9, 2) == pytest.approx([6, 3, 1.5])


@given(seed=st.integers(0, 999), degree=st.integers(1, 5))
def test_against_linear_programming(seed, degree):
    centres = np.random.default_rng(seed).uniform(0.1, 1, 5)
    points = (centres[:, None] + 0.03 * np.cos(np.linspace(0, np.pi, 60))).ravel()
    values, ones = chebyshev.chebvander(2 * points - 1, degree), np.ones((len(points), 1))
    at_zero = np.append(chebyshev.chebvander(-1, degree), 0)
    within = np.block([[values, -ones], [-values, -ones]])
    best = linprog(np.identity(degree + 2)[-1], within, np.zeros(len(within)), [at_zero], [1], (None, None)).fun
    assert minimax_bound(centres, 0.03, degree)[-1] == pytest.approx(best, rel=2e-3, abs=1e-7)


@given(seed=st.integers(0, 999), n=st.integers(1, 12), digits=st.integers(0, 25))
def test_certificates_agree_and_bounds_fall(seed, n, digits):
    centres = 10 ** np.random.default_rng(seed).uniform(-6, 3, n)
    lower, upper = minimax_certificate(centres, 0.9 * centres.min() * 10.0**-digits, range(11))
    assert (lower <= upper).all() and (upper <= lower * (1 + 1e-8)).all()
    assert (np.diff(upper) <= 1e-8 * upper[1:]).all()


def test_points_alone_end_at_zero():
    assert minimax_bound([1, 3, 3], 0, 3) == pytest.approx([1, 0.5, 0, 0])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([1e-8, 1], 1e-7, 5), "reaches 0"),
        (([], 0.1, 5), "at least one"),
        (([1], -1, 5), "delta"),
        (([1], 0, -1), "degree"),
    ],
)
def test_bad_arguments(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        minimax_bound(*arguments)
