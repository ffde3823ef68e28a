"""The notes that say what a report covers, what it cannot say, and how to record that."""

from collections.abc import Iterator, Sequence

import numpy as np

from pcg.analysis.diagnostics import Diagnosis
from pcg.analysis.linearity import linearity_of
from pcg.analysis.preconditioning import has_entries
from pcg.base.precision import DOUBLE, unit_roundoff
from pcg.base.words import counted, listed
from pcg.files.record.reader import RunFile


def limits_of_record(file: RunFile, diagnoses: Sequence[Diagnosis]) -> list[str]:
    return [*_changes_to_the_system(file), *_meaning(file), *_missing(file, diagnoses)]


def _changes_to_the_system(file: RunFile) -> Iterator[str]:
    if file.fixed_unknowns:
        yield f"The matrix fixes {counted(file.fixed_unknowns, 'unknown')}; all this is of the system that remains."
    if file.negated:
        yield "The matrix is negative, so A here is minus the given one."


def _meaning(file: RunFile) -> Iterator[str]:
    for note in dict.fromkeys(run.note for run in file.runs.values() if run.note):
        yield f"{note[0].upper()}{note[1:]}."
    if file.precision != DOUBLE:
        yield (
            f"The variants were rounded to {file.precision.in_words()}. The thresholds for the ε values follow the "
            f"unit roundoff of {file.bits} bits, which is {unit_roundoff(file.bits):.0e}."
        )
    if repeats := max(len(run.repeats) for run in file.runs.values()):
        yield (
            f"Each variant ran {'up to ' * file.interrupted}{repeats + 1} times, with other rounding. Steps, work, "
            "residuals and errors are medians, with their ranges in brackets or as a band. All else is of the first "
            "run."
        )
    if varying := [name.upper() for name, run in file.runs.items() if run.m_may_vary]:
        yield (
            f"{listed(varying)} ran with an M that may vary. Its ε values, T, κ and forecast assume a fixed M, so they "
            "are left out."
        )
    elif "flexible" in file.runs:
        yield "M is fixed in this run, so nothing that assumes a fixed M is left out for FLEXIBLE."
    if file.preconditioner != "none" and len(varying) < len(file.runs) and not linearity_of(file).varies:
        yield (
            "This run is preconditioned, so κ, T and the ε values are those of MA, in the inner product that M gives. "
            "A variant that updates z in place of computing M r lets the two drift apart, which raises its ε values."
        )
    if any(run.solvers_restarts for run in file.runs.values()):
        yield (
            "Each restart begins a new run of CG. Where variants stand side by side, the rows from ε₁ down are of the "
            "steps before the first restart; a variant's own table has every restart cycle."
        )


def _missing(file: RunFile, diagnoses: Sequence[Diagnosis]) -> Iterator[str]:
    run = next(iter(file.runs.values()))
    measured = [diagnosis.rounding for diagnosis in diagnoses if diagnosis.rounding]
    if not file.has_matrix:
        yield "The operator was a function, so the file has no matrix, and the spectrum's ends are estimates."
    if run.recurrence_error is None and not run.m_may_vary and not (run.r is not None and has_entries(file)):
        yield "ε₁, ε₂ and ‖q‖ need --record rounding, and ε₃ needs --record vectors."
    elif measured and (run.r is None or not has_entries(file)):
        yield "ε₁, ε₂ and ‖q‖ were measured on the ranks, in double precision, so values below 1e-15 are not resolved."
    if any(np.isnan(rounding.eps3).all() for rounding in measured) and run.r is None:
        yield "ε₃ needs the vectors, which only the run command's --record vectors keeps."
    if run.residual_gap is None:
        yield "The true residual at each step, and its gap, need --record errors or a higher level."
    if file.solution is None:
        # Only the run command's options name a matrix, and it knows the solution unless it is given b.
        singular = "matrix" in file.options and not file.options.get("rhs")
        cause = ", since the matrix is singular and --null-space was not given" if singular else ""
        yield f"The solution is not known{cause}, so there is no A-norm error."
