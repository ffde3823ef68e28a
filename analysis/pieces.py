"""The computations behind the paper's figures. Each takes the folder of the runs, and returns arrays."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from pcg import analysis

VARIANTS = ("hscg", "cgcg", "gvcg")
FIGURE_2 = ("bcsstk14", "bcsstk15", "bcsstk16", "bcsstk17", "bcsstk18", "bcsstk27")
# The paper's: where its GVCG's ε₁ passed 1e-7.
FIGURE_3_STEPS = {"bcsstk03": 820, "bcsstk14": 402, "bcsstk15": 554, "bcsstk16": 181, "bcsstk27": 234}
WIDTHS = (1e-14, 1e-7)
Arrays = dict[str, np.ndarray]
# A piece before it is saved, which makes arrays of its numbers.
Values = dict[str, object]


def diagnostics(name: str, folder: Path) -> Values:
    with analysis.open_run(folder / f"{name}.h5") as file:
        spectrum = analysis.spectrum_of(file.matrix)
        steps = max(run.iterations for run in file.runs.values())
        piece: Values = {
            "kappa": spectrum.kappa,
            "smallest": spectrum.smallest,
            "bound": analysis.error_bound(spectrum.kappa, steps),
            "lanczos": analysis.lanczos_baseline(file, steps),
        }
        if spectrum.values is not None:
            piece["eigenvalues"] = spectrum.values
        for variant, run in file.runs.items():
            piece[variant] = run.error_a
            for key, value in analysis.diagnose(file, variant, spectrum).summary().items():
                piece[f"{variant} {key}"] = np.nan if value is None else value
    return piece


def exact(name: str, width: float, digits: int | None, folder: Path) -> Values:
    return analysis.widened_cg(_eigenvalues(name, folder), width, FIGURE_3_STEPS[name], digits)._asdict()


def minimax(delta: float, folder: Path) -> Values:
    return {"bound": analysis.minimax_bound(_eigenvalues("model", folder), delta, 100)}


def extension(variant: str, folder: Path) -> Values:
    with analysis.open_run(folder / "bcsstk03.h5") as file:
        extended = analysis.extend(file, variant, 500)
    return {key: getattr(extended, key) for key in ("interval_width", "eigenvalues", "ritz_values", "eigenvalues_of_a")}


def _eigenvalues(name: str, folder: Path) -> np.ndarray:
    return np.load(folder / "pieces" / f"{name}.npz")["eigenvalues"]


# The second stage needs the eigenvalues of the first. Within each, long pieces come first.
STAGES: list[dict[str, Callable[[Path], Values]]] = [
    {name: partial(diagnostics, name) for name in ("bcsstk17", "bcsstk18", *FIGURE_3_STEPS, "model")},
    {
        **{f"exact bcsstk03 {width:g} at 32 digits": partial(exact, "bcsstk03", width, 32) for width in WIDTHS},
        **{f"extension {variant}": partial(extension, variant) for variant in VARIANTS},
        **{f"exact {name} {width:g}": partial(exact, name, width, None) for name in FIGURE_3_STEPS for width in WIDTHS},
        **{f"minimax {delta:g}": partial(minimax, delta) for delta in WIDTHS},
    },
]
