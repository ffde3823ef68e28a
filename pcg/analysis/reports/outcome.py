"""What the functions of the analysis return, and their commands print."""

import json
from os import PathLike
from pathlib import Path

from matplotlib.figure import Figure

from pcg.analysis.reports.export import export_figures
from pcg.analysis.reports.page import Page
from pcg.base.outputs import as_json


class Outcome:
    """The result of `report`, `forecast`, `audit` or `sensitivity`.

    It prints as the command does, and a notebook shows it as the command's page.

    Attributes
    ----------
    numbers : dict
        What the command prints with `--json`. Each key is an attribute too, as in `outcome.recommended`.
    figures : dict
        The Matplotlib figures, by name.
    """

    def __init__(self, summary: dict[str, object], text: str, page: Page) -> None:
        self.numbers: dict[str, object] = json.loads(as_json(summary))
        self.figures: dict[str, Figure] = page.figures
        self._text, self._page = text, page

    def __getattr__(self, name: str) -> object:
        if name == "numbers" or name not in self.numbers:
            raise AttributeError(f"the result has no {name!r}")
        return self.numbers[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.numbers]

    def __repr__(self) -> str:
        return self._text

    def _repr_html_(self) -> str:
        return self._page.body()

    def html(self) -> str:
        """Return the page, as one self-contained HTML document."""
        return self._page.html()

    def save_figures(self, folder: str | PathLike[str], prefix: str = "") -> list[Path]:
        """Write each figure as a PDF, with its curves as CSV, and return the paths.

        Parameters
        ----------
        folder : path
            It is made if it is missing.
        prefix : str
            It goes before each figure's name.
        """
        return export_figures(self.figures, Path(folder), prefix)
