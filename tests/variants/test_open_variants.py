"""The variants that the paper left open, the examples, and what their interface needed."""

import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from chance import medians
from processes import ROOT
from sample_systems import distance, inclusions, laplacian, normal
from scipy import sparse
from scipy.sparse.linalg import cg, spsolve
from support import as_object, assert_refused, generated, joined, mine, on_ranks, random_spd, run, shared

import pcg
from pcg.analysis import open_run
from pcg.files.problems.problem import load_problem
from pcg.files.problems.recipe import Recipe
from pcg.interfaces.distributed import Distributed
from pcg.parallel.comm import ALONE
from pcg.solving import trials
from pcg.variants import hscg
from pcg.variants.loading import load_variant

L, B = laplacian(), normal(400)
EXAMPLES = [load_variant(str(ROOT / "examples" / name))[1] for name in ("three_term.py", "s_step.py")]


@on_ranks(1, slow=3)
def test_they_have_scipys_iterates_and_residuals_with_any_m(comm):
    matrix = generated("diffusion3d:11")
    A, b, weights = pcg.DistributedMatrix.from_root(matrix, comm), normal(1331), 1 + np.arange(1331) % 3
    for ours, theirs in (
        (None, None),
        (lambda r: r / mine(A, weights), np.diag(1 / weights)),
        ("amg", pcg.multigrid(matrix)),
    ):
        expected = [0 * b]
        cg(matrix, b, rtol=0, maxiter=6, M=theirs, callback=lambda x, seen=expected: seen.append(x.copy()))
        norms = [np.linalg.norm(b - matrix @ x) for x in expected]
        for variant in ["gvcg-replaced", "flexible", "deep:1", "deep:2", "deep:4", *EXAMPLES]:
            parts = []
            result = pcg.solve(A, mine(A, b), variant, rtol=0, maxiter=6, M=ours, callback=parts.append)
            np.testing.assert_allclose([joined(comm, part) for part in parts], expected[1:], rtol=0, atol=1e-9)
            np.testing.assert_allclose(result.residual_norms, norms, rtol=1e-4)


@pytest.mark.parametrize("name", [f"bcsstk{number}" for number in (14, 15, 16, 17, 18, 27)])
@pytest.mark.slow
def test_replacement_comes_within_a_hundred_times_hscgs_best_residual(name):
    def shortfalls(seed):
        problem = load_problem(Recipe(str(shared(name)), "diagonal", seed), ALONE)
        A, variants = Distributed(problem.reduced.as_given()), ("hscg", "gvcg", "gvcg-replaced")
        best, *others = (pcg.solve(A, problem.rhs, variant, rtol=1e-30).relative_residual for variant in variants)
        return np.array(others) / best

    plain, replaced = medians(map(shortfalls, range(3)))
    assert replaced < 100 < plain


@pytest.mark.parametrize("bits", [53, 32])
def test_replacement_restores_the_accuracy_at_any_scale_with_few_products(bits):
    matrix, products = generated("poisson2d:40"), []
    for scale in (1e-30, 1, 1e30):
        A = pcg.DistributedOperator(lambda x, c=scale: (products.append(1), c * (matrix @ x))[1], 1600, ALONE)
        best, plain = (pcg.solve(A, np.ones(1600), variant, rtol=1e-30, bits=bits) for variant in ("hscg", "gvcg"))
        replaced = pcg.solve(A, np.ones(1600), "gvcg-replaced", rtol=1e-30, bits=bits)
        assert replaced.relative_residual < 3 * best.relative_residual < plain.relative_residual
        products.clear()
        assert 2 * pcg.solve(A, np.ones(1600), "gvcg-replaced", rtol=0, maxiter=60, bits=bits).iterations > len(
            products
        )


