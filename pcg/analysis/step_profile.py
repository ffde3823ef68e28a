"""One step of a variant, taken apart."""

from itertools import islice
from time import perf_counter
from typing import TypedDict

import numpy as np

from pcg.matrices.stored import StoredMatrix
from pcg.parallel.halo import HaloExchange, Outbox
from pcg.parallel.network import median_seconds
from pcg.solving.one_solve import Solve
from pcg.solving.preconditioner import Preconditioner
from pcg.solving.set_up import SetUp
from pcg.solving.systems.reduced import ReducedSystem
from pcg.solving.trials import trial_for_shifts
from pcg.space.operators import Operator
from pcg.space.probes import random_vector
from pcg.space.space import Restart, Steps, Variant
from pcg.space.stopwatch import Stopwatch
from pcg.space.workspace import Execution

PARTS = ("product", "halo", "sweeps", "reduction", "reduction poll", "reduction wait")
_WARM_UP_STEPS = 3


class StepProfile(TypedDict):
    """The cost of one step. Times are medians over the steps, and counts are means. Both are means over the ranks."""

    seconds: float
    parts: dict[str, float]
    bytes: float  # the least that a rank must move to and from memory
    product_bytes: float  # those of them in the product's pass
    reductions: float
    started_reductions: float  # those of them that do not block
    in_flight: float  # the most reductions under way at one time


def profile_steps(
    operator: Operator,
    variant: Variant,
    steps: int,
    preconditioner: Preconditioner | None = None,
    poll: bool = True,
    fuse: bool = True,
) -> StepProfile:
    """Measure a step of the variant.

    With `fuse`, as in a solve, the updates that share the product's pass count as product. Collective.
    """
    comm, watch = operator.domain.comm, Stopwatch(running=True)
    execution = Execution(poll=poll, fuse=fuse, stopwatch=watch)
    set_up, rows = SetUp(ReducedSystem(operator), preconditioner, execution), []
    set_up.space.trial = trial_for_shifts(set_up.reduced, preconditioner)
    # The variant is stepped here, since the loop's checks of the true residual are no part of a step.
    with set_up.work:
        solve = Solve(set_up, random_vector(operator.domain))
        started, in_flight = perf_counter(), 0
        for _ in islice(_through_restarts(solve, variant), _WARM_UP_STEPS + steps):
            moved = watch.bytes.total(), watch.bytes["product"]
            calls = watch.calls["reduction"], watch.calls["reduction wait"]
            # The one that the step has just waited for is no longer in flight.
            in_flight = max(in_flight, len(solve.work.reducer.in_flight) + min(calls[1], 1))
            rows.append((perf_counter() - started, *moved, *calls, *(watch.seconds[part] for part in PARTS)))
            watch.reset()
            started = perf_counter()
    table = np.array(rows[_WARM_UP_STEPS:])
    counts = _whole_periods(table[:, 1:5], table[:, 3] > 0).mean(axis=0)
    # A deep pipeline may wait in only one of its steps, and an s-step method does, which a median would miss.
    period = min(max(in_flight, round(1 / (counts[2] or 1)), 1), len(table))
    typical = np.median(table[: len(table) // period * period].reshape(-1, period, table.shape[1]).mean(axis=1), axis=0)
    typical[1:5] = counts
    seconds, total, in_product, reductions, waits, *parts = (comm.allreduce(typical) / comm.size).tolist()
    return StepProfile(
        seconds=seconds,
        parts=dict(zip(PARTS, parts, strict=True)),
        bytes=total,
        product_bytes=in_product,
        reductions=reductions,
        started_reductions=waits,
        in_flight=in_flight,
    )


def _whole_periods(steps: np.ndarray, reduces: np.ndarray) -> np.ndarray:
    """Cut a table of steps to whole periods, for a variant that has a reduction only every few steps."""
    marks = np.flatnonzero(reduces)
    return steps[marks[0] : marks[-1]] if 1 < len(marks) < len(steps) else steps


def _through_restarts(solve: Solve, variant: Variant) -> Steps:
    while True:
        try:
            yield from solve.steps(variant)
            return
        except Restart:
            solve.move_to(solve.space.x)


def halo_cost(matrix: StoredMatrix) -> tuple[float, int]:
    """Time a halo exchange with nothing to hide it behind. Returns the most bytes that a rank receives too."""
    comm, columns = matrix.domain.comm, matrix.columns
    if comm.size == 1:
        return 0.0, 0
    outbox = Outbox() if matrix.is_on_slow_network else None
    seconds = median_seconds(comm, HaloExchange(columns, columns.layout.vector(), outbox).at_once)
    return seconds, comm.allreduce(8 * len(columns.ghosts), op=max)
