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

# 75 means that it stopped with a checkpoint. The limit ends a job that never gets further.
if ((status == 75 && ${SLURM_RESTART_COUNT:-0} < ${DISTINV_REQUEUES:-20})); then
    [[ ${cancelled:-} ]] || scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
