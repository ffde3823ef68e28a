"""The run file of a solve inside the user's program: `record=` and -pcg_record."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pcg.base.errors import InputError, note
from pcg.base.outputs import prepare_output
from pcg.files.problems.problem import Problem
from pcg.files.record.reader import is_recording
from pcg.files.record.recorder import Destination, Series
from pcg.files.record.writer import open_run_file
from pcg.matrices.rows import RowBlock
from pcg.parallel.comm import ALONE, Comm, together
from pcg.solving.method import Method
from pcg.solving.one_solve import Solve
from pcg.solving.result import Result
from pcg.variants import name_of


def _writable(record: Any, comm: Comm) -> Path:
    """Check that a run file can be written at `record` without losing another file. Collective."""
    with together(comm):
        if not isinstance(record, str | os.PathLike) or not os.fspath(record):
            raise InputError(f"record must be the path of the run file to write, not {record!r}")
        path = Path(record)
        if comm.rank == 0:
            prepare_output(path)
            if path.exists() and path.stat().st_size and not is_recording(path):
                raise InputError(
                    f"{path} exists and is not a run file that record= wrote, so recording would lose it; "
                    "choose another"
                )
    return path


def _options(method: Method) -> dict[str, object]:
    tolerances, M = method.tolerances, method.preconditioner
    return {
        "variants": [name_of(method.variant)],
        "precond": M.name if M else "none",
        "record": "rounding",
        **{name: getattr(tolerances, name) for name in ("rtol", "atol", "maxiter", "stop")},
        **method.shifts._asdict(),
        "refine": method.refine,
        "reproducible": method.execution.reproducible,
        "bits": method.execution.precision.as_bits(),
    }


class Recording(Series):
    """Records a solve. The file is written after the last step, so that no trouble with it can cost the solution.

    `A` is the operator as it was given, and `options` correct what the method says of itself. Collective.
    """

    # A run file describes one M.
    follows_one_m = True

    def __init__(self, record: Any, A: Any, method: Method, options: Mapping[str, object], solve: Solve) -> None:
        self._path = _writable(record, solve.domain.comm)
        super().__init__("rounding", None, solve)
        self._given, self._method = A, replace(method, preconditioner=solve.preconditioner)
        self._options = {**_options(self._method), **options}
        x0 = solve.out_of_units(solve.space.x)
        self._x0 = x0 if solve.domain.largest(x0) else None

    def finish(self, result: Result) -> None:
        solve, domain, M = self._solve, self._solve.domain, self._method.preconditioner
        try:
            with open_run_file(domain.comm, self._path, self._options, domain.kernels.name) as writer:
                rhs = solve.out_of_units(solve.rhs)
                rows, fixed_count = self._rows(), solve.vectors.fixed_count()
                writer.problem(Problem(self._path.stem, solve.reduced, rhs, self._x0, rows, fixed_count), M)
                self.write(Destination(writer, name_of(self._method.variant)), result)
        except InputError as error:
            note(f"the solve is not recorded: {error}")

    def _rows(self) -> RowBlock | None:
        operator, norm = self._solve.reduced.operator, self._solve.reduced.norm
        if operator.matrix:
            return operator.matrix.as_given()
        # Of the functions, only the product with a dense array knows its diagonal.
        if operator.diagonal is None:
            return None
        block = RowBlock.from_local(np.asarray(self._given, operator.domain.dtype), ALONE)
        return block.with_values(norm * block.csr.data)
