"""Starting MPI, PETSc and DOLFINx in the order that they need."""

import itertools
import os
from collections.abc import Sequence

from hpc_asfem import environment
from hpc_asfem.errors import InputError, RunError

HOW_TO_GET_DOLFINX = (
    "On Linux x86_64 with Python 3.12 or later, install this package with its binary extra: "
    'pip install ".[binary]" in a checkout, or run scripts/bootstrap there. Elsewhere, install '
    "DOLFINx 0.9 or later from conda-forge (fenics-dolfinx), Debian 13 (python3-dolfinx) or Spack."
)


def start_stack(petsc_options: Sequence[str]) -> None:
    """Start MPI, PETSc and DOLFINx, and refuse builds that cannot run a case. Collective."""
    try:
        from mpi4py import MPI

        _check_launcher(MPI.COMM_WORLD.size)
        for option, value in itertools.pairwise([*petsc_options, ""]):
            if option == "-options_file" and not os.path.isfile(value):
                raise InputError(f"-options_file: there is no file '{value}'. Check its name.")
        import petsc4py

        petsc4py.init(["hpc-asfem", "-no_signal_handler", *petsc_options])
        import dolfinx
    except (ImportError, OSError, RuntimeError) as error:
        raise RunError(f"DOLFINx cannot be loaded ({error}). {HOW_TO_GET_DOLFINX}") from None
    import numpy as np
    from petsc4py import PETSc

    if tuple(map(int, dolfinx.__version__.split(".")[:2])) < (0, 9):
        raise RunError(f"DOLFINx {dolfinx.__version__} is too old. {HOW_TO_GET_DOLFINX}")
    if PETSc.ScalarType is not np.float64:
        raise RunError("PETSc is not built for real double precision. Load a build that is.")


def _check_launcher(world_size: int) -> None:
    _, tasks = environment.launched_as()
    if world_size == 1 and tasks > 1 and not os.environ.get("HPC_ASFEM_INDEPENDENT_TASKS"):
        raise InputError(
            f"the launcher started {tasks} tasks, but MPI sees each as rank 0 of 1. Use the mpirun "
            "of this Python's MPI, or srun with --mpi=pmi2 (MPICH) or --mpi=pmix (Open MPI). For "
            "independent runs in different folders, set HPC_ASFEM_INDEPENDENT_TASKS=1."
        )
