"""Which of the rounded parts limits a variant's accuracy. Each is rounded alone, in rehearsals on a miniature."""

import numpy as np

from pcg.analysis.rehearsals import Rehearsals
from pcg.base.precision import DOUBLE, Precision
from pcg.files.record.reader import RunFile
from pcg.space.space import Variant

# A part whose floor is within this factor of the highest shares the blame.
_AS_HIGH = 10
# One whose floor is within this factor of that in double precision has none.
_HARMLESS = 30


def limiting_parts(file: RunFile, variant: Variant, rehearsals: Rehearsals) -> list[str]:
    """Name the parts that set the least residual. There are none if double precision would do about as well."""

    def floor(precision: Precision) -> float:
        runs = rehearsals.of(variant, precision=precision)
        return float(np.median(np.nan_to_num([run.residual for run in runs], nan=1)))

    floors = {part: floor(Precision(**{part: bits})) for part, bits in file.precision.rounded_parts().items()}
    least = max(max(floors.values()) / _AS_HIGH, _HARMLESS * max(floor(DOUBLE), np.finfo(float).eps))
    return [part for part, each in floors.items() if each > least]
