"""Paragraphs and tables, on the terminal or in one self-contained HTML page.

Every piece of text is escaped here, so a name cannot become markup.
"""

import base64
import textwrap
from collections.abc import Sequence
from html import escape
from pathlib import Path

from matplotlib.figure import Figure
from tabulate import tabulate

from pcg.analysis.reports.style import as_png
from pcg.base.outputs import prepare_own_output

# Its rows and its headers.
Table = tuple[list[list[str]], list[str]]
# In characters. It fits the page, and holds three variants with the ranges of their repeats.
_MOST_TABLE_WIDTH = 140
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1b1b; background: white; max-width: 64rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere }
h1 { margin-bottom: 0.2rem } h2 { margin: 2rem 0 0.3rem }
.finding { background: #eef5fa; border-left: 4px solid #0072b2; margin: 0; padding: 0.5rem 1rem }
.finding + * { margin-top: 1rem } .finding + .finding { margin-top: 0 }
.note { color: #555 }
.scroll { overflow-x: auto; margin-bottom: 1rem } img { max-width: 100% }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap; font-size: 0.85rem }
th, td { padding: 0.2rem 0.5rem; text-align: right; border-bottom: 1px solid #ddd }
th:first-child, td:first-child { text-align: left; white-space: normal; overflow-wrap: normal }
"""


def as_paragraphs(texts: Sequence[str]) -> str:
    return "\n\n".join(textwrap.fill(text, 100, break_on_hyphens=False) for text in texts)


def as_table(table: Table) -> str:
    rows, headers = table
    return tabulate(rows, headers, disable_numparse=True, colalign=("left", *["right"] * (len(headers) - 1)))


def narrowed(table: Table) -> list[Table]:
    """Split a table that is too wide to read into several, each of which repeats its first column."""
    rows, headers = table

    def part(columns: list[int]) -> Table:
        return [[row[column] for column in columns] for row in rows], [headers[column] for column in columns]

    groups = [[0, 1]]
    for column in range(2, len(headers)):
        if max(map(len, as_table(part([*groups[-1], column])).splitlines())) > _MOST_TABLE_WIDTH:
            groups.append([0])
        groups[-1].append(column)
    return [part(columns) for columns in groups]


def mark_of(command: str) -> str:
    return f'<meta name="generator" content="pcg {command}">'


def prepare_page(path: Path, command: str) -> None:
    """Check that the command may write its page there."""
    prepare_own_output(path, mark_of(command).encode())


class Page:
    """The page that one of the commands writes."""

    def __init__(self, command: str, title: str) -> None:
        self._command, self._title = command, title
        # A figure stands with its description, and is rendered only with the page.
        self._parts: list[str | tuple[Figure, str]] = [f"<h1>{escape(title)}</h1>"]
        self.figures: dict[str, Figure] = {}

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def paragraphs(self, texts: Sequence[str], kind: str = "") -> None:
        self._parts += [f'<p class="{kind}">{escape(text)}</p>' for text in texts]

    def table(self, rows: Sequence[Sequence[str]], headers: Sequence[str]) -> None:
        lines = [_row("th", headers), *(_row("td", row) for row in rows)]
        self._parts += ['<div class="scroll"><table>', *lines, "</table></div>"]

    def figure(self, name: str, figure: Figure, description: str) -> None:
        self.figures[name] = figure
        self._parts.append((figure, description))

    def body(self) -> str:
        return "\n".join(part if isinstance(part, str) else _image(*part) for part in self._parts)

    def html(self) -> str:
        return (
            '<!DOCTYPE html>\n<html lang="en">\n<meta charset="utf-8">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f"{mark_of(self._command)}\n"
            f"<title>{escape(self._title)}</title>\n<style>{_STYLE}</style>\n{self.body()}\n</html>\n"
        )


def _image(figure: Figure, description: str) -> str:
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(as_png(figure)).decode()}">'


def _row(tag: str, cells: Sequence[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"
