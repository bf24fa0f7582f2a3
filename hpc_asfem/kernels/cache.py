"""Shared libraries compiled on first use and kept in the user's cache.

A library appears under its name only when it is whole, and is never replaced: on NFS, that would
pull it from under the nodes that have it mapped. So the cache needs no locks. A name holds the
instruction set but not the compiler, so that a login node can fill the cache for nodes without one.
"""

import atexit
import ctypes
import functools
import hashlib
import itertools
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import ffcx.codegeneration

from hpc_asfem.environment import cache_folder
from hpc_asfem.errors import RunError, warn
from hpc_asfem.parallel import Comm, collectively, total

_FLAGS = "-O3 -fno-math-errno -ffp-contract=fast"
_VECTOR_FEATURES = {"avx2", "fma", "bmi1", "bmi2"}
_loaded: dict[str, ctypes.CDLL] = {}
#: Each of these is called on all ranks of a library's communicator before it is built.
BEFORE_COMPILING: list[Callable[[Comm], None]] = []


def compiler_command() -> list[str]:
    """Give the compiler and its flags, which `CC` and `HPC_ASFEM_CFLAGS` override."""
    compiler = os.environ.get("CC") or ("cc" if shutil.which("cc") else "gcc")
    return [*shlex.split(compiler), *shlex.split(_usable_flags()[0])]


def _usable_flags() -> list[str]:
    """List the compiler flags whose code this processor can run, the fastest first."""
    if (given := os.environ.get("HPC_ASFEM_CFLAGS")) is not None:
        return [given]
    if set(processor_features().split()) >= _VECTOR_FEATURES:
        return [f"{_FLAGS} -mavx2 -mfma -mbmi -mbmi2", _FLAGS]
    return [_FLAGS]


@functools.cache
def processor_features() -> str:
    """Describe the processor as far as `-march=native` depends on it."""
    try:
        first_core = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
    except OSError:
        return platform.node()
    wanted = ("flags", "Features", "model name", "CPU part", "cpu\t")
    return " ".join(line for line in first_core if line.startswith(wanted))


def library(comm: Comm, identity: str, source: Callable[[], str]) -> ctypes.CDLL:
    """Load the library of `source()`, which `identity` determines, or build it first.

    Collective.
    """
    names = [_name(identity, flags) for flags in _usable_flags()]
    if total(comm, not _load(names)):
        for call in BEFORE_COMPILING:
            call(comm)
        with collectively(comm):
            folder = _writable_folder()
        # One rank builds for all on its node; other nodes may not see its file, or not yet.
        missing = comm.allgather(None if names[0] in _loaded else (platform.node(), str(folder)))
        builds = missing[comm.rank] and missing.index(missing[comm.rank]) == comm.rank
        for turn in (builds, True):
            with collectively(comm, slow=True):
                if turn and not _load(names):
                    _publish(_compile(source()), folder, names[0])
    return _loaded[names[0]]


def _name(identity: str, flags: str) -> str:
    features = processor_features() if "native" in flags else ""
    recipe = [identity, flags, platform.machine(), features]
    return hashlib.sha256("\n".join(recipe).encode()).hexdigest()[:32]


@functools.cache
def _writable_folder() -> Path:
    folder = cache_folder() / "kernels"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        warn(
            f"cannot write to {folder} ({error.strerror}), so the kernels that it lacks are "
            "compiled in every run. Run `check` where it can be written, or set HPC_ASFEM_CACHE."
        )
        folder = Path(tempfile.mkdtemp(prefix="hpc_asfem-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _paths(folder: Path, name: str) -> Iterator[Path]:
    """Yield a library's file names. One that is damaged or cannot be loaded is passed over."""
    return (folder / f"{name}-{number}.so" for number in itertools.count())


def _load(names: list[str]) -> bool:
    if names[0] in _loaded:
        return True
    folder = cache_folder() / "kernels"
    present = (
        p for name in names for p in itertools.takewhile(os.path.exists, _paths(folder, name))
    )
    return any(_open(path, names[0]) for path in present)


def _open(path: Path, name: str) -> bool:
    try:
        # Loading a file that a crash cut short would end the process with a bus error.
        content = path.read_bytes()
        if hashlib.sha256(content[:-32]).digest() == content[-32:]:
            _loaded[name] = ctypes.CDLL(str(path))
    except OSError:
        return False
    return name in _loaded


def _compile(source: str) -> bytes:
    """Compile the source, and give the library with its checksum appended."""
    command = compiler_command()
    if shutil.which(command[0]) is None:
        raise RunError(
            f"a kernel is not in {cache_folder()}, and there is no C compiler: '{command[0]}' is "
            "not on PATH. Run `check` with the same case and options on a node that has one, "
            "install gcc, or set CC."
        )
    with tempfile.TemporaryDirectory(prefix="hpc_asfem-") as scratch:
        code, built = Path(scratch, "kernel.c"), Path(scratch, "kernel.so")
        code.write_text(source)
        include = f"-I{ffcx.codegeneration.get_include_path()}"
        command += ["-w", "-shared", "-fPIC", include, str(code), "-o", str(built), "-lm"]
        result = subprocess.run(command, capture_output=True, text=True, check=False)
        if result.returncode:
            raise RunError(
                f"the C compiler failed: {result.stderr.strip()[-600:]}\n"
                "Check CC, or set HPC_ASFEM_CFLAGS to flags that it knows, such as -O2."
            )
        content = built.read_bytes()
    return content + hashlib.sha256(content).digest()


def _publish(content: bytes, folder: Path, name: str) -> None:
    """Load the library from the first of its names that is free, or that another has filled."""
    draft = folder / f".{name}-{os.urandom(8).hex()}"
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        for path in _paths(folder, name):
            is_ours = _claim(draft, path)
            if _open(path, name):
                return
            if is_ours:
                ctypes.CDLL(str(path))  # Raises with the reason.
    except OSError as error:
        raise RunError(
            f"cannot keep a kernel in {folder}: {error.strerror or error}. Free some space there, "
            "or set HPC_ASFEM_CACHE to another folder that may hold programs."
        ) from None
    finally:
        draft.unlink(missing_ok=True)


def _claim(draft: Path, path: Path) -> bool:
    """Put the draft at the path, unless a file is there, and tell whether that was done."""
    try:
        os.link(draft, path)  # Unlike a rename, this fails if the name is taken.
    except FileExistsError:
        return False
    except OSError:  # A file system without links. Readers pass over a file that is not yet whole.
        try:
            with path.open("xb") as file:
                file.write(draft.read_bytes())
        except FileExistsError:
            return False
    return True
