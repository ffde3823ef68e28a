"""What M and the rounded parts did to a run, in plain words."""

from collections import defaultdict
from collections.abc import Iterator

from pcg.analysis.limiting_parts import limiting_parts
from pcg.analysis.linearity import linearity_of
from pcg.analysis.rehearsals import Rehearsals
from pcg.base.precision import DOUBLE
from pcg.base.words import listed
from pcg.files.record.reader import Run, RunFile
from pcg.solving.result import Reason
from pcg.variants import BUILT_IN, DEEP

# A run that stalls above this has more than double precision to blame, or else a problem that its miniature lacks.
_FLOOR_OF_DOUBLES = 1e-12


def of_varying_m(file: RunFile) -> Iterator[str]:
    if (linearity := linearity_of(file)).varies:
        yield f"{linearity.in_words()}. Of the built-in variants, only FLEXIBLE is made for that."


def of_rounded_parts(file: RunFile, rehearsals: Rehearsals | None) -> Iterator[str]:
    """Say which part limits each variant's accuracy, if any was rounded."""
    if file.precision == DOUBLE:
        return
    by_cause = defaultdict[str | None, list[str]](list)
    for name, run in file.runs.items():
        by_cause[_cause(file, run, rehearsals)].append(name.upper())
    untold = by_cause.pop(None, None)
    if by_cause:
        causes = "; ".join(f"for {listed(names)}, {cause}" for cause, names in by_cause.items())
        yield f"Rehearsals that round one part at a time show what limits the accuracy: {causes}."
    if untold:
        yield f"Which part limits the accuracy of {listed(untold)} cannot be told from this file."


def _cause(file: RunFile, run: Run, rehearsals: Rehearsals | None) -> str | None:
    # A deep pipeline's restarts refine a miniature's x, where a real solve would end at its gap.
    if rehearsals is None or run.variant not in BUILT_IN.keys() - DEEP or linearity_of(file).varies:
        return None
    if parts := limiting_parts(file, BUILT_IN[run.variant], rehearsals):
        return listed(f"the {getattr(file.precision, part)} bits of the {part}" for part in parts)
    has_stalled = run.reason not in (Reason.CONVERGED, Reason.STEP_LIMIT, Reason.INTERRUPTED)
    return None if has_stalled and run.relative_residual > _FLOOR_OF_DOUBLES else "none of the rounded parts"
