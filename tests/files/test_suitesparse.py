"""The download, against a server on loopback."""

import socket
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from processes import ROOT, execute
from support import as_object, assert_refused, mmread, random_spd, run
from writers import WRITERS, tarred

PAPER_MATRICES = [f"bcsstk{number:02}" for number in (3, 14, 15, 16, 17, 18, 27)]
# Whether each is positive definite.
IN_TWO_GROUPS = {"Boeing/wing": 0, "Nasa/wing": 1, "HB/hull": 0, "Ship/hull": 1, "One/twin": 1, "Two/twin": 1}


def archive(name):
    return tarred({f"{name}/{name}_b.mtx": b"1", f"{name}/{name}.mtx": WRITERS["coordinate"](random_spd(17, 0))})


@pytest.fixture
def requests(monkeypatch):
    files = {f"/MM/HB/{name}.tar.gz": archive(name) for name in ("beam", "cut", "slow", *PAPER_MATRICES)}
    files["/MM/HB/portal.tar.gz"] = b"<!DOCTYPE html><p>Log in</p>"
    index = ["8", "31-Oct-2023"]
    for name, definite in {"HB/beam": 1, "Acme/plate": 1, **IN_TWO_GROUPS}.items():
        index.append(f"{name.replace('/', ',')},17,17,99,1,0,0,{definite},1,1,structural problem,99")
        files[f"/MM/{name}.tar.gz"] = archive(name.partition("/")[2])
    files["/files/ssstats.csv"] = "\n".join(index).encode()
    seen = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            seen.append(self.path)
            if self.path not in files:
                return self.send_error(404)
            self.send_response(200)
            self.send_header("Content-Length", len(files[self.path]))
            self.end_headers()
            self.wfile.write(files[self.path][: 200 if "cut" in self.path or "slow" in self.path else None])
            time.sleep(1 if "slow" in self.path else 0)

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        monkeypatch.setenv("PCG_SUITESPARSE_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield seen
        server.shutdown()


def test_rank_0_downloads_once_into_the_cache(requests):
    assert as_object(run("--matrix", "HB/beam", "--json", ranks=3))["problem"]["n"] == 17
    assert as_object(run("--matrix", "beam", "--json"))["problem"]["name"] == "beam"
    assert requests == ["/MM/HB/beam.tar.gz"]


def test_the_papers_matrices_are_fetched_in_the_form_that_the_tests_read(requests):
    fetch = [sys.executable, ROOT / "drivers" / "fetch_matrices.py", "matrices"]
    assert_refused(execute(fetch, PCG_MATRIX_DIR="", PCG_SUITESPARSE_URL=Path("gone").resolve().as_uri()), "Fetch")
    for _ in range(2):
        assert execute(fetch, PCG_MATRIX_DIR="").returncode == 0
    assert requests == [f"/MM/HB/{name}.tar.gz" for name in PAPER_MATRICES]
    for name in PAPER_MATRICES:
        assert np.array_equal(mmread(f"matrices/{name}.mtx.gz").toarray(), random_spd(17, 0).toarray())


def test_a_bare_name_finds_its_group(requests):
    assert run("--matrix", "plate").returncode == 0
    assert requests[-1] == "/MM/Acme/plate.tar.gz"


@pytest.mark.parametrize(("other", "meant"), [("Boeing/wing", "Nasa/wing"), ("HB/hull", "Ship/hull")])
def test_of_two_groups_the_definite_matrix_is_chosen_and_named(requests, other, meant):
    name = meant.partition("/")[2]
    assert f"only {meant} is positive definite" in run("--matrix", name).stderr
    assert requests == ["/files/ssstats.csv", f"/MM/{meant}.tar.gz"]
    assert run("--matrix", other).returncode == 0
    assert f"only {meant} is positive definite" in run("--matrix", name).stderr
    assert requests[2:] == [f"/MM/{other}.tar.gz"]


def test_an_earlier_download_of_the_other_group_serves_only_offline_and_is_named(requests):
    run("--matrix", "Boeing/wing")
    assert (
        "the cached Boeing/wing" in run("--matrix", "wing", PCG_SUITESPARSE_URL=Path("gone").resolve().as_uri()).stderr
    )
    assert "only Nasa/wing" in run("--matrix", "wing").stderr


def test_a_name_that_stays_ambiguous_is_refused(requests):
    assert_refused(run("--matrix", "twin"), "One/twin, Two/twin")


def test_the_matrix_folder_comes_first(requests):
    run("--matrix", "beam")
    Path("own").mkdir()
    scipy.io.mmwrite("own/beam.mtx", random_spd(5, 0))
    assert as_object(run("--matrix", "HB/beam", "--json", PCG_MATRIX_DIR="own"))["problem"]["n"] == 5


@pytest.mark.parametrize(
    ("name", "cause"),
    [("cut", "connection broke"), ("slow", "timed out"), ("portal", "web page"), ("nosuch", "is not a file")],
)
def test_a_failed_download_leaves_nothing_in_the_cache(requests, name, cause):
    assert_refused(run("--matrix", name, PCG_DOWNLOAD_TIMEOUT="0.3"), cause)
    assert not [path for path in Path("cache").rglob("*") if path.is_file()]


def test_without_a_network_the_message_says_what_to_fetch():
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        site = f"http://127.0.0.1:{unanswered.getsockname()[1]}"
        finished = run("--matrix", "HB/beam", PCG_SUITESPARSE_URL=site, PCG_MATRIX_DIR="", no_proxy="127.0.0.1")
    assert_refused(finished, f"Fetch {site}/MM/HB/beam.tar.gz", str(Path("cache").resolve()))
