"""Claims about chance rounding. They are made over seeds 0, 1, 2, ..., as a share or a median, never on one seed."""

from contextlib import contextmanager
from pathlib import Path

import numpy as np
from support import PAPER_VARIANTS

from pcg.analysis import open_run
from pcg.files.problems.problem import load_problem
from pcg.files.problems.recipe import Recipe
from pcg.files.record.experiment import record_runs
from pcg.parallel.comm import ALONE
from pcg.solving.method import Method, Tolerances
from pcg.variants.given_shifts import GivenShifts


def share(truths):
    return np.mean(list(truths))


def medians(rows):
    """Of each column, from a row a seed."""
    return np.median(list(rows), axis=0)


@contextmanager
def recorded(spec, seed, steps, scale="none", variants=PAPER_VARIANTS, level="errors", shift=None, comm=ALONE):
    """The open file of the run command with --steps, without the time that its plot takes."""
    methods = {name: Method(name, Tolerances(0, 0, steps), shifts=GivenShifts(shift)) for name in variants}
    record_runs(Path("seeded.h5"), load_problem(Recipe(str(spec), scale, seed), comm), methods, level, {})
    with open_run("seeded.h5") as file:
        yield file


def error_curves(spec, seeds, steps, **options):
    """For each of that many seeds, the relative A-norm errors of each variant."""
    curves = []
    for seed in range(seeds):
        with recorded(spec, seed, steps, **options) as file:
            curves.append([run.error_a for run in file.runs.values()])
    return curves
