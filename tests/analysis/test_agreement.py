"""A report's sentences agree with each other, with its forecast and with its plots, at any precision."""

import re

import numpy as np
import pytest
from sample_systems import laplacian
from scipy import sparse
from scipy.sparse.linalg import splu
from support import VARIANTS, run

import pcg

NUMBER = r"(\d[\d.]*(?:e[+-]\d+)?)"


def curves_of(axes):
    """Of a run that the solver has restarted, the sentences speak of the first part, which is drawn first."""
    return {line.get_gid() or line.get_label(): line for line in reversed(axes.lines)}


def first_step(line, is_true):
    return int(line.get_xdata()[np.argmax(is_true)]) if is_true.any() else None


class Said:
    """What the findings say of one variant."""

    def __init__(self, report, name):
        self.report, self.name, self.text = report, name, " " + " ".join(report.findings)

    def groups(self, pattern):
        match = re.search(pattern.replace("NAME", f" {self.name}").replace("#", NUMBER), self.text)
        return match and match.groups()

    def step(self, pattern):
        return int(found[0]) if (found := self.groups(pattern)) else None

    def check_spectrum(self):
        left, indefinite = (
            self.step(r"NAME's tri\w+ matrix T left \w+ of M?A at step (\d+)"),
            self.step(r"NAME's T became \w+ at step (\d+)"),
        )
        assert indefinite is None or left <= indefinite
        lines = curves_of(self.report.figures["spectrum"].axes[1])
        smallest, largest = (lines[f"{self.name}, {end}"] for end in ("smallest", "largest"))
        low, high = self.report.smallest_eigenvalue, self.report.largest_eigenvalue
        is_inside = (smallest.get_ydata() >= 0.999 * low - 1e-14 * high) & (largest.get_ydata() <= 1.001 * high)
        assert np.array_equal(is_inside, smallest.get_xdata() < (left or np.inf))
        return {"left": left, "indefinite": indefinite}

    def check_eps1(self):
        lines = curves_of(self.report.figures["rounding"].axes[0])
        (limit,) = (line.get_ydata()[0] for label, line in lines.items() if label.startswith("ε₁ ="))
        passed = self.step(r"NAME's residuals stopped .*? at step (\d+)")
        assert passed == first_step(lines[self.name], lines[self.name].get_ydata() > limit)
        return {"eps1": passed}

    def check_parting(self, last_step):
        (axes,) = (axes for axes in self.report.figures["gap"].axes if axes.get_title() == self.name)
        lines, parted = curves_of(axes), self.step(r"NAME's updated residual parted from the true one at step (\d+)")
        has_parted = lines["gap"].get_ydata() > np.nan_to_num(lines["updated"].get_ydata())
        assert parted == first_step(lines["gap"], has_parted[: last_step + 1])
        assert parted is None or "agreed with the true one" not in self.text
        if short := self.groups(r"NAME's updated residual parted [^.]* error was #, # digits short of ([A-Z:2-]+)'s\."):
            errors = curves_of(self.report.figures["convergence"].axes[0])
            ours, theirs = (max(np.nanmin(errors[name].get_ydata()), 1e-16) for name in (self.name, short[2]))
            assert float(short[0]) == pytest.approx(ours, rel=0.06)
            assert float(short[1]) == pytest.approx(np.log10(ours / theirs), abs=0.06)
        return {"parted": parted}

    def check_bound(self):
        above, panels = self.step(r"NAME's [^.']* ended above its bound in κ, from step (\d+)"), []
        for axes in self.report.figures["convergence"].axes:
            if bound := (lines := curves_of(axes)).get("bound in κ"):
                values = lines[self.name].get_ydata()
                panels.append(values > np.nan_to_num(bound.get_ydata()[: len(values)]))
        assert above == next((1 + np.flatnonzero(~each)[-1] for each in panels if each[-1]), None)
        return {"above": above}

    def check_forecast(self, record, has_tolerance):
        prospects = {each["variant"]: each for each in self.report.forecast["runs"]}
        expected = prospects[record["variant"]]
        if has_tolerance and record["reason"] == "converged":
            assert expected["verdict"] != "out of reach" and expected["steps"] in (record["iterations"], None)
        elif has_tolerance and record["reason"] == "accuracy limit":
            assert not expected["safe"]


def checked(report, has_tolerance):
    """Check all that the report says, and return the kinds of sentence that it had."""
    kinds = set()
    for record in report.runs:
        said = Said(report, record["variant"].upper())
        found = said.check_parting(record["last_step"]) | said.check_bound()
        said.check_forecast(record, has_tolerance)
        # Of a run that was not harmed, the report gives no details.
        if not said.groups(r"NAME's ε₁ grew as its updated z (drifted)"):
            found |= said.check_spectrum() | said.check_eps1()
        kinds |= {kind for kind, step in found.items() if step is not None}
    return kinds


def test_t_leaves_the_spectrum_no_later_than_it_turns_indefinite():
    run("--matrix", "poisson2d:40", "--bits", 11, "--steps", 100, "--record", "rounding", "--out", "run.h5")
    assert {"left", "indefinite", "above"} <= checked(pcg.analysis.report("run.h5"), has_tolerance=False)


@pytest.mark.slow
def test_over_seeded_runs_at_many_precisions():
    kinds = set()
    for seed in range(24):
        random = np.random.default_rng(seed)
        matrix = random.choice([f"model:{random.integers(20, 90)}:0.8", "poisson2d:14", "diffusion3d:6", "rod:30"])
        parts = random.choice(["vectors", "product", "preconditioner", "scalars"], 2, replace=False)
        bits = random.integers(8, 54) if seed % 3 else ",".join(f"{part}={random.integers(8, 54)}" for part in parts)
        limit = ["--rtol", f"1e-{random.integers(2, 13)}", "--maxiter", 250] if seed % 2 else ["--steps", 120]
        flags = "--precond", random.choice(["none", "jacobi"]), "--bits", bits, "--seed", seed, *limit
        variants = random.choice(VARIANTS, 3, replace=False)
        run("--matrix", matrix, *flags, "--variants", *variants, "--record", "rounding", "--out", "run.h5", "--force")
        kinds |= checked(pcg.analysis.report("run.h5"), has_tolerance=seed % 2)
    assert kinds == {"left", "indefinite", "eps1", "parted", "above"}


@pytest.mark.parametrize("variant", ["gvcg", "pipeprcg", "groppcg"])
def test_kappa_comes_from_no_step_whose_z_has_drifted(variant):
    for seed in range(6):
        A = sparse.csc_array(laplacian(12 + seed))
        shifted = A + (0.2 + seed / 5) * sparse.identity(A.shape[0], format="csc")
        values = np.linalg.eigvals(np.linalg.solve(shifted.toarray(), A.toarray())).real
        factor, kappa = splu(shifted.astype(np.float32)), values.max() / values.min()
        options = {"M": lambda r, factor=factor: factor.solve(r.astype(np.float32)), "rtol": 1e-12}
        result = pcg.solve(A, np.ones(A.shape[0]), variant, record="run.h5", **options)
        with pcg.analysis.open_run("run.h5") as file:
            estimates = pcg.analysis.spectrum_of_run(file).kappa, result.condition_estimate
        assert result.reason == "accuracy limit" and all(0.8 < each / kappa < 1.01 for each in estimates)
