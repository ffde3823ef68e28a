"""Opening a run file. This needs no MPI."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path

import h5py
import numpy as np
from scipy import sparse
from scipy.linalg import norm

from pcg.base.errors import InputError
from pcg.base.precision import DOUBLE_BITS, Precision
from pcg.files.problems.generators import generate
from pcg.files.problems.scaling import scale
from pcg.files.record import FORMAT_NAME, FORMAT_VERSION, WORK
from pcg.parallel.comm import ALONE

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_VALUES_AT_ONCE = 1 << 20


class Run:
    """One variant's record. Series have a value a step from step 0, or are None if not recorded."""

    def __init__(self, name: str, group: h5py.Group, is_first: bool = True) -> None:
        self.variant = name
        self.iterations = int(group.attrs["iterations"])
        self.reason = str(group.attrs["reason"])
        self.relative_residual = float(group.attrs["relative_residual"])
        self.seconds_per_iteration = float(group.attrs["seconds_per_iteration"])
        # Format 1 has none of these.
        self.restarts: tuple[int, ...] = tuple(group["restarts"][:].tolist()) if "restarts" in group else ()
        self.error_estimate = float(group.attrs.get("error_estimate", np.nan))
        self.condition_estimate = float(group.attrs.get("condition_estimate", np.nan))
        self.last_gap = float(group.attrs.get("last_gap", np.nan))
        self.reduction_seconds = float(group.attrs.get("reduction_seconds", 0))
        self.note = str(group.attrs.get("note", ""))
        # Formats 1 and 3 have neither of these.
        self.declared_restarts: tuple[int, ...] = tuple(np.asarray(group.get("declared_restarts", [])).tolist())
        self.m_may_vary = bool(group.attrs.get("m_may_vary", False))
        # Only format 7 has these.
        self.m_variation = float(group.attrs.get("m_variation", np.nan))
        self.trial_steps = int(group.attrs.get("trial_steps", 0))
        self.products, self.m_applications, self.reductions, self.replacements = (
            _optional(group, name) for name in WORK
        )
        self.doubt_by_residual, self.doubt_by_m = _optional(group, "doubt_by_residual"), _optional(group, "doubt_by_m")
        self.recurrence_error, self.overlap, self.norm_defect = (
            _optional(group, name) for name in ("recurrence_error", "overlap", "norm_defect")
        )
        self.a, self.b, self.nu, self.residual_norm = (group[name][:] for name in ("a", "b", "nu", "residual_norm"))
        self.true_residual_norm, self.residual_gap, self.error_norm = (
            _optional(group, name) for name in ("true_residual_norm", "residual_gap", "error_norm")
        )
        # These stay on the disk until they are sliced.
        self.r, self.x, self.z = group.get("r"), group.get("x"), group.get("z")
        self.solution: h5py.Dataset = group["solution"] if is_first else None
        # The later runs of `--repeats`, which differ from this one only in rounding.
        self.repeats: tuple[Run, ...] = ()

    @property
    def with_repeats(self) -> tuple["Run", ...]:
        return self, *self.repeats

    @property
    def solvers_restarts(self) -> tuple[int, ...]:
        """The restarts that the variant did not ask for. Each came at an accuracy limit."""
        return tuple(sorted(set(self.restarts) - set(self.declared_restarts)))

    @property
    def error_a(self) -> np.ndarray | None:
        """The A-norm of the error over that of step 0."""
        return None if self.error_norm is None else self.error_norm / (self.error_norm[0] or 1)

    @property
    def final_gap(self) -> float:
        """‖b - A x - r‖ at the last step. It is NaN for an old file that recorded no errors."""
        return self.last_gap if self.residual_gap is None else float(self.residual_gap[-1])

    @property
    def work(self) -> dict[str, int] | None:
        """The counts of the whole run, or None for an old file. Those of a trial solve are not in the first four."""
        if self.products is None:
            return None
        counts = {name: int(getattr(self, name)[-1]) for name in WORK}
        return {**counts, "restarts": len(self.restarts), "trial_steps": self.trial_steps}

    def summary(self) -> dict[str, object]:
        return {
            "variant": self.variant,
            "iterations": self.iterations,
            "converged": self.reason == "converged",
            "reason": self.reason,
            **({"note": self.note} if self.note else {}),
            "relative_residual": self.relative_residual,
            "seconds_per_iteration": self.seconds_per_iteration,
            "restarts": list(self.restarts),
            "work": self.work,
            "error_estimate": self.error_estimate,
            "condition_estimate": self.condition_estimate,
            **({} if self.error_a is None else {"error_a": self.error_a}),
            **({"repeats": [run.summary() for run in self.repeats]} if self.repeats else {}),
        }


