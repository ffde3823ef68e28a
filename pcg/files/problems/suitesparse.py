"""Matrices of the SuiteSparse collection, by name: from a folder, the cache, or a download."""

import http.client
import os
import re
import time
import urllib.error
import urllib.request
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_path

from pcg.base.environment import seconds_in
from pcg.base.errors import InputError, note
from pcg.base.outputs import prepare_output, write_text, written_whole
from pcg.base.progress import progress
from pcg.files.formats import read_matrix

_NAME = re.compile(r"(?:(?P<group>\w[\w-]*)/)?(?P<name>\w[\w-]*)", re.ASCII)
_ENDINGS = (".mtx", ".mtx.gz", ".tar.gz")
# That of the paper's matrices.
_USUAL_GROUP = "HB"
_INDEX, _DEFINITE_COLUMN = "ssstats.csv", 8
_SITE = "https://sparse.tamu.edu"
_TIMEOUT_SECONDS = 30
_A_DAY = 86_400
_SLOWEST_BYTES_PER_SECOND = 1000


def is_collection_name(spec: str) -> bool:
    return bool(_NAME.fullmatch(spec))


def cache_folder() -> Path:
    return Path(os.environ.get("PCG_CACHE_DIR") or user_cache_path("pcg"))


def find_in_collection(spec: str) -> Path:
    """Find or download the file of GROUP/NAME, or of a name alone. Some names stand in two groups."""
    group, _, name = spec.rpartition("/")
    cache, own_folder = cache_folder(), os.environ.get("PCG_MATRIX_DIR")
    folders = [Path(own_folder), cache] if own_folder else [cache]
    for folder in folders:
        places = [group, ".", name] if group else [".", name]
        found = [path for place in places for path in _files(folder, place, name)]
        if not found and not group and folder != cache:
            found = _only_group(_files(folder, "*", name))
        elif not found and not group and not _groups_in(_kept_index(), name):
            # A download from any other group says nothing about which one is meant now.
            found = _files(cache, _USUAL_GROUP, name)
        if found:
            return found[0]

    site = os.environ.get("PCG_SUITESPARSE_URL", _SITE).rstrip("/")
    try:
        path = _of_group(site, folders, group, name) if group else _of_any_group(site, folders, name)
    except _Unreachable as error:
        if not group and not error.group and (kept := _only_group(_files(cache, "*", name))):
            note(f"SuiteSparse's index cannot be reached, so {name} is the cached {kept[0].parent.name}/{name}")
            return kept[0]
        raise InputError(
            f"{spec} is not a file, and downloading it from SuiteSparse failed ({error}). Fetch "
            f"{site}/MM/{error.group or group or _USUAL_GROUP}/{name}.tar.gz"
            f"{'' if error.group or group else ' (or from its own group)'} on another machine, and put it in "
            f"{folders[0]} or in a folder that PCG_MATRIX_DIR names"
        ) from None
    if path is None:
        raise InputError(f"{spec} is not a file, a generator, or a matrix of the SuiteSparse collection")
    return path


class _Unreachable(Exception):
    # Of the matrix, once the index has told it.
    group = ""


def _files(folder: Path, place: str, name: str) -> list[Path]:
    return [path for ending in _ENDINGS for path in sorted(folder.glob(f"{place}/{name}{ending}"))]


def _only_group(paths: list[Path]) -> list[Path]:
    return paths if len({path.parent for path in paths}) == 1 else []


def _of_group(site: str, folders: list[Path], group: str, name: str) -> Path | None:
    for folder in folders:
        for path in _files(folder, group, name):
            return path
    path = cache_folder() / group / f"{name}.tar.gz"
    return path if _download(f"{site}/MM/{group}/{name}.tar.gz", path) else None


def _of_any_group(site: str, folders: list[Path], name: str) -> Path | None:
    index = _kept_index()
    # The collection grows, so a name that the kept index lacks may be new.
    is_kept = bool(_groups_in(index, name))
    if not is_kept:
        index = b"".join(_fetch(f"{site}/files/{_INDEX}")).decode(errors="replace")
    groups = _groups_in(index, name)
    group = _meant_group(groups, name)
    try:
        path = _of_group(site, folders, group, name)
    except _Unreachable as error:
        error.group = group if groups else ""
        raise
    if path and groups and not is_kept:
        with suppress(InputError):
            write_text(cache_folder() / _INDEX, index)
    return path


def _kept_index() -> str:
    with suppress(OSError):
        return (cache_folder() / _INDEX).read_text(errors="replace")
    return ""


def _groups_in(index: str, name: str) -> dict[str, bool]:
    """Find the groups that have the name, and tell for each whether its matrix is positive definite."""
    rows = (line.split(",") for line in index.splitlines())
    named = (row for row in rows if row[1:2] == [name] and is_collection_name(f"{row[0]}/{name}"))
    return {row[0]: row[_DEFINITE_COLUMN : _DEFINITE_COLUMN + 1] == ["1"] for row in named}


def _meant_group(groups: dict[str, bool], name: str) -> str:
    if len(groups) < 2:
        # A mirror may have no index.
        return next(iter(groups), _USUAL_GROUP)
    choices = ", ".join(f"{group}/{name}" for group in groups)
    definite = [group for group, is_definite in groups.items() if is_definite]
    if len(definite) != 1:
        raise InputError(f"SuiteSparse has {name} in several groups; give one of {choices}")
    note(f"of {choices}, only {definite[0]}/{name} is positive definite, so that is used")
    return definite[0]


def _download(url: str, path: Path) -> bool:
    """Download a matrix, or return False if the site has no such file.

    Only a whole, readable matrix enters the cache.
    """
    blocks = _fetch(url)
    first = next(blocks, None)
    if first is None:
        return False
    prepare_output(path)
    with written_whole(path) as partial:
        with partial.open("wb") as file:
            file.write(first)
            file.writelines(blocks)
        try:
            read_matrix(partial)
        except InputError as error:
            raise InputError(str(error).replace(str(partial), url)) from None
    return True


def _fetch(url: str) -> Iterator[bytes]:
    timeout = min(seconds_in("PCG_DOWNLOAD_TIMEOUT") or _TIMEOUT_SECONDS, _A_DAY)
    try:
        with urllib.request.urlopen(url, timeout=timeout) as response:
            size, received, started = response.length, 0, time.monotonic()
            with progress(desc=url.rpartition("/")[2], total=size, unit="B", unit_scale=True) as bar:
                while block := response.read1(1 << 16):
                    received += len(block)
                    if time.monotonic() - started > timeout + received / _SLOWEST_BYTES_PER_SECOND:
                        raise _Unreachable("timed out")
                    bar.update(len(block))
                    yield block
            if size is not None and received < size:
                raise _Unreachable(f"the connection broke after {received} of {size} bytes")
    except urllib.error.HTTPError as error:
        error.close()
        if error.code != 404:
            raise _Unreachable(error) from None
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise _Unreachable(getattr(error, "reason", error)) from None
