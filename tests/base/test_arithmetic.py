from fractions import Fraction

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from support import random_spd

from pcg.base import extended
from pcg.base.hashing import uniform


@given(seed=st.integers(0, 999))
def test_split_products_against_fractions(seed):
    matrix, x = random_spd(12, seed, 0.6), np.random.default_rng(seed).standard_normal(12)
    dense = matrix.toarray()
    for high, low in (extended.SplitMatrix(matrix) @ x, extended.dot_rows(dense, np.tile(x, (12, 1)))):
        for row in range(12):
            exact = sum(Fraction(a) * Fraction(v) for a, v in zip(dense[row], x, strict=True))
            assert abs(Fraction(high[row]) + Fraction(low[row]) - exact) < 1e-21


def test_the_random_stream_is_splitmix64():
    # Its published first outputs from state 0.
    expected = [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]
    assert list(uniform(0, 0, np.arange(3))) == [(bits >> 11) / 2**53 for bits in expected]


@given(seed=st.integers(0, 999), terms=st.integers(1, 300))
def test_the_portable_product_is_accurate_and_the_same_in_any_order(seed, terms):
    rng = np.random.default_rng(seed)
    x, y, order = rng.standard_normal((3, terms)), rng.standard_normal((terms, 2)), rng.permutation(terms)
    product = extended.portable_product(x, y)
    assert np.array_equal(product, extended.portable_product(x[:, order], y[order]))
    as_fractions = np.frompyfunc(Fraction, 1, 1)
    exact = (as_fractions(x) @ as_fractions(y)).astype(float)
    np.testing.assert_allclose(product, exact, rtol=2.0**-52, atol=terms * 2.0**-58)
