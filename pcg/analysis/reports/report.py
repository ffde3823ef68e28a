"""All that the report says about a run file, and its form for the terminal."""

import math
from dataclasses import dataclass

from pcg.analysis.diagnostics import Diagnosis, diagnose, eps1_limit
from pcg.analysis.eigenvalues import Spectrum, spectrum_of_run
from pcg.analysis.linearity import linearity_of
from pcg.analysis.preconditioning import operator_name
from pcg.analysis.prospects import Forecast, forecast
from pcg.analysis.rehearsals import Rehearsals
from pcg.analysis.reports.findings import findings
from pcg.analysis.reports.forecast import forecast_summary, forecast_text
from pcg.analysis.reports.limits import limits_of_record
from pcg.analysis.reports.page import Table, as_paragraphs, as_table, narrowed
from pcg.analysis.reports.work import shown_work, work_cells
from pcg.analysis.trusted import steadiest_run, trusted_coefficients
from pcg.base.precision import DOUBLE
from pcg.base.words import counted, spread, tallied
from pcg.files.record.reader import RunFile
from pcg.variants import VARIANTS

# A report should take seconds, and a forecast's work grows as the square of the steps.
_MOST_STEPS_OF_A_FORECAST = 10_000
_NO_KAPPA = "there is no κ, since M varies or may do so, A or M is not positive definite, or no step was sound"
_OF_A_RUN = {
    "reason": "reason",
    "iterations": "steps",
    "relative_residual": "true residual",
    "true_error": "true A-norm error",
}
_OF_A_RESTART_CYCLE = {
    "eps1": "ε₁: error in the Lanczos recurrence",
    "eps2": "ε₂: overlap of successive q",
    "eps3": "ε₃: x's distance from T's solution",
    "norm_defect": "‖q‖'s distance from 1",
    "eps1_passes_at": "ε₁ passes {limit} at step",
    "parted_at": "residuals part at step",
    "indefinite_at": "T turns indefinite at step",
    "t_smallest": "T's smallest eigenvalue",
    "t_largest": "T's largest eigenvalue",
}


@dataclass(frozen=True)
class Report:
    file: RunFile
    spectrum: Spectrum
    diagnoses: list[Diagnosis]
    findings: list[str]
    notes: list[str]
    forecast: Forecast | None

    def heading(self) -> str:
        file, spectrum, plain = self.file, self.spectrum, self.file.preconditioner == "none"
        facts = [
            f"n = {file.n:,}",
            f"{file.nnz:,} nonzeros" if file.has_matrix else "matrix-free",
            f"scaling {file.scale}",
            f"preconditioner {file.preconditioner}",
            counted(file.ranks, "rank"),
            *[file.precision.in_words()] * (file.precision != DOUBLE),
        ]
        kappa = f"κ = {spectrum.kappa:.3g}, from {spectrum.method}" if spectrum.kappa > 0 else _NO_KAPPA
        return f"{file.name}: {', '.join(facts)}; {'' if plain else 'for MA, '}{kappa}"

    def table(self) -> Table:
        """Build the main table.

        It has a column for each variant, and one for the matrix whose spectrum T should keep to.
        """
        columns = [_cells(diagnosis) | _outcome(self.file, diagnosis.run.variant) for diagnosis in self.diagnoses]
        ends = {"t_smallest": self.spectrum.smallest, "t_largest": self.spectrum.largest}
        columns.append({key: _cell(key, value) for key, value in ends.items()})
        meanings = _OF_A_RUN | shown_work(self.file) | _meanings(self.file.bits)
        rows = [[meaning, *(column.get(key, "") for column in columns)] for key, meaning in meanings.items()]
        estimated = ", estimated" if self.spectrum.values is None else ""
        return rows, ["", *(name.upper() for name in self.file.runs), operator_name(self.file) + estimated]

    def tables(self) -> list[Table]:
        """Return the main table, and one for each refined variant, with a column for each restart cycle."""
        refined = [diagnosis for diagnosis in self.diagnoses if diagnosis.later]
        return [part for table in (self.table(), *map(_table_of_restart_cycles, refined)) for part in narrowed(table)]

    def text(self) -> str:
        parts = [as_paragraphs([self.heading(), *self.findings]), *map(as_table, self.tables())]
        parts.append(as_paragraphs(self.notes))
        if self.forecast:
            parts += ["Forecast\n--------", forecast_text(self.forecast)]
        return "\n\n".join(filter(None, parts))

    def summary(self) -> dict[str, object]:
        return {
            "kappa": self.spectrum.kappa,
            "kappa_is_estimate": self.spectrum.values is None,
            "smallest_eigenvalue": self.spectrum.smallest,
            "largest_eigenvalue": self.spectrum.largest,
            "findings": self.findings,
            "notes": self.notes,
            "m_variation": linearity_of(self.file).variation,
            **self.file.precision.summary(),
            "runs": [self._summary_of(each) for each in self.diagnoses],
            "forecast": self.forecast and forecast_summary(self.forecast),
        }

    def _summary_of(self, diagnosis: Diagnosis) -> dict[str, object]:
        first, *repeats = (
            {
                "reason": run.reason,
                "iterations": run.iterations,
                "relative_residual": run.relative_residual,
                "true_error": self.file.true_error(run),
                "work": run.work,
            }
            for run in self.file.run(diagnosis.run.variant).with_repeats
        )
        return {**diagnosis.summary(), **first, "leaves_at": diagnosis.leaves_at(self.spectrum), "repeats": repeats}


