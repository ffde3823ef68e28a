"""The variants' work side by side, and work as the axis of a plot."""

from collections.abc import Iterator, Mapping
from statistics import median_high
from typing import NamedTuple

import numpy as np

from pcg.analysis.comparison import Comparison
from pcg.analysis.reports.rates import steps_to_converge
from pcg.base.errors import InputError
from pcg.base.words import listed, spread
from pcg.files.record.reader import Run, RunFile

# By the names of a run's `work`.
MEANINGS = {
    "products": "products with A",
    "m_applications": "applications of M",
    "reductions": "reductions",
    "replacements": "replacements of the residual",
    "restarts": "restarts",
    "trial_steps": "steps of a trial for shifts",
}
_COSTS = ("products", "m_applications", "reductions")
AXES = ("steps", "products", "preconditioner", "reductions")


class Axis(NamedTuple):
    """What a plot counts along its x-axis: steps, or the series of that name."""

    series: str | None = None

    @classmethod
    def checked(cls, name: object, file: RunFile) -> "Axis":
        if name not in AXES:
            raise InputError(f"the axis must be {listed(AXES, 'or')}, not {name!r}")
        if name != "steps" and not has_work(file):
            raise InputError(f"{file.path} is from before pcg counted work, so its only axis is steps")
        if name == "preconditioner" and file.preconditioner == "none":
            raise InputError(f"the run of {file.path} has no preconditioner to count; choose another axis")
        return cls(dict(zip(AXES, (None, *_COSTS), strict=True))[name])

    @property
    def label(self) -> str:
        return MEANINGS[self.series] if self.series else "step"

    def places(self, *runs: Run) -> np.ndarray:
        """Return where each step of a run lies; or the median of that over its repeats."""
        longest = max(run.iterations for run in runs) + 1
        if not self.series:
            return np.arange(longest)
        counts = [np.append(getattr(run, self.series), [np.nan] * (longest - run.iterations - 1)) for run in runs]
        return np.maximum.accumulate(np.nanmedian(counts, axis=0))


STEPS = Axis()


def has_work(file: RunFile) -> bool:
    return all(each.work for run in file.runs.values() for each in run.with_repeats)


def work_cells(run: Run) -> dict[str, str]:
    counts = [each.work for each in run.with_repeats if each.work]
    return {name: spread([each[name] for each in counts], "d") for name in MEANINGS} if counts else {}


def shown_work(file: RunFile) -> dict[str, str]:
    """Return the meanings of the counts that are not zero for all."""
    counts = [each.work for run in file.runs.values() for each in run.with_repeats if each.work]
    return {name: meaning for name, meaning in MEANINGS.items() if any(each[name] for each in counts)}


def work_sentences(file: RunFile, comparison: Comparison) -> Iterator[str]:
    """Compare the work up to the tolerance if several variants met it, and else up to a level that all passed."""
    if not has_work(file):
        return
    steps = steps_to_converge(file)
    goal = "To converge" if len(steps) == len(file.runs) else "Among the variants that converged"
    if len(steps) < 2 and comparison.level:
        steps, goal = comparison.repeated_steps, f"To reduce the {comparison.steady_measure} to {comparison.level:.0e}"
    if len(steps) < 2:
        return
    costs = [
        _extremes(MEANINGS[cost], {name: _median_count(file.run(name), cost, steps[name]) for name in steps})
        for cost in _COSTS
        if cost in shown_work(file)
    ]
    yield f"{goal}, {'; '.join(costs)}."
    if trials := [f"{file.run(name).trial_steps} for {name.upper()}" for name in steps if file.run(name).trial_steps]:
        yield f"A trial solve for shifts took further steps: {listed(trials)}."


def _median_count(run: Run, series: str, steps: list[int]) -> int:
    return median_high(int(getattr(each, series)[step]) for each, step in zip(run.with_repeats, steps, strict=True))


def _extremes(meaning: str, counts: Mapping[str, int]) -> str:
    def those_with(count: int) -> str:
        return f"{count} for {listed(name.upper() for name, each in counts.items() if each == count)}"

    least, most = min(counts.values()), max(counts.values())
    if least == most:
        return f"the {meaning} were {least} for all"
    return f"the {meaning} ranged from {those_with(least)} to {those_with(most)}"
