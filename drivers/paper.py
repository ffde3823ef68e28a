"""The paper's runs: mpiexec -n 2 python drivers/paper.py FOLDER [INDEX].

With an INDEX from 0 to 7 only that run is made, as in a job array. Finished runs are kept.
"""

import sys
from functools import partial
from pathlib import Path

from pcg.drivers import launch, run
from pcg.parallel.comm import Comm

EXPERIMENTS = [
    ("bcsstk03", "norm", 1200),
    ("bcsstk14", "diagonal", 800),
    ("bcsstk15", "diagonal", 800),
    ("bcsstk16", "diagonal", 400),
    ("bcsstk17", "diagonal", 3000),
    ("bcsstk18", "diagonal", 2000),
    ("bcsstk27", "diagonal", 400),
    ("model", "none", 100),
]


def main(folder: str = "runs/paper", index: str | None = None) -> int:
    experiments = EXPERIMENTS if index is None else [EXPERIMENTS[int(index)]]
    return launch.on_all_ranks(partial(_make_runs, folder, experiments))


def _make_runs(folder: str, experiments: list[tuple[str, str, int]], comm: Comm) -> int:
    for matrix, scale, steps in experiments:
        path = Path(folder, f"{matrix}.h5")
        if comm.bcast(path.exists()):
            continue
        flags = ["--matrix", matrix, "--scale", scale, "--steps", str(steps), "--record", "vectors"]
        if status := run.main([*flags, "--out", str(path), "--force"]):
            # A run that was cut short must not count as finished.
            if comm.rank == 0:
                path.unlink(missing_ok=True)
            return status
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
