#!/usr/bin/env bash
# A scaling series on 1, 2, 4, ... ranks up to the job's size, then its table and plot.
#
#   sbatch --ntasks=64 jobscripts/scaling.sbatch strong CASE DIR DOFS
#   sbatch --ntasks=64 jobscripts/scaling.sbatch weak   CASE DIR DOFS_A_RANK
#
#SBATCH --job-name=hpc_asfem-scaling
#SBATCH --cpus-per-task=1
#SBATCH --time=02:00:00
#SBATCH --exclusive
set -euo pipefail
# shellcheck source=jobscripts/site.sh
source "${ASFEM_JOBSCRIPTS:-jobscripts}/site.sh"

: "${SLURM_NTASKS:?give sbatch --ntasks, or --nodes with --ntasks-per-node}"
counts=()
for ((ranks = ${ASFEM_FIRST_RANKS:-1}; ranks < SLURM_NTASKS; ranks *= 2)); do
    counts+=("$ranks")
done
"$ASFEM_PYTHON" -m hpc_asfem scaling "${2:?give a mode and a case}" --mode "$1" \
    --out "${3:?give a folder}" --dofs "${4:?give the dofs}" --ranks "${counts[@]}" "$SLURM_NTASKS" \
    --launcher "srun --mpi=$ASFEM_MPI --ntasks" "${@:5}"
