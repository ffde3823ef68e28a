"""All that the report says about a run file, and its form for the terminal."""

import math
import textwrap
from dataclasses import dataclass

from tabulate import tabulate

from pcg.analysis.diagnostics import Diagnosis, diagnose
from pcg.analysis.eigenvalues import Spectrum, spectrum_of_run
from pcg.base.words import counted
from pcg.record.reader import RunFile
from pcg.reports.findings import findings, gaps_in_record

_ROWS = {
    "iterations": "steps",
    "eps1": "ε₁: error in the Lanczos recurrence",
    "eps2": "ε₂: overlap of successive q",
    "eps3": "ε₃: x's distance from T's solution",
    "norm_defect": "‖q‖'s distance from 1",
    "eps1_passes_at": "ε₁ passes 1e-7 at step",
    "parted_at": "residuals part at step",
    "indefinite_at": "T turns indefinite at step",
    "t_smallest": "T's smallest eigenvalue",
    "t_largest": "T's largest eigenvalue",
}
# Its rows and its headers.
Table = tuple[list[list[str]], list[str]]


@dataclass(frozen=True)
class Report:
    file: RunFile
    spectrum: Spectrum
    diagnoses: list[Diagnosis]
    findings: list[str]
    notes: list[str]

    def heading(self) -> str:
        file = self.file
        return (
            f"{file.name}: n = {file.n:,}, {file.nnz:,} nonzeros, scaling {file.scale}, "
            f"{counted(file.ranks, 'rank')}; κ = {self.spectrum.kappa:.3g}, from {self.spectrum.method}"
        )

    def table(self) -> Table:
        """With a column for each variant and one for A."""
        columns = [_cells(diagnosis) for diagnosis in self.diagnoses]
        columns.append({"t_smallest": f"{self.spectrum.smallest:.6g}", "t_largest": f"{self.spectrum.largest:.6g}"})
        rows = [[meaning, *(column.get(key, "") for column in columns)] for key, meaning in _ROWS.items()]
        return rows, ["", *(name.upper() for name in self.file.runs), "A"]

    def tables(self) -> list[Table]:
        """That table, and for each variant that was refined one with a column for each stretch."""
        refined = [diagnosis for diagnosis in self.diagnoses if diagnosis.later]
        return [self.table(), *map(_table_of_stretches, refined)]

    def text(self) -> str:
        tables = [
            tabulate(rows, headers, disable_numparse=True, colalign=("left", *["right"] * (len(headers) - 1)))
            for rows, headers in self.tables()
        ]
        before, after = (
            [textwrap.fill(text, 100) for text in part] for part in ([self.heading(), *self.findings], self.notes)
        )
        return "\n\n".join([*before, *tables, *after])

    def summary(self) -> dict[str, object]:
        return {
            "kappa": self.spectrum.kappa,
            "kappa_is_estimate": self.spectrum.values is None,
            "smallest_eigenvalue": self.spectrum.smallest,
            "largest_eigenvalue": self.spectrum.largest,
            "findings": self.findings,
            "notes": self.notes,
            "runs": [diagnosis.summary() for diagnosis in self.diagnoses],
        }


def build_report(file: RunFile) -> Report:
    spectrum = spectrum_of_run(file)
    diagnoses = [diagnose(file, variant, spectrum) for variant in file.runs]
    return Report(file, spectrum, diagnoses, findings(file, diagnoses), gaps_in_record(file))


def _table_of_stretches(diagnosis: Diagnosis) -> Table:
    columns = [_cells(stretch) for stretch in diagnosis.stretches]
    rows = [[meaning, *(column[key] for column in columns)] for key, meaning in _ROWS.items() if key != "iterations"]
    spans = [f"{stretch.first_step}-{stretch.last_step}" for stretch in diagnosis.stretches]
    return rows, [f"{diagnosis.run.variant.upper()}, in steps", *spans]


def _cells(diagnosis: Diagnosis) -> dict[str, str]:
    watched = {"eps1_passes_at": diagnosis.rounding, "parted_at": diagnosis.run.residual_gap, "indefinite_at": True}

    def cell(key: str, value: object) -> str:
        if value is None:
            return "-" if watched.get(key) is None else "never"
        if not isinstance(value, float):
            return str(value)
        if math.isnan(value):
            return "-"
        return f"{value:.6g}" if key.startswith("t_") else f"{value:.1e}"

    return {key: cell(key, value) for key, value in diagnosis.summary().items()}
