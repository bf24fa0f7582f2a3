#!/usr/bin/env bash
# A run that requeues and resumes itself until it is finished. From the checkout:
#
#   sbatch --ntasks=64 [--time=T] jobscripts/run.sbatch CASE DIR [--set KEY=VALUE]...
#
# Any way to give the size works, such as --nodes=2 --ntasks-per-node=32.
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

run_and_requeue srun --mpi="$ASFEM_MPI" --kill-on-bad-exit=0 --wait=60 \
    "$ASFEM_PYTHON" -m hpc_asfem run "${1:?give a case}" --out "${2:?give a folder}" --resume "${@:3}"
