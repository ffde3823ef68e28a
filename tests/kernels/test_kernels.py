"""Every compiled instruction set against SciPy, exact arithmetic and the NumPy fallback."""

import math
import os
import re
import sys
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from processes import execute
from scipy import sparse
from storages import blocks_of, every_storage
from support import generated, random_spd

import pcg
from pcg import kernels
from pcg.files.formats.plainness import line_automaton
from pcg.kernels import compiled, sliced
from pcg.matrices.rows import RowBlock
from pcg.parallel.comm import ALONE
from pcg.space.operators import multiply, stored_operator
from pcg.space.workspace import Execution, Workspace

every_set = pytest.mark.parametrize("name", kernels.available_kernels())
seeds = st.integers(0, 2**32)


def stored(matrix, name):
    with mock.patch.dict(os.environ, PCG_KERNELS=name):
        return stored_operator(RowBlock.from_root(matrix, ALONE))


@every_set
@given(n=st.integers(1, 200), density=st.sampled_from([0, 0.02, 0.2, 1]), seed=seeds)
def test_product_has_the_bits_of_scipys(name, n, density, seed):
    matrix, x = random_spd(n, seed, density), np.random.default_rng(seed).standard_normal(n)
    assert np.array_equal(multiply(stored(matrix, name), x), matrix @ x)


@pytest.mark.parametrize("name", compiled.instruction_sets())
@pytest.mark.parametrize("kind", sliced.KINDS)
@given(n=st.integers(9, 150), seed=seeds)
def test_every_kind_of_slice_gives_the_same_bits(name, kind, n, seed):
    matrix, x = random_spd(n, seed), np.random.default_rng(seed).standard_normal(n)
    # Every row gets the last column, since a slice that looks like a grid's is always kept as diagonals.
    matrix = sparse.csr_array(matrix + sparse.csr_array((np.ones(n), (np.arange(n), np.full(n, n - 1)))))
    costs = tuple(1.0 if other == kind else 1e6 for other in sliced.KINDS)
    with mock.patch.dict(sliced.ENTRY_COSTS, {name: costs}), blocks_of(None):
        A = stored(matrix, name)
    assert A.matrix.storage.sliced.slices[0, 0] % len(sliced.KINDS) == sliced.KINDS.index(kind)
    assert np.array_equal(multiply(A, x), matrix @ x)


@every_set
@pytest.mark.parametrize("spec", ["poisson2d:37", "poisson3d:16", "diffusion3d:13", "diffusion3d:16"])
def test_grids(name, spec):
    matrix = generated(spec, 1)
    x = np.random.default_rng(0).standard_normal(matrix.shape[0])
    assert np.array_equal(multiply(stored(matrix, name), x), matrix @ x)


@pytest.mark.parametrize(("spec", "bytes_per_row"), [("poisson3d:32", 2), ("diffusion3d:32", 36)])
def test_repeated_and_mirrored_values_are_stored_once(spec, bytes_per_row):
    matrix = generated(spec, 1)
    assert stored(matrix, compiled.instruction_sets()[0]).matrix.storage.nbytes < bytes_per_row * matrix.shape[0]


@every_set
@given(n=st.integers(1, 400), a=st.floats(-1e3, 1e3), seed=seeds, size=st.sampled_from(every_storage))
def test_a_sweep_rounds_as_its_formulas_say(name, n, a, seed, size):
    matrix = random_spd(n, seed, 3 / n)
    u, v, w = np.random.default_rng(seed).standard_normal((3, n))
    with blocks_of(size):
        A = stored(matrix, name)
    with Workspace(A.domain) as work:
        x, y, z, image = work.vector(u), work.vector(v), work.vector(w), work.vector()

        @work.sweep
        def formulas(a):
            x[:] = x - a * y + 0.3 * x
            z[:] = -a * z + y
            image[:] = A.map @ x
            x[:] = x + a * image  # overwrites the product's source
            y[:] = A.map @ z
            image[:] = A.map @ y  # multiplies a product
            return x @ z, (x - z) @ y

        sums = formulas(a).reduce()
    u, w = u - a * v + 0.3 * u, -a * w + v
    u, v = u + a * (matrix @ u), matrix @ w
    for computed, expected in ((x, u), (y, v), (z, w), (image, matrix @ v)):
        assert np.array_equal(computed.local, expected)
    for computed, terms in zip(sums, (u * w, (u - w) * v), strict=True):
        assert abs(computed - math.fsum(terms)) <= 1e-15 * np.abs(terms).sum()


def inner_product(name, u, v, exact):
    with Workspace(stored(sparse.identity(len(u)), name).domain, Execution(reproducible=exact)) as work:
        x, y = work.vector(u), work.vector(v)
        return work.sweep(lambda: x @ y)().reduce()


