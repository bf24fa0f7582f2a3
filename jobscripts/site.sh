# shellcheck shell=bash
# All site settings. Edit them here, or set the same variables before calling sbatch.

# module load fenics-dolfinx

# sbatch reads these before any job script runs: `source jobscripts/site.sh`, then submit.
# export SBATCH_ACCOUNT=my-project SBATCH_PARTITION=compute

# The Python that has hpc_asfem. Jobs are submitted from the top of the checkout.
: "${ASFEM_PYTHON:=$PWD/.venv/bin/python}"

# How srun talks to MPI: pmi2 for MPICH (the wheels), pmix for Open MPI. See `srun --mpi=list`.
: "${ASFEM_MPI:=pmi2}"

# With the wheels on several nodes that only TCP joins, MPICH hangs over its default, UCX.
# export MPIR_CVAR_CH4_NETMOD=ofi FI_PROVIDER=tcp

# The image built from containers/hpc_asfem.def, which has Open MPI.
: "${ASFEM_IMAGE:=$PWD/hpc_asfem.sif}"
: "${ASFEM_IMAGE_MPI:=pmix}"

# How often one job may put itself back in the queue.
: "${ASFEM_MAX_REQUEUES:=20}"

# Compiled kernels. After `check` on the login node, compute nodes only need to read them.
: "${HPC_ASFEM_CACHE:=${XDG_CACHE_HOME:-$HOME/.cache}/hpc_asfem}"
export HPC_ASFEM_CACHE
