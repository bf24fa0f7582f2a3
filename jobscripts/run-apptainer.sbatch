#!/usr/bin/env bash
# As run.sbatch, with each rank inside the image built from containers/hpc_asfem.def.
#
#   sbatch --ntasks=64 [--time=T] jobscripts/run-apptainer.sbatch CASE DIR [--set KEY=VALUE]...
#
#SBATCH --job-name=hpc_asfem
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
#SBATCH --signal=USR2@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
# shellcheck source=jobscripts/site.sh
source "${ASFEM_JOBSCRIPTS:-jobscripts}/site.sh"
# shellcheck source=jobscripts/resume.sh
source "${ASFEM_JOBSCRIPTS:-jobscripts}/resume.sh"

folder=$(realpath -m "${2:?give a case and a folder}")
mkdir -p "$folder" "$HPC_ASFEM_CACHE"
run_and_requeue srun --mpi="$ASFEM_IMAGE_MPI" --kill-on-bad-exit=0 --wait=60 \
    apptainer exec --env CC=gcc --bind "$PWD" --bind "$folder" --bind "$HPC_ASFEM_CACHE" "$ASFEM_IMAGE" \
    python3 -I -m hpc_asfem run "$1" --out "$folder" --resume "${@:3}"
