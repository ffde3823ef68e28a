"""The paper's values beside ours. Each verdict is computed, by the rule in its row."""

from collections.abc import Iterable, Iterator

import numpy as np
from pieces import FIGURE_2, FIGURE_3_STEPS, VARIANTS, WIDTHS, Arrays
from tabulate import tabulate

Pieces = dict[str, Arrays]
Row = tuple[str, str, str, bool]


def comparison_table(pieces: Pieces) -> str:
    rows = [*_figure_1(pieces), *_figure_2(pieces), *_figure_3(pieces), *_figure_4(pieces), *_figure_6(pieces)]
    cells = [(*row[:3], "agrees" if row[3] else "**differs**") for row in rows]
    return tabulate(cells, ("quantity (HSCG, CGCG, GVCG)", "paper", "ours", "verdict"), "github", disable_numparse=True)


def _steps_to(errors: np.ndarray, level: float) -> float:
    return float(np.argmax(errors <= level)) if errors.min() <= level else np.inf


def _listed(values: Iterable[float], form: str = ".1e") -> str:
    return ", ".join(format(value, form) for value in values)


def _each(piece: Arrays, key: str) -> np.ndarray:
    return np.array([piece[f"{variant} {key}"] for variant in VARIANTS])


def _figure_1(pieces: Pieces) -> Iterator[Row]:
    piece = pieces["bcsstk03"]
    hs, cg, gv = (_steps_to(piece[variant], 1e-6) for variant in VARIANTS)
    best, eps1 = [piece[variant].min() for variant in VARIANTS], _each(piece, "eps1")
    lanczos = _steps_to(piece["lanczos"], 1e-6)
    kappa = float(piece["kappa"])
    yield "Fig. 1, bcsstk03: κ", "6.8e6", f"{kappa:.2e}", abs(kappa / 6.8e6 - 1) < 0.01
    yield "steps to 1e-6", "HSCG < CGCG < GVCG", _listed((hs, cg, gv), ".0f"), hs < cg < gv
    yield "best error", "GVCG stalls first", _listed(best), best[2] > 100 * max(best[:2])
    yield "ε₁", "tiny but for GVCG", _listed(eps1), eps1[:2].max() < 1e-13 < eps1[2]
    yield "Lanczos: steps to 1e-6", "like HSCG (we ask 15%)", f"{lanczos:.0f}", abs(lanczos / hs - 1) < 0.15


def _figure_2(pieces: Pieces) -> Iterator[Row]:
    for name in FIGURE_2:
        piece = pieces[name]
        steps, best = [_steps_to(piece[v], 1e-6) for v in VARIANTS], [piece[v].min() for v in VARIANTS]
        least = _each(piece, "t_smallest") / piece["smallest"]
        yield (
            f"Fig. 2, {name}: steps to 1e-6",
            "the same (we ask 3%)",
            _listed(steps, ".0f"),
            bool(np.ptp(steps) < 0.03 * steps[0]),
        )
        yield "best error", "GVCG stalls first", _listed(best), best[2] > 10 * max(best[:2])
        agrees = np.allclose(least[:2], 1, rtol=0.01) and least[2] < 0
        yield "least eigenvalue of the last T, over A's", "1, 1, negative", _listed(least, ".3g"), agrees
    for key, name in (("eps2", "ε₂"), ("eps3", "ε₃")):
        largest = np.max([_each(pieces[matrix], key) for matrix in ("bcsstk03", *FIGURE_2, "model")], axis=0)
        yield (
            f"{name}, the largest on all eight problems",
            "tiny (we ask 1e-12)",
            _listed(largest),
            largest.max() < 1e-12,
        )


def _figure_3(pieces: Pieces) -> Iterator[Row]:
    for name, steps in FIGURE_3_STEPS.items():
        ours = float(pieces[name]["gvcg eps1_passes_at"])
        yield (
            f"Fig. 3, {name}: GVCG's ε₁ passes 1e-7 at",
            f"{steps} (we ask 15%)",
            f"{ours:.0f}",
            abs(ours / steps - 1) < 0.15,
        )
        narrow, wide = (_steps_to(pieces[f"exact {name} {width:g}"]["errors"], 1e-5) for width in WIDTHS)
        sensitive = name == "bcsstk03"
        claim = "far apart" if sensitive else "the same (we ask 10%)"
        yield (
            "exact CG: steps to 1e-5 at both widths",
            claim,
            _listed((narrow, wide), ".0f"),
            (wide > 1.1 * narrow) == sensitive,
        )
    for width in WIDTHS:
        double, exact = (
            _steps_to(pieces[f"exact bcsstk03 {width:g}{how}"]["errors"], 1e-5) for how in ("", " at 32 digits")
        )
        quantity = f"bcsstk03, width {width:g}: those steps in double, at 32 digits"
        yield quantity, "(we ask 3%)", _listed((double, exact), ".0f"), abs(double / exact - 1) < 0.03


def _figure_4(pieces: Pieces) -> Iterator[Row]:
    widths = np.array([pieces[f"extension {variant}"]["interval_width"] for variant in VARIANTS])
    printed = (2.2e-9, 1.7e-8, 3.0e-7)
    yield "Fig. 4: interval width", f"{_listed(printed)} (we ask no wider)", _listed(widths), all(widths <= printed)
    yield (
        "order of the widths",
        "HSCG < CGCG < GVCG",
        " < ".join(VARIANTS[i].upper() for i in np.argsort(widths)),
        all(np.diff(widths) > 0),
    )


def _figure_6(pieces: Pieces) -> Iterator[Row]:
    piece = pieces["model"]
    hs, cg, gv = (_steps_to(piece[variant], 1e-8) for variant in VARIANTS)
    eps1 = _each(piece, "eps1")
    yield "Fig. 6, model: steps to 1e-8", "GVCG is slowest", _listed((hs, cg, gv), ".0f"), gv > max(hs, cg)
    yield (
        "ε₁",
        "tiny, tiny, 7.5e-5 (we ask a factor 10)",
        _listed(eps1),
        eps1[:2].max() < 1e-13 and 7.5e-6 < eps1[2] < 7.5e-4,
    )
    for delta, claim in zip(WIDTHS, ("above 1", "below 1"), strict=True):
        ratio = (piece["gvcg"] / pieces[f"minimax {delta:g}"]["bound"])[1:].max()
        yield (
            f"GVCG's error over the δ = {delta:g} bound, at most",
            claim,
            f"{ratio:.2g}",
            (ratio > 1) == (claim == "above 1"),
        )
