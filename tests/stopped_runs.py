"""Stopping the run command by a real signal at a chosen step, and comparing run files."""

import itertools
import os
import signal
from contextlib import contextmanager
from unittest import mock

import h5py
from pools import call_on_ranks
from support import _run_unrendered, run

from pcg.files.record.recorder import Recorder


@contextmanager
def signalled(after):
    """The last rank gets a real signal once that many steps of any runs have been recorded."""
    observe, steps = Recorder.observe, itertools.count()

    def observed(self, *numbers):
        observe(self, *numbers)
        comm = self._solve.domain.comm
        if next(steps) == after and comm.rank == comm.size - 1:
            os.kill(os.getpid(), signal.SIGUSR1)

    with mock.patch.object(Recorder, "observe", observed):
        yield


def _run_signalled(after, arguments):
    with signalled(after):
        return _run_unrendered(arguments)


def stopped(after, *flags, ranks=None):
    if ranks:
        finished = call_on_ranks(ranks, _run_signalled, after, list(map(str, flags)))
    else:
        with signalled(after):
            finished = run(*flags)
    assert finished.returncode == 1 and "--resume" in finished.stdout, finished.stdout + finished.stderr
    return finished


def contents(path):
    """Every dataset's bytes, and every run's attributes but its times."""
    found = {}

    def note(name, item):
        if isinstance(item, h5py.Dataset):
            found[name] = item.shape, item[()].tobytes()
        elif name != "multigrid":
            found[name] = {key: repr(value) for key, value in item.attrs.items() if "seconds" not in key}

    with h5py.File(path) as file:
        file.visititems(note)
        return {**found, "order": list(file["runs"]), "interrupted": file.attrs["interrupted"]}


def assert_same_run(first, second):
    first, second = contents(first), contents(second)
    assert [name for name in {**first, **second} if first.get(name) != second.get(name)] == []
