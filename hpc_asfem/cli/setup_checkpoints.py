"""`setup-checkpoints` builds ADIOS2 with MPI and installs adios4dolfinx.

Checkpoints work without them, with one file for each rank. With them the ranks share their files,
which spares a parallel file system on many ranks. PyPI has no such ADIOS2 as a wheel.
"""

import hashlib
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from argparse import Namespace
from pathlib import Path

from hpc_asfem import environment
from hpc_asfem.cli.doctor import has_collective_writer, probe
from hpc_asfem.cli.stack import HOW_TO_GET_DOLFINX
from hpc_asfem.errors import RunError

ADIOS2 = "adios2==2.12.1.1001"
_BUILD_TOOLS = ["scikit-build-core", "setuptools_scm", "cmake", "ninja", "nanobind"]
_UNUSED_FEATURES = ("CURL", "OpenSSL", "SST", "Campaign", "MHS", "PNG", "Sodium", "Profiling")
_DEFINES = {
    "ADIOS2_USE_MPI": "ON",
    **{f"ADIOS2_USE_{feature}": "OFF" for feature in _UNUSED_FEATURES},
    "MPI_CXX_SKIP_MPICXX": "ON",
    "CMAKE_CXX_FLAGS_RELEASE": "-O1 -DNDEBUG",
    # The DOLFINx wheel has ADIOS2 libraries under the usual names.
    "ADIOS2_LIBRARY_SUFFIX": "_py",
}
# ADIOS2's pip build does not look for mpi4py.
_FIND_MPI4PY = """
if(NOT TARGET Python::mpi4py)
  add_library(Python::mpi4py INTERFACE IMPORTED GLOBAL)
  target_include_directories(Python::mpi4py INTERFACE "$ENV{MPI4PY_INCLUDE}")
endif()
set(PythonModule_mpi4py_FOUND TRUE)
"""


def setup_checkpoints(_arguments: Namespace) -> None:
    """Install ADIOS2 with MPI, which is built unless the cache has a wheel for this MPI."""
    if has_collective_writer():
        print("the ranks share their checkpoint files already.")
        return
    found, mpi = probe(
        "from mpi4py import MPI; import dolfinx; print(MPI.get_vendor(), dolfinx.__version__)"
    )
    if not found:
        raise RunError(f"DOLFINx comes first. {HOW_TO_GET_DOLFINX}")
    recipe = f"{ADIOS2} {_DEFINES} {mpi} {sysconfig.get_config_var('SOABI')}"
    folder = (
        environment.cache_folder() / "wheels" / hashlib.sha256(recipe.encode()).hexdigest()[:16]
    )
    folder.mkdir(parents=True, exist_ok=True)
    log = folder / "setup.log"
    log.write_text("")
    if not probe("import adios2; assert adios2.is_built_with_mpi")[0]:
        if not any(folder.glob("*.whl")):
            _build(folder, log)
        # The ready-made wheel may have the same version, so pip must be forced to replace it.
        _pip(log, "install", "--no-deps", "--force-reinstall", str(next(folder.glob("*.whl"))))
    # Its dependencies are left out, as it asks for a DOLFINx package that only some stacks have.
    series = ".".join(mpi.split()[-1].split(".")[:2])
    _pip(log, "install", "--no-deps", f"adios4dolfinx<={series}.999", "packaging")
    if not has_collective_writer():
        raise RunError(f"ADIOS2 is installed but does not load. Run `doctor`, and see {log}.")
    print("from now on the ranks share their checkpoint files.")


def _build(folder: Path, log: Path) -> None:
    import mpi4py

    if not (shutil.which("c++") or os.environ.get("CXX")):
        raise RunError("building ADIOS2 needs a C++ compiler. Install g++, or set CXX.")
    print(f"building ADIOS2 with MPI: about 10 minutes on two cores, once. Log: {log}", flush=True)
    _pip(log, "install", *_BUILD_TOOLS)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        include = Path(scratch, "find_mpi4py.cmake")
        include.write_text(_FIND_MPI4PY)
        defines = _DEFINES | {"CMAKE_PROJECT_INCLUDE": str(include)}
        options = ["--no-deps", "--no-build-isolation", "--no-cache-dir", "--no-binary=adios2"]
        options += [f"--config-settings=cmake.define.{k}={v}" for k, v in defines.items()]
        options.append(f"--wheel-dir={scratch}")
        _pip(log, "wheel", *options, ADIOS2, MPI4PY_INCLUDE=mpi4py.get_include())
        for wheel in Path(scratch).glob("*.whl"):
            wheel.rename(folder / wheel.name)


def _pip(log: Path, *arguments: str, **variables: str) -> None:
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")])
    with log.open("a") as output:
        status = subprocess.run(
            [sys.executable, "-m", "pip", *arguments],
            env=environment.without_launcher() | {"PATH": path, **variables},
            stdout=output,
            stderr=subprocess.STDOUT,
        ).returncode
    if status:
        raise RunError(
            f"`pip {arguments[0]}` failed; {log} says why. It needs the package index, MPI's "
            "compilers and an environment that you can write to. On Debian 13, install "
            "python3-adios2-mpi and python3-adios4dolfinx instead."
        )
