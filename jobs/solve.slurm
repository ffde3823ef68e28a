#!/usr/bin/env bash
# One solve. From the checkout's root, with any flags of the run command:
#   sbatch --ntasks=64 jobs/solve.slurm --matrix diffusion3d:400 --precond jacobi
# The same cores as 8 ranks with 8 threads each:
#   sbatch --ntasks=8 --cpus-per-task=8 jobs/solve.slurm --matrix diffusion3d:400 --precond amg
#SBATCH --job-name=pcg-solve
#SBATCH --ntasks=4
#SBATCH --time=00:30:00
# The ranks get this warning before the time is up, stop together and save their state for --resume.
#SBATCH --signal=USR1@180
set -euo pipefail
source jobs/site.sh

$PCG_SLURM_LAUNCHER "$PCG_PYTHON" -m pcg.drivers.run --out "$PCG_RUNS/solve-$SLURM_JOB_ID.h5" "$@"
