"""The report's figures."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.linalg import eigvalsh_tridiagonal

from pcg.analysis.delays import NARROW, WIDE
from pcg.analysis.diagnostics import Diagnosis, eps1_limit
from pcg.analysis.lanczos import lanczos_baseline
from pcg.analysis.preconditioning import has_entries, operator_name
from pcg.analysis.remez import minimax_certificate
from pcg.analysis.reports.convergence import convergence_figure
from pcg.analysis.reports.curves import has_peak_lines, plot_steps, plot_variant
from pcg.analysis.reports.kappa_bounds import ERROR, bounded_curves
from pcg.analysis.reports.report import Report
from pcg.analysis.reports.style import (
    BOUND_STYLE,
    MINIMAX_MARKERS,
    as_text,
    label,
    legend_below,
    new_figure,
    share_axes,
    variant_style,
)
from pcg.analysis.reports.work import STEPS, Axis
from pcg.base.precision import DOUBLE, unit_roundoff

# Beyond these sizes a curve costs more than a few seconds, and is left out.
_MOST_MINIMAX_DEGREE = 100
_MOST_BASELINE_WORK = 2e9
_MOST_RITZ_VALUES = 10_000
_MINIMAX_MARKERS = dict(zip((WIDE, NARROW), MINIMAX_MARKERS, strict=True))
_OF_PEAKS = "A long curve that oscillates is drawn faintly, under a line through its peaks."


class Section(NamedTuple):
    name: str  # of the figure's files
    heading: str
    guide: str  # how to read the figure. It speaks only of what is drawn
    figure: Figure


def report_figures(report: Report, axis: Axis = STEPS) -> Iterator[Section]:
    for section in _sections(report, axis):
        if has_peak_lines(section.figure):
            section = section._replace(guide=f"{section.guide} {_OF_PEAKS}".strip())
        yield section


def _sections(report: Report, axis: Axis) -> Iterator[Section]:
    yield _convergence(report, axis)
    if any(diagnosis.rounding for diagnosis in report.diagnoses):
        yield _rounding(report, axis)
    if all(diagnosis.run.residual_gap is not None for diagnosis in report.diagnoses):
        guide = "The gap is ‖b − Ax − r‖. Once the updated residual r falls to it, the true residual stops falling."
        yield Section("gap", "The residual gap", guide, _gaps(report, axis))
    if report.spectrum.kappa > 0:
        yield _spectra(report, axis)


def _convergence(report: Report, axis: Axis) -> Section:
    file, kappa = report.file, report.spectrum.kappa
    with_errors = all(run.error_a is not None for run in file.runs.values())
    figure = convergence_figure(file, file.preconditioner != "none", axis)
    longest, guide = max(file.runs.values(), key=lambda run: run.iterations), []
    if any(run.true_residual_norm is None for run in file.runs.values()):
        guide.append("A cross is the true residual of the x that a variant returned.")
    # The bounds and the references count steps.
    if kappa > 0 and axis == STEPS:
        curves = bounded_curves(file, longest, kappa)
        bounds = {figure.axes[0 if curve.measure == ERROR else -1]: curve.bound for curve in curves}
        limits = {axes: axes.get_ylim() for axes in bounds}
        for axes, bound in bounds.items():
            plot_steps(axes, bound, label="bound in κ", **BOUND_STYLE)
        estimated = "" if report.spectrum.values is not None else ", which are estimates here"
        guide.append(f"The bound in κ holds for exact CG on any spectrum with these ends{estimated}.")
        if with_errors and file.precision == DOUBLE:
            guide += _add_references(figure.axes[0], report, longest.iterations)
        for axes, (bottom, top) in limits.items():
            axes.set_ylim(bottom, max(top, 3 * bounds[axes][0]))
    legend_below(figure)
    return Section("convergence", "Convergence", " ".join(guide), figure)


def _add_references(errors: Axes, report: Report, steps: int) -> Iterator[str]:
    """Draw the reference curves that are cheap enough, and yield a sentence on each."""
    file, spectrum = report.file, report.spectrum
    if has_entries(file) and (file.nnz + 50 * file.n) * steps <= _MOST_BASELINE_WORK:
        plot_steps(errors, lanczos_baseline(file, steps), color="gray", linestyle=":", label="Lanczos")
        yield "Lanczos in double precision is the baseline that a sound variant should match."
    drawn = [(delta, marker) for delta, marker in _MINIMAX_MARKERS.items() if delta * spectrum.kappa < 0.5]
    if drawn and spectrum.values is not None and steps <= 2 * _MOST_MINIMAX_DEGREE:
        degrees = range(0, min(steps, _MOST_MINIMAX_DEGREE) + 1, max(1, min(steps // 20, 5)))
        try:
            bounds = [
                minimax_certificate(spectrum.values, delta * spectrum.largest, degrees).upper for delta, _ in drawn
            ]
        except ArithmeticError:
            # The exchange can stall on a bound far below the unit roundoff, which must not cost the report.
            return
        for (delta, marker), bound in zip(drawn, bounds, strict=True):
            errors.plot(degrees, bound, label=f"minimax, δ = {delta:g}", **marker)
        name = operator_name(file)
        yield (
            f"A minimax bound holds for exact CG on eigenvalues within δ‖{name}‖ of {name}'s: a variant that crosses "
            "it, above its own floor, behaves as if on wider intervals."
        )


def _rounding(report: Report, axis: Axis) -> Section:
    cycles = [(each, each.rounding) for run in report.diagnoses for each in run.restart_cycles if each.rounding]
    names = enumerate(("ε₁", "ε₂", "ε₃", "distance of ‖q‖ from 1"))
    measured = {index: name for index, name in names if any(np.isfinite(each[index]).any() for _, each in cycles)}
    figure, panels = new_figure(2, 2, (5.2, 3.2)) if len(measured) == 4 else new_figure(1, 3, (3.6, 3.8))
    for axes, (index, name) in zip(panels, measured.items(), strict=False):
        for cycle, rounding in cycles:
            plot_variant(axes, cycle.run.variant, [rounding[index]], _places(report, axis, cycle)[1:], linewidth=1)
        label(axes, name, x=axis.label, legend=False)
    limit, roundoff = eps1_limit(report.file.bits), unit_roundoff(report.file.bits)
    panels[0].axhline(limit, label=f"ε₁ = {limit:.0e}", **BOUND_STYLE)
    share_axes(panels)
    legend_below(figure)
    guide = (
        f"With all of these near {roundoff:.0e}, a variant behaves as exact CG does on a matrix whose eigenvalues lie "
        f"close to {operator_name(report.file)}'s. A larger ε₁ widens those intervals; past {limit:.0e} progress tends "
        "to end."
    )
    return Section("rounding", "Rounding errors at each step", guide, figure)


def _places(report: Report, axis: Axis, cycle: Diagnosis) -> np.ndarray:
    """Return where the steps of a restart cycle lie on the axis, from its first on."""
    return axis.places(report.file.run(cycle.run.variant))[cycle.first_step :]


def _gaps(report: Report, axis: Axis) -> Figure:
    count = len(report.diagnoses)
    figure, panels = new_figure(math.ceil(count / 3), min(count, 3), (3.6 if count > 2 else 5.2, 3.4))
    for axes, diagnosis in zip(panels, report.diagnoses, strict=False):
        run = report.file.run(diagnosis.run.variant)
        assert run.true_residual_norm is not None and run.residual_gap is not None
        first, places = run.residual_norm[0] or 1, axis.places(run)
        plot_steps(axes, run.residual_norm / first, places, color="gray", linewidth=0.8, label="updated")
        plot_variant(
            axes, run.variant, [run.true_residual_norm / first], places, label=as_text(f"true, {run.variant.upper()}")
        )
        plot_steps(axes, run.residual_gap / first, places, color="black", linestyle=":", label="gap")
        if diagnosis.parted_at is not None:
            axes.axvline(places[diagnosis.parted_at], label="residuals part", **BOUND_STYLE)
        for step in run.solvers_restarts:
            axes.axvline(places[step], color="gray", linestyle="--", linewidth=0.8, label="restart")
        label(axes, "norm over that of step 0", run.variant.upper(), axis.label, legend=False)
    share_axes(panels[:count])
    # Below its gap an updated residual goes on falling, and would take up most of each panel.
    gaps = np.concatenate([line.get_ydata() for axes in panels for line in axes.lines if line.get_label() == "gap"])
    if (gaps > 0).any():
        panels[0].set_ylim(bottom=max(panels[0].get_ylim()[0], np.nanmin(gaps) / 1e4))
    for axes in panels[count:]:
        axes.set_visible(False)
    legend_below(figure)
    return figure


def _spectra(report: Report, axis: Axis) -> Section:
    figure, (rows, ends) = new_figure(1, 2)
    spectrum, operator = report.spectrum, operator_name(report.file)
    its_ends = f"{operator}'s {'estimated ' if spectrum.values is None else ''}ends"
    names = [its_ends if spectrum.values is None else operator]
    _plot_row(
        rows, names, [spectrum.smallest, spectrum.largest] if spectrum.values is None else spectrum.values, "black"
    )
    for diagnosis in report.diagnoses:
        style, order = variant_style(diagnosis.run.variant), len(diagnosis.alpha)
        if not order:
            continue
        size, values = np.abs(diagnosis.alpha).max(), np.array(diagnosis.ends_of_t())
        if 1 < order <= _MOST_RITZ_VALUES:
            values = size * eigvalsh_tridiagonal(diagnosis.alpha / size, diagnosis.beta / size)
        names.append(as_text(f"T of {diagnosis.run.variant.upper()}"))
        _plot_row(rows, names, values, style["color"])
        for cycle in diagnosis.restart_cycles:
            _plot_ends(ends, cycle, _places(report, axis, cycle))
    for end in (spectrum.smallest, spectrum.largest):
        ends.axhline(end, label=its_ends, **BOUND_STYLE)
    rows.set(xscale="log", ylim=(len(names) - 0.5, -0.5))
    rows.set_yticks(range(len(names)), names)
    ends.set_yscale("log")
    label(rows, "", x="eigenvalue")
    label(ends, "T's smallest and largest eigenvalue", x=axis.label, legend=False)
    legend_below(figure)
    guide = "Large, well-separated eigenvalues make a problem sensitive to rounding. "
    guide += f"T's should stay between {operator}'s ends."
    if spectrum.values is None:
        guide += " Those are estimates here, which T may rightly pass."
    if any(cycle.ends_of_t()[0] <= 0 for diagnosis in report.diagnoses for cycle in diagnosis.restart_cycles):
        guide += " An eigenvalue that is not positive cannot be drawn on this scale, and ends its curve."
    return Section("spectrum", "The spectrum, and T's eigenvalues", guide, figure)


def _plot_ends(axes: Axes, cycle: Diagnosis, places: np.ndarray) -> None:
    if not len(cycle.alpha):
        return
    steps = np.unique(np.linspace(1, len(cycle.alpha), 80).astype(int))
    smallest, largest = np.transpose([cycle.ends_of_t(step) for step in steps])
    style = variant_style(cycle.run.variant)
    axes.plot(places[steps], np.where(smallest > 0, smallest, np.nan), gid=f"{style['label']}, smallest", **style)
    axes.plot(places[steps], largest, gid=f"{style['label']}, largest", **style)


def _plot_row(axes: Axes, names: list[str], values: object, color: str) -> None:
    """Draw the eigenvalues that belong to the last of the names."""
    shown = np.asarray(values)[np.asarray(values) > 0]
    row = np.full(len(shown), len(names) - 1)
    axes.plot(shown, row, "|", color=color, markersize=14, markeredgewidth=0.6, gid=names[-1])
