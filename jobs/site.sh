# shellcheck shell=bash
# All that differs from one cluster to the next. Every job script reads this file.

# module load python openmpi

# The Python that has pcg, and an mpi4py for this site's MPI. docs/clusters.md says how to make it.
: "${PCG_PYTHON:=$PWD/.venv/bin/python}"

# How Slurm and PBS start ranks. `srun --mpi=list` shows the choices.
# Intel MPI also needs Slurm's PMI library: export I_MPI_PMI_LIBRARY=/path/to/libpmi2.so
case $("$PCG_PYTHON" -m mpi4py --mpi-lib-version 2>/dev/null | tr -d '\0') in
    "Open MPI"*) : "${PCG_SLURM_LAUNCHER:=srun --mpi=pmix --kill-on-bad-exit}" ;;
    *"CRAY MPICH"*) : "${PCG_SLURM_LAUNCHER:=srun --mpi=cray_shasta --kill-on-bad-exit}" ;;
    *) : "${PCG_SLURM_LAUNCHER:=srun --mpi=pmi2 --kill-on-bad-exit}" ;;
esac
: "${PCG_PBS_LAUNCHER:=mpiexec}"

# Without --kill-on-bad-exit, the others wait for a killed rank until the time is up. This gives it to any srun.
export SLURM_KILL_BAD_EXIT=1

# Where results go: a folder that all nodes see.
: "${PCG_RUNS:=$PWD/runs}"

# Compute nodes often have no network. Put SuiteSparse matrices here beforehand.
# export PCG_MATRIX_DIR=$HOME/matrices

# jobs/submit.sh passes these on to sbatch.
# export SBATCH_ACCOUNT=my-project SBATCH_PARTITION=compute

# The threads of each rank, for pcg and for the BLAS. Under Slurm they are sbatch's --cpus-per-task.
export OMP_NUM_THREADS=${PCG_THREADS:-${SLURM_CPUS_PER_TASK:-1}}
# Some versions of srun do not inherit that flag.
if [[ -n ${SLURM_CPUS_PER_TASK:-} ]]; then export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK; fi
