"""An audit's findings, for the terminal, as a page and as JSON."""

from collections.abc import Sequence
from dataclasses import dataclass

from matplotlib.figure import Figure
from tabulate import tabulate

from pcg.analysis.comparison import MARKED_DELAY
from pcg.analysis.scores import MOST_LOST_ACCURACY, MOST_ROUNDING, PRECONDITIONED_FALL, Card, Scores
from pcg.base.words import listed
from pcg.reports.page import Page, as_paragraphs
from pcg.reports.style import ERROR_LABEL, label, legend_below, new_figure, plot_steps, variant_style

RULES = (
    f"A value is flagged (!) if an ε, ‖q‖'s distance from 1, or the distance of T's spectrum outside A's (over ‖A‖) "
    f"is above {MOST_ROUNDING:g}, all taken before the true and updated residuals part, and with "
    f"Jacobi before the residual has fallen {PRECONDITIONED_FALL}-fold; if the variant takes over "
    f"{MARKED_DELAY:.0%} more steps than HSCG; or if its best A-norm error is over {MOST_LOST_ACCURACY} times HSCG's."
)

_OF_PETSC = (
    "PETSc shows iterates and residuals, but no coefficients. Those are fitted to the residuals, so its own ε₁ may be "
    "larger. ε₃ and the count of reductions are left out."
)

_TITLES = dict(zip(Scores._fields, ("ε₁", "ε₂", "ε₃", "‖q‖ - 1", "T outside A", "steps", "best error"), strict=True))

_HEADERS = ["problem", "variant", *_TITLES.values()]


@dataclass(frozen=True)
class Scorecard:
    variant: str
    cards: list[Card]
    # From `reductions_a_step`, for the variant and for HSCG. A method of PETSc's has none.
    counts: dict[str, float] | None
    baseline_counts: dict[str, float]

    def text(self) -> str:
        table = tabulate(self._rows(), _HEADERS, disable_numparse=True)
        return "\n\n".join([as_paragraphs(self._verdict()), table, as_paragraphs([RULES])])

    def summary(self) -> dict[str, object]:
        flags, problems = self._flags(), [_summary(card) for card in self.cards]
        counts = self.counts or dict.fromkeys(self.baseline_counts)
        return {"variant": self.variant, "passed": not flags, "flags": flags, **counts, "problems": problems}

    def page(self) -> str:
        page = Page(f"Audit of {self.variant}")
        page.paragraphs(self._verdict(), "finding")
        page.heading("Scorecard")
        page.table(self._rows(), _HEADERS)
        page.paragraphs([RULES], "note")
        for card in self.cards:
            page.heading(_title(card))
            page.figure(_figure(card), f"The error and ε₁ on {card.problem}")
        return page.html()

    def _flags(self) -> list[str]:
        return [field for field in Scores._fields if any(field in card.flags() for card in self.cards)]

    def _verdict(self) -> list[str]:
        flagged = ", ".join(_TITLES[field] for field in self._flags())
        verdict = f"{self.variant} passes."
        if flagged:
            where = listed(_title(card) for card in self.cards if any(card.flags()))
            verdict = f"{self.variant} is flagged on: {flagged}. That is on {where}."
        if self.counts is None:
            return [verdict, _OF_PETSC]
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
    figure, (errors, rounding) = new_figure(1, 2, (5.2, 3.2))
    for axes, curves, first, quantity in (
        (errors, card.errors, 0, ERROR_LABEL),
        (rounding, card.eps1, 1, "ε₁, at the steps that are judged"),
    ):
        for variant, values in curves.items():
            plot_steps(axes, values, first, **variant_style(variant))
        label(axes, quantity, legend=False)
    legend_below(figure)
    return figure
