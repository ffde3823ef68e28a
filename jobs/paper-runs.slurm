#!/usr/bin/env bash
# The paper's eight runs, one a task of the array. `jobs/submit.sh paper` submits this and the analysis.
#SBATCH --job-name=pcg-paper-runs
#SBATCH --array=0-7
#SBATCH --ntasks=2
#SBATCH --time=00:20:00
#SBATCH --signal=USR1@120
set -euo pipefail
source jobs/site.sh

$PCG_SLURM_LAUNCHER "$PCG_PYTHON" drivers/paper.py "$PCG_RUNS/paper" "$SLURM_ARRAY_TASK_ID"
