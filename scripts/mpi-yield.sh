# shellcheck shell=bash
# Where ranks outnumber cores, they must not spin as they wait.
export MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=10
export OMPI_MCA_mpi_yield_when_idle=1
