#!/bin/bash
# SOLA, with the targets shared out among the tasks. `distinv` must be on the PATH.
#
#   sbatch [--nodes=4 --ntasks=128 ...] slurm/sola.sbatch PROBLEM.h5 [FLAGS OF distinv sola]
#
# Unless the flags say otherwise, η is the knee of the trade-off, the targets have a radius of
# 500 km, and the result is PROBLEM.sola.nc.
#
#SBATCH --job-name=distinv-sola
#SBATCH --ntasks=2
#SBATCH --time=1:00:00
#SBATCH --output=%x-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue

problem=${1:?give a problem file}
shift
[[ " $*" =~ \ --(radius|targets|dls) ]] || set -- --radius 500 "$@"

# The launcher must match the MPI library. DISTINV_LAUNCHER overrides this choice.
words=${DISTINV_LAUNCHER:-$(distinv doctor --launcher)} || exit
read -ra launcher <<<"$words"

"${launcher[@]}" distinv sola "$problem" --eta auto -o "${problem%.h5}.sola.nc" "$@" &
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
