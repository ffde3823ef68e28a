"""Writing the run file. Every method is collective; only rank 0 touches the disk."""

import io
import json
import math
import platform
import posixpath
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING

import h5py
import numpy as np

from pcg.base.outputs import as_json, cannot_write, written_whole
from pcg.files.problems.problem import Problem
from pcg.files.record import FORMAT_NAME, FORMAT_VERSION
from pcg.kernels.threads import thread_count
from pcg.parallel.comm import ALONE, Comm, together
from pcg.parallel.partition import pieces_on_root
from pcg.solving.preconditioner import Preconditioner

if TYPE_CHECKING:
    from typing_extensions import Buffer

_VALUES_PER_CHUNK = 1 << 16


class _ForgivingFile(io.FileIO):
    """Keeps a write error from HDF5, which cannot close a file cleanly after one."""

    error: OSError | None = None

    def write(self, data: "Buffer") -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and not self.error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0


class RunWriter:
    def __init__(self, comm: Comm, path: Path, disk: _ForgivingFile | None, file: h5py.File | None) -> None:
        self._comm, self._path, self._disk, self._file = comm, path, disk, file

    @property
    def _writes(self) -> bool:
        return self._disk is not None and self._disk.error is None

    def raise_write_error(self) -> None:
        """Raise the error of a failed write. Only rank 0 has one, so call this where the ranks share errors."""
        if self._disk and self._disk.error:
            raise cannot_write(self._path, self._disk.error)

    def attributes(self, group: str, **values: object) -> None:
        if self._writes:
            self._group(group).attrs.update(values)

    def shared(self, name: str, values: np.ndarray) -> None:
        """Write an array that every rank has whole."""
        if self._writes:
            self._group("/")[name] = values

    def distributed(self, name: str, local: np.ndarray) -> None:
        """Write an array of which every rank has a part, in the order of the ranks."""
        length = self._comm.allreduce(len(local))
        dataset = self._group("/").create_dataset(name, (length,), local.dtype) if self._writes else None
        self._gather(dataset, (), local)

    def append(self, name: str, n: int, local: np.ndarray) -> None:
        """Append more steps of a vector. `local` has a row for each step, with this rank's columns."""
        dataset, first = None, 0
        if self._writes:
            root = self._group("/")
            if name not in root:
                chunks_per_step = math.ceil(n / _VALUES_PER_CHUNK)
                width = math.ceil(n / chunks_per_step)
                chunks = (min(64, _VALUES_PER_CHUNK // width), width)
                root.create_dataset(name, (0, n), local.dtype, maxshape=(None, n), chunks=chunks)
            dataset = root[name]
            first = len(dataset)
            dataset.resize(first + len(local), axis=0)
        self._gather(dataset, (slice(first, None),), local)

    def copy(self, source: h5py.File | None, names: Iterable[str]) -> None:
        """Copy these groups and datasets from a file that rank 0 has open."""
        with together(self._comm):
            if source and self._writes:
                for name in names:
                    source.copy(name, self._group(posixpath.dirname(name) or "/"))

    @contextmanager
    def early_copy(self) -> Iterator["RunWriter"]:
        """Open a copy of all that is written so far. It has the run file's name until this file takes that."""
        with together(self._comm):
            self.raise_write_error()
        with open_run_file(self._comm, self._path, {}, "") as writer:
            names = []
            if file := self._file:
                writer.attributes("/", **file.attrs)
                # The group of the runs exists already, and keeps their order.
                names = [*(set(file) - {"runs"}), *(f"runs/{name}" for name in file["runs"])]
            writer.copy(file, names)
            yield writer

    def problem(self, problem: Problem, M: Preconditioner | None) -> None:
        """Write the system, and what M tells of its set-up. docs/run-file.md explains the fields."""
        reduced, recipe, block, matrix = problem.reduced, problem.recipe, problem.block, problem.matrix.matrix
        self.attributes(
            "problem",
            name=problem.name.encode(errors="replace").decode(),
            n=reduced.domain.n,
            nnz=block.comm.allreduce(int(block.csr.nnz)) if block else matrix.nnz if matrix else 0,
            generator="" if block or not matrix else recipe.matrix,
            seed=recipe.seed,
            scale=recipe.scale,
            norm=reduced.norm,
            refined=problem.refined,
            fixed_unknowns=problem.fixed_count,
        )
        for group, attributes in (M.facts() if M else {}).items():
            self.attributes(group, **attributes)
        for name, vector in (("b", problem.rhs), ("x0", problem.x0), ("solution", problem.solution)):
            if vector is not None:
                self.distributed(f"problem/{name}", vector)
        if null_vectors := reduced.as_given().null_vectors:
            self.append("problem/null_space", reduced.domain.n, np.stack(null_vectors))
        if block:
            self.distributed("problem/matrix/row_lengths", np.diff(block.csr.indptr).astype(np.int32))
            columns = block.csr.indices.astype(np.int32 if block.n < 2**31 else np.int64, copy=False)
            self.distributed("problem/matrix/columns", columns)
            self.distributed("problem/matrix/values", block.csr.data)
        with together(self._comm):
            self.raise_write_error()

    def _group(self, name: str) -> h5py.Group:
        assert self._file is not None
        return self._file.require_group(name)

    def _gather(self, dataset: h5py.Dataset | None, steps: tuple[slice, ...], local: np.ndarray) -> None:
        start = 0
        for piece in pieces_on_root(self._comm, local):
            if dataset is not None and self._writes and piece.size:
                dataset[(*steps, slice(start, start + piece.shape[-1]))] = piece
            start += piece.shape[-1]


@contextmanager
def open_run_file(comm: Comm, path: Path, options: Mapping[str, object], kernels: str) -> Iterator[RunWriter]:
    """Open a run file for writing.

    It gets its name when the block ends without an error, and otherwise nothing is left.
    """
    disk = file = None
    with ExitStack() as renaming, ExitStack() as closing:
        with together(comm):
            if comm.rank == 0:
                partial = renaming.enter_context(written_whole(path))
                try:
                    disk = closing.enter_context(_ForgivingFile(partial, "w+"))
                except OSError as error:
                    raise cannot_write(path, error) from None
                file = h5py.File(disk, "w")
                closing.callback(_close, file, disk)
                file.create_group("runs", track_order=True)
        writer = RunWriter(comm, path, disk, file)
        writer.attributes(
            "/",
            format=FORMAT_NAME,
            format_version=FORMAT_VERSION,
            created=datetime.now(UTC).isoformat(timespec="seconds"),
            ranks=comm.size,
            threads=thread_count(),
            kernels=kernels,
            options=as_json(dict(options)),
            versions=json.dumps(_versions(comm)) if comm.rank == 0 else "",
            interrupted=False,
        )
        yield writer
        with together(comm):
            closing.close()
            writer.raise_write_error()
            renaming.close()


def _close(file: h5py.File, disk: _ForgivingFile) -> None:
    lost_a_write = disk.error is not None
    try:
        file.close()
    except Exception:
        # HDF5 may then read back what is not there; the write error is the one to report.
        if not lost_a_write:
            raise


def _versions(comm: Comm) -> dict[str, str]:
    versions = {"python": platform.python_version(), "machine": platform.machine()}
    for package in ("pcg", "numpy", "scipy", "h5py", "mpi4py"):
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    if comm is not ALONE:
        from mpi4py import MPI

        name, numbers = MPI.get_vendor()
        versions["mpi"] = f"{name} {'.'.join(map(str, numbers))}"
    return versions
