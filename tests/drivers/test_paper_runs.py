"""Figures 1, 2 and 6, as medians over seeds. The ranges are those of an independent NumPy run, a little widened."""

import math
from itertools import islice

import boxes
import numpy as np
import pytest
from chance import error_curves, medians, share
from support import on_ranks, run, shared, steps_to

from pcg.analysis import open_run

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("ranks", [8])
def test_figure_1_has_the_bits_of_the_papers_boxes(ranks):
    flags = ["--scale", "norm", "--steps", 1200, "--reproducible", "--record", "vectors", "--out", "run.h5"]
    assert run("--matrix", shared("bcsstk03"), *flags, ranks=ranks).returncode == 0
    with open_run("run.h5") as file:
        assert list(file.runs) == ["hscg", "cgcg", "gvcg"]
        for variant, record in file.runs.items():
            box = getattr(boxes, variant)(file.matrix, file.b, file.x0, lambda u, v: math.fsum(u * v))
            assert np.array_equal(record.x[:], [x for x, _, _ in islice(box, 1201)])


@on_ranks(2)
def test_figure_1(comm):
    curves = error_curves(shared("bcsstk03"), 21, 1200, scale="norm", comm=comm)
    steps = [[steps_to(errors, 1e-6) for errors in seed] for seed in curves]
    hs, cg, gv = medians(steps)
    assert 380 < hs < cg < 600 and 680 < gv < 900
    assert share(hs < cg < gv for hs, cg, gv in steps) >= 0.9
    hs, cg, gv = medians([min(errors) for errors in seed] for seed in curves)
    assert hs < 2e-14 and cg < 4e-14 and 2e-8 < gv < 4e-7


def stall_level(gv, hs):
    """After it stalls, GVCG's error wanders and may dip by chance; the level of the stall is what repeats."""
    return min(gv[: np.argmax(gv > 1.5 * hs) + 20])


FIGURE_2 = [
    ("bcsstk14", 800, 323, 2e-15, 6e-11),
    ("bcsstk15", 800, 475, 2e-15, 8e-11),
    ("bcsstk16", 400, 120, 1e-15, 3e-12),
    ("bcsstk17", 3000, 2044, 4e-11, 2e-8),
    ("bcsstk18", 2000, 776, 1e-12, 5e-10),
    ("bcsstk27", 400, 178, 1e-15, 2e-12),
]


@pytest.mark.parametrize(("name", "most", "expected", "best_hs", "best_gv"), FIGURE_2)
def test_figure_2_and_the_shift_that_restores_hscgs_accuracy(name, most, expected, best_hs, best_gv):
    runs = error_curves(shared(name), 7, most, scale="diagonal", variants=["hscg", "cgcg", "gvcg", "gvcg-shifted"])
    assert np.median([min(shifted) / min(hscg) for hscg, _, _, shifted in runs]) < 10
    curves = [seed[:3] for seed in runs]
    steps = np.array([[steps_to(errors, 1e-6) for errors in seed] for seed in curves])
    assert np.median(steps[:, 0]) == pytest.approx(expected, rel=0.1)
    assert medians(steps / steps[:, :1]) == pytest.approx(1, rel=0.02)
    hs, gv = medians((min(hs), stall_level(gv, hs)) for hs, _, gv in curves)
    assert 0.1 < hs / best_hs < 10 and 0.1 < gv / best_gv < 10


@on_ranks(2)
def test_figure_6(comm):
    curves = error_curves("model", 31, 100, comm=comm)
    hs, cg, gv = medians([steps_to(errors, 1e-8) for errors in seed] for seed in curves)
    assert 58 <= hs <= cg < gv <= 78
    hs, cg, gv = medians([errors[-1] for errors in seed] for seed in curves)
    assert hs < 1e-14 and cg < 1e-14 and 3e-12 < gv < 3e-10
