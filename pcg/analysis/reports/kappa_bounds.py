"""The curves of a run that the bounds in κ apply to. The plot and the sentence on those bounds both come from here."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pcg.analysis.bounds import error_bound, residual_bound
from pcg.files.record.reader import Run, RunFile

ERROR = "A-norm error"


class Bounded(NamedTuple):
    measure: str
    values: np.ndarray  # over that of step 0
    bound: np.ndarray

    @property
    def above_from(self) -> int | None:
        """The step from which on the curve stays above its bound, or None if it ends below that."""
        is_below = ~(self.values > self.bound)
        return None if is_below[-1] else len(is_below) - int(np.argmax(is_below[::-1]))


def bounded_curves(file: RunFile, run: Run, kappa: float) -> Iterator[Bounded]:
    """Yield the error if all runs recorded it, and then the residual."""
    runs = file.runs.values()
    if run.error_a is not None and all(each.error_a is not None for each in runs):
        yield Bounded(ERROR, run.error_a, error_bound(kappa, run.iterations))
    # With a preconditioner, the bound on the residual is in the norm that M gives.
    if file.preconditioner != "none":
        measure, norms = "√⟨r, Mr⟩", np.sqrt(np.where((run.nu >= 0) & np.isfinite(run.nu), run.nu, np.nan))
    elif run.true_residual_norm is not None and all(each.true_residual_norm is not None for each in runs):
        measure, norms = "true residual", run.true_residual_norm
    else:
        measure, norms = "updated residual", run.residual_norm
    yield Bounded(measure, norms / (norms[0] or 1), residual_bound(kappa, run.iterations))
