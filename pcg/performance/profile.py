"""One step of a variant, taken apart."""

from dataclasses import dataclass
from itertools import islice
from statistics import median
from time import perf_counter

import numpy as np

from pcg.hashing import uniform
from pcg.parallel.comm import Comm
from pcg.parallel.operator import Operator
from pcg.parallel.stopwatch import Stopwatch
from pcg.space.space import Variant
from pcg.space.workspace import Execution
from pcg.system import Preconditioner, System

PARTS = ("product", "halo", "sweeps", "reduction", "reduction poll", "reduction wait")
_WARM_UP_STEPS = 3


@dataclass(frozen=True)
class StepProfile:
    """Times are the median over the steps, then the mean over the ranks."""

    seconds: float
    parts: dict[str, float]
    bytes: float  # the least that a rank must move to and from memory
    product_bytes: float  # those of them in the product's pass
    reductions: float
    started_reductions: float  # those of them that do not block

    @property
    def reduction_seconds(self) -> float:
        """Spent inside MPI for reductions: starting, polling and waiting."""
        return sum(seconds for part, seconds in self.parts.items() if part.startswith("reduction"))


def profile_steps(
    operator: Operator,
    variant: Variant,
    steps: int,
    preconditioner: Preconditioner = None,
    poll: bool = True,
    fuse: bool = True,
) -> StepProfile:
    """Collective. With `fuse`, as in a solve, the updates that share the product's pass count as product."""
    comm, watch = operator._comm, Stopwatch(running=True)
    b = uniform(0, 0, np.arange(operator.rows.start, operator.rows.stop)) - 0.5
    rows = []
    with System(operator, b, None, preconditioner, Execution(poll=poll, fuse=fuse, stopwatch=watch)) as system:
        started = perf_counter()
        for _ in islice(variant(system.space), _WARM_UP_STEPS + steps):
            counts = (
                watch.bytes.total(),
                watch.bytes["product"],
                watch.calls["reduction"],
                watch.calls["reduction wait"],
            )
            rows.append((perf_counter() - started, *counts, *(watch.seconds[part] for part in PARTS)))
            watch.reset()
            started = perf_counter()
    seconds, moved, in_product, reductions, waits, *parts = (
        comm.allreduce(np.median(rows[_WARM_UP_STEPS:], axis=0)) / comm.size
    ).tolist()
    return StepProfile(seconds, dict(zip(PARTS, parts, strict=True)), moved, in_product, reductions, waits)


def blocking_reduction_seconds(comm: Comm, repeats: int = 30) -> float:
    """Of two numbers, with nothing to hide it behind. Collective."""
    if comm.size == 1:
        return 0.0
    local, total, times = np.zeros(2), np.zeros(2), []
    for _ in range(repeats):
        started = perf_counter()
        # Ranks drift apart and wait in turns, so single reductions would look faster or slower than they are.
        for _ in range(2):
            comm.Allreduce(local, total)
        times.append((perf_counter() - started) / 2)
    return comm.allreduce(median(times)) / comm.size
