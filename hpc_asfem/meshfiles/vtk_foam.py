"""VTK reads an OpenFOAM case once `foam.stage` has laid it out."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from vtkmodules.vtkIOParallel import vtkPOpenFOAMReader

from hpc_asfem.errors import InputError, notify
from hpc_asfem.meshfiles import foam
from hpc_asfem.meshfiles.parts import BY_CELL, edges_of
from hpc_asfem.meshfiles.raw import RawMesh, Request
from hpc_asfem.meshfiles.vtk_data import Leaf, add_zones, refusing_errors, times_of, to_raw, walk

#: Single precision serves if it resolves these shares of the mesh's extent and of each edge. The
#: first is about what OpenFOAM's default of six digits resolves; the second keeps cells in shape.
_OF_EXTENT, _OF_EDGE = 1e-5, 1e-2


def read_case(path: Path, request: Request) -> RawMesh:
    """Read one region of a case at the time that is asked for."""
    region = foam.region_of(path)
    folders = foam.newest_results(region)
    times = foam.times_in(folders[0])
    step = request.pick_step([float(each.name) for each in times] or [0.0])
    with tempfile.TemporaryDirectory() as scratch:
        meshes = foam.stage(region, folders, times[step].name if times else None, Path(scratch))
        types, warnings = foam.patch_types(meshes, request)
        points, is_incompressible = foam.label_points(meshes), foam.is_incompressible(meshes)
        try:
            leaves, zones = _leaves(Path(scratch), folders[0] != region.case, request)
        except InputError as error:
            raise type(error)(str(error).replace(f"{scratch}/", "")) from None
    raw = to_raw(leaves, request)
    add_zones(raw, leaves, zones)
    raw.points = foam.labelled(points, raw.points)
    if _single_precision_serves(raw):
        raw.points = raw.points.astype(np.float32)
    raw.patch_types, raw.warnings, raw.is_incompressible = types, warnings, is_incompressible
    return raw


def _single_precision_serves(raw: RawMesh) -> bool:
    """Tell whether rounding the points is harmless.

    They are then rounded, because stored checkpoints hold a hash of the rounded mesh, and because
    conditions such as x == 0.1 then allow for the few digits that OpenFOAM writes by default.
    """
    single = raw.points.astype(np.float32)
    if (np.spacing(np.abs(single).max(axis=0)) > _OF_EXTENT * np.ptp(raw.points, axis=0)).any():
        return False
    pairs = zip(edges_of(raw, single - raw.points), edges_of(raw, raw.points), strict=True)
    return all(
        (np.linalg.norm(change, axis=1) <= _OF_EDGE * np.linalg.norm(edge, axis=1)).all()
        for change, edge in pairs
    )


def _leaves(case: Path, is_decomposed: bool, request: Request) -> tuple[list[Leaf], list[Leaf]]:
    """Read the mesh with its patches, and its cell zones. An unused field may be unreadable."""
    reader, skipped = _reader(case, is_decomposed), set[str]()
    times = times_of(reader)
    for index in range(reader.GetNumberOfPatchArrays()):
        name = reader.GetPatchArrayName(index)
        reader.SetPatchArrayStatus(name, not name.startswith(("group/", "lagrangian/")))
    is_read = False
    while _choose_fields(reader, request, skipped) or not is_read:
        try:
            with refusing_errors():
                if times:
                    reader.UpdateTimeStep(times[-1])
                else:
                    reader.Update()
            is_read = True
        except InputError as error:
            names = [name for name in _fields(reader).keys() - skipped if f"/{name}" in str(error)]
            if not names:
                raise
            name = max(names, key=len)
            if {name, name + BY_CELL} & {*(request.fields or ())}:
                raise foam.UnreadableFieldError(
                    f"its field '{name}' at t = {times[-1]:g} is needed, but {error}. Only "
                    "OpenFOAM expands all macros and directives. Pick a time that it has written "
                    'with mesh.step, or for mesh.step = "all" move this time\'s folder away.'
                ) from None
            skipped.add(name)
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
    # These options would compute with the coordinates, which are only the points' numbers.
    for option in ("SetSizeAverageCellToPoint", "SetDecomposePolyhedra"):
        if hasattr(reader, option):
            getattr(reader, option)(False)
    mesh = case / ("processor0" if is_decomposed else "") / "constant/polyMesh"
    if (header := mesh / "owner").is_file():
        with header.open("rb") as file:
            architecture = file.read(2000)
        reader.SetUse64BitLabels(b"label=64" in architecture)
        reader.SetUse64BitFloats(b"scalar=32" not in architecture)
    return reader


def _fields(reader: Any) -> dict[str, str]:
    """Map the name of each field to "Cell" or "Point", as in the names of VTK's methods."""
    return {
        getattr(reader, f"Get{kind}ArrayName")(index): kind
        for kind in ("Cell", "Point")
        for index in range(getattr(reader, f"GetNumberOf{kind}Arrays")())
    }


def _choose_fields(reader: Any, request: Request, skipped: set[str]) -> bool:
    """Select the fields to read, and tell whether the selection has changed.

    All are read if a wanted field is not among them, so that the error can list the choices.
    """
    fields, changed = _fields(reader), False
    stems = {name.removesuffix(BY_CELL) for name in (*(request.fields or ()), *request.tags)}
    is_choosy = request.fields is not None and stems <= fields.keys()
    for name, kind in fields.items():
        wanted = name in stems if is_choosy else name not in skipped
        changed |= wanted != bool(getattr(reader, f"Get{kind}ArrayStatus")(name))
        getattr(reader, f"Set{kind}ArrayStatus")(name, wanted)
    return changed