class RunFile:
    """The system that was solved, scaled as it was solved, and a `Run` for each variant."""

    def __init__(self, path: Path, file: h5py.File) -> None:
        self.path = path
        self._problem = problem = file["problem"]
        self.name, self.scale = str(problem.attrs["name"]), str(problem.attrs["scale"])
        self.n, self.nnz, self.ranks = (int(problem.attrs["n"]), int(problem.attrs["nnz"]), int(file.attrs["ranks"]))
        self.has_matrix = self.nnz > 0
        self.fixed_unknowns = int(problem.attrs.get("fixed_unknowns", 0))
        self.negated = bool(problem.attrs["norm"] < 0)
        self.kernels, self.threads = str(file.attrs["kernels"]), int(file.attrs.get("threads", 1))
        self.interrupted = bool(file.attrs["interrupted"])
        self.options, self.versions = json.loads(file.attrs["options"]), json.loads(file.attrs["versions"])
        self.preconditioner = str(self.options.get("precond", "none"))
        given = Precision.checked(self.options.get("bits", DOUBLE_BITS))
        self.precision = given.without_preconditioner() if self.preconditioner == "none" else given
        self.bits = self.precision.least
        self.multigrid, self.cholesky = _attributes_of(file, "multigrid"), _attributes_of(file, "cholesky")
        self.runs = {name: Run(name, group) for name, group in file["runs"].items()}
        for name, groups in file.get("repeats", {}).items():
            repeats = (Run(name, groups[number], is_first=False) for number in sorted(groups, key=int))
            # One that was cut short says nothing of the spread.
            self.runs[name].repeats = tuple(run for run in repeats if run.reason != "interrupted")

    @cached_property
    def matrix(self) -> sparse.csr_array:
        attributes = self._problem.attrs
        if not self.has_matrix:
            raise InputError(f"{self.path} holds no matrix, since its operator was a function")
        if attributes["generator"]:
            block = generate(str(attributes["generator"]), int(attributes["seed"]), ALONE)
            block = scale(block, self.scale, float(attributes["norm"])).block
            return block.csr.astype(self._problem["b"].dtype, copy=False)
        values, columns, lengths = (self._problem["matrix"][name][:] for name in ("values", "columns", "row_lengths"))
        matrix = sparse.csr_array((values, columns, np.append(0, np.cumsum(lengths))), (self.n, self.n))
        try:
            matrix.check_format()
        except ValueError as error:
            raise damaged(self.path, error) from None
        return matrix

    @cached_property
    def b(self) -> np.ndarray:
        return self._problem["b"][:]

    @cached_property
    def b_norm(self) -> float:
        """The norm of b. It is read in pieces, since b may be larger than the memory that an analysis should take."""
        b = self._problem["b"]
        if "x0" not in self._problem and self.runs:
            return float(next(iter(self.runs.values())).residual_norm[0])
        return math.hypot(*(norm(b[first : first + _VALUES_AT_ONCE]) for first in range(0, len(b), _VALUES_AT_ONCE)))

    @property
    def answering_run(self) -> Run:
        """The last run that converged, or else the last one."""
        runs = list(self.runs.values())
        return ([run for run in runs if run.reason == "converged"] or runs)[-1]

    @property
    def tolerance(self) -> float | None:
        """The tolerance on the relative residual, or None if the runs had none."""
        if self.options.get("stop") == "error":
            return None
        return max(self.options.get("rtol") or 0, (self.options.get("atol") or 0) / (self.b_norm or math.inf)) or None

    @cached_property
    def x0(self) -> np.ndarray:
        return self._problem["x0"][:] if "x0" in self._problem else np.zeros_like(self.b)

    @cached_property
    def solution(self) -> np.ndarray | None:
        return _optional(self._problem, "solution")

    @cached_property
    def null_space(self) -> np.ndarray | None:
        """The vectors that were given as the null space, as rows."""
        return _optional(self._problem, "null_space")

    def true_error(self, run: Run) -> float:
        """Return the A-norm of the error of the x that a run returned, over that of the solution; or NaN."""
        if run.error_norm is None or run.true_residual_norm is None:
            return math.nan
        size = run.error_norm[0]
        if "x0" in self._problem and self.solution is not None:
            size = math.sqrt(abs(np.vdot(self.solution, self.b / (self.b_norm or 1)))) * math.sqrt(self.b_norm)
        # The file does not name that x's step, but it has its residual.
        mismatch = np.nan_to_num(np.abs(run.true_residual_norm - run.relative_residual * self.b_norm), nan=np.inf)
        return float(run.error_norm[::-1][mismatch[::-1].argmin()] / (size or 1))

    def run(self, variant: str) -> Run:
        """Return one variant's record, or raise an InputError that lists those that the file has.

        Parameters
        ----------
        variant : str
            The variant's name, such as "hscg".
        """
        if variant not in self.runs:
            raise InputError(f"{self.path} has no run of {variant!r}; it has {', '.join(self.runs)}")
        return self.runs[variant]


