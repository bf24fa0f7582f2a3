"""VTK reads its own formats, and also OpenFOAM, Exodus, CGNS, EnSight and STL."""

import importlib
import json
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from hpc_asfem.errors import InputError
from hpc_asfem.meshfiles import formats
from hpc_asfem.meshfiles.raw import RawMesh, Request
from hpc_asfem.meshfiles.vtk_data import Leaf, refusing_errors, times_of, to_raw, walk
from hpc_asfem.meshfiles.vtk_foam import read_case


def read(path: Path, request: Request) -> RawMesh:
    """Read the whole mesh."""
    if formats.is_foam(path):
        return read_case(path, request)
    return to_raw(_leaves(path, request), request)


def _leaves(path: Path, request: Request) -> list[Leaf]:
    suffix = path.suffix.lower()
    if suffix in (".pvd", ".series"):
        return _collection(path, request)
    if suffix not in _READERS:
        known = " ".join([".msh", ".xdmf", ".pvd", ".nam", ".foam", *_READERS])
        raise InputError(
            f"this type of file is not read. Save it from ParaView as .vtu. "
            f"These endings are known: {known}."
        )
    with refusing_errors():
        reader = _READERS[suffix](path)
        step = request.pick_step(times := times_of(reader))
        if times:
            reader.UpdateTimeStep(times[step])
        else:
            reader.Update()
    return list(walk(reader.GetOutputDataObject(0)))


def _collection(path: Path, request: Request) -> list[Leaf]:
    """Read the files of one time in a .pvd or .series list."""
    if path.suffix.lower() == ".series":
        entries = [(float(f["time"]), f["name"]) for f in json.loads(path.read_bytes())["files"]]
    else:
        # A solver that is still running has not closed the list yet.
        tags = re.findall(rb"<DataSet\b[^>]*?(?=/?>)", path.read_bytes())
        sets = [ElementTree.fromstring(tag + b"/>").attrib for tag in tags]
        entries = [(float(entry.get("timestep") or 0), entry["file"]) for entry in sets]
    if not entries:
        raise InputError("it lists no files. Give the .vtu file itself.")
    times = sorted({time for time, _ in entries})
    chosen, leaves = times[request.pick_step(times)], []
    for name in dict.fromkeys(name for time, name in entries if time == chosen):
        formats.check_file(path.parent / name)
        leaves += _leaves(path.parent / name, Request())
    return leaves


def _new(module: str, name: str, path: Path) -> Any:
    reader = getattr(importlib.import_module(f"vtkmodules.{module}"), name)()
    reader.SetFileName(str(path))
    return reader


def _xml(path: Path) -> Any:
    with path.open("rb") as file:
        start = file.read(1 << 20)
        file.seek(max(path.stat().st_size - 200, 0))
        if b"<VTKFile" in start and b"</VTKFile>" not in file.read():
            raise InputError(f"{path.name} is truncated: it ends before </VTKFile>. Copy it again.")
    for name in re.findall(rb'<(?:Piece|DataSet)\b[^>]*\b(?:Source|file)="([^"&]+)"', start):
        formats.check_file(path.parent / name.decode())
    kind = re.search(rb'<VTKFile[^>]*\stype=["\'](\w+)', start)
    if kind is None:
        raise InputError("it is not one of VTK's XML files. Give it the ending of its format.")
    name = kind[1].decode().removeprefix("vtk").replace("MultiBlockDataSet", "MultiBlockData")
    return _new("vtkIOXML", f"vtkXML{name}Reader", path)


def _legacy(path: Path) -> Any:
    reader = _new("vtkIOLegacy", "vtkGenericDataObjectReader", path)
    for kind in ("Scalars", "Vectors", "Tensors", "Normals", "Fields"):
        getattr(reader, f"ReadAll{kind}On")()
    return reader


def _exodus(path: Path) -> Any:
    reader = _new("vtkIOIOSS", "vtkIOSSReader", path)
    reader.SetApplyDisplacements(False)
    reader.SetGroupNumericVectorFieldComponents(False)
    reader.UpdateInformation()
    reader.GetSideSetSelection().EnableAllArrays()
    return reader


def _cgns(path: Path) -> Any:
    reader = _new("vtkIOCGNSReader", "vtkCGNSReader", path)
    reader.SetLoadBndPatch(True)
    # It passes over most types of boundary condition; the sections of faces have names too.
    if hasattr(reader, "SetLoadSurfacePatch"):
        reader.SetLoadSurfacePatch(True)
    reader.UpdateInformation()
    reader.EnableAllBases()
    reader.EnableAllCellArrays()
    reader.EnableAllPointArrays()
    return reader


def _ensight(path: Path) -> Any:
    reader = importlib.import_module("vtkmodules.vtkIOEnSight").vtkGenericEnSightReader()
    reader.SetCaseFileName(str(path))
    reader.ReadAllVariablesOn()
    return reader


_BY_ENDINGS: dict[str, Callable[[Path], Any]] = {
    "vtu pvtu vtp pvtp vts pvts vtr pvtr vti pvti vtm vtpd vtpc": _xml,
    "vtk": _legacy,
    "vtkhdf hdf": partial(_new, "vtkIOHDF", "vtkHDFReader"),
    "e exo ex2 exii g gen": _exodus,
    "cgns": _cgns,
    "case": _ensight,
    "stl": partial(_new, "vtkIOGeometry", "vtkSTLReader"),
}
_READERS = {f".{end}": make for endings, make in _BY_ENDINGS.items() for end in endings.split()}
