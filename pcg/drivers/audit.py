"""pcg audit VARIANT"""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tabulate import tabulate

from pcg.analysis.audit import OFFLINE_PROBLEMS, RULES, Card, Scores, audit_on, reductions_a_step
from pcg.base.outputs import as_json, prepare_output, write_text
from pcg.drivers.commands import DONE, Parser, number, serial_command
from pcg.drivers.options import add_reading_flags, hints_from
from pcg.problems.problem import Recipe
from pcg.problems.scaling import SCALINGS
from pcg.reports.page import Page
from pcg.reports.style import ERROR_LABEL, label, new_figure, plot_steps, variant_style
from pcg.variants.hscg import hscg
from pcg.variants.loading import load_variant

_TITLES = dict(zip(Scores._fields, ("ε₁", "ε₂", "ε₃", "‖q‖ - 1", "T outside A", "steps", "best error"), strict=True))


def _parser() -> Parser:
    parser = Parser(
        prog="pcg audit",
        description=textwrap.fill(
            f"Test a variant beside HSCG, on problems that are sensitive to rounding and on some that are not. {RULES}"
        ),
    )
    parser.add_argument("variant", metavar="VARIANT", help="a built-in name, FILE.py or FILE.py:FUNCTION")
    parser.add_argument("--matrix", metavar="SPEC", nargs="+", action="extend", default=[], help="more matrices")
    parser.add_argument("--scale", choices=SCALINGS, default="norm", help="of those matrices (default: norm)")
    parser.add_argument("--seed", metavar="S", type=number(int, 0, 2**63 - 1), default=0)
    parser.add_argument("--out", metavar="DIR", type=Path, default=Path("runs"), help="for the page (default: runs)")
    parser.add_argument("--json", action="store_true", help="print one JSON object in place of the scorecard")
    add_reading_flags(parser)
    return parser


@serial_command
def main(arguments: Sequence[str]) -> int:
    options = _parser().parse_args(arguments)
    name, variant = load_variant(options.variant)
    prepare_output(path := options.out / f"audit-{name}.html")
    recipes = [Recipe(spec, "none", options.seed) for spec in OFFLINE_PROBLEMS]
    recipes += [Recipe(spec, options.scale, options.seed, hints=hints_from(options)) for spec in options.matrix]
    cards = [audit_on(recipe, name, variant) for recipe in recipes]
    counts, baseline = reductions_a_step(variant), reductions_a_step(hscg)

    flags = [field for field in Scores._fields if any(field in card.flags() for card in cards)]
    verdict = [
        f"{name} is flagged on: {', '.join(_TITLES[field] for field in flags)}." if flags else f"{name} passes.",
        f"Reductions a step: {counts['reductions']:g}, of which {counts['non_blocking']:g} non-blocking; HSCG has "
        f"{baseline['reductions']:g}.",
    ]
    rows, headers = [row for card in cards for row in _rows(card, name)], ["problem", "variant", *_TITLES.values()]
    write_text(path, _page(name, verdict, rows, headers, cards))
    if options.json:
        print(
            as_json(
                {
                    "variant": name,
                    "passed": not flags,
                    "flags": flags,
                    **counts,
                    "problems": list(map(_summary, cards)),
                    "page": path,
                }
            )
        )
    else:
        table = tabulate(rows, headers, disable_numparse=True)
        print("\n".join(verdict), table, textwrap.fill(RULES, 100), f"page: {path}", sep="\n\n")
    return DONE


def _summary(card: Card) -> dict[str, Any]:
    about = {"name": card.problem, "kind": card.kind, "level": card.level, "flags": list(card.flags())}
    return {**about, **card.scores._asdict(), "hscg": card.baseline._asdict()}


def _rows(card: Card, name: str) -> list[list[str]]:
    def cells(scores: Scores, flags: Sequence[str]) -> list[str]:
        texts = {field: f"{value:.1e}" for field, value in scores._asdict().items() if field != "steps"}
        texts["steps"] = str(scores.steps or "-")
        if scores is not card.baseline and scores.steps and card.baseline.steps:
            texts["steps"] += f" ({scores.steps / card.baseline.steps - 1:+.0%})"
        return [texts[field] + " !" * (field in flags) for field in _TITLES]

    rows = [[f"{card.problem} ({card.kind})", name, *cells(card.scores, list(card.flags()))]]
    return rows if name == "hscg" else [*rows, ["", "hscg", *cells(card.baseline, [])]]


def _page(name: str, verdict: list[str], rows: list[list[str]], headers: list[str], cards: list[Card]) -> str:
    page = Page(f"Audit of {name}")
    page.paragraphs(verdict, "finding")
    page.heading("Scorecard")
    page.table(rows, headers)
    page.paragraphs([RULES], "note")
    for card in cards:
        page.heading(f"{card.problem} ({card.kind})")
        figure, (errors, rounding) = new_figure(1, 2, (5.2, 3.2))
        for axes, curves, first, quantity in ((errors, card.errors, 0, ERROR_LABEL), (rounding, card.eps1, 1, "ε₁")):
            for variant, values in curves.items():
                plot_steps(axes, values, first, **variant_style(variant))
            label(axes, quantity)
        page.figure(figure, f"The error and ε₁ on {card.problem}")
    return page.html()
