"""Every sentence of a finding, on model problems drawn from seeds, against the runs' own vectors."""

import re

import numpy as np
import pytest
from sample_systems import SHALLOW_VARIANTS
from support import analyse, as_object, generated, run, steps_to

import pcg
from pcg.analysis import open_run
from pcg.analysis.reports.report import build_report
from pcg.files.problems.reference import random_solution

NAME, NUMBER = r"([A-Z][A-Z:2-]+)", r"(-?[\d.]+(?:e[+-]\d+)?)"


def drawn_problem(random):
    return f"model:{random.integers(8, 90)}:{random.uniform(0.4, 1):.2f}"


def is_delayed(steps, fewest):
    return steps > 1.1 * fewest and steps >= fewest + 3


class Truth:
    """One run, worked out again from its vectors with dense algebra."""

    def __init__(self, file, record):
        A, b, self.record = file.matrix.toarray(), file.b, record
        x, r, norm = record.x[:], record.r[:], np.linalg.norm
        errors = file.solution - x
        self.errors = np.sqrt(np.abs(((errors @ A) * errors).sum(axis=1)))
        self.errors /= self.errors[0]
        # Near the floor a gap is its own rounding, so the product must be summed in the solver's order.
        self.gaps = norm(b - (file.matrix @ x.T).T - r, axis=1) / norm(r, axis=1)
        self.true = norm(b - file.matrix @ record.solution[:]) / norm(b)
        factors = A.diagonal() ** -0.5 if file.preconditioner == "jacobi" else np.ones(len(b))
        symmetric = A * np.outer(factors, factors)
        self.ends = np.linalg.eigvalsh(symmetric)[[0, -1]]
        steps = np.argmax(np.append(record.nu, -1) <= 0) - 1
        a, nu = record.a[:steps], record.nu[: steps + 1]
        T = np.zeros((steps + 1, steps))
        T[:-1] = np.diag(1 / a + np.append(0, nu[1:-1] / nu[:-2] / a[:-1]))
        beta = np.diag(np.sqrt(nu[1:] / nu[:-1]) / a)
        T[1:] += beta
        T[:-2, 1:] += beta[:-1, :-1]
        Q = ((-1.0) ** np.arange(steps + 1) / np.sqrt(nu)) * (r[: steps + 1] * factors).T
        self.T, self.eps1 = T[:-1], norm(symmetric @ Q[:, :-1] - Q @ T, axis=0) / self.ends[1]

    def falls_behind(self, other):
        level = 2 * max(self.errors.min(), other.errors.min())
        return is_delayed(steps_to(self.errors, level), steps_to(other.errors, level))

    def ends_of_t(self, step=None):
        return np.linalg.eigvalsh(self.T[:step, :step])[[0, -1]]

    def is_outside(self, step=None):
        smallest, largest = self.ends_of_t(step)
        return smallest < 0.999 * self.ends[0] or largest > 1.001 * self.ends[1]


