"""A run that was refined, taken apart at its restarts. Each restart cycle is a run of CG by itself."""

from copy import copy
from itertools import pairwise

import h5py
import numpy as np

from pcg.files.record.reader import Run


def restart_cycles(run: Run) -> dict[int, Run]:
    """Split a run at its restarts. Each part's key is the step at which it begins, which is its own step 0."""
    return _split(run, run.restarts)


def attempts(run: Run) -> dict[int, Run]:
    """Split a run as `restart_cycles` does, but not at the restarts that are the variant's own."""
    return _split(run, run.solvers_restarts)


def _split(run: Run, restarts: tuple[int, ...]) -> dict[int, Run]:
    ends = pairwise([0, *restarts, run.iterations + 1])
    return {first: _part(run, range(first, end)) for first, end in ends} if restarts else {0: run}


def _part(run: Run, steps: range) -> Run:
    part = copy(run)
    part.iterations = len(steps) - 1
    part.restarts = part.declared_restarts = tuple(step - steps.start for step in run.restarts if step in steps[1:])
    if steps.stop <= run.iterations:
        # A restart cycle ends when its gap is all that is left, and the next begins with that.
        part.last_gap = run.residual_norm[steps.stop]
    for name, values in vars(run).items():
        if isinstance(values, np.ndarray):
            setattr(part, name, values[steps.start : steps.stop])
    part.r, part.x, part.z = (None if each is None else _SomeSteps(each, steps) for each in (run.r, run.x, run.z))
    return part


class _SomeSteps:
    """Recorded vectors, which stay on the disk until they are sliced."""

    def __init__(self, vectors: "h5py.Dataset | _SomeSteps", steps: range) -> None:
        self._vectors, self._steps = vectors, steps

    def __getitem__(self, index: int | slice) -> np.ndarray:
        chosen = self._steps[index]
        return self._vectors[slice(chosen.start, chosen.stop) if isinstance(chosen, range) else chosen]
