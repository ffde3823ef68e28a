"""The manual's page on all nine variants and three precisions: python drivers/laboratory.py [FOLDER]."""

import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from tabulate import tabulate

from pcg.analysis import diagnose, open_run, spectrum_of_run
from pcg.analysis.reports.curves import plot_variant
from pcg.analysis.reports.style import ERROR_LABEL, label, legend_below, new_figure, save_figure, share_axes
from pcg.base.command_line import DONE, Parser, number, serial_command
from pcg.base.outputs import prepare_output, write_text
from pcg.base.precision import Precision
from pcg.base.words import spread
from pcg.files.problems.problem import load_problem
from pcg.files.problems.recipe import Recipe
from pcg.files.record.experiment import record_runs
from pcg.files.record.reader import Run, RunFile
from pcg.parallel.comm import ALONE
from pcg.solving.method import Method, Tolerances
from pcg.space.workspace import Execution
from pcg.variants import PAPER_VARIANTS, VARIANTS

MATRIX, STEPS, BITS = "bcsstk03", 1200, (53, 32, 24)
PANELS = {
    "the paper's three": PAPER_VARIANTS,
    "those that keep close to HSCG": ("hscg", "groppcg", "pipeprcg", "flexible"),
    "those with shifts or replacement": ("hscg", "gvcg-shifted", "gvcg-replaced", "deep:2"),
}
# One that HSCG passes well above its floor, at each number of bits.
LEVELS = {53: 1e-6, 32: 1e-6, 24: 1e-4}
PAGE = """\
# Nine variants, and three precisions

To see what rounding does to each variant, read this page beside [the paper's Figure 1](paper.md). `make laboratory`
writes all of it. The problem is that figure's: {matrix}, scaled to ‖A‖ = 1, for {steps} steps on one rank. It is very
sensitive to rounding, so it sets the variants far apart; [choosing a variant](variants.md) has a milder one too.

Each variant runs {repeats} times, [differing only in rounding](analysing.md#is-a-difference-real). A curve is the
median, or its peaks where that oscillates, and its band holds all runs. The tables give medians and ranges. The
[ε values](analysing.md#reading-a-report) are the largest of the first run.

## All nine variants

![The A-norm error of nine variants](figures/laboratory-variants.png)

{variants}

## The paper's three, with fewer bits

Vectors and coefficients are [rounded](precision.md) to 53, 32 and 24 bits. The last is single precision.

![The A-norm error of three variants at three precisions](figures/laboratory-bits.png)

{bits}
"""


@contextmanager
def recorded(variants: Sequence[str], bits: int, repeats: int) -> Iterator[RunFile]:
    methods = {
        name: Method(name, Tolerances(0, 0, STEPS), execution=Execution(precision=Precision.checked(bits)))
        for name in variants
    }
    with tempfile.TemporaryDirectory() as folder:
        path, problem = Path(folder, "run.h5"), load_problem(Recipe(MATRIX, "norm"), ALONE)
        record_runs(path, problem, methods, "vectors", {"bits": bits}, repeats=repeats)
        with open_run(path) as file:
            yield file


def errors_of(run: Run) -> list[np.ndarray]:
    return [each.error_a for each in run.with_repeats if each.error_a is not None]


def draw(axes: Axes, file: RunFile, variants: Sequence[str], title: str) -> None:
    for variant in variants:
        plot_variant(axes, variant, errors_of(file.run(variant)))
    label(axes, ERROR_LABEL, title, legend=False)


def rows_of(file: RunFile) -> Iterator[dict[str, str]]:
    spectrum, level = spectrum_of_run(file), LEVELS[file.bits]
    for variant, run in file.runs.items():
        diagnosis, errors = diagnose(file, variant, spectrum), errors_of(run)
        assert diagnosis.rounding
        steps = [float(np.argmax(each <= level)) if (each <= level).any() else np.inf for each in errors]
        largest = (f"{values.max():.0e}" for values in diagnosis.rounding)
        yield {
            "variant": f"`{variant}`",
            "error": f"{level:.0e}",
            "steps to that": spread(steps, ".0f").replace("inf", "never"),
            "best error": spread([np.fmin.reduce(each) for each in errors], ".0e"),
            **dict(zip(("ε₁", "ε₂", "ε₃", "‖q‖ − 1"), largest, strict=True)),
            "residuals part at": str(diagnosis.parted_at or "never"),
            "restarts": str(len(run.restarts)),
        }


def save(figure: Figure, path: Path) -> None:
    panels = figure.axes
    share_axes(panels)
    panels[0].set_ylim(1e-16, 10)
    legend_below(figure)
    prepare_output(path)
    save_figure(figure, path, dpi=90)


@serial_command
def main(arguments: Sequence[str]) -> int:
    parser = Parser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("runs/laboratory"))
    parser.add_argument("--repeats", type=number(int, 1), default=9)
    options = parser.parse_args(arguments)

    figure, panels = new_figure(1, 3, (3.9, 4.0))
    with recorded(list(VARIANTS), BITS[0], options.repeats) as file:
        for axes, (title, variants) in zip(panels, PANELS.items(), strict=True):
            draw(axes, file, variants, title)
        of_variants = list(rows_of(file))
    save(figure, options.folder / "figures" / "laboratory-variants.png")

    figure, panels = new_figure(1, 3, (3.9, 3.8))
    of_bits = []
    for axes, bits in zip(panels, BITS, strict=True):
        with recorded(PAPER_VARIANTS, bits, options.repeats) as file:
            draw(axes, file, PAPER_VARIANTS, f"{bits} bits")
            of_bits += [{"bits": str(bits), **row} for row in rows_of(file)]
    save(figure, options.folder / "figures" / "laboratory-bits.png")

    variants_table, bits_table = (
        tabulate(rows, "keys", "github", disable_numparse=True) for rows in (of_variants, of_bits)
    )
    facts = {"matrix": MATRIX, "steps": STEPS, "repeats": options.repeats}
    write_text(options.folder / "laboratory.md", PAGE.format(variants=variants_table, bits=bits_table, **facts))
    print(f"page: {options.folder / 'laboratory.md'}")
    return DONE


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
