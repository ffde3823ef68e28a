"""The report's figures."""

import math
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.linalg import eigvalsh_tridiagonal

from pcg.analysis.bounds import error_bound, residual_bound
from pcg.analysis.diagnostics import EPS1_LIMIT, Diagnosis
from pcg.analysis.lanczos import lanczos_baseline
from pcg.analysis.remez import minimax_certificate
from pcg.analysis.sensitivity import NARROW, WIDE
from pcg.reports.convergence import convergence_figure
from pcg.reports.report import Report
from pcg.reports.style import BOUND_STYLE, MINIMAX_MARKERS, as_text, label, new_figure, plot_steps, variant_style

# Beyond these sizes a curve costs more than a few seconds, and is left out.
_MOST_MINIMAX_DEGREE = 100
_MOST_BASELINE_WORK = 2e9
_MOST_RITZ_VALUES = 10_000


def report_figures(report: Report) -> Iterator[tuple[str, str, Figure]]:
    """Each with its heading, and a sentence on how to read it."""
    yield (
        "Convergence",
        "The bound in κ holds for any spectrum with these ends. The minimax bounds, drawn for short runs, hold for "
        "exact CG on eigenvalues within δ‖A‖ of A's: a variant that crosses one behaves as if on wider intervals. "
        "Lanczos in double precision is the baseline that a sound variant should match.",
        _convergence(report),
    )
    if all(diagnosis.rounding for diagnosis in report.diagnoses):
        yield (
            "Rounding errors at each step",
            "Near 1e-16 a variant behaves as exact CG does on a matrix whose eigenvalues lie very close to A's. "
            "A larger ε₁ widens those intervals; past 1e-7 progress tends to end.",
            _rounding(report),
        )
    if all(diagnosis.run.residual_gap is not None for diagnosis in report.diagnoses):
        yield (
            "The residual gap",
            "The gap is ‖b − Ax − r‖. Once the updated residual r falls to it, the true residual stops falling.",
            _gaps(report),
        )
    yield (
        "The spectrum, and T's eigenvalues",
        "Large, well-separated eigenvalues make a problem sensitive to rounding. T's eigenvalues should stay between "
        "A's ends; one that is not positive cannot be drawn on this scale, and ends its curve.",
        _spectra(report),
    )