def test_a_deep_pipeline_starts_again_at_a_breakdown_and_converges():
    for seed in range(5):
        A, b = generated("model:48:0.8", seed).toarray(), normal(48, seed)
        result = pcg.solve(A, b, "deep:3", maxiter=2000, record="run.h5")
        assert result.converged and result.restarts and distance(result.x, np.linalg.solve(A, b)) < 1e-6
        with open_run("run.h5") as file:
            assert file.run("deep:3").declared_restarts == result.restarts


def test_a_deep_pipeline_that_a_bad_step_has_set_back_is_not_at_its_accuracy_limit():
    """A step just before a breakdown can raise the residual a hundredfold, and many short cycles then win that back."""
    A = generated("beam:40")
    results = [pcg.solve(A, A @ normal(A.shape[0], seed), "deep:5", maxiter=20_000) for seed in range(30)]
    assert all(result.converged and len(result.restarts) > 4 for result in results)


def test_a_deep_pipelines_condition_estimate_leaves_out_the_steps_before_its_breakdowns():
    for seed in range(10):
        A = inclusions(seed, 100).toarray()
        result = pcg.solve(A, normal(576, seed), f"deep:{2 + seed % 2}")
        assert result.restarts and 0.1 < result.condition_estimate / np.linalg.cond(A) < 1.001


def test_replacement_does_not_stall_after_a_sudden_fall_of_the_residual():
    """A small system is solved exactly in n steps. A plain replacement there leaves one solve in a hundred stuck."""
    reasons = set()
    with warnings.catch_warnings(action="ignore"):
        for seed in range(400):
            A = random_spd(2 + seed % 30, seed)
            reasons.add(pcg.solve(A, normal(A.shape[0], seed), "gvcg-replaced", rtol=1e-15, maxiter=1000).reason)
    assert reasons == {"converged", "accuracy limit"}


def test_replacement_gets_past_the_floor_of_an_m_in_single_precision():
    A = generated("diffusion3d:14")
    for seed in range(5):
        options = {"M": "amg", "bits": {"preconditioner": 24}, "rtol": 1e-10, "maxiter": 40}
        plain, replaced = (pcg.solve(A, A @ normal(14**3, seed), name, **options) for name in ("gvcg", "gvcg-replaced"))
        assert replaced.converged and not plain.converged


def test_a_deep_pipeline_takes_its_shifts_or_their_interval_and_then_needs_no_trial():
    def solved(**given):
        with mock.patch.object(trials, "_trial_solve", side_effect=AssertionError):
            return pcg.solve(L, B, "deep:3", **given)

    # Chebyshev's points for the interval from 0 to 8, whose cosines pcg rounds to 8 digits.
    from_interval, listed = solved(interval=(0, 8)), solved(shifts=4 + 4 * np.array([0.8660254, 0, -0.8660254]))
    assert from_interval.converged and not from_interval.restarts and np.array_equal(from_interval.x, listed.x)
    assert solved(shifts=[0, 0, 1e-3]).restarts
    assert np.array_equal(pcg.Solver(L, variant="deep:3", interval=[0, 8]).solve(B).x, listed.x)

    flags = ["--matrix", "poisson2d:20", "--variants", "hscg", "deep:3", "--json"]
    good, bad = (as_object(run(*flags, *more))["runs"][1] for more in (["--interval", 0, 8], ["--shifts", 0, 0, 0]))
    assert bad["restarts"] and not good["restarts"]


@pytest.mark.parametrize(
    ("variant", "given", "cause"),
    [
        ("deep:2", {"shift": 1}, "deep:L takes shifts"),
        ("deep:2", {"shifts": [1]}, "deep:2 takes 2 shifts, not 1"),
        ("deep:1", {"shifts": 1}, "must be a list"),
        ("deep:2", {"shifts": [1, np.nan]}, "finite number"),
        ("deep:2", {"interval": (2, 1)}, "lower end and then"),
        ("deep:2", {"interval": [2]}, "lower end and then"),
        ("deep:2", {"interval": (0, 2), "shifts": [1, 2]}, "not both"),
        ("gvcg", {"interval": (0, 2)}, "only for the variant deep:L"),
    ],
)
def test_shifts_that_do_not_suit_are_refused(variant, given, cause):
    with pytest.raises(pcg.InputError, match=cause):
        pcg.solve(L, B, variant, **given)


