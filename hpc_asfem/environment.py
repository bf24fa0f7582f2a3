"""What the launcher and the machine tell a process. Imports nothing that starts MPI."""

import os
import sys
from pathlib import Path

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# Innermost launcher first: mpirun inside a Slurm step inherits the step's variables.
_LAUNCHER_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
_STEP_VARIABLES = ("PMI_", "PMIX_", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS")


def _in_slurm_shell() -> bool:
    """Tell whether the command was typed into the shell of `srun --pty`, and has its variables."""
    task = os.environ.get("SLURM_TASK_PID", "")
    by_mpirun = {"MPI_LOCALNRANKS", "OMPI_COMM_WORLD_SIZE"} & os.environ.keys()
    if "SLURM_PTY_PORT" not in os.environ or by_mpirun or task == str(os.getpid()):
        return False
    try:
        # The tasks of an srun that was typed there have no terminal.
        return os.readlink(f"/proc/{task}/fd/0").startswith("/dev/pts/")
    except OSError:
        return True


def set_defaults() -> None:
    """Use one thread a rank, and no busy waiting if ranks outnumber cores. Users' values win."""
    if _in_slurm_shell():
        for name in [name for name in os.environ if name.startswith(_STEP_VARIABLES)]:
            del os.environ[name]
    threads = os.environ.get("OMP_NUM_THREADS", "1")
    for name in _THREAD_VARIABLES:
        os.environ.setdefault(name, threads)
    # Debian's ADIOS2 otherwise loads its serial build, unless mpirun itself started the process.
    os.environ.setdefault("ADIOS2_ALWAYS_USE_MPI", "1")
    # Open MPI's other component, treematch, can hang in MPI_Dist_graph_create.
    os.environ.setdefault("OMPI_MCA_topo", "basic")
    if int(os.environ.get("MPI_LOCALNRANKS", "1")) > (os.cpu_count() or 1):
        os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
        os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "10")


def launched_as() -> tuple[int, int]:
    """Give this process's rank and the task count according to the launcher."""
    for rank, size in _LAUNCHER_VARIABLES:
        if os.environ.get(rank, "").isdigit() and os.environ.get(size, "").isdigit():
            return int(os.environ[rank]), int(os.environ[size])
    return 0, 1


def without_launcher() -> dict[str, str]:
    """Give the environment for a child process that starts an MPI job of its own."""
    inherited = ("PMI_", "PMIX_", "HYDRA_", "HYDI_", "MPI_LOCAL", "OMPI_COMM_", "OMPI_MCA_ess")
    return {name: value for name, value in os.environ.items() if not name.startswith(inherited)}


def mpirun() -> str:
    """Give the launcher beside this Python, which goes with its MPI, or else the one on PATH."""
    beside = Path(sys.executable).with_name("mpirun")
    return str(beside) if beside.exists() else "mpirun"


def cache_folder() -> Path:
    """Give the folder in which compiled kernels and built wheels are kept."""
    if chosen := os.environ.get("HPC_ASFEM_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hpc_asfem"


def node_memory() -> int:
    """Give the bytes of memory on this node, or the control group's limit if that is lower."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    try:
        group = Path(Path("/proc/self/cgroup").read_text().strip().rpartition("::/")[2])
    except OSError:
        return memory
    for folder in (group, *group.parents):
        limit = Path("/sys/fs/cgroup") / folder / "memory.max"
        if os.access(limit, os.R_OK) and (text := limit.read_text().strip()).isdigit():
            memory = min(memory, int(text))
    return memory
