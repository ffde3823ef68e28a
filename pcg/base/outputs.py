"""Output files: checked before the work begins, and whole or absent after it."""

import json
import math
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from pcg.base.errors import InputError


def prepare_output(path: Path, replace: bool = True) -> None:
    """Make the folder of `path`, and check that a file can be written there."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"cannot write {path}: it is {'a folder' if path.is_dir() else 'not a regular file'}")
        if path.exists() and not replace:
            raise InputError(f"{path} exists; choose another name, or add --force to replace it")
        if not path.parent.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise cannot_write(path, error) from None


def prepare_own_output(path: Path, mark: bytes) -> None:
    """Do as `prepare_output` does, for a name that pcg has chosen. A file there must hold the `mark` of its kind."""
    prepare_output(path)
    try:
        is_foreign = path.exists() and (contents := path.read_bytes()) and mark not in contents
    except OSError as error:
        raise cannot_write(path, error) from None
    if is_foreign:
        raise InputError(f"{path} exists, and this command did not write it; move it, or choose another folder")


def cannot_write(path: Path, error: OSError) -> InputError:
    return InputError(f"cannot write {path}: {error.strerror or error}")


@contextmanager
def written_whole(path: Path) -> Iterator[Path]:
    """Give a temporary name to write to. It is renamed to `path` only if the block ends without an error.

    A file that it replaces keeps its mode, and its owners as far as the system allows.
    """
    target = path.resolve()
    partial = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        if target.exists():
            # The contents may be private, also while they are written.
            partial.touch(0o600)
        yield partial
        with partial.open("rb") as file:
            os.fsync(file.fileno())
        if target.exists():
            _copy_permissions(target, partial)
        partial.replace(target)
    except OSError as error:
        raise cannot_write(path, error) from None
    finally:
        partial.unlink(missing_ok=True)


def _copy_permissions(source: Path, target: Path) -> None:
    status = source.stat()
    # Only root may give a file away, and some file systems have neither owners nor modes.
    for user, group in ((-1, status.st_gid), (status.st_uid, -1)):
        with suppress(OSError, AttributeError):
            os.chown(target, user, group)
    with suppress(OSError):
        shutil.copymode(source, target)


def write_text(path: Path, text: str) -> None:
    with written_whole(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="replace")


def as_json(value: object) -> str:
    """Write strict JSON, in which arrays become lists and numbers that are not finite become null."""
    return json.dumps(_plain(value), allow_nan=False)


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Path):
        return str(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value
