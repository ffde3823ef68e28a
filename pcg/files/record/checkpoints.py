"""Saving a solve's state into a run file, and loading it again. `space/tape.py` has the method."""

import math
from dataclasses import dataclass, field
from time import perf_counter

import numpy as np

from pcg.base.errors import InputError, note
from pcg.files.record.recorder import Destination, Recorder, Series
from pcg.files.record.stopped_run import Command, StoppedRun
from pcg.files.record.writer import RunWriter
from pcg.parallel.comm import Comm, largest_of
from pcg.parallel.partition import scatter
from pcg.solving.estimates import Estimates
from pcg.solving.one_solve import Solve
from pcg.solving.result import Reason, Result
from pcg.space.operators import apply_once
from pcg.space.tape import ResumeError, Tape
from pcg.space.workspace import Workspace

# The ranks compare their clocks about this often between two checkpoints.
_LOOKS = 20
# A variant may compute its scalars by the BLAS, whose last bits depend on the processor.
_SAME_COEFFICIENTS = 1e-6


@dataclass
class Timer:
    """Tells all ranks at the same step that so many `seconds` have passed, with a message only now and then."""

    seconds: float
    _started: float = field(default_factory=perf_counter)
    _looked: float = field(default_factory=perf_counter)
    _stride: int = 1
    _steps_left: int = 1

    def is_due(self, comm: Comm) -> bool:
        """Count one step. Collective."""
        self._steps_left -= 1
        if self._steps_left:
            return False
        now = perf_counter()
        passed, since_looking = largest_of(comm, now - self._started, now - self._looked)
        self._stride = 2 * self._stride if since_looking < self.seconds / _LOOKS else max(self._stride // 2, 1)
        self._steps_left, self._looked = self._stride, now
        return passed >= self.seconds

    def start_again(self) -> None:
        self._started = self._looked = perf_counter()


@dataclass
class Resumption:
    """What makes a run one that can be resumed, and the `stopped` run if it is being resumed now."""

    command: Command
    timer: Timer | None = None
    stopped: StoppedRun | None = None
    # Set once a signal has made a solve save its state.
    has_stopped: bool = False

    def tape_for(self, group: str) -> Tape:
        checkpoint = self.stopped.checkpoint if self.stopped else None
        return Tape(checkpoint.tape, checkpoint.step) if checkpoint and checkpoint.group == group else Tape()


class Checkpointer(Recorder):
    """A recorder that saves the solve's state on a signal and by the timer, and loads it when the tape has played.

    It must be the last observer that uses the solver's vectors.
    """

    def __init__(
        self,
        resumption: Resumption,
        destination: Destination,
        level: str,
        solution: np.ndarray | None,
        with_z: bool,
        solve: Solve,
    ) -> None:
        super().__init__(destination, level, solution, with_z, solve)
        assert solve.work.tape
        self._resumption, self._tape = resumption, solve.work.tape
        self._comm, self._started = solve.domain.comm, perf_counter()

    def observe(self, step: int, a: float, beta: float, nu: float, rho: float) -> None:
        if self._tape.is_playing:
            # The vectors of these steps have been copied from the stopped run's file.
            Series.observe(self, step, a, beta, nu, rho)
            if step == self._tape.first_live_step:
                self._load()
            return
        super().observe(step, a, beta, nu, rho)
        if (timer := self._resumption.timer) and timer.is_due(self._comm):
            try:
                self._write_file_so_far(step)
            except InputError as error:
                note(f"the solve goes on without a new checkpoint: {error}")
            timer.start_again()

    def interrupt(self, step: int) -> None:
        self._save(self._destination.writer, step)
        self._resumption.has_stopped = True

    def finish(self, result: Result) -> None:
        if self._tape.is_playing:
            raise ResumeError
        super().finish(result)

    def _write_file_so_far(self, step: int) -> None:
        """Write the run file that a signal at this step would have left."""
        self._flush()
        with self._destination.writer.early_copy() as writer:
            self.write(self._destination._replace(writer=writer), self._result_so_far(step))
            self._save(writer, step)

    def _save(self, writer: RunWriter, step: int) -> None:
        writer.attributes("/", interrupted=True)
        writer.attributes("checkpoint", run=self._destination.group, step=step)
        writer.shared("checkpoint/coefficients", np.array(self._solve.history.last))
        writer.shared("checkpoint/tape", np.array(self._tape.numbers))
        writer.shared("checkpoint/sums", self._tape.latest_sums(self._comm))
        for number, vector in enumerate(self._tape.vectors):
            writer.distributed(f"checkpoint/vectors/{number}", vector.local)

    def _load(self) -> None:
        solve, stopped = self._solve, self._resumption.stopped
        assert stopped and stopped.checkpoint
        checkpoint = stopped.checkpoint
        is_same = np.allclose(solve.history.last, checkpoint.coefficients, _SAME_COEFFICIENTS, 0, equal_nan=True)
        if not is_same or len(self._tape.vectors) != checkpoint.vector_count:
            raise ResumeError
        self._tape.stop_playing(self._comm, checkpoint.sums)
        for number, vector in enumerate(self._tape.vectors):
            whole = stopped.file[f"checkpoint/vectors/{number}"] if stopped.file else None
            vector.local[:] = scatter(self._comm, whole, solve.domain.starts)
        solve.work.reducer.start_again()
        solve.alarm.release()
        self._started = perf_counter()

    def _result_so_far(self, step: int) -> Result:
        """The true residual gets a workspace of its own, which keeps it off the tape."""
        solve, x = self._solve, self._solve.space.x
        seconds = (perf_counter() - self._started) / max(step - self._tape.first_live_step, 1)
        with np.errstate(all="ignore"):
            residual = solve.rhs.local - apply_once(Workspace(solve.domain), solve.space.A, x.local)
            norm = math.sqrt(self._comm.allreduce(np.vdot(residual, residual).real)) / (solve.rhs_norm or 1)
        restarts, estimates = tuple(solve.history.starts[1:]), Estimates(solve.history)
        return Result(solve.out_of_units(x), Reason.INTERRUPTED, step, np.zeros(0), norm, seconds, restarts, estimates)
