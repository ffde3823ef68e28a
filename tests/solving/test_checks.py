from contextlib import nullcontext

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from support import on_ranks, random_spd

from pcg import InputError
from pcg.matrices.rows import RowBlock
from pcg.parallel.comm import ALONE
from pcg.solving.systems.checks import checked


@given(seed=st.integers(0, 999), dtype=st.sampled_from([float, complex]), change=st.sampled_from([-1, 1, 1e4]))
def test_any_one_changed_entry_breaks_symmetry(seed, dtype, change):
    matrix = random_spd(15, seed, 1, dtype).toarray()
    block = RowBlock.from_root(matrix, ALONE)
    assert checked(block).block is block
    row, column = np.random.default_rng(seed).choice(15, 2, replace=False)
    matrix[row, column] = np.nextafter(matrix[row, column].real, 9) + (matrix[row, column] - matrix[row, column].real)
    assert not RowBlock.from_root(matrix, ALONE).is_symmetric()
    matrix[row, column] += change * 2e-5 * np.sqrt(matrix[row, row] * matrix[column, column])
    with pytest.raises(InputError, match=r"not symmetric|not Hermitian"):
        checked(RowBlock.from_root(matrix, ALONE))


@pytest.mark.parametrize("asymmetry", [3e-16, 1e-14, 1e-7, 9e-6])
def test_symmetric_to_rounding_is_accepted_with_a_note_unless_assembly_explains_it(asymmetry):
    matrix = random_spd(15, 0, 1).toarray()
    matrix[3, 1] += asymmetry * np.sqrt(matrix[3, 3] * matrix[1, 1])
    assert not np.array_equal(matrix, matrix.T)
    with pytest.warns(RuntimeWarning, match="only to rounding") if asymmetry > 1e-15 else nullcontext():
        used = checked(RowBlock.from_root(matrix, ALONE)).block.csr.toarray()
    assert np.array_equal(used, (matrix + matrix.T) / 2)


@on_ranks(1, 3)
def test_the_symmetric_part_knows_its_own_diagonal_and_sums(comm):
    real, imaginary = 1e-7 * np.random.default_rng(0).normal(size=(2, 40, 40))
    for noise in (real, real + 1j * imaginary):
        with pytest.warns(RuntimeWarning, match="only to rounding"):
            block = checked(RowBlock.from_root(random_spd(40, 0, 1).toarray() * (1 + noise), comm)).block
        surveyed = block.with_values(block.csr.data)
        assert block.is_symmetric() and surveyed.is_symmetric()
        assert np.array_equal(block.diagonal(), surveyed.diagonal())
        assert np.array_equal(block.survey.off_diagonal, surveyed.survey.off_diagonal)


def test_a_stored_zero_needs_no_mirror_image():
    matrix = sparse.csr_array(([2.0, 0.0, 3.0], [0, 1, 1], [0, 2, 3]))
    assert RowBlock.from_root(matrix, ALONE).is_symmetric()
