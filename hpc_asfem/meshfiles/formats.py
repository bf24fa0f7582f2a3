"""Which reader takes which file, and what to say when none does."""

import importlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from hpc_asfem.errors import InputError
from hpc_asfem.meshfiles.raw import RawMesh, Request

T = TypeVar("T")
XDMF = (".xdmf", ".xmf", ".xdmf2", ".xmf2", ".xdmf3", ".xmf3")
_READERS = {".cgns": ["cgns", "isolated"]} | {f".msh{end}": ["gmsh"] for end in ("", "2", "4")}
_NO_MESH = {
    b"version https://git-lfs": "it is a Git LFS pointer, not the mesh. Run `git lfs pull`.",
    b"\x1f\x8b": "it is compressed with gzip. Unpack it first.",
    b"PK\x03\x04": "it is a zip archive. Unpack it first.",
    b"<!DOCTYPE html": "it is a web page. Download the raw file.",
}


def check_file(path: Path, is_main: bool) -> None:
    """Refuse what no reader could use."""
    if not (path.is_file() or (is_main and path.is_dir())) or not os.access(path, os.R_OK):
        raise InputError(
            f"{'the file' if is_main else path} does not exist or cannot be read. Check the "
            "name; in a case file, a path starts from the case file's folder."
        )
    if path.is_file() and path.suffix.lower() not in (".foam", ".openfoam"):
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
    is_named = path.name == "controlDict" or path.suffix.lower() in (".foam", ".openfoam")
    return is_named or (path.is_dir() and not is_modflow(path))


def read_whole(path: Path, request: Request) -> RawMesh:
    """Any format but XDMF. Its readers are imported only now; one that declines gives None."""
    readers = _READERS.get(path.suffix.lower(), ["isolated"])
    modules = (importlib.import_module(f"hpc_asfem.meshfiles.{name}") for name in readers)
    return next(filter(None, (module.read(path, request) for module in modules)))


def guarded(read: Callable[[], T]) -> T:
    """Parsers fail in many ways on what they do not expect; all become one message."""
    try:
        return read()
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"it could not be read ({type(error).__name__}: {error!s:.120}). If ParaView or Gmsh "
            "opens it, save it from there as .vtu or .msh, and please report this."
        ) from None
