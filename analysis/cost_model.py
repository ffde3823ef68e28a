"""Draws a scaling study, and asks the model from what latency GVCG's cheaper step repays its extra steps."""

import json
import sys
from collections.abc import Sequence
from itertools import cycle
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from tabulate import tabulate

from pcg.analysis import open_run
from pcg.analysis.comparison import compare
from pcg.analysis.cost_model import CostModel, Measurement, cube_halo_bytes
from pcg.analysis.reports.style import BOUND_STYLE, label, new_figure, save_figure, variant_style
from pcg.base.command_line import DONE, Parser, number, serial_command
from pcg.base.errors import InputError
from pcg.base.words import in_seconds

RANKS = (100, 1000, 10_000, 100_000)
Steps = dict[str, dict[str, int]]


def plot_measured(axes: Axes, measurements: Sequence[Measurement], kind: str) -> None:
    entries = [entry for entry in measurements if entry["kind"] == kind]
    ranks = np.array([entry["ranks"] for entry in entries])
    for name in entries[0]["variants"]:
        times = [1000 * entry["variants"][name]["seconds"] for entry in entries]
        axes.plot(ranks, times, marker="o", **variant_style(name))
    first = 1000 * entries[0]["variants"]["hscg"]["seconds"]
    ideal = first / ranks if kind == "strong" else np.full(len(ranks), first)
    axes.plot(ranks, ideal, label="ideal HSCG", **BOUND_STYLE)
    axes.set_xscale("log", base=2)
    axes.set_xticks(ranks, [str(count) for count in ranks])
    axes.set_ylim(0)
    multigrid = ", multigrid" if "levels" in entries[0] else ""
    label(axes, "ms a step", f"measured: {kind} scaling from {entries[0]['matrix']}{multigrid}", x="ranks")


def plot_projection(times: Axes, break_even: Axes, model: CostModel, n: float, latency: float, steps: Steps) -> None:
    ranks = np.geomspace(RANKS[0], RANKS[-1], 60).astype(int)
    for name in model.variants:
        seconds = [model.step_seconds(name, n, count, cube_halo_bytes(n, count), latency) for count in ranks]
        times.loglog(ranks, 1000 * np.array(seconds), **variant_style(name))
    label(times, "ms a step", f"MODEL, not measured: n = {n:.0e}, latency {in_seconds(latency)}", x="ranks")
    for (problem, counts), line in zip(steps.items(), cycle(["-", "--", "-.", ":"]), strict=False):
        least = [(model.repaying_latencies(counts, "gvcg", "hscg", n, count) or [np.nan])[0] for count in ranks]
        break_even.loglog(ranks, 1e6 * np.array(least), line, label=_described(problem, counts))
    label(break_even, "latency in µs", "MODEL, not measured: above a line, GVCG beats HSCG", x="ranks")


def break_even_table(model: CostModel, n: float, steps: Steps) -> str:
    def cell(span: tuple[float, float] | None) -> str:
        if span is None:
            return "never"
        return f"from {in_seconds(span[0])}" if span[1] >= 1 else f"{in_seconds(span[0])} to {in_seconds(span[1])}"

    rows = [
        [_described(problem, counts, rival), rival.upper()]
        + [cell(model.repaying_latencies(counts, "gvcg", rival, n, ranks)) for ranks in RANKS]
        for problem, counts in steps.items()
        for rival in ("hscg", "cgcg")
    ]
    return tabulate(rows, ["GVCG's steps as on", "against", *(f"{ranks:,} ranks" for ranks in RANKS)], "github")


def check_table(model: CostModel, calibration_delay: float, studies: Sequence[Sequence[Measurement]]) -> str:
    """The model gets only the link's nominal delay; nothing else of these runs' times."""
    rows = []
    for entry in (entry for study in studies for entry in study if entry["ranks"] > 1):
        latency = model.latency + entry["link_delay"] - calibration_delay
        for name, step in entry["variants"].items():
            predicted = float(model.step_seconds(name, entry["n"], entry["ranks"], entry["halo_bytes"], latency))
            times = [in_seconds(value) for value in (entry["link_delay"], predicted, step["seconds"])]
            rows.append([entry["matrix"], name, *times, f"{predicted / step['seconds'] - 1:+.0%}"])
    return tabulate(rows, ["matrix", "variant", "delay", "predicted", "measured", "error"], "github")


def _described(problem: str, counts: dict[str, int], rival: str = "hscg") -> str:
    return f"{problem} ({counts['gvcg'] / counts[rival] - 1:+.0%})"


def _step_counts(paths: Sequence[Path]) -> Steps:
    steps = {}
    for path in paths:
        with open_run(path) as file:
            steps[file.name] = compare([file.run(name) for name in ("hscg", "cgcg", "gvcg")]).steps
        if not steps[file.name]:
            raise InputError(f"{path} made too little progress to compare steps")
    return steps or {"equal steps": {"hscg": 1, "cgcg": 1, "gvcg": 1}}


@serial_command
def main(arguments: Sequence[str]) -> int:
    parser = Parser(description=__doc__)
    parser.add_argument("study", type=Path, help="from drivers/scaling.py")
    parser.add_argument("runs", nargs="*", type=Path, help="run files that give the step counts")
    parser.add_argument("--n", type=number(float, 1), default=1e9, help="unknowns to project to (default: 1e9)")
    parser.add_argument("--latency", type=number(float, 0), help="seconds a message (default: as measured)")
    parser.add_argument("--check", nargs="+", type=Path, default=[], help="studies at other delays, to test the model")
    options = parser.parse_args(arguments)

    measurements = json.loads(options.study.read_text())
    model, steps = CostModel.calibrated(measurements), _step_counts(options.runs)
    figure, (strong, weak, times, break_even) = new_figure(2, 2, (5.2, 3.5))
    plot_measured(strong, measurements, "strong")
    plot_measured(weak, measurements, "weak")
    plot_projection(times, break_even, model, options.n, options.latency or model.latency, steps)
    plot = options.study.with_suffix(".png")
    save_figure(figure, plot, dpi=100)

    print(f"MODEL, not measured: the latencies at which GVCG finishes first, for n = {options.n:.0e}\n")
    print(break_even_table(model, options.n, steps))
    if options.check:
        studies = [json.loads(path.read_text()) for path in options.check]
        print(f"\n{check_table(model, measurements[0]['link_delay'], studies)}")
    print(f"\nplot: {plot}")
    return DONE


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
