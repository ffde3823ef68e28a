"""Compact subdomains: fewer ghosts, the same order on any ranks, and no trace of it for the user."""

import re
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from processes import ROOT, execute
from sample_systems import distance, elastic_body, laplacian, normal, with_phases
from scipy import sparse
from scipy.sparse.linalg import spsolve
from support import as_object, assert_refused, generated, joined, mine, on_ranks, run, run_as_job

import pcg
from pcg.analysis import open_run
from pcg.base.arrays import inverse
from pcg.files.problems.boxes import Boxes
from pcg.matrices.compact import starts_along, would_be_compacter
from pcg.matrices.rows import order_and_starts


def most_ghosts(csr, numbers, starts):
    entries, owners = csr.tocoo(), np.searchsorted(starts, numbers, "right") - 1
    remote = owners[entries.row] != owners[entries.col]
    return np.bincount(np.unique([owners[entries.row][remote], entries.col[remote]], axis=1)[0]).max()


@given(st.sampled_from([(2, 1), (2, 8), (2, 37), (2, 1500), (3, 2), (3, 4), (3, 21), (3, 130)]))
def test_boxes_fill_the_grid_and_each_touches_the_next(grid):
    dimensions, side = grid
    boxes = Boxes(dimensions, side)
    ends = []
    for first, last in zip(boxes.starts[:-1], boxes.starts[1:] - 1, strict=True):
        ends += [first, last] * int(first <= last)
    numbers = boxes.numbers(np.arange(side**dimensions))
    assert np.bincount(numbers).tolist() == [1] * side**dimensions
    points = np.array(np.unravel_index(inverse(numbers)[ends], (side,) * dimensions)).T
    low, high = points[::2], points[1::2] + 1
    assert np.array_equal((high - low).prod(axis=1), np.diff(np.unique(boxes.starts)))
    if len(low) == len(boxes.starts) - 1:
        overlaps = np.minimum(high[1:], high[:-1]) - np.maximum(low[1:], low[:-1])
        assert (overlaps >= 0).all() and ((overlaps == 0).sum(axis=1) == 1).all()


@pytest.mark.parametrize("pieces", [8, 12, 27, 48, 64])
def test_a_grids_pieces_are_nearly_cubes_on_any_number_of_ranks(pieces):
    csr, boxes = generated("poisson3d:48"), Boxes(3, 48)
    starts, cube = starts_along(boxes.starts, pieces), 6 * (48**3 / pieces) ** (2 / 3)
    assert most_ghosts(csr, boxes.numbers(np.arange(48**3)), starts) <= (1.001 if pieces in (8, 64) else 1.6) * cube
    assert np.ptp(np.diff(starts)) <= 1


def test_metis_halves_the_ghosts_of_slabs_and_balances_the_entries():
    csr = generated("poisson3d:32")
    order, starts = order_and_starts(csr, 64, "compact")
    slabs = most_ghosts(csr, np.arange(32**3), order_and_starts(csr, 64, "rows")[1])
    assert most_ghosts(csr, inverse(order), starts) < slabs / 2
    entries = np.diff(csr[order].indptr[starts])
    assert entries.max() < 1.05 * entries.mean()


@on_ranks(1, 8, slow=3)
def test_from_root_gives_scipys_x_and_the_same_bits_on_any_ranks(comm):
    body, nodes = elastic_body(20, 4, 4)
    free = sparse.diags_array((np.arange(1600) % 97 > 0).astype(float))
    zeroed = sparse.csr_array(free @ laplacian(40) + sparse.identity(1600) - free)
    for whole, coordinates in ((body, nodes), (with_phases(laplacian(30)), None), (zeroed, None), (laplacian(2), None)):
        b, found = normal(whole.shape[0]), []
        for ranks in (comm, MPI.COMM_SELF):
            with warnings.catch_warnings(action="ignore"):
                A = pcg.DistributedMatrix.from_root(whole, ranks, partition="compact")
            M = pcg.multigrid(A, None if ranks.rank else coordinates)
            found.append(joined(ranks, pcg.solve(A, mine(A, b), M=M, rtol=1e-11, reproducible=True).x))
        assert np.array_equal(*found) and distance(found[0], spsolve(whole.tocsc(), b.astype(whole.dtype))) < 1e-7


@on_ranks(3)
def test_an_update_keeps_the_compact_order(comm):
    whole, b = laplacian(40), normal(1600)
    A = pcg.DistributedMatrix.from_root(whole, comm, partition="compact")
    solver, changed = pcg.Solver(A, "amg", rtol=1e-11), whole + sparse.diags_array(normal(1600, 1) ** 2)
    solver.update(None if comm.rank else changed)
    assert distance(joined(comm, solver.solve(mine(A, b)).x), spsolve(changed, b)) < 1e-8


