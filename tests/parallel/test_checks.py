import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import random_spd

from pcg import InputError
from pcg.parallel.checks import checked
from pcg.parallel.comm import ALONE
from pcg.parallel.rows import RowBlock


@given(seed=st.integers(0, 999), dtype=st.sampled_from([float, complex]), change=st.sampled_from([-1, 0, 1 + 1e-7]))
def test_any_one_changed_entry_breaks_symmetry(seed, dtype, change):
    matrix = random_spd(15, seed, 1, dtype).toarray()
    block = RowBlock.from_root(matrix, ALONE)
    assert checked(block) is block
    row, column = np.random.default_rng(seed).choice(15, 2, replace=False)
    matrix[row, column] *= change
    with pytest.raises(InputError, match=r"not symmetric|not Hermitian"):
        checked(RowBlock.from_root(matrix, ALONE))


def test_symmetric_to_rounding_is_accepted_with_a_note():
    matrix = random_spd(15, 0, 1).toarray()
    matrix[3, 1] *= 1 + 1e-14
    with pytest.warns(RuntimeWarning, match="only to rounding"):
        used = checked(RowBlock.from_root(matrix, ALONE)).csr.toarray()
    assert np.array_equal(used, (matrix + matrix.T) / 2)
