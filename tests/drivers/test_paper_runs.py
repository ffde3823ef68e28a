"""Figures 1, 2 and 6. The ranges are those of an independent NumPy run, widened for other seeds."""

import numpy as np
import pytest
from support import as_object, run, shared, steps_to


def errors(*flags, ranks):
    return [entry["error_a"] for entry in as_object(run(*flags, "--json", ranks=ranks))["runs"]]


def test_figure_1():
    hs, cg, gv = errors("--matrix", shared("bcsstk03"), "--scale", "norm", "--steps", 1200, ranks=8)
    assert 380 < steps_to(hs, 1e-6) < steps_to(cg, 1e-6) < 600 < 680 < steps_to(gv, 1e-6) < 900
    assert min(hs) < 2e-14 and min(cg) < 4e-14 and 2e-8 < min(gv) < 4e-7


@pytest.mark.parametrize(
    ("name", "steps", "expected", "best_hs", "best_gv"),
    [
        ("bcsstk14", 800, 323, 2e-15, 6e-11),
        ("bcsstk15", 800, 475, 2e-15, 8e-11),
        ("bcsstk16", 400, 120, 1e-15, 3e-12),
        ("bcsstk17", 3000, 2044, 4e-11, 2e-8),
        ("bcsstk18", 2000, 776, 1e-12, 5e-10),
        ("bcsstk27", 400, 178, 1e-15, 2e-12),
    ],
)
def test_figure_2(name, steps, expected, best_hs, best_gv):
    hs, cg, gv = errors("--matrix", shared(name), "--scale", "diagonal", "--steps", steps, ranks=2)
    assert steps_to(hs, 1e-6) == pytest.approx(expected, rel=0.1)
    assert [steps_to(cg, 1e-6), steps_to(gv, 1e-6)] == pytest.approx([steps_to(hs, 1e-6)] * 2, rel=0.02)
    # After it stalls, GVCG's error wanders and may dip by chance; the level of the stall is what repeats.
    stall = np.argmax(np.array(gv) > 1.5 * np.array(hs))
    assert 0.1 < min(hs) / best_hs < 10 and 0.1 < min(gv[: stall + 20]) / best_gv < 10


def test_figure_6():
    hs, cg, gv = errors(ranks=2)
    assert 58 <= steps_to(hs, 1e-8) <= steps_to(cg, 1e-8) < steps_to(gv, 1e-8) <= 78
    assert hs[-1] < 1e-14 and cg[-1] < 1e-14 and 3e-12 < gv[-1] < 3e-10
