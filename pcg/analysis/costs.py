"""Which variant finishes first at each time of a reduction, by the cost model and a run's own time a step."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pcg.analysis.cost_model import VariantCost
from pcg.analysis.step_profile import profile_steps
from pcg.files.record.reader import Run, RunFile
from pcg.matrices.rows import RowBlock
from pcg.parallel.comm import ALONE
from pcg.preconditioners.users import DiagonalPreconditioner, FunctionPreconditioner
from pcg.space.operators import function_operator, stored_operator
from pcg.space.space import Variant

_BYTES_PER_ENTRY = 12
# Assumed where the file cannot tell: an operator's entries a row, and the products that M is worth.
_ENTRIES_OF_AN_OPERATOR = 27
_PRODUCTS_PER_CYCLE = 4
# Over the time of a step's arithmetic.
_REDUCTION_TIMES = np.append(0, np.geomspace(1e-4, 1e2, 601))
# The choice changes only for one that is sooner by this share. The steps are not known better.
LEAST_GAIN = 0.05
_DIAGONAL, _STEPS = np.geomspace(1e-3, 1, 256), 12


class Choice(NamedTuple):
    variant: str
    reduction_seconds: float  # from which on it is the choice, up to that of the next


def fastest_by_reduction_time(
    file: RunFile, run: Run, runs_variant: Variant, contenders: Mapping[str, tuple[Variant, int]]
) -> list[Choice]:
    """List the fastest variant as the time of a reduction grows from zero.

    `contenders` has each variant and its steps, and a tie goes to the first.
    """
    if not contenders:
        return []
    cost_of = partial(_cost_in_bytes, file)
    measured = cost_of(runs_variant)
    waiting = (measured.reductions - measured.hidden_reductions) * run.reduction_seconds
    # The two times were not measured together, so the difference alone could be near zero or below.
    arithmetic = max(run.seconds_per_iteration - waiting, run.seconds_per_iteration / 10)
    bytes_per_step = measured.sweep_bytes + measured.product_bytes
    reductions = bytes_per_step * _REDUCTION_TIMES
    totals = [steps * cost_of(variant).step_seconds(1, reductions) for variant, steps in contenders.values()]
    names, choices = list(contenders), list[Choice]()
    for ratio, times in zip(_REDUCTION_TIMES, np.transpose(totals), strict=True):
        good = (1 - LEAST_GAIN) * times <= times.min()
        if not choices:
            choices.append(Choice(names[np.argmax(good)], 0.0))
        elif not good[names.index(choices[-1].variant)]:
            choices.append(Choice(names[np.argmin(times)], float(ratio * arithmetic)))
    return choices


def _cost_in_bytes(file: RunFile, variant: Variant) -> VariantCost:
    """Model the cost of one row, at one byte a second. The variant runs on a toy problem, to count what a step does."""
    toy = stored_operator(RowBlock.from_whole(sparse.csr_array(sparse.diags_array(_DIAGONAL)), reorder=False))
    preconditioned = file.preconditioner != "none"
    step = profile_steps(toy, variant, _STEPS, DiagonalPreconditioner(_DIAGONAL) if preconditioned else None)
    vectors = (step["bytes"] - toy.stored.storage.nbytes) / len(_DIAGONAL)
    # What the set-up applies drops out of the difference between two runs.
    products, cycles = (_calls(variant, preconditioned, 2 * _STEPS) - _calls(variant, preconditioned, _STEPS)) / _STEPS

    product = _BYTES_PER_ENTRY * (file.nnz / file.n if file.has_matrix else _ENTRIES_OF_AN_OPERATOR)
    cycle = 0 if file.preconditioner.endswith("jacobi") else _PRODUCTS_PER_CYCLE * product
    hidden, depth = min(step["started_reductions"], 1), max(step["in_flight"], 1)
    return VariantCost(vectors, products * product + cycles * cycle, {1: 1}, 0, step["reductions"], hidden, depth)


def _calls(variant: Variant, preconditioned: bool, steps: int) -> np.ndarray:
    """Count how often that many steps apply A and M."""
    calls = np.zeros(2)

    def apply(index: int, values: np.ndarray) -> np.ndarray:
        calls[index] += 1
        return values * _DIAGONAL

    A = function_operator(partial(apply, 0), len(_DIAGONAL), ALONE, np.dtype(float))
    profile_steps(A, variant, steps, FunctionPreconditioner(partial(apply, 1)) if preconditioned else None)
    return calls
