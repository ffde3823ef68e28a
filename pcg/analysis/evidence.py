"""What a run file shows for certain. It outranks what a forecast's miniature suggests."""

import warnings
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pcg.analysis.comparison import has_stalled, steps_to
from pcg.analysis.ending import ending_of
from pcg.analysis.restart_cycles import attempts
from pcg.base.errors import InputError
from pcg.base.precision import at_precision
from pcg.files.record import FIXED_PRECONDITIONERS
from pcg.files.record.reader import Run, RunFile
from pcg.matrices.rows import RowBlock
from pcg.preconditioners import built_in
from pcg.preconditioners.base import SetUpOptions
from pcg.preconditioners.near_null import NearNull
from pcg.preconditioners.settings import Settings
from pcg.solving.engine import Engine
from pcg.solving.method import Method, Tolerances
from pcg.solving.preconditioner import Preconditioner
from pcg.solving.result import Reason
from pcg.solving.systems.reduced import ReducedSystem
from pcg.solving.trials import trial_for_shifts
from pcg.space.operators import stored_operator
from pcg.variants.shifts import STEPS_FOR_GAPS

# A report should take seconds, and a few hundred megabytes.
_MOST_NONZEROS = 5_000_000
_CONFIRMING_STEPS = 3


class Shown(NamedTuple):
    """What one real run did before the solver restarted it. Residuals are relative to ‖b‖."""

    least: float  # the true residual of its best x
    stalled: bool  # whether that is its floor
    gap: float  # ‖b - A x - r‖ at its end
    steps: int | None  # until a solve to the forecast's tolerance would end
    last_step: int


def shown_by(file: RunFile, variant: str, rtol: float) -> list[Shown]:
    """Return what each run of the variant in the file has shown, if there is any."""
    runs = file.runs[variant].with_repeats if variant in file.runs else ()
    return [_shown(file, run, rtol) for run in runs if run.iterations and run.reason != Reason.INTERRUPTED]


def _shown(file: RunFile, run: Run, rtol: float) -> Shown:
    first, b_norm = attempts(run)[0], file.b_norm
    # A restart cycle starts with the true residual as its updated one.
    least = run.residual_norm[run.solvers_restarts[0]] / b_norm if run.solvers_restarts else run.relative_residual
    if run.note and file.tolerance:
        # It went on because it had met its tolerance, and it restarts from the least error, not the least residual.
        least = min(least, file.tolerance)
    norms = (first.residual_norm if first.true_residual_norm is None else first.true_residual_norm) / b_norm
    steps = ending_of(file, run, rtol, steps_to(np.append(norms[:-1], 0), rtol) if least <= rtol else None).step
    stalled = bool(run.solvers_restarts) or has_stalled(run) or run.reason in (Reason.BREAKDOWN, Reason.NOT_FINITE)
    return Shown(float(np.nan_to_num(least, nan=1)), stalled, first.final_gap / b_norm, steps, first.iterations)


def solvers_trial(file: RunFile, run: Run) -> np.ndarray | None:
    """Return the coefficients of the trial solve from which the solver chooses shifts, if A and M can be made again."""
    if not (file.has_matrix and file.preconditioner in FIXED_PRECONDITIONERS and file.nnz <= _MOST_NONZEROS):
        return None
    null_vectors = () if file.null_space is None else list(file.null_space)
    reduced = ReducedSystem(stored_operator(RowBlock.from_whole(file.matrix, reorder=True)), null_vectors=null_vectors)
    if file.preconditioner != "amg":
        jacobi = built_in("jacobi", reduced) if file.preconditioner == "jacobi" else None
        return trial_for_shifts(reduced, jacobi).solve(STEPS_FOR_GAPS)
    M = _same_multigrid(file, run, reduced)
    return trial_for_shifts(reduced, M).solve(STEPS_FOR_GAPS) if M else None


def _same_multigrid(file: RunFile, run: Run, reduced: ReducedSystem) -> Preconditioner | None:
    """Set the multigrid up again. The file lacks its coordinates, so the run's first steps must confirm it."""
    coarsening, threshold, sweeps = (file.options.get(f"amg_{name}") for name in Settings._fields)
    near_null = NearNull(file.options.get("block_size"), null_vectors=reduced.null_vectors)
    with warnings.catch_warnings(action="ignore"), suppress(InputError):
        M = built_in("amg", reduced, SetUpOptions(near_null, Settings(coarsening or "auto", threshold, sweeps)))
        steps = min(run.iterations, _CONFIRMING_STEPS)
        norms = Engine(reduced, Method("hscg", Tolerances(0, 0, steps), M)).solve(file.b, file.x0).residual_norms
        recorded, precision = run.residual_norm[: steps + 1], at_precision(1e-8, file.bits, 0.5)
        if len(norms) == len(recorded) and np.allclose(norms, recorded, precision, precision * norms[0] / 1e4):
            return M
    return None
