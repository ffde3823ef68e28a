#!/usr/bin/env bash
# The paper's figures and table. It needs no MPI, and after an interruption goes on where it stopped.
#SBATCH --job-name=pcg-paper-analysis
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=4
#SBATCH --time=00:30:00
set -euo pipefail
source jobs/site.sh

"$PCG_PYTHON" analysis/redraw.py "$PCG_RUNS/paper"