@given(n=st.integers(1, 1000), seed=seeds)
def test_instruction_sets_agree_on_inner_products(n, seed):
    u, v = np.random.default_rng(seed).standard_normal((2, n))
    assert len({inner_product(name, u, v, False) for name in compiled.instruction_sets()}) == 1


@every_set
@given(terms=st.lists(st.floats(-1e290, 1e290), min_size=1, max_size=150), cancelled=st.integers(0, 150))
def test_exact_sums_are_correctly_rounded(name, terms, cancelled):
    terms = np.array(terms + [-term for term in terms[:cancelled]])
    assert inner_product(name, terms, np.ones(len(terms)), True) == math.fsum(terms)


@every_set
@pytest.mark.parametrize("term", [np.inf, np.nan, 1e300])
def test_exact_sums_out_of_range_are_not_finite(name, term):
    assert math.isnan(inner_product(name, np.array([1, term]), np.ones(2), True))


def test_without_the_extension_all_but_multigrid_runs_and_a_warning_says_so():
    program = """
import sys; sys.modules["pcg.kernels._compiled"] = None
import numpy as np, pcg, pytest, scipy.sparse
A = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(900, 900))
solver = pcg.Solver(A, "auto")
for factor in (2, 3, 4):
    solver.update(factor * A)
    assert np.allclose(solver.solve(A @ np.ones(900)).x, 1 / factor)
pytest.raises(pcg.InputError, pcg.multigrid, A).match("multigrid needs the compiled kernels")
"""
    finished = execute([sys.executable, "-c", program], PCG_KERNELS="")
    assert finished.returncode == 0 and finished.stderr.count("compiled kernels are missing") == 1, finished.stderr


def test_an_unknown_set_is_refused():
    with pytest.raises(pcg.InputError, match="PCG_KERNELS=altivec"):
        stored(sparse.identity(2), "altivec")


@given(
    lines=st.lists(
        st.sampled_from(["1 2 3.5", " 7\t8 -.5e+01\r", "", "1 2 3.0D+01", "1 2", "1 2 4,5", "1 2 3e"]), max_size=40
    ),
    sound=st.booleans(),
)
def test_the_automaton_against_a_regular_expression(lines, sound):
    plain = [bool(re.fullmatch(r"(\s*\d+\s+\d+\s+-?\d*\.\d(e\+\d+)?\s*)?", line)) for line in lines]
    text = "\n".join(line for line, good in zip(lines, plain, strict=True) if good or not sound).encode()
    for each in kernels.available_kernels().values():
        assert each.accepts_lines(line_automaton(2, 1), text) == (sound or all(plain))


@given(n=st.integers(1, 60), dtype=st.sampled_from([float, complex]), seed=seeds, odd=st.sampled_from([-0.0, 7]))
def test_the_survey_against_its_fallback_and_numpy(n, dtype, seed, odd):
    rng = np.random.default_rng(seed)
    whole = random_spd(n, seed, 0.3, dtype)
    whole.data.view(float)[rng.integers(whole.data.view(float).size)] = odd
    dense, cut = whole.toarray(), int(rng.integers(n + 1))
    hashes, fingerprints, patterns = set(), set(), set()
    others = dense - np.diag(dense.diagonal())
    sums = np.cumsum(np.abs(others.real) + np.abs(others.imag), axis=1)[:, -1]
    for each in kernels.available_kernels().values():
        upper, lower = each.survey(whole[:cut], 0), each.survey(whole[cut:], cut)
        assert np.array_equal(np.append(upper.diagonal, lower.diagonal), dense.diagonal())
        assert np.array_equal(np.append(upper.off_diagonal, lower.off_diagonal), sums)
        hashes.add((upper.asymmetry + lower.asymmetry) % 2**64)
        patterns |= {(upper.pattern + lower.pattern) % 2**64, each.survey(whole.astype(bool).astype(dtype), 0).pattern}
        fingerprints |= {(upper.fingerprint + lower.fingerprint) % 2**64, each.survey(whole, 0).fingerprint}
    assert len(hashes) == len(fingerprints) == 1 and (hashes == {0}) == np.array_equal(dense, dense.conj().T)
    assert len(patterns) == 1 and each.survey(whole, 1).pattern not in patterns


@given(n=st.integers(1, 60), seed=seeds, decades=st.sampled_from([1, 30, 70]))
def test_the_coupling_against_its_fallback(n, seed, decades):
    rng = np.random.default_rng(seed)
    matrix = random_spd(n, seed, 0.2)
    matrix.data *= 10.0 ** rng.uniform(-decades, decades, matrix.nnz) * (rng.random(matrix.nnz) < 0.9)
    rows, size = RowBlock.from_root(matrix, ALONE).local_rows(), np.abs(matrix.diagonal())
    rows = rows._replace(columns=rows.columns + 1)
    *others, fallback = (
        each.coupling(rows, size, np.append(7, size), 1) for each in kernels.available_kernels().values()
    )
    assert all(np.array_equal(other, fallback) for other in others)
