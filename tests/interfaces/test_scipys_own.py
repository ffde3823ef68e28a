"""The installed SciPy's own tests of cg, with pcg.cg swapped in."""

import re
import sys

import pytest
from processes import execute


@pytest.mark.parametrize("variant", ["hscg", pytest.param("gvcg", marks=pytest.mark.slow)])
def test_they_pass_but_for_a_positional_rtol_and_a_count_of_products(variant):
    tests = "--pyargs", "scipy.sparse.linalg._isolve.tests.test_iterative"
    command = [sys.executable, "-m", "pytest", "-p", "scipy_swap", "-p", "no:cacheprovider", "-q", "-rfE", *tests]
    output = execute(command, PCG_SWAPPED_VARIANT=variant).stdout
    expected = {"test_positional_error"}
    if f"assert {3 + 5 + (variant == 'gvcg')} <= 3" in output:
        # This test, which only newer versions run by solver, allows three products. The check of the answer takes
        # five to learn an operator's rows, and a pipeline is always one ahead.
        expected.add("test_precond_inverse")
    assert set(re.findall(r"^(?:FAILED|ERROR) \S*::(\w+)", output, re.MULTILINE)) == expected, output
    assert int(re.search(r"(\d+) passed", output)[1]) >= 30
