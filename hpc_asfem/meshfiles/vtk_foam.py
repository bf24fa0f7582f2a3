"""An OpenFOAM case through VTK."""

import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from vtkmodules.vtkIOParallel import vtkPOpenFOAMReader

from hpc_asfem.errors import InputError, notify
from hpc_asfem.meshfiles import foam
from hpc_asfem.meshfiles.raw import RawMesh, Request
from hpc_asfem.meshfiles.vtk_data import Leaf, add_zones, to_raw
from hpc_asfem.meshfiles.vtk_reading import refusing_errors, times_of, walk


def read_case(case: Path, request: Request) -> RawMesh:
    types = foam.patch_types(case)
    if joined := [name for name, kind in types.items() if re.search("(?i)cyclic|overset", kind)]:
        request.lose(
            "cyclic",
            f"its patches {', '.join(map(repr, joined[:6]))} are of type {types[joined[0]]}, "
            "which is not supported: nothing would pass between them",
        )
    folders = foam.newest_results(case)
    if folders[0] == case or folders[0].name == "processor0":
        leaves, zones = _leaves(case, folders[0] != case, request)
    else:
        times = foam.times_in(folders[0])
        step = request.pick_step([float(each.name) for each in times])
        with tempfile.TemporaryDirectory() as scratch:
            foam.uncollate(folders, times[step].name if times else None, Path(scratch))
            leaves, zones = _leaves(Path(scratch), True, replace(request, step=-1, times=[]))
    raw = to_raw(leaves, request)
    add_zones(raw, leaves, zones)
    raw.patch_types = types
    return raw


def _leaves(case: Path, is_decomposed: bool, request: Request) -> tuple[list[Leaf], list[Leaf]]:
    """The mesh with its patches, and its cell zones. An unused field may be unreadable."""
    reader, skipped = _reader(case, is_decomposed), set[str]()
    times = times_of(reader)
    step = request.pick_step(times)
    for index in range(reader.GetNumberOfPatchArrays()):
        name = reader.GetPatchArrayName(index)
        reader.SetPatchArrayStatus(name, not name.startswith(("group/", "lagrangian/")))
    is_read = False
    # Fields that the first time lacks are listed only once a later one has been read.
    while _choose_fields(reader, request, skipped) or not is_read:
        try:
            with refusing_errors():
                reader.UpdateTimeStep(times[step]) if times else reader.Update()
            is_read = True
        except InputError as error:
            names = [name for name in _fields(reader).keys() - skipped if f"/{name}" in str(error)]
            if not names or max(names, key=len) in (request.fields or ()):
                raise
            skipped.add(name := max(names, key=len))
            notify(f"left out the field '{name}', which VTK cannot read.")
    found = list(walk(reader.GetOutputDataObject(0)))
    zones = [leaf for leaf in found if "cellZones" in leaf.path]
    return [leaf for leaf in found if not any(each.endswith("Zones") for each in leaf.path)], zones


def _reader(case: Path, is_decomposed: bool) -> Any:
    reader: Any = vtkPOpenFOAMReader()
    reader.SetFileName(str(case / "case.foam"))
    reader.SetCaseType(reader.DECOMPOSED_CASE if is_decomposed else reader.RECONSTRUCTED_CASE)
    reader.SetCreateCellToPoint(True)
    reader.SetReadZones(True)
    if header := next(case.glob("**/polyMesh/owner"), None):
        with header.open("rb") as file:
            architecture = file.read(2000)
        reader.SetUse64BitLabels(b"label=64" in architecture)
        reader.SetUse64BitFloats(b"scalar=32" not in architecture)
    return reader


def _fields(reader: Any) -> dict[str, str]:
    """Whether each is of the cells or of the points, in VTK's word."""
    return {
        getattr(reader, f"Get{kind}ArrayName")(index): kind
        for kind in ("Cell", "Point")
        for index in range(getattr(reader, f"GetNumberOf{kind}Arrays")())
    }


def _choose_fields(reader: Any, request: Request, skipped: set[str]) -> bool:
    """Whether that has changed anything. All are read if a wanted one is not among them."""
    fields, changed = _fields(reader), False
    stems = {re.sub(r" \(cells\)$", "", name) for name in (*(request.fields or ()), *request.tags)}
    is_choosy = request.fields is not None and stems <= fields.keys()
    for name, kind in fields.items():
        wanted = name in stems if is_choosy else name not in skipped
        changed |= wanted != bool(getattr(reader, f"Get{kind}ArrayStatus")(name))
        getattr(reader, f"Set{kind}ArrayStatus")(name, wanted)
    return changed
