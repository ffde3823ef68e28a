"""An audit's findings, for the terminal, as a page and as JSON."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from tabulate import tabulate

from pcg.analysis.comparison import MARKED_DELAY
from pcg.analysis.reports.curves import plot_variant
from pcg.analysis.reports.page import Page, as_paragraphs
from pcg.analysis.reports.style import BOUND_STYLE, ERROR_LABEL, label, legend_below, new_figure, share_axes
from pcg.analysis.scores import (
    ABOVE_HSCG,
    LEAST_BITS_TO_TELL,
    MAGNIFIED,
    MOST_LOST_ACCURACY,
    PRECONDITIONED_FALL,
    REPEATS,
    Card,
    Scores,
    most_rounding,
)
from pcg.base.precision import DOUBLE, DOUBLE_BITS, Precision
from pcg.base.words import listed


def rules(bits: int = DOUBLE_BITS) -> str:
    return (
        "A value is flagged (!) if an ε, ‖q‖'s distance from 1, or the distance of T's spectrum outside A's (over ‖A‖) "
        f"is above {most_rounding(bits):.0e}, or {MAGNIFIED * most_rounding(bits):.0e} on the oscillating problems, "
        f"and {ABOVE_HSCG} times HSCG's, all taken before the true and updated residuals part, and with Jacobi before "
        f"the residual has fallen {PRECONDITIONED_FALL}-fold; if the variant takes over {MARKED_DELAY:.0%} more steps "
        f"than HSCG, beyond the spread of {REPEATS} runs that differ only in rounding; or if its best A-norm error or "
        f"its floor, the least true residual, is over {MOST_LOST_ACCURACY} times HSCG's, in twice the steps that HSCG "
        "needs."
    )


_OF_PETSC = (
    "PETSc shows iterates and residuals, but no coefficients. Those are fitted to the residuals, so its own ε₁ may be "
    "larger. ε₃ and the count of reductions are left out."
)

_OF_ITERATES_ALONE = (
    "This method of PETSc's shows its iterates, but no residuals. So only its steps, its best error and its floor are "
    "judged. Its shifts come from the interval that deep:L would take."
)

_TITLES = dict(
    zip(Scores._fields, ("ε₁", "ε₂", "ε₃", "‖q‖ - 1", "T outside A", "steps", "best error", "floor"), strict=True)
)

_QUANTITIES = _TITLES | {
    "norm_defect": "distance of ‖q‖ from 1",
    "outside_spectrum": "distance of T outside A's spectrum",
    "best_error": ERROR_LABEL,
    "floor": "true residual over that of step 0",
}
_HEADERS = ["problem", "variant", *_TITLES.values()]


@dataclass(frozen=True)
class Scorecard:
    variant: str
    precision: Precision
    cards: list[Card]
    # From `reductions_per_step`, for the variant and for HSCG. A method of PETSc's has none.
    counts: dict[str, float] | None
    baseline_counts: dict[str, float]

    @property
    def verdict(self) -> str:
        """A variant passes only where a bad one would not have."""
        if self._flags():
            return "flagged"
        return "passes" if self._is_precise_enough and self._sees_residuals else "cannot tell"

    @property
    def _is_precise_enough(self) -> bool:
        return self.precision.least >= LEAST_BITS_TO_TELL

    @property
    def _sees_residuals(self) -> bool:
        return self.cards[0].scores.eps1 is not None

    def text(self) -> str:
        table = tabulate(self._rows(), _HEADERS, disable_numparse=True)
        return "\n\n".join([as_paragraphs(self._verdict()), table, as_paragraphs([rules(self.precision.least)])])

    def summary(self) -> dict[str, object]:
        flags, problems = self._flags(), [_summary(card) for card in self.cards]
        counts = self.counts or dict.fromkeys(self.baseline_counts)
        return {
            "variant": self.variant,
            "verdict": self.verdict,
            "passed": self.verdict == "passes",
            "flags": flags,
            **self.precision.summary(),
            **counts,
            "problems": problems,
        }

    def page(self) -> Page:
        page = Page("audit", f"Audit of {self.variant}")
        page.paragraphs(self._verdict(), "finding")
        page.heading("Scorecard")
        page.table(self._rows(), _HEADERS)
        page.paragraphs([rules(self.precision.least)], "note")
        for number, card in enumerate(self.cards, 1):
            page.heading(_title(card))
            name = re.sub(r"[^\w.]+", "-", f"{number} {card.problem}")
            page.figure(name, _figure(card), f"The curves behind the scores on {card.problem}")
        return page

    def _flags(self) -> list[str]:
        return [field for field in Scores._fields if any(field in card.flags() for card in self.cards)]

    def _verdict(self) -> list[str]:
        flagged = ", ".join(_TITLES[field] for field in self._flags())
        verdict = f"{self.variant} passes."
        if flagged:
            where = listed(_title(card) for card in self.cards if any(card.flags()))
            verdict = f"{self.variant} is flagged on: {flagged}. That is on {where}."
        elif self.verdict == "cannot tell":
            verdict = f"The audit cannot tell whether {self.variant} is sound, though nothing is flagged."
        if self.precision != DOUBLE:
            verdict += f" Both it and HSCG were rounded to {self.precision.in_words()}."
        if not self._is_precise_enough:
            verdict += (
                f" With under {LEAST_BITS_TO_TELL} bits in any part, HSCG's own errors are so large that a flaw can go "
                "unflagged."
            )
        if self.counts is None:
            verdict += " It keeps one direction, as with -ksp_fcg_mmax 1." * (self.variant == "petsc:fcg")
            return [verdict, _OF_PETSC if self._sees_residuals else _OF_ITERATES_ALONE]
        return [
            verdict,
            f"Reductions a step: {self.counts['reductions']:g}, of which {self.counts['non_blocking']:g} "
            f"non-blocking; HSCG has {self.baseline_counts['reductions']:g}.",
        ]

    def _rows(self) -> list[list[str]]:
        rows = []
        for card in self.cards:
            cells = _cells(card.scores, list(card.flags()), card.baseline.steps)
            rows.append([_title(card), self.variant, *cells])
            if self.variant != "hscg":
                rows.append(["", "hscg", *_cells(card.baseline, [], None)])
        return rows


def _title(card: Card) -> str:
    return f"{card.problem} ({card.kind})"


def _cells(scores: Scores, flags: Sequence[str], baseline_steps: int | None) -> list[str]:
    texts = {field: "-" if value is None else f"{value:.1e}" for field, value in scores._asdict().items()}
    texts["steps"] = str(scores.steps or "-")
    if scores.steps and baseline_steps:
        texts["steps"] += f" ({scores.steps / baseline_steps - 1:+.0%})"
    for field in flags:
        texts[field] += " !"
    return [texts[field] for field in _TITLES]


def _summary(card: Card) -> dict[str, object]:
    about = {"name": card.problem, "kind": card.kind, "level": card.level, "flags": list(card.flags())}
    return {**about, **card.scores._asdict(), "hscg": card.baseline._asdict()}


def _figure(card: Card) -> Figure:
    flags, baseline = list(card.flags()), card.baseline._asdict()
    shown = list(dict.fromkeys(["best_error", "floor", "eps1", *(flag for flag in flags if flag != "steps")]))
    shown = [score for score in shown if score in card.curves]
    columns = 2 if len(shown) in (2, 4) else 3
    figure, panels = new_figure(math.ceil(len(shown) / columns), columns, (11.1 / columns, 3.2))
    for axes, score in zip(panels, shown, strict=False):
        for variant, curves in card.curves[score].items():
            plot_variant(
                axes, variant, curves, None if score in ("best_error", "floor") else 1 + np.arange(len(curves[0]))
            )
        if score in flags:
            axes.axhline(card.limit(score, baseline[score]), label="the most that passes", **BOUND_STYLE)
        flagged = [_TITLES[flag] for flag in flags if flag == score or (flag, score) == ("steps", "best_error")]
        label(axes, _QUANTITIES[score], f"flagged: {listed(flagged)}" if flagged else "", legend=False)
    share_axes(panels[:2])
    if len(shown) > 2:
        share_axes(panels[2 : len(shown)])
    for axes in panels[len(shown) :]:
        axes.set_visible(False)
    legend_below(figure)
    return figure
