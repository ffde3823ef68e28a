"""What a process can tell from its environment about the launcher that started it."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

_SRUN = "srun"
_STEP_SIZE = "SLURM_STEP_NUM_TASKS"  # SLURM_NTASKS is also set in the batch script itself
# Innermost first: mpiexec starts its helpers through srun, whose variables its ranks then inherit.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "Open MPI's mpiexec"),
    ("PMI_SIZE", "PMI_RANK", "a PMI launcher such as MPICH's mpiexec"),
    ("PALS_LOCAL_SIZE", "PALS_RANKID", "Cray's PALS"),
    (_STEP_SIZE, "SLURM_PROCID", _SRUN),
)
_LAUNCHERS_PREFIXES = (
    "PMI_",
    "PMIX_",
    "OMPI_COMM_WORLD_",
    "PALS_",
    "ALPS_",
    "MV2_COMM_WORLD_",
    "MPI_LOCAL",
    "SLURM_STEP_",
)

# From Slurm's MPI guide. MPICH and MVAPICH take pmi2.
_SRUN_WAYS = {
    "Open MPI": "use srun --mpi=pmix",
    "Intel MPI": "set I_MPI_PMI_LIBRARY to the path of Slurm's libpmi2.so and use srun --mpi=pmi2",
    "Cray MPICH": "use srun --mpi=cray_shasta",
}


class Launch(NamedTuple):
    launcher: str
    size: int
    is_first: bool


def is_meant_serial(environment: Mapping[str, str]) -> bool:
    """Tell whether this process is meant to run alone.

    MPI must not start then, since it would join the launcher's other processes, or wait for them.
    """
    return environment.get("PCG_SERIAL", "") not in ("", "0") or _is_command_of_a_shell(environment)


def parallel_launch(environment: Mapping[str, str]) -> Launch | None:
    """Describe the launch that this process is part of. Returns None if it was started alone."""
    for size, rank, launcher in _LAUNCHERS:
        if environment.get(size, "").isdecimal():
            # srun --mpi=pmi2 sets PMI's variables too, but not this one of mpiexec's.
            if size == "PMI_SIZE" and "MPI_LOCALNRANKS" not in environment:
                launcher = _SRUN if environment[size] == environment.get(_STEP_SIZE) else launcher
            if int(environment[size]) <= 1 or (launcher == _SRUN and _step_is_inherited(environment)):
                return None
            return Launch(launcher, int(environment[size]), environment.get(rank, "0") == "0")
    return None


def mismatch(launch: Launch, library: str) -> str:
    """Explain that the launcher does not match the MPI library.

    Such a launcher starts N jobs of one rank, and says nothing.
    """
    cure = f"use {library}'s own mpiexec"
    if launch.launcher == _SRUN:
        way = next((way for vendor, way in _SRUN_WAYS.items() if library.startswith(vendor)), "use srun --mpi=pmi2")
        cure = f"{way} (srun --mpi=list shows the choices), or use {library}'s own mpiexec"
    return (
        f"{launch.launcher} started {launch.size} processes, but each is alone: the launcher does not match {library}, "
        f"which mpi4py loads. To cure it, {cure}, or build mpi4py against this launcher's MPI. "
        "If separate serial runs are meant, set PCG_SERIAL=1"
    )


def without_library(launch: Launch, cause: BaseException) -> str:
    return (
        f"{launch.launcher} started {launch.size} processes, but mpi4py loads no MPI library "
        f"({'; '.join(str(cause).splitlines())}). Load your site's MPI module, or on a machine with no MPI install "
        "pcg's mpich extra. If separate serial runs are meant, set PCG_SERIAL=1"
    )


def _is_command_of_a_shell(environment: Mapping[str, str]) -> bool:
    """Tell whether a shell inside a Slurm step started this process.

    The shell of `srun --pty` has the step's variables, and so has a batch script that was submitted from it.
    """
    task = _slurm_task(environment)
    if task is None or task.name == str(os.getpid()):
        return False
    try:
        is_script = b"slurm_script" in (task / "cmdline").read_bytes()
        is_terminal = "SLURM_PTY_PORT" in environment and os.readlink(task / "fd" / "0").startswith("/dev/pts/")
        its_settings = (task / "environ").read_text(errors="replace").split("\0")
    except OSError:
        return False
    # A launcher between that shell and this process would have changed some of these.
    ours = {f"{name}={value}" for name, value in environment.items() if name.startswith(_LAUNCHERS_PREFIXES)}
    return (is_script or is_terminal) and ours <= set(its_settings)


def _step_is_inherited(environment: Mapping[str, str]) -> bool:
    """Answer the question of `_is_command_of_a_shell` as far as the variables alone can."""
    of_another_job = environment.get("SLURM_NTASKS", environment[_STEP_SIZE]) != environment[_STEP_SIZE]
    return of_another_job or ("SLURM_PTY_PORT" in environment and _slurm_task(environment) is None)


def _slurm_task(environment: Mapping[str, str]) -> Path | None:
    """Find the folder in /proc of the process that Slurm started as a step's task."""
    pid = environment.get("SLURM_TASK_PID", "")
    return Path("/proc", pid) if _STEP_SIZE in environment and pid.isdecimal() and Path("/proc", pid).exists() else None