class Reader:
    """Each method checks the sentence in its docstring."""

    def __init__(self, truths, rtol):
        self.truths, self.rtol, self.changed, self.steps = truths, rtol, False, None
        self.unharmed = []
        self.converged = {name: each.record.iterations for name, each in truths.items() if each.true <= rtol}

    def read(self, sentence):
        for check in (getattr(self, name) for name in dir(self) if name.startswith("says_")):
            if match := re.fullmatch(check.__doc__.replace("NAME", NAME).replace("#", NUMBER), sentence):
                check(*(self.truths.get(part, part) for part in match.groups()))
                return check.__name__
        raise AssertionError(f"no check for: {sentence}")

    def says_tolerance(self, rtol):
        r"""The tolerance was a relative residual of #\."""
        assert float(rtol) == self.rtol

    def says_outcome(self, truth, verb, reason, steps, residual):
        r"""NAME (converged|did not converge|ended)(?: \((.*)\))? \w+ (\d+) steps?, with a true residual of #\."""
        assert (verb == "converged") == (truth.true <= self.rtol) and (reason or verb) == truth.record.reason
        assert int(steps) == len(truth.errors) - 1 and float(residual) == pytest.approx(truth.true, rel=0.06)

    def says_one_rate(self, spread):
        r"""The choice .* did not change the rate of convergence: (?:all took the same|no two .* than (\d+)) steps?\."""
        steps = self.converged.values()
        assert len(steps) == len(self.truths) and not is_delayed(max(steps), min(steps))
        assert int(spread or 0) == max(steps) - min(steps)

    def says_chance(self):
        r"""The steps differ, but that may be chance: .*\."""
        assert is_delayed(max(self.converged.values()), min(self.converged.values())) and not self.real_delays()

    def real_delays(self):
        fastest = min(self.converged, key=self.converged.get)
        late = [name for name, steps in self.converged.items() if is_delayed(steps, self.converged[fastest])]
        return [name for name in late if self.truths[name].falls_behind(self.truths[fastest])]

    def says_harmless(self, truth):
        r"""NAME's ε₁ grew as its updated z drifted from M r, which did no harm here\."""
        assert truth.eps1.max() > 1e-7 and not any(map(truth.falls_behind, self.truths.values()))
        assert truth.true <= self.rtol or truth.errors.min() < 101 * min(
            each.errors.min() for each in self.truths.values()
        )
        self.unharmed.append(truth)

    def says_changed(self):
        r"""The choice of variant changed the rate of convergence\."""
        self.changed = True

    def says_delays(self, fastest, fewest, level, others):
        r"""NAME took (\d+) steps to (?:converge|reduce the A-norm error to #); (.*)\."""
        steps = self.steps_to(level) if level else self.converged
        assert self.changed and int(fewest) == min(steps.values()) == steps[fastest.record.variant.upper()]
        told = re.findall(rf"{NAME} took (\d+) \((\d+)% more\)", others)
        assert {name: int(count) for name, count, _ in told} == {
            name: count
            for name, count in steps.items()
            if is_delayed(count, int(fewest)) and (level or self.truths[name].falls_behind(fastest))
        }
        assert all(abs(100 * int(count) / int(fewest) - 100 - int(more)) <= 0.501 for _, count, more in told)

    def says_steps(self, level, counts):
        r"""To reduce the A-norm error to #, ([A-Z].*)\."""
        self.steps = {name: int(count) for name, count in re.findall(rf"{NAME} took (\d+)", counts)}
        assert self.steps == self.steps_to(level)

    def says_same_rate(self):
        r"""Down to there, the variants kept the same rate\."""
        assert not is_delayed(max(self.steps.values()), min(self.steps.values()))

    def says_too_little(self, truth):
        r"""NAME's A-norm error fell too little to compare rates\."""
        assert truth.errors.min() > 0.02

    def says_parted(self, truth, step, best, digits, leader):
        r"""NAME's updated residual parted .* at step (\d+), .* A-norm error was #(?:, # digits short of NAME's)?\."""
        assert int(step) == np.argmax(truth.gaps > 1) and float(best) == pytest.approx(truth.errors.min(), rel=0.06)
        if leader:
            least = max(min(each.errors.min() for each in self.truths.values()), 1e-16)
            assert max(leader.errors.min(), 1e-16) == pytest.approx(least, rel=1e-3)
            assert float(digits) == pytest.approx(np.log10(truth.errors.min() / least), abs=0.06)

    def says_eps1(self, truth, step):
        r"""NAME's residuals stopped following a Lanczos recurrence: ε₁ passed 1e-07 at step (\d+)\."""
        assert int(step) == 1 + np.argmax(truth.eps1 > 1e-7)

    def says_outside(self, truth, step, smallest, largest):
        r"""The spectrum of NAME's .* T left that of M?A at step (\d+), .* from # to #; so the bound .*\."""
        assert truth.is_outside(int(step)) and not truth.is_outside(int(step) - 1)
        ends = truth.ends_of_t()
        assert (float(smallest), float(largest)) == pytest.approx(ends, rel=1e-3, abs=1e-12 * np.abs(ends).max())

    def says_indefinite(self, truth, step):
        r"""NAME's T became indefinite at step (\d+)\."""
        assert truth.ends_of_t(int(step))[0] < 0 < truth.ends_of_t(int(step) - 1)[0]

    def says_above_bound(self, truth, measure, step, cause):
        r"""NAME's (.*) ended above its bound in κ, from step (\d+) on(, as is usual once .*)?\."""
        root = np.sqrt(truth.ends[1] / truth.ends[0])
        is_above = truth.errors > 2 * ((root - 1) / (root + 1)) ** np.arange(len(truth.errors))
        assert is_above[-1] == (measure == "A-norm error") and bool(cause) == (truth.gaps[: int(step) + 1] > 1).any()
        assert not is_above[-1] or int(step) == 1 + np.flatnonzero(~is_above)[-1]

    def says_work(self, level, costs):
        r"""(?:To converge|Among the variants that converged|To reduce the A-norm error to #), (the products .*)\."""
        steps = self.steps_to(level) if level else self.converged
        for cost, series in (("products with A", "products"), ("reductions", "reductions")):
            counts = [getattr(self.truths[name].record, series)[step] for name, step in steps.items()]
            told = re.search(rf"{cost} (?:ranged from (\d+) for .*? to|were) (\d+)", costs)
            assert (int(told[1] or told[2]), int(told[2])) == (min(counts), max(counts))

    def says_trials(self):
        r"""A trial solve for shifts took further steps: \d+ for GVCG-SHIFTED\."""
        assert "GVCG-SHIFTED" in self.truths

    def says_restart(self, truth, step):
        r"""NAME started again by itself at step (\d+)\."""
        assert truth.record.restarts == (int(step),)

    def says_agreed(self):
        r"""The updated residual agreed with the true one, to within 10%, at every step\."""
        assert all(each.gaps.max() <= 0.1 for each in self.truths.values())

    def steps_to(self, level):
        return {name: steps_to(each.errors, float(level)) for name, each in self.truths.items()}


