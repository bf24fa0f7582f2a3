"""`doctor`: what is installed, what is missing, and what to do about it."""

import os
import platform
import subprocess
import sys
from argparse import Namespace
from typing import NamedTuple

from hpc_asfem import __version__, environment
from hpc_asfem.cli.stack import HOW_TO_GET_DOLFINX

_MPI = "from mpi4py import MPI; "
_PETSC = _MPI + "from petsc4py import PETSc; "
_ARRAYS = _MPI + "from hpc_asfem.output import checkpoint_arrays as a; "
_REINSTALL = "Install this package again with its dependencies."
_TIMEOUT = 120  # These seconds allow for a first import from a slow shared file system.


class _Part(NamedTuple):
    name: str
    required: bool
    probe: str
    """Python that prints a description, run in a process of its own in case it crashes."""
    fix: str
    launcher: tuple[str, ...] = ()


_PARTS = [
    _Part(
        "MPI",
        True,
        _MPI + "print(*MPI.Get_library_version().splitlines()[0].split()[:4])",
        HOW_TO_GET_DOLFINX,
    ),
    _Part(
        "DOLFINx",
        True,
        _MPI + "import dolfinx; v = dolfinx.__version__; "
        "assert tuple(map(int, v.split('.')[:2])) >= (0, 9), v + ' is too old'; print(v)",
        HOW_TO_GET_DOLFINX + " If it crashes in UCX on a single machine, set UCX_TLS=self,sm,tcp.",
    ),
    _Part(
        "PETSc",
        True,
        _PETSC + "assert PETSc.ScalarType.__name__ == 'float64', 'not real double precision'; "
        "print('%d.%d.%d,' % PETSc.Sys.getVersion(), PETSc.IntType.__name__, 'indices')",
        "Use a PETSc with real double precision; the binary extra has one.",
    ),
    _Part(
        "MUMPS",
        False,
        _MPI + "from hpc_asfem.linalg.factorisation import direct_package; p = direct_package(); "
        "assert p == 'mumps', 'direct solves use ' + p; print('for direct solves')",
        "Runs work without it. SuperLU_DIST takes its place or, failing that, SciPy's SuperLU on "
        "a copy of the matrix on each rank, which limits solver.name = 'direct' to small meshes.",
    ),
    _Part(
        "C compiler",
        False,
        _MPI + "from hpc_asfem.kernels import cache; "
        "cache.library(MPI.COMM_SELF, 'doctor', lambda: 'int one = 1;'); "
        "import shutil; c = cache.compiler_command(); "
        "assert shutil.which(c[0]), 'not on PATH'; print(*c)",
        "Without one, only cases that `check` has compiled elsewhere run. Install gcc, or set CC.",
    ),
    *(
        _Part(name, True, f"import {name}; print({name}.__version__)", _REINSTALL)
        for name in ("scipy", "meshio", "h5py", "matplotlib")
    ),
    _Part(
        "VTK",
        False,
        "from vtkmodules.vtkCommonCore import vtkVersion; print(vtkVersion.GetVTKVersion())",
        "Only mesh files other than Gmsh's and XDMF need it. Run `pip install vtk`.",
    ),
    _Part(
        "Mmg",
        False,
        "import mmgpy; print('mmgpy', mmgpy.__version__)",
        "Only stretched cells need it. Run `pip install mmgpy`.",
    ),
    _Part(
        "SLEPc",
        False,
        _MPI + "import slepc4py; from slepc4py import SLEPc; print(slepc4py.__version__)",
        "Only `stability` needs slepc4py.",
    ),
    _Part(
        "checkpoints",
        False,
        _ARRAYS + "assert a.library(), 'there is no ADIOS2 2.10 or later'; "
        "print('ADIOS2', a.library().__version__ + ',', 'with MPI: the ranks share their files' "
        "if a.collective_writer() else 'one file for each rank')",
        "Run `pip install adios2`, or load your site's ADIOS2 2.10 or later.",
    ),
    _Part(
        "mpirun",
        False,
        _MPI + "n = MPI.COMM_WORLD.allreduce(1); assert n == 2, 'it belongs to another MPI'; "
        "MPI.COMM_WORLD.rank or print('starts 2 ranks')",
        "Use the mpirun that goes with this Python's mpi4py. A login node may forbid it.",
        (environment.mpirun(), "-n", "2"),
    ),
]


def probe(code: str, launcher: tuple[str, ...] = ()) -> tuple[bool, str]:
    """Run Python code in a new process. Give whether it succeeded, and its last line."""
    isolation = ["-I"] if sys.flags.isolated else []
    try:
        result = subprocess.run(
            [*launcher, sys.executable, *isolation, "-c", code],
            env=environment.without_launcher(),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=_TIMEOUT,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return False, type(error).__name__
    works = result.returncode == 0
    lines = (result.stdout if works else result.stderr).strip().splitlines()
    errors = [line for line in lines if "Error" in line]
    return works, (errors or lines or ["it crashed"])[-1].replace("\0", "")[:200]


def has_collective_writer() -> bool:
    """Tell whether a new process would write checkpoints that all ranks share."""
    return probe(_ARRAYS + "assert a.collective_writer()")[0]


def doctor(_arguments: Namespace) -> int:
    """Report each part of the stack. The exit status is 1 if a run is impossible."""
    print(f"hpc_asfem {__version__}, Python {platform.python_version()} at {sys.executable}")
    print(
        f"{os.cpu_count()} cores, {environment.node_memory() / 1e9:.0f} GB; "
        f"cache in {environment.cache_folder()}"
    )
    status = 0
    fixes: dict[str, list[str]] = {}
    for part in _PARTS:
        works, detail = probe(part.probe, part.launcher)
        state = "ok" if works else "MISSING" if part.required else "missing"
        print(f"  {part.name:<13}{state:<9}{detail}", flush=True)
        if not works:
            fixes.setdefault(part.fix, []).append(part.name)
            status |= part.required
    for fix, names in fixes.items():
        print(f"\n{', '.join(names)}: {fix}")
    return status
