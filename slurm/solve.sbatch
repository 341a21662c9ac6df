#!/bin/bash
# A regularized solve, with the rows split over the tasks. `distinv` must be on the PATH.
#
#   sbatch [--nodes=4 --ntasks=128 ...] slurm/solve.sbatch PROBLEM.h5 [FLAGS OF distinv solve]
#
# Unless the flags say otherwise, λ comes from the L-curve and the result is PROBLEM.solve.nc.
#
#SBATCH --job-name=distinv-solve
#SBATCH --ntasks=2
#SBATCH --time=1:00:00
#SBATCH --output=%x-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue

problem=${1:?give a problem file}
shift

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

"${launcher[@]}" distinv solve "$problem" --lambda lcurve -o "${problem%.h5}.solve.nc" "$@" &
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
    [[ ${cancelled:-} ]] || scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