def build_report(file: RunFile) -> Report:
    spectrum = spectrum_of_run(file)
    diagnoses = [diagnose(file, variant, spectrum) for variant in file.runs]
    notes, steps = limits_of_record(file, diagnoses), len(trusted_coefficients(steadiest_run(file))[0]) - 1
    if steps > _MOST_STEPS_OF_A_FORECAST:
        notes.append("The forecast is left out, since for so long a run it takes a while; pcg forecast gives it.")
    has_forecast = 0 < steps <= _MOST_STEPS_OF_A_FORECAST and (spectrum.kappa > 0 or linearity_of(file).varies)
    rehearsals = Rehearsals(file) if has_forecast else None
    expected = forecast(file, VARIANTS, rehearsals=rehearsals) if rehearsals else None
    return Report(file, spectrum, diagnoses, findings(file, diagnoses, spectrum, rehearsals), notes, expected)


def _table_of_restart_cycles(diagnosis: Diagnosis) -> Table:
    columns = [_cells(cycle) for cycle in diagnosis.restart_cycles]
    rows = [[meaning, *(column[key] for column in columns)] for key, meaning in _meanings(diagnosis.bits).items()]
    spans = [f"{cycle.first_step}-{cycle.last_step}" for cycle in diagnosis.restart_cycles]
    return rows, [f"{diagnosis.run.variant.upper()}, in steps", *spans]


def _meanings(bits: int) -> dict[str, str]:
    limit = f"{eps1_limit(bits):.0e}".replace("e-0", "e-")
    return {key: meaning.format(limit=limit) for key, meaning in _OF_A_RESTART_CYCLE.items()}


def _outcome(file: RunFile, variant: str) -> dict[str, str]:
    runs = file.run(variant).with_repeats
    errors = [file.true_error(run) for run in runs]
    return {
        "reason": tallied([run.reason for run in runs]),
        "iterations": spread([run.iterations for run in runs], "d"),
        "relative_residual": spread([run.relative_residual for run in runs], ".1e"),
        "true_error": "-" if math.isnan(errors[0]) else spread(errors, ".1e"),
        **work_cells(runs[0]),
    }


def _cells(diagnosis: Diagnosis) -> dict[str, str]:
    run = diagnosis.run
    watched = {"eps1_passes_at": diagnosis.rounding, "parted_at": run.residual_gap}
    watched["indefinite_at"] = None if run.m_may_vary else run.a
    return {
        key: "never" if value is None and watched.get(key) is not None else _cell(key, value)
        for key, value in diagnosis.summary().items()
    }


def _cell(key: str, value: object) -> str:
    if not isinstance(value, float):
        return "-" if value is None else str(value)
    if math.isnan(value):
        return "-"
    return f"{value:.6g}" if key.startswith("t_") else f"{value:.1e}"
