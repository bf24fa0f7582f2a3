# shellcheck shell=bash
# run_and_requeue COMMAND...: run hpc_asfem, and requeue the job if it stopped early.
#
# Slurm sends USR2 to the ranks shortly before the limit (--signal). They finish their level, write
# a checkpoint and exit with 75. A level may outlast the limit: then TERM comes, and the job is
# requeued from the checkpoint before. So is one whose ranks were killed, as when a node fails.

# In an array, one element's SLURM_JOB_ID is that of the whole array.
job=${SLURM_ARRAY_TASK_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
job=${job:-$SLURM_JOB_ID}

# A run in time that repeats its steps replaces its newest checkpoint under the same name.
newest_checkpoint() {
    cat "$results"/checkpoints/level-*/manifest.json 2>/dev/null | cksum || true
}

requeue() {
    if ((${SLURM_RESTART_COUNT:-0} >= ASFEM_MAX_REQUEUES)); then
        echo "not requeued: ASFEM_MAX_REQUEUES ($ASFEM_MAX_REQUEUES) is reached." >&2
        exit 75
    fi
    echo "requeueing job $job"
    scontrol requeue "$job"
    exit 75
}

requeue_if_it_gained() {
    [[ $(newest_checkpoint) == "$checkpoint_at_start" ]] || requeue
    echo "not requeued: this try wrote no new checkpoint, so the next would end the same way." \
        "Either checkpoints are off (run doctor, and see output.checkpoint), or one level needs more time or" \
        "memory than the job has (raise --time, or use more ranks)." >&2
    exit 1
}

# scancel sends TERM too, and must not bring the job back.
on_term() {
    trap '' TERM
    local left
    left=$(squeue --noheader --states=all --job "$job" --format='%T %L')
    [[ $left == TIMEOUT* || $left == *INVALID || $left == *" 0:00" ]] && requeue_if_it_gained
    wait
    exit 143
}

run_and_requeue() {
    local status=0 step word previous=
    results=.
    for word; do
        [[ $previous == --out ]] && results=$word
        previous=$word
    done
    checkpoint_at_start=$(newest_checkpoint)
    [[ -n ${SLURM_NTASKS:-} ]] || echo "sbatch was given no --ntasks, so each node runs one rank." >&2
    # MPICH names its shared memory after the job and the step, and fails to start on what killed
    # ranks left behind. Steps count from 0 in each attempt, so pass over those already used.
    for ((step = 0; step < ${SLURM_RESTART_COUNT:-0}; step++)); do
        srun --mpi=none --nodes=1 --ntasks=1 true
    done
    trap on_term TERM
    "$@" &
    wait $! || status=$?
    # The warning came while Python was still starting, so this was no try.
    ((status == 138 || status == 140)) && requeue
    ((status == 75)) && requeue_if_it_gained
    # A run that ended by its own error has said so in its summary.
    if ((status != 0 && status != 2)) && grep -qs '"status": "running"' "$results/summary.json"; then
        requeue_if_it_gained
    fi
    return "$status"
}
