"""These functions tell the formats apart, and explain why a file cannot be read."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from hpc_asfem.errors import InputError
from hpc_asfem.parallel import Comm, collectively

T = TypeVar("T")
XDMF = (".xdmf", ".xmf", ".xdmf2", ".xmf2", ".xdmf3", ".xmf3")
GMSH = (".msh", ".msh2", ".msh4")
_FOAM = (".foam", ".openfoam")
_NO_MESH = {
    b"version https://git-lfs": "it is a Git LFS pointer, not the mesh. Run `git lfs pull`.",
    b"\x1f\x8b": "it is compressed with gzip. Unpack it first.",
    b"PK\x03\x04": "it is a zip archive. Unpack it first.",
    b"<!DOCTYPE html": "it is a web page. Download the raw file.",
}


def check_file(path: Path, is_main: bool = False) -> None:
    """Refuse a file that no reader could use. Only the main path may be a folder."""
    if not (path.is_file() or (is_main and path.is_dir())) or not os.access(path, os.R_OK):
        raise InputError(
            f"{'the file' if is_main else path} does not exist or cannot be read. Check the "
            "name; in a case file, a path starts from the case file's folder."
        )
    if path.is_file() and path.suffix.lower() not in _FOAM:
        with path.open("rb") as file:
            start = file.read(200).lstrip()
        if not start and path.stat().st_size < 200:
            raise InputError("it is empty. Copy or save it again.")
        for mark, message in _NO_MESH.items():
            if start.startswith(mark):
                raise InputError(message)


def is_modflow(path: Path) -> bool:
    return path.suffix.lower() == ".nam" or (path / "mfsim.nam").is_file()


def is_foam(path: Path) -> bool:
    is_named = path.name == "controlDict" or path.suffix.lower() in _FOAM
    return is_named or (path.is_dir() and not is_modflow(path))


@contextmanager
def guarded() -> Iterator[None]:
    """Turn the many ways in which a parser fails on an unexpected file into one `InputError`."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"it could not be read ({type(error).__name__}: {error!s:.120}). If ParaView or Gmsh "
            "opens it, save it from there as .vtu or .msh, and please report this."
        ) from None


def read_on_root(comm: Comm, read: Callable[..., T], *arguments: Any) -> T:
    """Run a reader on rank 0, while the other ranks sleep. Collective.

    They get its result too, but with no rows in any array.
    """
    # Python's warnings are ignored, because flopy turns on every library's notices of deprecation.
    with collectively(comm, slow=True), guarded(), warnings.catch_warnings(action="ignore"):
        result: Any = read(*arguments) if comm.rank == 0 else None
    empty = comm.bcast(_without_rows(result))
    return result or empty


def _without_rows(value: Any) -> Any:
    """Empty an array, or the arrays within a dictionary or a dataclass."""
    if is_dataclass(kind := type(value)):
        return kind(**_without_rows(vars(value)))
    if isinstance(value, dict):
        return {key: _without_rows(each) for key, each in value.items()}
    return value[:0] if isinstance(value, np.ndarray) else value
