# What the batch scripts share. They source it; it is not submitted itself.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/site.sh"
python=$PARLSS_VENV/bin/python
# An array's last task has the array's own job id, which would stand for all of its tasks.
job=${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}

# solve NAME ARGS…   keeps NAME.h5, and goes back in the queue if the time limit is near.
solve() {
    local name=$1 status=0
    shift
    srun "$python" -m parlss solve --trajectories auto --checkpoint "$name.checkpoint" \
        --output "$name.h5" "$@" || status=$?
    if [ "$status" = 75 ]; then
        echo "requeueing job $job, to resume from $name.checkpoint" >&2
        scontrol requeue "$job"
    fi
    return "$status"
}

# scaling KIND ARGS…   measures both axes on 1, 2, 4, … of the job's tasks, and on all of them.
# A requeued job skips the points that its CSV already has.
scaling() {
    local kind=$1 name=${PARLSS_NAME:-$1-$SLURM_JOB_ID} counts=() n axis
    shift
    for ((n = 1; n < SLURM_NTASKS; n *= 2)); do counts+=("$n"); done
    trap 'scontrol requeue "$job"; exit 75' USR1
    for n in "${counts[@]}" "$SLURM_NTASKS"; do
        for axis in time trajectories; do
            # In the background, because bash runs a trap only between commands.
            srun --ntasks "$n" --nodes "$(((n * SLURM_JOB_NUM_NODES + SLURM_NTASKS - 1) / SLURM_NTASKS))" \
                "$python" "$PARLSS_ROOT/scripts/scaling.py" measure "$name.csv" \
                --kind "$kind" --axis "$axis" "$@" &
            wait $!
        done
    done
    "$python" "$PARLSS_ROOT/scripts/scaling.py" plot "$name.csv"
}
