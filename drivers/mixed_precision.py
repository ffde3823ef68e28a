"""What half precision in M, or single in the product, does: python drivers/mixed_precision.py [FOLDER]."""

import math
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from statistics import median_high
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from tabulate import tabulate

import pcg
from pcg.analysis.reports.curves import plot_variant
from pcg.analysis.reports.style import label, legend_below, new_figure, save_figure, share_axes
from pcg.base.command_line import DONE, Parser, number, serial_command
from pcg.base.outputs import prepare_output
from pcg.base.precision import Bits
from pcg.files.problems.problem import load_rows
from pcg.files.problems.recipe import Recipe
from pcg.parallel.comm import ALONE

RTOL, VARIANTS = 1e-8, ("hscg", "gvcg")
ROUNDED: dict[str, Bits] = {
    "nothing": 53,
    "M, to 11 bits": {"preconditioner": 11},
    "the product, to 24 bits": {"product": 24},
}


class Setting(NamedTuple):
    spec: str
    M: str
    steps: int  # that the figure shows


SETTINGS = Setting("diffusion3d:30", "amg", 30), Setting("bcsstk14", "jacobi", 900)


class Experiment:
    """One matrix, with right-hand sides from random solutions."""

    def __init__(self, setting: Setting, sides: int) -> None:
        self.setting, self._A = setting, load_rows(Recipe(setting.spec), ALONE).csr
        self._sides = [self._A @ np.random.default_rng(seed).standard_normal(self._A.shape[0]) for seed in range(sides)]

    def true_residuals(self, variant: str, bits: Bits) -> list[np.ndarray]:
        return [self._true_residuals(b, variant, bits) for b in self._sides]

    def _true_residuals(self, b: np.ndarray, variant: str, bits: Bits) -> np.ndarray:
        iterates, (_, M, steps) = [0 * b], self.setting
        pcg.solve(self._A, b, variant, M=M, bits=bits, rtol=0, maxiter=steps, callback=iterates.append)
        return np.array([np.linalg.norm(b - self._A @ x) for x in iterates]) / np.linalg.norm(b)

    def median_steps(self, variant: str, bits: Bits, refine: bool) -> str:
        A, M, most = self._A, self.setting.M, 10 * self.setting.steps
        results = [
            pcg.solve(A, b, variant, rtol=RTOL, maxiter=most, M=M, bits=bits, refine=refine) for b in self._sides
        ]
        steps = median_high(result.iterations if result.converged else math.inf for result in results)
        return "never" if steps == math.inf else f"{steps:,}"


def row_and_panel(experiment: Experiment, rounded: str, axes: Axes) -> list[str]:
    name, bits = f"{experiment.setting.spec}, {experiment.setting.M}", ROUNDED[rounded]
    row = [name, rounded]
    for variant in VARIANTS:
        curves = experiment.true_residuals(variant, bits)
        plot_variant(axes, variant, curves)
        floor = median_high(np.nanmin(curve) for curve in curves)
        row += [f"{floor:.0e}", *(experiment.median_steps(variant, bits, refine) for refine in (False, True))]
    label(axes, "true relative residual", f"{name}\nrounded: {rounded}", legend=False)
    return row


@serial_command
def main(arguments: Sequence[str]) -> int:
    parser = Parser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("runs/laboratory"))
    parser.add_argument("--sides", type=number(int, 1), default=5, help="right-hand sides (default: 5)")
    options = parser.parse_args(arguments)
    path = options.folder / "figures" / "mixed-precision.png"
    prepare_output(path)

    figure, panels = new_figure(len(SETTINGS), len(ROUNDED), (3.7, 3.1))
    rows = []
    for place, setting in enumerate(SETTINGS):
        experiment, own = Experiment(setting, options.sides), panels[place * len(ROUNDED) :][: len(ROUNDED)]
        with warnings.catch_warnings(action="ignore"):
            rows += [row_and_panel(experiment, rounded, axes) for rounded, axes in zip(ROUNDED, own, strict=True)]
        share_axes(own)
        own[0].set_ylim(1e-16, 10)
    legend_below(figure)
    save_figure(figure, path, dpi=90)
    columns = [column for name in VARIANTS for column in (f"`{name}`: floor", "steps", "refined")]
    print(tabulate(rows, ["problem", "rounded", *columns], "github", disable_numparse=True))
    print(f"\nfigure: {path}")
    return DONE


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
