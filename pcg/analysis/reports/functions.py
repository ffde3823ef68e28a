"""The commands of the analysis as functions. Users find them in `pcg.analysis`."""

import math
import os
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from numbers import Integral, Real
from typing import TypeVar, cast

from pcg.analysis import prospects
from pcg.analysis.delays import measure_sensitivity
from pcg.analysis.eigenvalues import MOST_ROWS_IN_FULL, spectrum_of
from pcg.analysis.reports.forecast import add_forecast, forecast_summary, forecast_text
from pcg.analysis.reports.outcome import Outcome
from pcg.analysis.reports.page import Page
from pcg.analysis.reports.report import build_report
from pcg.analysis.reports.report_page import report_page
from pcg.analysis.reports.scorecard import Scorecard
from pcg.analysis.reports.sensitivity_text import sensitivity_page, sensitivity_summary, sensitivity_text
from pcg.analysis.reports.work import Axis
from pcg.analysis.scores import Case, audit_on, offline_cases, reductions_per_step
from pcg.base.arrays import as_csr
from pcg.base.errors import InputError
from pcg.base.precision import DOUBLE, DOUBLE_BITS, Bits, Precision
from pcg.files.problems import scaling
from pcg.files.problems.problem import load_rows, matrix_name
from pcg.files.problems.recipe import Recipe
from pcg.files.record.reader import RunFile, open_run
from pcg.interfaces.petsc_methods import require_petsc_method
from pcg.parallel.comm import ALONE
from pcg.preconditioners.petsc import PREFIX
from pcg.space.operators import stored_operator
from pcg.space.space import Variant
from pcg.variants import VARIANTS
from pcg.variants.hscg import hscg
from pcg.variants.loading import VariantSpec, load_variant, load_variants

T = TypeVar("T")
RunSource = str | os.PathLike[str] | RunFile


def report(run: RunSource, axis: str = "steps") -> Outcome:
    """Explain a run, as `pcg report` does.

    Parameters
    ----------
    run : path or RunFile
        A run file, or one that `open_run` has opened.
    axis : "steps", "products", "preconditioner" or "reductions"
        What the plots count along their x-axis.
    """
    with _opened(run) as file:
        along, found = Axis.checked(axis, file), build_report(file)
        return Outcome(found.summary(), found.text(), report_page(found, along))


def forecast(run: RunSource, variants: Sequence[VariantSpec] | None = None, rtol: float | None = None) -> Outcome:
    """Tell each variant's steps, floor and verdict from one run of HSCG, as `pcg forecast` does.

    Parameters
    ----------
    run : path or RunFile
        A run file, or one that `open_run` has opened.
    variants : list, optional
        Names, files and generator functions. By default they are the nine built-in variants.
    rtol : float, optional
        The relative residual to reach. By default it is the run's.
    """
    if rtol is not None and not (isinstance(rtol, Real) and 0 < rtol < math.inf):
        raise InputError(f"rtol must be a positive number, not {rtol!r}")
    loaded = VARIANTS if variants is None else load_variants(_as_list(variants))
    with _opened(run) as file:
        found, page = prospects.forecast(file, loaded, rtol), Page("forecast", f"Forecast for {file.name}")
    add_forecast(page, found)
    return Outcome(forecast_summary(found), forecast_text(found), page)


def audit(
    variant: VariantSpec,
    matrices: Sequence[object] = (),
    *,
    scale: str = "norm",
    seed: int = 0,
    bits: Bits = DOUBLE_BITS,
) -> Outcome:
    """Test a variant's rounding beside HSCG's, as `pcg audit` does.

    Parameters
    ----------
    variant : str, path or generator function
        A built-in name, your own variant, or a method of PETSc's such as "petsc:pipecg".
    matrices : list
        More problems. Each is a sparse or dense matrix, or what `--matrix` takes.
    scale : "none", "norm" or "diagonal"
        The scaling of those matrices.
    seed : int
        That of all that is random.
    bits : int or dict
        The significant bits of both variants, as for `pcg.solve`.
    """
    precision = Precision.checked(bits)
    named = [Case(_recipe(matrix, scale, seed), "named") for matrix in _as_list(matrices)]
    name, function = _audited(variant, precision)
    cards = [audit_on(case, name, function, precision) for case in [*offline_cases(_checked_seed(seed)), *named]]
    scorecard = Scorecard(name, precision, cards, function and reductions_per_step(function), reductions_per_step(hscg))
    return Outcome(scorecard.summary(), scorecard.text(), scorecard.page())


def sensitivity(matrix: object, *, scale: str = "none", seed: int = 0, digits: int | None = None) -> Outcome:
    """Tell whether the choice of variant changes a matrix's rate of convergence, as `pcg sensitivity` does.

    Parameters
    ----------
    matrix : sparse or dense matrix, or str
        The matrix itself, or what `--matrix` takes.
    scale : "none", "norm" or "diagonal"
        Its scaling.
    seed : int
        That of a generated matrix, and of exact CG's solution.
    digits : int, optional
        The decimal digits of exact CG. By default it runs in double precision, with reorthogonalization.
    """
    if digits is not None and not (isinstance(digits, Integral) and 20 <= int(digits) <= 1000):
        raise InputError(f"digits must be a whole number from 20 to 1000, not {digits!r}")
    recipe = _recipe(matrix, scale, seed)
    block, name = scaling.scale(load_rows(recipe, ALONE), scale).block, matrix_name(recipe.matrix)
    spectrum = spectrum_of(block.csr) if block.n <= MOST_ROWS_IN_FULL else None
    found = measure_sensitivity(stored_operator(block), spectrum.values if spectrum else None, seed, digits)
    kappa, has_eigenvalues = spectrum.kappa if spectrum else found.kappa_estimate, spectrum is not None
    text = sensitivity_text(found, name, block.n, kappa, has_eigenvalues)
    return Outcome(
        sensitivity_summary(found, kappa, has_eigenvalues), text, sensitivity_page(found, name, has_eigenvalues)
    )


def _opened(run: RunSource) -> AbstractContextManager[RunFile]:
    if isinstance(run, RunFile):
        return nullcontext(run)
    if not isinstance(run, str | os.PathLike):
        raise InputError(f"run must be the path of a run file, not {type(run).__name__}; record= writes one")
    return open_run(os.fspath(run))


def _as_list(given: Sequence[T]) -> list[T]:
    """Let one item stand for a list of it."""
    return list(given) if isinstance(given, list | tuple) else [cast(T, given)]


def _audited(variant: VariantSpec, precision: Precision) -> tuple[str, Variant | None]:
    if not (isinstance(variant, str) and variant.startswith(PREFIX)):
        return load_variant(variant)
    if precision != DOUBLE:
        raise InputError(f"{variant} runs inside PETSc, where pcg cannot round it to {precision.in_words()}")
    require_petsc_method(variant)
    return variant, None


def _recipe(matrix: object, scale: str, seed: int) -> Recipe:
    if scale not in scaling.SCALINGS:
        raise InputError(f"scale must be one of {', '.join(scaling.SCALINGS)}, not {scale!r}")
    recipe = Recipe("the matrix", scale, _checked_seed(seed))
    # The commands hand in a recipe, which has their hints for reading the file.
    if isinstance(matrix, Recipe):
        return matrix
    if isinstance(matrix, str | os.PathLike):
        return replace(recipe, matrix=os.fspath(matrix))
    return replace(recipe, entries=as_csr(matrix))


def _checked_seed(seed: int) -> int:
    if not (isinstance(seed, Integral) and 0 <= seed < 2**63):
        raise InputError(f"seed must be a whole number that is not negative, not {seed!r}")
    return int(seed)
