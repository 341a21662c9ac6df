#!/bin/bash
# SOLA as a job array, and a merge that waits for it. `distinv` must be on the PATH.
#
#   sbatch [--array=0-99 ...] slurm/sola-array.sbatch PROBLEM.h5 [FLAGS OF distinv sola]
#
# The defaults are those of sola.sbatch. The parts go into RESULT.nc.parts/. To repeat some of them:
#
#   DISTINV_PARTS=100 sbatch --array=7,42 slurm/sola-array.sbatch PROBLEM.h5 [THE SAME FLAGS]
#
#SBATCH --job-name=distinv-sola
#SBATCH --array=0-3
#SBATCH --ntasks=1
#SBATCH --time=1:00:00
#SBATCH --output=%x-%A_%a.log
#SBATCH --open-mode=append
#SBATCH --requeue

problem=${1:?give a problem file}
shift
[[ " $*" =~ \ --(radius|targets|dls) ]] || set -- --radius 500 "$@"

output=${problem%.h5}.sola.nc
flags=()
while (($#)); do
    case $1 in
    -o | --output) output=${2:?give a name after $1} && shift ;;
    --output=*) output=${1#*=} ;;
    -o*) output=${1#-o} ;;
    --only | --only=*) echo "the array chooses the targets: leave out --only" >&2 && exit 2 ;;
    *) flags+=("$1") ;;
    esac
    shift
done
count=${DISTINV_PARTS:-${SLURM_ARRAY_TASK_COUNT:?submit this script with sbatch}}
number=$((SLURM_ARRAY_TASK_ID % count))
parts=()
for ((k = 0; k < count; k++)); do parts+=("$output.parts/$k-of-$count.nc"); done
mkdir -p -- "$output.parts" || exit
rm -f -- "${parts[number]}" # one from an earlier array must not stand in for one that fails now

# The merge follows any ending, so that it can name the parts that are missing.
if ((SLURM_ARRAY_TASK_ID == SLURM_ARRAY_TASK_MIN && ${SLURM_RESTART_COUNT:-0} == 0)); then
    unset SBATCH_ARRAY_INX # or the merge would be an array too
    merge=$(printf '%q ' distinv merge -o "$output" -- "${parts[@]}")
    printf '#!/bin/bash\n%s\n' "$merge" | sbatch --dependency="afterany:$SLURM_ARRAY_JOB_ID" \
        --job-name=distinv-merge --ntasks=1 --time=0:30:00 --output=%x-%j.log \
        --partition="$SLURM_JOB_PARTITION" ${SLURM_JOB_ACCOUNT:+"--account=$SLURM_JOB_ACCOUNT"} ||
        echo "the merge was not submitted. When the array has ended, run: $merge" >&2
fi

# A job that was submitted from inside another inherits the variables of that one's step.
unset "${!SLURM_STEP_@}" "${!SLURM_PTY_@}" "${!SLURM_CPU_BIND@}" "${!SLURM_SRUN_@}" \
    PMI_{FD,JOBID,RANK,SIZE} PMIX_{NAMESPACE,RANK} "${!PMIX_SERVER_@}"
[[ ${SLURM_MEM_PER_CPU:-} && ${SLURM_MEM_PER_NODE:-} ]] && unset SLURM_MEM_PER_{CPU,NODE}

# srun reports the signal with which it ends the last ranks, so rank 0 leaves the true code here.
export DISTINV_EXIT_FILE=$PWD/.distinv-$SLURM_JOB_ID.exit SLURM_EXPORT_ENV=ALL
[[ -w $PWD ]] || DISTINV_EXIT_FILE=$HOME/.distinv-$SLURM_JOB_ID.exit
rm -f -- "$DISTINV_EXIT_FILE"

# The launcher must match the MPI library. DISTINV_LAUNCHER overrides this choice.
words=${DISTINV_LAUNCHER:-$(distinv doctor --launcher)} || exit
read -ra launcher <<<"$words"

"${launcher[@]}" distinv sola "$problem" --eta auto --engine lsqr "${flags[@]}" \
    --only "$number::$count" -o "${parts[number]}" &
step=$!
trap 'kill -USR1 "$step"' USR1
trap 'cancelled=yes; kill -USR1 "$step"' TERM
while kill -0 "$step" 2>/dev/null; do wait "$step"; done # a signal cuts `wait` short
wait "$step"
status=$?
[[ $status != 0 && -s $DISTINV_EXIT_FILE ]] && status=$(<"$DISTINV_EXIT_FILE")
rm -f -- "$DISTINV_EXIT_FILE"

# 75 means that it stopped with a checkpoint. The limit ends a job that never gets further.
if ((status == 75 && ${SLURM_RESTART_COUNT:-0} < ${DISTINV_REQUEUES:-20})); then
    [[ ${cancelled:-} ]] || scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
fi
exit "$status"
