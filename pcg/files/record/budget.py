"""Whether a recording fits the disk."""

import os
import shutil
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from pcg.base.errors import InputError
from pcg.base.resources import in_bytes
from pcg.files.problems.problem import Problem

_OVERHEAD_BYTES = 200_000


def require_disk(
    path: Path,
    problem: Problem,
    vectors_per_step: int,
    variants: Sequence[str],
    maxiter: int,
    count_steps: Callable[[str, int], int] | None,
) -> None:
    """Raise an error if the run file would not fit the disk.

    Where a tolerance may end a run early, `count_steps(variant, most)` counts its steps. Collective.
    """
    comm = problem.matrix.domain.comm
    free = comm.bcast(_free_bytes(path.parent) if comm.rank == 0 else None)
    if free is None:
        return
    vector = problem.matrix.domain.n * problem.rhs.itemsize
    matrix = problem.matrix.stored.nnz * (problem.rhs.itemsize + 4) + vector if problem.block else 0
    fixed = _OVERHEAD_BYTES + matrix + (3 + len(variants) + len(problem.reduced.null_vectors)) * vector
    per_step = 10 * 8 + vectors_per_step * vector

    steps = len(variants) * (maxiter + 1)
    if count_steps and fixed + steps * per_step > free:
        # The step limit is rarely reached. Iterates do not depend on the recording, so count them first.
        steps = 0
        if vectors_per_step:
            for variant in variants:
                steps += 1 + count_steps(variant, min(maxiter, max(0, (free - fixed) // per_step - steps)))
    needed = fixed + steps * per_step
    if needed > free:
        size = f"over {in_bytes(needed)}" if count_steps else in_bytes(needed)
        cures = "another --out, fewer steps, or --record rounding" if vectors_per_step else "another --out"
        raise InputError(f"the run file needs {size}, and the disk of {path} has {in_bytes(free)} free; choose {cures}")


def _free_bytes(folder: Path) -> int | None:
    """Return the free space, or None if the file system does not tell.

    Some network and FUSE ones report none free, and yet take writes.
    """
    with suppress(OSError):
        if free := shutil.disk_usage(folder).free:
            return free
    try:
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(os.urandom(_OVERHEAD_BYTES))
            probe.flush()
            os.fsync(probe.fileno())
    except OSError:
        return 0
    return None
