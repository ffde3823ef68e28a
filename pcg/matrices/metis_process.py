"""Running METIS in a process of its own, since it prints to the standard output and takes SIGTERM for its own error.

This file is also that process's program, so it imports nothing of pcg.
"""

import os
import pickle
import signal
import subprocess
import sys
from contextlib import suppress

import numpy as np


def parts_by_metis(count: int, starts: np.ndarray, neighbours: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Halve a graph again and again, into `count` parts. Returns the part of each vertex."""
    command, environment = [sys.executable, "-P", __file__], {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    # A scheduler signals every process of a job. The child inherits this mask, and so leaves the stopping to us.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM, signal.SIGINT, signal.SIGUSR1})
    try:
        child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    assert child.stdin and child.stdout
    with suppress(BrokenPipeError, EOFError), child:
        try:
            pickle.dump((count, starts, neighbours, weights), child.stdin, protocol=5)
            child.stdin.close()
            return pickle.load(child.stdout)
        finally:
            child.kill()
    raise RuntimeError("METIS has ended without a partition, perhaps for want of memory; try --partition rows")


def _serve() -> None:
    import pymetis

    with open(os.dup(1), "wb") as answer, open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), 1)
        count, starts, neighbours, weights = pickle.load(sys.stdin.buffer)
        parts = pymetis.part_graph(count, pymetis.CSRAdjacency(starts, neighbours), vweights=weights, recursive=True)
        pickle.dump(np.asarray(parts.vertex_part, np.intp), answer)


if __name__ == "__main__":
    _serve()
