"""Whether the variants' rates differ, in plain words. A difference is claimed only beyond chance."""

from collections.abc import Callable, Iterator, Mapping
from statistics import median_high

from pcg.analysis.comparison import Comparison, falls_behind, is_delayed, is_delayed_beyond_chance
from pcg.base.words import counted, listed, spread
from pcg.files.record.reader import RunFile
from pcg.solving.result import Reason

# Each variant's steps, in each of its repeats.
Steps = Mapping[str, list[int]]


def rates(file: RunFile, comparison: Comparison) -> Iterator[str]:
    """Compare the steps to the tolerance if the runs got there, and else to a level that all of them passed."""
    converged = steps_to_converge(file)

    def is_confirmed(name: str, fastest: str) -> bool:
        return falls_behind(file.run(name), file.run(fastest))

    delays = converged and _delays(converged, "to converge", is_confirmed)
    if len(converged) == len(file.runs):
        if not any(map(any, converged.values())):
            yield "The first guess was already good enough."
        elif len(converged) > 1:
            yield delays or _chance(converged) or _one_rate(converged)
        return
    if delays:
        yield delays
        return

    measure, level, steps = comparison.steady_measure, comparison.level, comparison.repeated_steps
    if level is None:
        if len(comparison.best) > 1:
            worst = max(comparison.best, key=comparison.best.__getitem__)
            yield f"{worst.upper()}'s {comparison.measure} fell too little to compare rates."
    elif delays := _delays(steps, f"to reduce the {measure} to {level:.0e}", lambda name, fastest: True):
        yield delays
    else:
        counts = listed(f"{name.upper()} took {in_steps(counts)}" for name, counts in steps.items())
        yield f"To reduce the {measure} to {level:.0e}, {counts}."
        if len(steps) > 1:
            yield _chance(steps) or "Down to there, the variants kept the same rate."


def steps_to_converge(file: RunFile) -> Steps:
    """Return the steps of the variants that converged in all their repeats."""
    return {
        name: [each.iterations for each in run.with_repeats]
        for name, run in file.runs.items()
        if all(each.reason == Reason.CONVERGED for each in run.with_repeats)
    }


def _delays(steps: Steps, goal: str, is_confirmed: Callable[[str, str], bool]) -> str | None:
    fastest = min(steps, key=lambda name: median_high(steps[name]))
    least = median_high(steps[fastest])
    costs = [
        # A range and the share go into the same brackets.
        f"{name.upper()} took {spread(counts, 'd')} ({median_high(counts) / least - 1:.0%} more)".replace(") (", "; ")
        for name, counts in steps.items()
        if least and is_delayed_beyond_chance(counts, steps[fastest]) and is_confirmed(name, fastest)
    ]
    if not costs:
        return None
    return (
        f"The choice of variant changed the rate of convergence. {fastest.upper()} took {in_steps(steps[fastest])} "
        f"{goal}; {listed(costs)}."
    )


def _chance(steps: Steps) -> str | None:
    """Explain a marked difference in steps that `_delays` has not taken for real."""
    medians = [median_high(counts) for counts in steps.values()]
    if not is_delayed(max(medians), min(medians)):
        return None
    if any(len(counts) > 1 for counts in steps.values()):
        return "The steps differ, but the repeats show no difference in the rate of convergence beyond chance."
    return (
        "The steps differ, but that may be chance: on a measure that does not oscillate as the residual does, no "
        "variant fell behind, and --repeats 5 would show how far rounding alone moves the steps."
    )


def _one_rate(steps: Steps) -> str:
    medians = [median_high(counts) for counts in steps.values()]
    most = max(medians) - min(medians)
    differences = f"no two differ by more than {counted(most, 'step')}" if most else "all took the same steps"
    in_the_median = " in the median" * any(len(counts) > 1 for counts in steps.values())
    return f"The choice of variant did not change the rate of convergence: {differences}{in_the_median}."


def in_steps(counts: list[int]) -> str:
    return f"{spread(counts, 'd')} steps" if len(set(counts)) > 1 else counted(counts[0], "step")