@on_ranks(2)
def test_a_bad_partition_is_refused_on_all_ranks(comm):
    for partition, cause in (("cubes", "'rows' or 'compact'"), (["rows", "compact"][comm.rank], "disagree")):
        with pytest.raises(pcg.InputError, match=cause):
            pcg.DistributedMatrix.from_root(laplacian(5), comm, partition=partition)


@pytest.mark.parametrize("ranks", [3, 8])
@pytest.mark.parametrize("matrix", ["diffusion3d:14", "A.npz"])
def test_the_run_command_gives_the_serial_x_in_the_users_order(matrix, ranks):
    sparse.save_npz("A.npz", generated("diffusion3d:14"))
    flags = "--matrix", matrix, "--variants", "gvcg", "--precond", "amg", "--reproducible", "--rtol", 1e-10
    printed = run(*flags, "--partition", "compact", "--out", "spread.h5", ranks=ranks).stdout
    run(*flags, "--partition", "compact", "--out", "alone.h5")
    slabs = run(*flags, "--out", "slabs.h5", ranks=ranks).stdout
    with open_run("spread.h5") as spread, open_run("alone.h5") as alone:
        x = spread.run("gvcg").solution[:]
        assert np.array_equal(x, alone.run("gvcg").solution[:])
        assert distance(x, spsolve(spread.matrix.tocsc(), spread.b)) < 1e-8
    assert "at worst 392 ghosts and 2 neighbours" in slabs
    assert ranks < 8 or int(re.search(r"(\d+) ghosts", printed)[1]) < 0.6 * 392


def test_without_metis_a_grid_is_still_cut_and_a_file_gets_the_cure():
    with mock.patch.dict(sys.modules, pymetis=None):
        assert run("--matrix", "poisson2d:9", "--partition", "compact").returncode == 0
        assert_refused(run("--matrix", "unread.mtx", "--partition", "compact"), "METIS", "pip install")


def test_the_flag_is_suggested_only_where_it_pays():
    def on_a_cube(side, ranks):
        return would_be_compacter(2 * side**2, side**3, 7 * side**3, ranks, 3)

    assert on_a_cube(256, 64) and on_a_cube(64, 8)
    # Two ranks, short messages, a halo that is small beside the rows, and a beam that slabs suit.
    assert not (on_a_cube(40, 2) or on_a_cube(12, 8) or on_a_cube(1000, 8))
    assert not would_be_compacter(2 * 3 * 20**2, 3 * 20**2 * 1280, 81 * 3 * 20**2 * 1280, 64, 3)


@pytest.mark.slow
def test_the_run_command_suggests_the_flag():
    flags = "--matrix", "poisson3d:32", "--steps", 1, "--variants", "hscg"
    assert "try --partition compact" in run(*flags, ranks=8).stdout
    printed = run(*flags, "--partition", "compact", ranks=8).stdout
    assert "at worst 768 ghosts and 3 neighbours\n" in printed


@pytest.mark.slow
def test_the_driver_counts_what_real_ranks_have():
    finished = execute(
        [sys.executable, ROOT / "drivers" / "partitions.py", "poisson3d:32", "tetrahedra:8", "--ranks", 8]
    )
    assert re.search(r"poisson3d:32 .* 2,048 \(2\) .* 768 \(3\)", finished.stdout), finished.stderr


def test_metis_prints_nothing_into_the_json():
    # It complains of the empty parts that a dense row's weight leaves.
    matrix = sparse.lil_array(laplacian(150) + sparse.eye_array(22_500))
    matrix[0, 1:] = matrix[1:, [0]] = -1e-5
    sparse.save_npz("A.npz", sparse.csr_array(matrix))
    as_object(run_as_job("--matrix", "A.npz", "--partition", "compact", "--json", "--variants", "hscg", ranks=2))


def test_a_signal_to_all_processes_while_metis_runs_is_kept():
    Path("program.py").write_text(
        "import signal, subprocess\n"
        "from sample_systems import laplacian\n"
        "from pcg.matrices.compact import metis_order\n"
        "matrix, taken = laplacian(300), []\n"
        "signal.signal(signal.SIGTERM, lambda *_: taken.append(True))\n"
        "script = 'trap \"\" TERM; exec >&- 2>&-; while kill -TERM 0; do sleep 0.02; done'\n"
        "sender = subprocess.Popen(['sh', '-c', script])\n"
        "order, _ = metis_order(matrix)\n"
        "sender.kill()\n"
        "print(sorted(order) == list(range(90_000)), bool(taken))\n"
    )
    assert execute([sys.executable, "program.py"]).stdout == "True True\n"
