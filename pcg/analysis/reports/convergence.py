"""The convergence plot that every run saves."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pcg.analysis.reports.curves import plot_variant
from pcg.analysis.reports.style import ERROR_LABEL, Look, label, legend_below, new_figure, share_axes, variant_style
from pcg.analysis.reports.work import STEPS, Axis
from pcg.base.precision import DOUBLE
from pcg.files.record.reader import Run, RunFile

# In characters. It fits the narrowest panel.
_TITLE_WIDTH = 40
_RESTART: Look = {"color": "black", "linestyle": "", "marker": "D", "markeredgecolor": "black", "markersize": 6}
_RETURNED: Look = {"color": "black", "linestyle": "", "marker": "X", "markersize": 8}


def convergence_figure(file: RunFile, with_nu: bool = False, axis: Axis = STEPS) -> Figure:
    """Plot the residuals, and the errors if they were recorded.

    `with_nu` adds the residuals in the norm that M gives.
    """
    runs = file.runs.values()
    with_errors = all(run.error_a is not None for run in runs)
    with_true = all(run.true_residual_norm is not None for run in runs)
    count = with_errors + 1 + with_nu
    figure, axes = new_figure(1, count, (5.2 if count < 3 else 3.8, 4.2))
    residuals = axes[with_errors]
    for run in runs:
        norms = [each.true_residual_norm if with_true else each.residual_norm for each in run.with_repeats]
        _plot_run(residuals, axis, run, [each / (each[0] or 1) for each in norms if each is not None])
        if not with_true:
            start, colour = run.residual_norm[0] or 1, variant_style(run.variant)["color"]
            ends = [
                (axis.places(each)[-1], each.relative_residual * file.b_norm / start or np.nan)
                for each in run.with_repeats
            ]
            name = f"{run.variant.upper()}, true residual of x"
            residuals.plot(*np.transpose(ends), gid=name, **(_RETURNED | {"color": colour}))
        if with_nu:
            with np.errstate(all="ignore"):
                _plot_run(axes[-1], axis, run, [np.sqrt(each.nu / each.nu[0]) for each in run.with_repeats])
        if with_errors:
            _plot_run(axes[0], axis, run, [each.error_a for each in run.with_repeats if each.error_a is not None])
    if not with_true:
        residuals.plot([], [], label="true residual of x", **_RETURNED)
    if any(run.solvers_restarts and not run.repeats for run in runs):
        residuals.plot([], [], label="restart", **_RESTART)
    title = f"{file.name}, n = {file.n:,}" + ("" if file.precision == DOUBLE else f", {file.precision.in_words()}")
    title = textwrap.fill(title, _TITLE_WIDTH)
    label(
        residuals,
        f"{'true' if with_true else 'updated'} residual norm over that of step 0",
        title,
        axis.label,
        legend=False,
    )
    if with_errors:
        label(axes[0], ERROR_LABEL, title, axis.label, legend=False)
    if with_nu:
        label(axes[-1], "√⟨r, Mr⟩ over that of step 0", title, axis.label, legend=False)
    share_axes(axes, y=False)
    legend_below(figure)
    return figure


def _plot_run(axes: Axes, axis: Axis, run: Run, curves: list[np.ndarray]) -> None:
    places = axis.places(*run.with_repeats)
    plot_variant(axes, run.variant, curves, places)
    if (restarts := list(run.solvers_restarts)) and not run.repeats:
        look = _RESTART | {"color": variant_style(run.variant)["color"]}
        axes.plot(places[restarts], curves[0][restarts], zorder=3, gid=f"{run.variant.upper()}, restart", **look)
