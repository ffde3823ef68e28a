"""The part of a run file whose coefficients describe M A, and not the run's own rounding."""

import numpy as np

from pcg.analysis.lanczos import true_ratios
from pcg.analysis.restart_cycles import restart_cycles
from pcg.files.record.reader import Run, RunFile
from pcg.solving.result import Reason

# Those that keep closest to a Lanczos recurrence come first.
_BY_STEADINESS = ("hscg", "cgcg", "groppcg", "flexible", "pipeprcg", "gvcg-shifted", "gvcg", "gvcg-replaced")


def steadiest_run(file: RunFile) -> Run:
    """Return the run of the variant that keeps closest to Lanczos, up to its first restart."""
    name = next((name for name in _BY_STEADINESS if name in file.runs), next(iter(file.runs)))
    return restart_cycles(file.runs[name])[0]


def is_indefinite(file: RunFile) -> bool:
    """Tell whether a run found A or M to be indefinite. Only a solve in the user's program leaves a file then."""
    return any(run.reason == Reason.NOT_POSITIVE_DEFINITE for run in file.runs.values())


def trusted_coefficients(run: Run) -> tuple[np.ndarray, np.ndarray]:
    """Return a_k and b_k, up to the first that exact CG could not have, or until the true residual drifts off."""
    b = true_ratios(run)
    gap = run.last_gap if run.residual_gap is None else run.residual_gap
    sound = (run.a > 1e-300) & np.isfinite(run.a) & np.isfinite(b) & (run.nu >= 0) & (run.residual_norm > 0)
    sound[1:] &= (b[1:] > 0) & ~(gap > run.residual_norm)[1:]
    steps = 0 if run.m_may_vary else np.argmin(np.append(sound, False))
    return run.a[:steps], b[:steps]
