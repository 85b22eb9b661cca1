#!/usr/bin/env bash
# One fit for each chromosome, which survives preemption and its own time limit.
#
#   sbatch --array=1-22 workflows/fit_array.sbatch OUT --bed cohort --pheno traits.tsv
#
# Task N writes OUT/chrN. Everything after OUT goes to whinter fit, or to whinter epistasis if
# the first word is epistasis.
#SBATCH --job-name=whinter
#SBATCH --cpus-per-task=2
#SBATCH --mem=4G
#SBATCH --time=4:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@60
set -euo pipefail

chromosome=${SLURM_ARRAY_TASK_ID:?submit with sbatch --array}
out=${1:?usage: fit_array.sbatch OUT [fit|epistasis] [its options]}/chr$chromosome
shift

command=fit last_file=model.json
case ${1:-} in
    fit) shift ;;
    epistasis) command=epistasis last_file=search.json && shift ;;
esac

if [[ -e $out/$last_file ]]; then
    echo "$out is already finished" >&2
    exit 0
fi

requeue() {
    kill -TERM "$fit" || true
    # Not SLURM_JOB_ID: one task shares it with the array, all of which would restart.
    wait "$fit" || scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
    exit
}

# In the background, because bash runs a trap only between commands.
whinter "$command" "$@" --chr "$chromosome" --out "$out" >/dev/null &
fit=$!
trap requeue USR1
wait "$fit"
