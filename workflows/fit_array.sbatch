#!/usr/bin/env bash
# One fit for each chromosome, which survives preemption and its own time limit.
#
#   sbatch --array=1-22 workflows/fit_array.sbatch OUT --bed cohort --pheno traits.tsv
#
# Task N writes OUT/chrN. Everything after OUT goes to whinter fit.
#SBATCH --job-name=whinter
#SBATCH --cpus-per-task=2
#SBATCH --mem=4G
#SBATCH --time=4:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@60
set -euo pipefail

chromosome=${SLURM_ARRAY_TASK_ID:?submit with sbatch --array}
out=${1:?usage: fit_array.sbatch OUT [options of whinter fit]}/chr$chromosome
shift

if [[ -e $out/model.json ]]; then
    echo "$out is already finished" >&2
    exit 0
fi

requeue() {
    kill -TERM "$fit" || true
    wait "$fit" || scontrol requeue "$SLURM_JOB_ID"
    exit
}

# In the background, because bash runs a trap only between commands.
whinter fit "$@" --chr "$chromosome" --out "$out" >/dev/null &
fit=$!
trap requeue USR1
wait "$fit"
