"""From the runs of drivers/paper.py to Figures 1 to 6 and the table: python analysis/redraw.py FOLDER.

Finished pieces are kept in FOLDER/pieces; delete it to compute them again.
"""

import sys
from collections.abc import Sequence
from functools import partial
from multiprocessing import Pool
from pathlib import Path
from time import perf_counter

import numpy as np
from comparison import comparison_table
from figures import FIGURES
from pieces import STAGES

from pcg.analysis.reports.style import save_figure
from pcg.base.command_line import DONE, serial_command
from pcg.base.cores import usable_cores
from pcg.base.outputs import prepare_output, write_text, written_whole

# The largest pieces take about half a gigabyte each.
_MOST_WORKERS = 4


def compute(folder: Path, name: str) -> str:
    started, path = perf_counter(), folder / "pieces" / f"{name}.npz"
    piece = (STAGES[0] | STAGES[1])[name](folder)
    prepare_output(path)
    with written_whole(path) as partial_path, partial_path.open("wb") as file:
        np.savez(file, **piece)  # type: ignore[arg-type]
    return f"{name} ({perf_counter() - started:.0f} s)"


@serial_command
def main(arguments: Sequence[str]) -> int:
    folder = Path(arguments[0] if arguments else "runs/paper")
    paths = {name: folder / "pieces" / f"{name}.npz" for stage in STAGES for name in stage}
    with Pool(min(_MOST_WORKERS, usable_cores())) as pool:
        for stage in STAGES:
            missing = [name for name in stage if not paths[name].exists()]
            for done in pool.imap_unordered(partial(compute, folder), missing):
                print(f"[{sum(path.exists() for path in paths.values())}/{len(paths)}] {done}", flush=True)

    pieces = {name: dict(np.load(path)) for name, path in paths.items()}
    for number, draw in enumerate(FIGURES, 1):
        figure = draw(pieces)
        save_figure(figure, folder / f"figure{number}.png", dpi=100)
        save_figure(figure, folder / f"figure{number}.pdf", dpi=200)
    table = comparison_table(pieces)
    write_text(folder / "table.md", table + "\n")
    print(f"\n{table}\n\nThe figures and the table are in {folder}.")
    return DONE


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
