"""The counts of a run's work, against the calls of a user's own A and M."""

from collections import Counter
from unittest import mock

import numpy as np
import pytest
from sample_systems import laplacian, normal
from support import VARIANTS, analyse, as_object, assert_refused, generated, mine, on_ranks, run

import pcg
from pcg.analysis import open_run
from pcg.parallel.comm import ALONE
from pcg.space.reduction import Reduction


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_counts_are_the_calls_of_a_and_m_in_a_solve_that_is_not_recorded(variant):
    matrix, b, calls = generated("model:60:0.8"), normal(60), Counter()

    def counted(name, apply):
        return lambda *arguments: (calls.update([name]), apply(*arguments))[1]

    A = pcg.DistributedOperator(counted("products", matrix.dot), 60, ALONE)
    options = {"M": counted("m_applications", lambda r: r / matrix.diagonal()), "rtol": 0, "maxiter": 150}
    # These need no trial solve.
    options |= {"gvcg-shifted": {"shift": 0.1}, "deep:2": {"interval": (0, 5)}}.get(variant, {})
    reductions = {name: counted("reductions", getattr(Reduction, name)) for name in ("reduce", "start")}
    with mock.patch.multiple(Reduction, **reductions):
        result = pcg.solve(A, b, variant, **options)
    expected = dict(calls)
    pcg.solve(A, b, variant, record="run.h5", **options)
    with open_run("run.h5") as file:
        work = file.run(variant).work
    assert {name: work[name] for name in expected} == expected and work["restarts"] == len(result.restarts)
    assert (work["replacements"] > 0) == (variant == "gvcg-replaced") and work["trial_steps"] == 0


@on_ranks(1, 2)
def test_a_replacement_costs_four_products_and_m_twice_and_multigrids_own_products_do_not_count(comm):
    A = pcg.DistributedMatrix.from_root(laplacian(50), comm)
    pcg.solve(A, mine(A, normal(2500)), "gvcg-replaced", M="amg", rtol=1e-12, record="run.h5")
    with open_run("run.h5") as file:
        record = file.run("gvcg-replaced")
        products, m_applications, replaced = (
            np.diff(each)[:-1] for each in (record.products, record.m_applications, record.replacements)
        )
    assert replaced.any() and np.array_equal(m_applications, 1 + 2 * replaced)
    # The solver's checks of the true residual take one more now and then.
    assert set(products - 4 * replaced) <= {1, 2, 3} and np.median(products) == 1


def test_the_report_compares_work_and_can_plot_along_it():
    flags = "--matrix", "poisson2d:12", "--precond", "jacobi", "--variants", "hscg", "pipeprcg", "deep:2"
    told = as_object(run(*flags, "--record", "rounding", "--out", "run.h5", "--json"))["runs"]
    work = {each["variant"].upper(): each["work"] for each in told}
    assert work["PIPEPRCG"]["products"] > 1.7 * work["HSCG"]["products"] and work["DEEP:2"]["trial_steps"]
    assert work["HSCG"]["reductions"] > 1.7 * work["PIPEPRCG"]["reductions"]
    for axis, count in (("products",) * 2, ("preconditioner", "m_applications"), ("reductions",) * 2):
        found = pcg.analysis.report("run.h5", axis)
        for name in ("convergence", "rounding"):
            lines, labels = found.figures[name].axes[0].get_legend_handles_labels()
            ends = {label: line.get_xdata()[-1] for line, label in zip(lines, labels, strict=True) if label in work}
            assert ends == {name: counts[count] for name, counts in work.items()}
    least, most = work["HSCG"]["products"], work["PIPEPRCG"]["products"]
    assert f"the products with A ranged from {least} for HSCG to {most} for PIPEPRCG" in " ".join(found.findings)


def test_an_axis_that_the_file_lacks_is_refused():
    run("--steps", 3, "--out", "run.h5")
    assert_refused(analyse("report", "run.h5", "--axis", "preconditioner"), "no preconditioner")
    with pytest.raises(pcg.InputError, match="steps, products, preconditioner or reductions"):
        pcg.analysis.report("run.h5", "time")
