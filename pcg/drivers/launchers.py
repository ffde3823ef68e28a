"""A launcher that does not match mpi4py's MPI starts N one-rank jobs, and says nothing. Its environment tells."""

from collections.abc import Mapping
from typing import NamedTuple

_SRUN_CURE = "use srun --mpi=pmi2 or --mpi=pmix (srun --mpi=list shows the choices), or that MPI's own mpiexec"
_MPIEXEC_CURE = "use the mpiexec of the MPI that mpi4py loads, or build mpi4py against this launcher's MPI"
# Innermost first: mpiexec starts its helpers through srun, whose variables its ranks then inherit.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "Open MPI's mpiexec", _MPIEXEC_CURE),
    ("PMI_SIZE", "PMI_RANK", "a PMI launcher such as MPICH's mpiexec", _MPIEXEC_CURE),
    ("PALS_LOCAL_SIZE", "PALS_RANKID", "Cray's PALS", _MPIEXEC_CURE),
    # SLURM_NTASKS would also be set in the batch script itself, where a serial run is meant.
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID", "srun", _SRUN_CURE),
)


class Mismatch(NamedTuple):
    message: str
    speaks: bool  # true in one of the processes


def launcher_mismatch(environment: Mapping[str, str]) -> Mismatch | None:
    """For a process that finds itself alone in COMM_WORLD."""
    for size, rank, launcher, cure in _LAUNCHERS:
        if environment.get(size, "").isdecimal():
            if int(environment[size]) <= 1 or environment.get("PCG_SERIAL"):
                return None
            return Mismatch(
                f"{launcher} started {environment[size]} processes, but each is alone: the launcher does not match "
                f"mpi4py's MPI. To cure it, {cure}. If separate serial runs are meant, set PCG_SERIAL=1",
                environment.get(rank, "0") == "0",
            )
    return None
