"""The convergence plot that every run saves."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pcg.record.reader import Run, RunFile
from pcg.reports.style import ERROR_LABEL, Look, label, legend_below, new_figure, plot_steps, variant_style

_RESTART: Look = {"color": "black", "linestyle": "", "marker": "D", "markeredgecolor": "black", "markersize": 6}
_RETURNED: Look = {"color": "black", "linestyle": "", "marker": "X", "markersize": 8}


def convergence_figure(file: RunFile, with_nu: bool = False) -> Figure:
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
        norms = run.true_residual_norm if with_true else run.residual_norm
        assert norms is not None
        _plot_run(residuals, run, norms / (norms[0] or 1))
        if not with_true:
            true = run.relative_residual * file.b_norm / (norms[0] or 1)
            residuals.plot(
                run.iterations, true or np.nan, **(_RETURNED | {"color": variant_style(run.variant)["color"]})
            )
        if with_nu:
            with np.errstate(all="ignore"):
                _plot_run(axes[-1], run, np.sqrt(run.nu / run.nu[0]))
        if with_errors and run.error_a is not None:
            _plot_run(axes[0], run, run.error_a)
    if not with_true:
        residuals.plot([], [], label="true residual of x", **_RETURNED)
    if any(run.restarts for run in runs):
        residuals.plot([], [], label="restart", **_RESTART)
    title = f"{file.name}, n = {file.n:,}"
    label(residuals, f"{'true' if with_true else 'updated'} residual norm over that of step 0", title, legend=False)
    if with_errors:
        label(axes[0], ERROR_LABEL, title, legend=False)
    if with_nu:
        label(axes[-1], "√⟨r, Mr⟩ over that of step 0", title, legend=False)
    legend_below(figure)
    return figure


def _plot_run(axes: Axes, run: Run, values: np.ndarray) -> None:
    style = variant_style(run.variant)
    plot_steps(axes, values, **style)
    if restarts := list(run.restarts):
        axes.plot(restarts, values[restarts], **(_RESTART | {"color": style["color"]}), zorder=3)
