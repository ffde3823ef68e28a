#!/usr/bin/env bash
# Submits to Slurm with the account and partition of jobs/site.sh. Run it from the checkout's root.
#
#   jobs/submit.sh paper                                the paper's runs as an array, then their analysis
#   jobs/submit.sh --ntasks=64 jobs/solve.slurm ...     anything else goes to sbatch as it is
set -euo pipefail
source jobs/site.sh

if [[ $* == paper ]]; then
    runs=$(sbatch --parsable jobs/paper-runs.slurm)
    # On a federation the job's number is followed by ";cluster".
    exec sbatch --dependency="afterok:${runs%%;*}" --kill-on-invalid-dep=yes jobs/paper-analysis.slurm
fi
exec sbatch "$@"
