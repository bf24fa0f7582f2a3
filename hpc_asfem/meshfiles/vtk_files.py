"""Everything that VTK reads: its own formats, OpenFOAM, Exodus, CGNS and more."""

import importlib
import json
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkCommonDataModel import vtkCompositeDataSet
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline

from hpc_asfem.errors import InputError
from hpc_asfem.meshfiles import formats
from hpc_asfem.meshfiles.raw import RawMesh, Request
from hpc_asfem.meshfiles.vtk_data import Leaf, to_raw


def read(path: Path, request: Request) -> RawMesh:
    """The whole mesh."""
    return to_raw(_leaves(path, request), request)


def _leaves(path: Path, request: Request) -> list[Leaf]:
    suffix = ".foam" if path.is_dir() or path.name == "controlDict" else path.suffix.lower()
    if suffix in (".pvd", ".series"):
        return _collection(path, request)
    if suffix not in _READERS:
        known = " ".join([".msh", ".xdmf", ".pvd", *_READERS])
        raise InputError(
            f"this type of file is not read. Save it from ParaView as .vtu. "
            f"These endings are known: {known}."
        )
    with _refusing_errors():
        reader = _READERS[suffix](path)
        reader.UpdateInformation()
        times = reader.GetOutputInformation(0).Get(vtkStreamingDemandDrivenPipeline.TIME_STEPS())
        step = request.pick_step(times or ())
        reader.UpdateTimeStep(times[step]) if times else reader.Update()
        if _READERS[suffix] is _openfoam and _enable_foam_arrays(reader):
            reader.UpdateTimeStep(times[step]) if times else reader.Update()
    return list(_walk(reader.GetOutputDataObject(0), ""))


def _collection(path: Path, request: Request) -> list[Leaf]:
    """The files of one time in a .pvd or .series list."""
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
        formats.check_file(path.parent / name, False)
        leaves += _leaves(path.parent / name, Request())
    return leaves


def _walk(data: Any, name: str) -> Iterator[Leaf]:
    if data is None:
        return
    if data.IsA("vtkDataSet"):
        yield Leaf(name, data)
    elif data.IsA("vtkPartitionedDataSet"):
        for index in range(data.GetNumberOfPartitions()):
            yield from _walk(data.GetPartition(index), name)
    elif data.IsA("vtkMultiBlockDataSet") or data.IsA("vtkPartitionedDataSetCollection"):
        is_blocks = data.IsA("vtkMultiBlockDataSet")
        count = data.GetNumberOfBlocks() if is_blocks else data.GetNumberOfPartitionedDataSets()
        for index in range(count):
            own = data.HasMetaData(index) and data.GetMetaData(index).Get(
                vtkCompositeDataSet.NAME()
            )
            child = data.GetBlock(index) if is_blocks else data.GetPartitionedDataSet(index)
            yield from _walk(child, own if own and own != "Internal" else name)
    else:
        raise InputError(f"it holds a {data.GetClassName()}. Save it as an unstructured grid.")


@contextmanager
def _refusing_errors() -> Iterator[None]:
    """VTK prints its errors and goes on with what it has."""
    window, before = vtkStringOutputWindow(), vtkOutputWindow.GetInstance()
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    vtkOutputWindow.SetInstance(window)
    try:
        yield
    finally:
        vtkOutputWindow.SetInstance(before)
    for message in window.GetOutput().split("\n\n"):
        if re.match(r"\s*ERROR", message) or re.search("Error reading|[Uu]nexpected EOF", message):
            cause = re.sub(r"^\s*\w[^\n]*line \d+\s*(\w+ \(0x\w+\): )?", "", message)
            raise InputError(
                f"VTK cannot read it, and so ParaView cannot: {' '.join(cause.split()):.300}"
            )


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
        formats.check_file(path.parent / name.decode(), False)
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


def _openfoam(path: Path) -> Any:
    case = path if path.is_dir() else path.parents[path.name == "controlDict"]
    is_decomposed = any(case.glob("processor*/constant/polyMesh"))
    if not (case / "constant/polyMesh").is_dir() and not is_decomposed:
        raise InputError(
            f"{case} is no OpenFOAM case with a mesh: it lacks constant/polyMesh. Give the case's "
            "folder after blockMesh, or a mesh file."
        )
    reader = _new("vtkIOParallel", "vtkPOpenFOAMReader", case / "case.foam")
    # Results that were not reconstructed are in the processor folders alone.
    pieces_are_newer = _latest_time(case / "processor0") > _latest_time(case)
    whole = (case / "constant/polyMesh").is_dir() and not pieces_are_newer
    reader.SetCaseType(reader.RECONSTRUCTED_CASE if whole else reader.DECOMPOSED_CASE)
    reader.SetCreateCellToPoint(True)
    header = next(case.glob("**/polyMesh/owner"), None)
    if header is not None:
        with header.open("rb") as file:
            architecture = file.read(2000)
        reader.SetUse64BitLabels(b"label=64" in architecture)
        reader.SetUse64BitFloats(b"scalar=32" not in architecture)
    reader.UpdateInformation()
    for index in range(reader.GetNumberOfPatchArrays()):
        name = reader.GetPatchArrayName(index)
        reader.SetPatchArrayStatus(name, not name.startswith(("group/", "lagrangian/")))
    return reader


def _enable_foam_arrays(reader: Any) -> bool:
    """Fields that the first time lacks are listed only once a later one has been read."""
    names = [reader.GetCellArrayName(i) for i in range(reader.GetNumberOfCellArrays())]
    missing = not all(map(reader.GetCellArrayStatus, names))
    reader.EnableAllCellArrays()
    return missing


def _latest_time(folder: Path) -> float:
    names = [path.name for path in folder.glob("[0-9]*") if path.is_dir()]
    return max((float(n) for n in names if re.fullmatch(r"[\d.]+(e[-+]?\d+)?", n)), default=0)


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


def _plain(module: str, name: str) -> Callable[[Path], Any]:
    return lambda path: _new(module, name, path)


_BY_ENDINGS: dict[str, Callable[[Path], Any]] = {
    "vtu pvtu vtp pvtp vts pvts vtr pvtr vti pvti vtm vtpd vtpc": _xml,
    "vtk": _legacy,
    "vtkhdf hdf": _plain("vtkIOHDF", "vtkHDFReader"),
    "foam openfoam": _openfoam,
    "e exo ex2 exii g gen": _exodus,
    "cgns": _cgns,
    "case": _ensight,
    "stl": _plain("vtkIOGeometry", "vtkSTLReader"),
}
_READERS = {f".{end}": make for endings, make in _BY_ENDINGS.items() for end in endings.split()}
