"""Serial analysis of a run file, by the methods of Greenbaum, Liu and Chen. Nothing here needs MPI."""

from pcg.analysis.bounds import error_bound, residual_bound
from pcg.analysis.diagnostics import diagnose
from pcg.analysis.eigenvalues import spectrum_of, spectrum_of_run
from pcg.analysis.exact import widened_cg
from pcg.analysis.extension import extend
from pcg.analysis.lanczos import lanczos_baseline
from pcg.analysis.remez import minimax_bound, minimax_certificate
from pcg.record.reader import open_run

__all__ = [
    "diagnose",
    "error_bound",
    "extend",
    "lanczos_baseline",
    "minimax_bound",
    "minimax_certificate",
    "open_run",
    "residual_bound",
    "spectrum_of",
    "spectrum_of_run",
    "widened_cg",
]
