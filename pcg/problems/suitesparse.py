"""Matrices of the SuiteSparse collection, by name: from a folder, the cache, or a download."""

import csv
import http.client
import os
import re
import time
import urllib.error
import urllib.request
from collections.abc import Iterator
from pathlib import Path

from platformdirs import user_cache_path

from pcg.base.environment import seconds_in
from pcg.base.errors import InputError
from pcg.base.outputs import prepare_output, written_whole
from pcg.base.progress import progress
from pcg.formats import read_matrix

_NAME = re.compile(r"(?:(?P<group>\w[\w-]*)/)?(?P<name>\w[\w-]*)", re.ASCII)
_ENDINGS = (".mtx", ".mtx.gz", ".tar.gz")
_SITE = "https://sparse.tamu.edu"
_TIMEOUT_SECONDS = 30
_A_DAY = 86_400
_SLOWEST_BYTES_A_SECOND = 1000


def is_collection_name(spec: str) -> bool:
    return bool(_NAME.fullmatch(spec))


def cache_folder() -> Path:
    return Path(os.environ.get("PCG_CACHE_DIR") or user_cache_path("pcg"))


def find_in_collection(spec: str) -> Path:
    group, _, name = spec.rpartition("/")
    cache = cache_folder()
    own_folder = os.environ.get("PCG_MATRIX_DIR")
    folders = [Path(own_folder), cache] if own_folder else [cache]
    for folder in folders:
        for place in (group or "*", ".", name):
            for ending in _ENDINGS:
                for path in sorted(folder.glob(f"{place}/{name}{ending}")):
                    return path

    site = os.environ.get("PCG_SUITESPARSE_URL", _SITE).rstrip("/")
    url = ""
    try:
        candidates = [group] if group else _likely_groups(site, name)
        for candidate in candidates:
            url = f"{site}/MM/{candidate}/{name}.tar.gz"
            path = cache / candidate / f"{name}.tar.gz"
            if _download(url, path):
                return path
    except _Unreachable as error:
        raise InputError(
            f"{spec} is not a file, and downloading it from SuiteSparse failed ({error}). Fetch {url}"
            f"{'' if group else ' (or from its own group)'} on another machine, and put it in "
            f"{folders[0]} or in a folder that PCG_MATRIX_DIR names"
        ) from None
    raise InputError(f"{spec} is not a file, a generator, or a matrix of the SuiteSparse collection")


class _Unreachable(Exception):
    pass


def _likely_groups(site: str, name: str) -> Iterator[str]:
    """The group of the paper's matrices, which needs no index; then what the index says."""
    yield "HB"
    index = b"".join(_fetch(f"{site}/files/ssstats.csv")).decode(errors="replace")
    for row in csv.reader(index.splitlines()):
        if row[1:2] == [name] and is_collection_name(f"{row[0]}/{name}"):
            yield row[0]


def _download(url: str, path: Path) -> bool:
    """False if the site has no such file. Only a whole, readable matrix enters the cache."""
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
                    if time.monotonic() - started > timeout + received / _SLOWEST_BYTES_A_SECOND:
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