@on_ranks(1, 2)
def test_a_deep_pipeline_does_not_take_an_indefinite_matrix_for_a_breakdown(comm):
    A = pcg.DistributedMatrix.from_root(L - 0.5 * sparse.identity(400), comm)
    for variant in ("deep:1", "deep:3"):
        assert pcg.solve(A, mine(A, B), variant).reason == "not positive definite"


def test_flexible_converges_with_an_m_that_varies_where_hscg_is_slow():
    A = inclusions(0, contrast=10)

    def steps(seed):
        b = normal(576, seed)
        options = {"M": lambda r: cg(A, r, rtol=0.5)[0], "maxiter": 150}
        result, classic = (pcg.solve(A, b, variant, **options) for variant in ("flexible", "hscg"))
        assert result.converged and distance(result.x, spsolve(A, b)) < 1e-6 and np.isnan(result.condition_estimate)
        return result.iterations, classic.iterations

    flexible, classic = medians(map(steps, range(3)))
    assert flexible < 0.5 * classic


def test_recording_does_not_disturb_an_m_that_varies():
    def solved(**options):
        random = np.random.default_rng(0)
        return pcg.solve(L, B, "flexible", M=lambda r: r * random.uniform(0.5, 1.5, 400), **options)

    assert np.array_equal(solved().x, solved(record="run.h5").x)


@on_ranks(1, 2)
def test_a_users_variant_may_read_b_and_declare_restarts(comm):
    def restarted(space):
        left = space.sweep(lambda: (space.b - space.A @ space.x - space.r) @ space.b)
        assert left().reduce() == 0
        for step, coefficients in enumerate(hscg(space)):
            if step == 7:
                space.restart()
            yield coefficients

    A, x = pcg.DistributedMatrix.from_root(L, comm), 0 * B
    for _ in range(3):
        x = cg(L, B, x, rtol=0, maxiter=7)[0]
    result = pcg.solve(A, mine(A, B), restarted, rtol=0, maxiter=21)
    assert result.restarts == (7, 14, 21) and distance(joined(comm, result.x), x) < 1e-12
    with pytest.warns(RuntimeWarning, match="as good as double precision allows"):
        assert pcg.solve(A, mine(A, B), restarted, rtol=1e-30).reason == "accuracy limit"


def test_sums_come_back_in_the_form_in_which_the_sweep_returned_them():
    def variant(space):
        r, square = space.r, space.r.local @ space.r.local
        assert space.sweep(lambda: [r @ r])().reduce() == [square]
        assert space.sweep(lambda: (r @ r,))().start().finish() == (square,)
        assert space.sweep(lambda: [r @ r, r @ r])().reduce() == [square, square]
        assert space.sweep(lambda: r @ r)().reduce() == square
        yield 1.0, 0.0, 1.0, 1.0

    assert pcg.solve(L, np.ones(400), variant, maxiter=0).reason == "step limit"


def test_a_restart_before_any_step_is_a_breakdown():
    def idle(space):
        yield space.restart()

    assert pcg.solve(L, B, idle).reason == "breakdown"


def test_bad_input():
    for name in ("deep", "deep:0", "deep:11", "deep:two"):
        assert_refused(run("--variants", name), "deep:L", "from 1 to 10")
    Path("own.py").write_text(
        "def v(space):\n    space.sweep(lambda: space.b.__setitem__(slice(None), space.r))\n    yield"
    )
    assert_refused(run("--variants", "own.py"), "space.b cannot be assigned to")
    assert as_object(run("--variants", "deep:1", "deep:10", "--json"))["runs"][1]["variant"] == "deep:10"
