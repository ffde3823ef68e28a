"""From the arguments of `solve` to what the loop works with."""

import math
from numbers import Integral, Real
from typing import Any, NamedTuple

from pcg.arrays import as_csr, as_numbers, working_type
from pcg.errors import InputError
from pcg.parallel.comm import ALONE
from pcg.parallel.operator import DistributedMatrix, Operator
from pcg.system import Preconditioner


class Limits(NamedTuple):
    rtol: float
    atol: float
    maxiter: int

    @classmethod
    def checked(cls, rtol: Any, atol: Any, maxiter: Any, n: int) -> "Limits":
        for name, tolerance in (("rtol", rtol), ("atol", atol)):
            if not isinstance(tolerance, Real) or not 0 <= float(tolerance) < math.inf:
                raise InputError(f"{name} must be a finite number that is not negative, not {tolerance!r}")
        if maxiter is not None and (not isinstance(maxiter, Integral) or int(maxiter) < 0):
            raise InputError(f"maxiter must be a whole number that is not negative, not {maxiter!r}")
        return cls(float(rtol), float(atol), 10 * n if maxiter is None else int(maxiter))


def as_operator(A: Any, b: Any, x0: Any, M: Any) -> Operator:
    """A itself if it is distributed; else A on this process, complex if anything else is."""
    if isinstance(A, Operator):
        return A
    types = [as_numbers(b, "b").dtype, float if x0 is None else as_numbers(x0, "x0").dtype]
    csr = as_csr(A)
    return DistributedMatrix.from_root(csr.astype(working_type(csr.dtype, *types), copy=False), ALONE)


def as_preconditioner(M: Any, operator: Operator) -> Preconditioner:
    if M is None or M == "jacobi":
        return M
    raise InputError(f"unknown preconditioner {M!r}")