@pytest.mark.slow
def test_the_reports_findings():
    kinds = set()
    for seed in range(24):
        random = np.random.default_rng(seed)
        variants = random.choice(SHALLOW_VARIANTS, random.integers(1, 5), replace=False)
        rtol, steps = float(f"1e-{random.integers(4, 14)}"), random.integers(5, 260)
        limits = [["--rtol", rtol], ["--rtol", rtol, "--maxiter", steps // 2], ["--steps", steps]][seed % 3]
        flags = "--precond", random.choice(["none", "jacobi"]), "--variants", *variants, *limits, "--seed", seed
        run("--matrix", drawn_problem(random), *flags, "--record", "vectors", "--out", "run.h5", "--force")
        with open_run("run.h5") as file:
            truths = {name.upper(): Truth(file, record) for name, record in file.runs.items()}
            findings = build_report(file).findings

        reader, text = Reader(truths, 0 if "--steps" in limits else rtol), " ".join(findings)
        kinds |= {reader.read(sentence) for sentence in re.split(r"(?<=\.) (?=[A-Z])", text)}
        # Nor may a failure go unsaid.
        for name, truth in truths.items():
            assert re.search(rf"(^| ){name} (converged|did not converge|ended)", findings[0])
            assert (f" {name}'s updated residual parted" in text) == (truth.gaps > 1).any()
            assert (f" {name}'s tridiagonal matrix T left" in text) == (
                truth.is_outside() and truth not in reader.unharmed
            )
        if reader.converged and reader.real_delays():
            assert reader.changed
    assert {"says_one_rate", "says_delays", "says_steps", "says_parted", "says_eps1", "says_outside"} <= kinds


def test_the_verdict_on_sensitivity():
    verdicts = []
    for seed in range(8):
        spec = drawn_problem(np.random.default_rng(seed))
        told = as_object(analyse("sensitivity", "--matrix", spec, "--seed", seed, "--json"))
        A, pairs = generated(spec, seed), []
        for draw in range(told["draws"]):
            x, pair = random_solution(range(A.shape[0]), draw, np.dtype(float)), []
            for variant in ("hscg", "gvcg"):
                iterates = [0 * x]
                pcg.solve(A, A @ x, variant, rtol=0, maxiter=2 * told["gvcg_steps"], callback=iterates.append)
                errors = x - iterates
                squares = np.abs(((errors @ A) * errors).sum(axis=1))
                pair.append(steps_to(np.sqrt(squares / squares[0]), told["runs_level"]))
            pairs.append(pair)
        hscg, gvcg = told["hscg_steps"], told["gvcg_steps"]
        shares = [ours / theirs - 1 for theirs, ours in pairs]
        assert [hscg, gvcg] in pairs and gvcg / hscg - 1 == np.median(shares)
        assert told["sensitive"] == is_delayed(gvcg, hscg)
        verdict = told["findings"][0]
        assert verdict.startswith(f"Sensitive: {'yes' if told['sensitive'] else 'no'}.")
        assert f"HSCG took {hscg} steps and GVCG {gvcg} ({gvcg / hscg - 1:+.0%})" in verdict
        assert f"from {min(shares):+.0%} to {max(shares):+.0%}" in verdict
        assert ("stopped short" in verdict) == (told["runs_level"] > 1e-8)
        verdicts.append(told["sensitive"])
    assert len(set(verdicts)) == 2
