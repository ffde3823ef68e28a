"""Memory limits, on trees of cgroups that the tests make; and messages that must stay small."""

import json
import os
import resource
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from processes import TESTS, execute, python_on
from scipy import sparse
from support import assert_refused, on_ranks, part, random_starts, run

from pcg import InputError
from pcg.base import resources
from pcg.matrices.rows import RowBlock
from pcg.parallel import neighbours
from pcg.parallel.memory import require_memory

MB = 10**6
V1, V2, NO_V1_LIMIT = "memory.limit_in_bytes", "memory.max", 2**63 - 4096
# Each has /proc/self/cgroup, the mount's root and kind, and the limits below the mount.
TREES = {
    "v2, on the job": (
        "0::/slurm/job/step/task",
        "/",
        "cgroup2",
        {"slurm/job/step/task": "max", "slurm/job": 100 * MB},
    ),
    "v2, the least of two": ("0::/a/b", "/", "cgroup2", {"a/b": 200 * MB, "a": 100 * MB, "other": MB}),
    "v2, in a container": ("0::/", "/", "cgroup2", {".": 100 * MB}),
    "v1": (
        "5:cpu:/other\n4:memory:/job/step\n0::/",
        "/",
        "cgroup",
        {"job/step": NO_V1_LIMIT, "job": 100 * MB, "other": MB},
    ),
    "v1, in a container": ("4:cpu,memory:/docker/7/job", "/docker/7", "cgroup", {"job": NO_V1_LIMIT, ".": 100 * MB}),
}


def under(groups, root, kind, limits, process="process"):
    for group, limit in limits.items():
        Path("tree", group).mkdir(parents=True, exist_ok=True)
        Path("tree", group, V2 if kind == "cgroup2" else V1).write_text(f"{limit}\n")
    Path(process).mkdir()
    Path(process, "cgroup").write_text(f"{groups}\n")
    Path(process, "mountinfo").write_text(
        f"27 1 8:1 / / rw - ext4 /dev/sda1 rw\n40 27 0:36 {root} tree rw shared:9 - {kind} cgroup rw,memory\n"
    )
    return mock.patch.object(resources, "_PROCESS", Path(process))


@pytest.mark.parametrize("name", TREES)
def test_the_limit_of_a_cgroup(name):
    with under(*TREES[name]):
        assert resources.memory_limit() == 100 * MB
        assert_refused(run("--matrix", "poisson3d:100"), "200 MB", "cgroup allows 100 MB")


def test_without_cgroups_the_limit_is_the_machines(monkeypatch):
    monkeypatch.setattr(resources, "_PROCESS", Path("none"))
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (-1, -1))
    assert resources.memory_limit() == os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def test_a_limit_on_each_process_is_cured_by_more_ranks():
    command = f"ulimit -v 4000000; exec {sys.executable} -m pcg.drivers.run --matrix poisson3d:280"
    assert_refused(execute(["sh", "-c", command], PCG_SERIAL="1"), "ulimit -v allows 4.1 GB", "use more ranks")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads the address space from /proc")
def test_no_rank_holds_an_array_of_length_n():
    # With these settings, glibc maps every large array anew, and does not serve it from what was freed.
    # And Python takes no arenas for its small objects. One has 1 MiB, which would pass for a byte a row.
    allocators = {"MALLOC_MMAP_THRESHOLD_": "65536", "PYTHONMALLOC": "malloc"}
    finished = execute(python_on(3, TESTS / "parallel" / "small_rank.py"), **allocators)
    assert finished.returncode == 0, finished.stderr
    bytes_per_row = json.loads(finished.stdout)
    assert len(bytes_per_row) == 10
    for name, growth in bytes_per_row.items():
        assert (growth >= 1) == name.startswith("planted"), bytes_per_row


@on_ranks(3)
def test_ranks_share_their_nodes_memory(comm):
    own = f"job/task{comm.rank}"
    limits = under(f"0::/{own}", "/", "cgroup2", {"job": 100 * MB, own: 50 * MB}, f"process{comm.rank}")
    comm.Barrier()
    with limits:
        require_memory(comm, 30 * MB, "rows")
        with pytest.raises(InputError, match=r"120 MB of memory on the 3 ranks of one node.*100 MB; use more nodes"):
            require_memory(comm, 40 * MB, "rows")
        with pytest.raises(InputError, match=r"60 MB of memory on one rank.*50 MB"):
            require_memory(comm, 60 * MB * (comm.rank == 2), "rows")
        with mock.patch("socket.gethostname", return_value=f"node{comm.rank // 2}"):
            require_memory(comm, 40 * MB, "rows")


@on_ranks(3)
def test_the_transpose_sends_only_what_belongs_elsewhere_and_in_pieces(comm):
    sent = []

    class Counting(type(comm)):
        def Isend(self, piece, *address):
            sent.append(piece.nbytes)
            return super().Isend(piece, *address)

        def alltoall(self, values):
            assert all(isinstance(value, int) for value in values)
            return super().alltoall(values)

    for seed in range(30):
        rng, unit = np.random.default_rng(seed), [1.0, 1 + 2j][seed % 2]
        n = int(rng.integers(1, 40))
        whole = sparse.csr_array(unit * rng.random((n, n)) * (rng.random((n, n)) < 0.3))
        starts = random_starts(n, comm, rng)
        rows = part(whole, starts, comm)
        block = RowBlock(Counting(comm), starts, rows)
        sent.clear()
        with mock.patch.object(neighbours, "_PIECE_BYTES", 48):
            transposed = block.transposed().csr
        assert np.array_equal(transposed.toarray(), part(whole.toarray().T, starts, comm))
        assert transposed.has_sorted_indices
        elsewhere = rows.nnz - part(rows.T.tocsr(), starts, comm).nnz
        assert max(sent, default=0) <= 48 and sum(sent) == elsewhere * (16 + whole.dtype.itemsize)