def _convergence(report: Report) -> Figure:
    file, spectrum = report.file, report.spectrum
    figure = convergence_figure(file)
    if file.preconditioner != "none":
        return figure
    steps = max(run.iterations for run in file.runs.values())
    *errors, residuals = figure.axes
    floors = [axes.get_ylim()[0] for axes in figure.axes]
    plot_steps(residuals, residual_bound(spectrum.kappa, steps), label="bound in κ", **BOUND_STYLE)
    for axes in errors:
        plot_steps(axes, error_bound(spectrum.kappa, steps), label="bound in κ", **BOUND_STYLE)
        if (file.nnz + 50 * file.n) * steps <= _MOST_BASELINE_WORK:
            plot_steps(axes, lanczos_baseline(file, steps), color="gray", linestyle=":", label="Lanczos")
        for delta, marker in zip((WIDE, NARROW), MINIMAX_MARKERS, strict=True):
            if spectrum.values is not None and delta * spectrum.kappa < 0.5 and steps <= 2 * _MOST_MINIMAX_DEGREE:
                degrees = range(0, min(steps, _MOST_MINIMAX_DEGREE) + 1, max(1, min(steps // 20, 5)))
                bound = minimax_certificate(spectrum.values, delta * spectrum.largest, degrees).upper
                axes.plot(degrees, bound, label=f"minimax, δ = {delta:g}", **marker)
    for axes, floor in zip(figure.axes, floors, strict=True):
        axes.set_ylim(floor, 3 * (spectrum.kappa**0.5 if axes is residuals else 1) * 2)
        axes.legend(fontsize="small", handlelength=3)
    return figure


def _rounding(report: Report) -> Figure:
    figure, panels = new_figure(2, 2, (5.2, 3.2))
    panels[0].axhline(EPS1_LIMIT, **BOUND_STYLE)
    for index, name in enumerate(("ε₁", "ε₂", "ε₃", "distance of ‖q‖ from 1")):
        for diagnosis in report.diagnoses:
            style = variant_style(diagnosis.run.variant, linewidth=1)
            for stretch in diagnosis.stretches:
                if stretch.rounding:
                    plot_steps(panels[index], stretch.rounding[index], stretch.first_step + 1, **style)
                    style["label"] = ""
        label(panels[index], name, legend=index == 0)
    return figure


def _gaps(report: Report) -> Figure:
    count = len(report.diagnoses)
    figure, panels = new_figure(math.ceil(count / 3), min(count, 3), (3.6 if count > 2 else 5.2, 3.4))
    for axes, diagnosis in zip(panels, report.diagnoses, strict=False):
        run = report.file.run(diagnosis.run.variant)
        assert run.true_residual_norm is not None and run.residual_gap is not None
        first = run.residual_norm[0] or 1
        plot_steps(axes, run.residual_norm / first, color="gray", linewidth=0.8, label="updated")
        plot_steps(axes, run.true_residual_norm / first, **variant_style(run.variant, label="true"))
        plot_steps(axes, run.residual_gap / first, color="black", linestyle=":", label="gap")
        if diagnosis.parted_at is not None:
            axes.axvline(diagnosis.parted_at, label=f"parted at {diagnosis.parted_at}", **BOUND_STYLE)
        for count_before, step in enumerate(run.restarts):
            axes.axvline(step, color="gray", linestyle="--", linewidth=0.8, label="" if count_before else "restart")
        label(axes, "norm over that of step 0", run.variant.upper())
    for axes in panels[count:]:
        axes.set_visible(False)
    return figure


def _spectra(report: Report) -> Figure:
    figure, (rows, ends) = new_figure(1, 2)
    spectrum = report.spectrum
    names = ["A" if spectrum.values is not None else "A (ends)"]
    _plot_row(rows, 0, [spectrum.smallest, spectrum.largest] if spectrum.values is None else spectrum.values, "black")
    for diagnosis in report.diagnoses:
        style, order = variant_style(diagnosis.run.variant), len(diagnosis.alpha)
        if not order:
            continue
        size = np.abs(diagnosis.alpha).max()
        in_full = 1 < order <= _MOST_RITZ_VALUES
        values = (
            size * eigvalsh_tridiagonal(diagnosis.alpha / size, diagnosis.beta / size)
            if in_full
            else diagnosis.ends_of_t()
        )
        _plot_row(rows, len(names), values, style["color"])
        names.append(as_text(f"T of {diagnosis.run.variant.upper()}"))
        for stretch in diagnosis.stretches:
            _plot_ends(ends, stretch)
    for end, name in ((spectrum.smallest, "A's ends"), (spectrum.largest, None)):
        ends.axhline(end, label=name, **BOUND_STYLE)
    rows.set(xscale="log", ylim=(len(names) - 0.5, -0.5))
    rows.set_yticks(range(len(names)), names)
    ends.set_yscale("log")
    label(rows, "", x="eigenvalue")
    label(ends, "T's smallest and largest eigenvalue")
    return figure


def _plot_ends(axes: Axes, stretch: Diagnosis) -> None:
    if not len(stretch.alpha):
        return
    steps = np.unique(np.linspace(1, len(stretch.alpha), 80).astype(int))
    smallest, largest = np.transpose([stretch.ends_of_t(step) for step in steps])
    unnamed = variant_style(stretch.run.variant, label="")
    style = unnamed if stretch.first_step else variant_style(stretch.run.variant)
    axes.plot(stretch.first_step + steps, np.where(smallest > 0, smallest, np.nan), **style)
    axes.plot(stretch.first_step + steps, largest, **unnamed)


def _plot_row(axes: Axes, row: int, values: object, color: str) -> None:
    values = np.asarray(values)
    axes.vlines(values[values > 0], row - 0.3, row + 0.3, color=color, linewidth=0.6)
