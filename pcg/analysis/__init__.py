"""Serial analysis of a run file, by the methods of Greenbaum, Liu and Chen. Nothing here needs MPI."""

from importlib import import_module
from typing import TYPE_CHECKING

from pcg.analysis.bounds import error_bound, residual_bound
from pcg.analysis.diagnostics import diagnose
from pcg.analysis.eigenvalues import spectrum_of, spectrum_of_run
from pcg.analysis.exact import widened_cg
from pcg.analysis.extension import extend
from pcg.analysis.lanczos import lanczos_baseline
from pcg.analysis.remez import minimax_bound, minimax_certificate
from pcg.files.record.reader import open_run

if TYPE_CHECKING:
    from pcg.analysis.reports.functions import audit, forecast, report, sensitivity

__all__ = [
    "audit",
    "diagnose",
    "error_bound",
    "extend",
    "forecast",
    "lanczos_baseline",
    "minimax_bound",
    "minimax_certificate",
    "open_run",
    "report",
    "residual_bound",
    "sensitivity",
    "spectrum_of",
    "spectrum_of_run",
    "widened_cg",
]


def __getattr__(name: str) -> object:
    # These four draw figures, so they load Matplotlib only when they are used.
    if name in ("audit", "forecast", "report", "sensitivity"):
        return getattr(import_module("pcg.analysis.reports.functions"), name)
    raise AttributeError(f"module 'pcg.analysis' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
