# shellcheck shell=bash
# All that differs from one cluster to the next. Every job script reads this file.

# module load python openmpi

# The Python that has pcg, and an mpi4py for this site's MPI. docs/clusters.md says how to make it.
: "${PCG_PYTHON:=$PWD/.venv/bin/python}"

# How Slurm and PBS start ranks. `srun --mpi=list` shows the choices; Open MPI usually wants pmix.
: "${PCG_SLURM_LAUNCHER:=srun --mpi=pmi2}"
: "${PCG_PBS_LAUNCHER:=mpiexec}"

# Where results go: a folder that all nodes see.
: "${PCG_RUNS:=$PWD/runs}"

# Compute nodes often have no network. Put SuiteSparse matrices here beforehand.
# export PCG_MATRIX_DIR=$HOME/matrices

# jobs/submit.sh passes these on to sbatch.
# export SBATCH_ACCOUNT=my-project SBATCH_PARTITION=compute

# One rank a core, so no library may start threads.
export OMP_NUM_THREADS=1