@contextmanager
def open_run(path: Path | str) -> Iterator[RunFile]:
    """Open a run file for the length of a `with` block, which gets a `RunFile`.

    Parameters
    ----------
    path : path
        A file that the run command or `record=` wrote, in this release or an earlier one.
    """
    path = Path(path)
    with open_hdf5(path) as file:
        try:
            if file.attrs.get("format") != FORMAT_NAME:
                raise InputError(f"{path} is an HDF5 file, but not a run file of pcg")
            version = file.attrs["format_version"]
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{path} has the newer format version {version}, and this pcg reads up to {FORMAT_VERSION}; "
                    "upgrade pcg"
                )
            opened = RunFile(path, file)
        except (KeyError, OSError, RuntimeError, TypeError, json.JSONDecodeError) as error:
            raise damaged(path, error) from None
        yield opened


def is_hdf5(path: Path) -> bool:
    with suppress(OSError):
        # A pipe can be read only once.
        if path.is_file():
            with path.open("rb") as file:
                return file.read(len(HDF5_SIGNATURE)) == HDF5_SIGNATURE
    return False


def is_recording(path: Path) -> bool:
    """Tell whether `record=` or a KSP has written the file, in any format version. No command has an atol."""
    with suppress(InputError, KeyError, ValueError), open_hdf5(path) as file:
        return bool(file.attrs.get("format") == FORMAT_NAME) and "atol" in json.loads(file.attrs["options"])
    return False


def best_solution(path: Path) -> np.ndarray:
    """Return the x with the least true residual in a run file, for the system as the user gave it."""
    with open_run(path) as file:
        return min(file.runs.values(), key=lambda run: np.nan_to_num(run.relative_residual, nan=np.inf)).solution[:]


def open_hdf5(path: Path) -> h5py.File:
    try:
        with path.open("rb") as file:
            start = file.read(len(HDF5_SIGNATURE))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if not start or not HDF5_SIGNATURE.startswith(start):
        raise InputError(f"{path} is not a run file: it is {'not HDF5' if start else 'empty'}")
    # Run files never change, and many cluster file systems cannot lock. HDF5 shares an open file within one driver,
    # so with the default one these settings would clash with those of a program that has the file open too.
    with suppress(OSError):
        return h5py.File(path, "r", driver="stdio", locking=False)
    try:
        # Only the default driver says what is wrong.
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "truncated" in str(error) or path.stat().st_size < 1000:
            raise InputError(f"{path} is cut short (truncated); copy it again, or repeat the run") from None
        raise damaged(path, error) from None


def damaged(path: Path, error: Exception) -> InputError:
    return InputError(f"{path} is a damaged run file ({error})")


def _optional(group: h5py.Group, name: str) -> np.ndarray | None:
    return group[name][:] if name in group else None


def _attributes_of(file: h5py.File, group: str) -> dict[str, object] | None:
    return {name: np.asarray(value).tolist() for name, value in file[group].attrs.items()} if group in file else None
