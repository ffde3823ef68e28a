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
previous=
for argument in "$@"; do
    [[ $previous != --out ]] || run=$argument
    [[ $argument != --out=* ]] || run=${argument#--out=}
    previous=$argument
done

# A run that is killed leaves these beside its last checkpoint, with the first 100 characters of its name.
shopt -s nullglob
name=$(basename -- "$run")
partial=$(dirname -- "$run")/.${name:0:100}

# Slurm also requeues a job whose node has failed. The checkpoints are for that.
flags=(--checkpoint-every 600 "$@" "--out=$run")
if ((requeues > 0)); then
    rm -f -- "$partial".????????.partial
    [[ ! -e $run ]] || flags+=("--resume=$run" --force)
fi

version_of_file() { stat --dereference --format='%i %y' -- "$run" 2>/dev/null || true; }
before=$(version_of_file)
status=0
$PCG_SLURM_LAUNCHER "$PCG_PYTHON" -m pcg.drivers.run "${flags[@]}" || status=$?

# The launcher's own failures have status 1 too, so the file must show that this very job stopped in good order.
has_stopped() {
    local left_over=("$partial".????????.partial)
    [[ -e $run && $(version_of_file) != "$before" && ${#left_over[@]} == 0 ]] && "$PCG_PYTHON" -c \
        'import sys, h5py; sys.exit(not h5py.File(sys.argv[1], locking=False).attrs["interrupted"])' "$run"
}
if ((status == 1)) && has_stopped; then
    if ((requeues < most_requeues)); then
        exec scontrol requeue "$SLURM_JOB_ID"
    fi
    echo "requeue.slurm: not done after $requeues requeues; submit it again with --resume=${run@Q}" >&2
fi
exit "$status"
