#!/usr/bin/env bash
# One solve that may outlast the time limit. The job puts itself back into the queue until the solve is done:
#   sbatch --ntasks=64 jobs/requeue.slurm --matrix diffusion3d:400 --precond jacobi
#SBATCH --job-name=pcg-requeue
#SBATCH --ntasks=4
#SBATCH --time=00:30:00
# The ranks get this warning before the time is up, stop together and save their state.
#SBATCH --signal=USR1@180
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
source jobs/site.sh

# A job that is too short even for the set-up would otherwise come back forever.
most_requeues=${PCG_MOST_REQUEUES:-50}
requeues=${SLURM_RESTART_COUNT:-0}
run=$PCG_RUNS/solve-$SLURM_JOB_ID.h5

# Slurm also requeues a job whose node has failed. The checkpoints are for that.
flags=(--checkpoint-every 600 "$@")
if ((requeues > 0)); then
    rm -f "$PCG_RUNS/.solve-$SLURM_JOB_ID.h5".*.partial
    [[ ! -e $run ]] || flags=(--resume "$run" --force)
fi

status=0
$PCG_SLURM_LAUNCHER "$PCG_PYTHON" -m pcg.drivers.run "${flags[@]}" --out "$run" || status=$?

is_interrupted() {
    "$PCG_PYTHON" -c 'import sys, h5py; sys.exit(not h5py.File(sys.argv[1], locking=False).attrs["interrupted"])' "$run"
}
if ((status == 1)) && [[ -e $run ]] && is_interrupted; then
    if ((requeues < most_requeues)); then
        exec scontrol requeue "$SLURM_JOB_ID"
    fi
    echo "requeue.slurm: not done after $requeues requeues; submit it again with --resume $run" >&2
fi
exit "$status"
