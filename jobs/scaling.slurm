#!/usr/bin/env bash
# Strong and weak scaling up to the job's ranks, then the plots and the cost model:
#   sbatch --ntasks=256 --exclusive jobs/scaling.slurm --side 160
#SBATCH --job-name=pcg-scaling
#SBATCH --ntasks=8
#SBATCH --time=00:30:00
set -euo pipefail
source jobs/site.sh

study=$PCG_RUNS/scaling-$SLURM_JOB_ID.json
$PCG_SLURM_LAUNCHER "$PCG_PYTHON" drivers/scaling.py --partition compact --out "$study" "$@"
"$PCG_PYTHON" analysis/cost_model.py "$study"
