"""The solution and the indicator for ParaView: a VTU file a rank, and an index of them."""

from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

import dolfinx
import numpy as np

from hpc_asfem.adapt.level import Level
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Field
from hpc_asfem.output.files import read_collection, replace_text, writing
from hpc_asfem.parallel import Array, collectively, on_root

_CELL_TYPES = {
    (1, False): "line",
    (1, True): "VTK_LAGRANGE_CURVE",
    (2, False): "triangle",
    (3, False): "tetra",
    (2, True): "VTK_LAGRANGE_TRIANGLE",
    (3, True): "VTK_LAGRANGE_TETRAHEDRON",
}
_CELL_ARRAYS = {"indicator": "Float64", "region": "Int32", "rank": "Int32"}


def write_fields(folder: Path, level: Level, keep_all: bool) -> None:
    """Point solution.pvtu at this level; with `keep_all`, a .pvd file lists it too. Collective."""
    grid = level.state.grid
    fluxes = {
        f"{part.state.name}.flux" if level.species else "flux": np.pad(
            part.reports.cell_fluxes(), ((0, 0), (0, 3 - grid.dim))
        )
        for part in level.parts
        if part.reports
    }
    nodal = {part.state.name: part.nodal_values for part in level.parts}
    if head := next(filter(None, (part.head_values for part in level.parts)), None):
        nodal["head"] = head
    arrays = (list(nodal), list(fluxes))
    name = f"level-{level.level if level.time is None else level.steps:04d}"
    piece = Path("fields", f"{name}-of-{grid.comm.size}", f"rank-{grid.comm.rank}.vtu")
    with collectively(grid.comm), writing(folder / piece):
        if grid.owned:
            (folder / piece.parent).mkdir(parents=True, exist_ok=True)
            _write_piece(folder / piece, level, nodal, fluxes)
    pieces = [path for path in grid.comm.allgather(piece if grid.owned else None) if path]

    def write_indices() -> None:
        replace_text(folder / "solution.pvtu", _index(pieces, *arrays))
        if keep_all:
            inner = [path.relative_to("fields") for path in pieces]
            replace_text(folder / "fields" / f"{name}.pvtu", _index(inner, *arrays))
            if level.time is None:
                replace_text(folder / "levels.pvd", _collection(_levels(folder)))
            else:
                series = folder / "solution.pvd"
                earlier = {t: file for t, file in read_collection(series).items() if t < level.time}
                replace_text(series, _collection(earlier | {level.time: f"fields/{name}.pvtu"}))
            return
        for old in (folder / "fields").glob("level-*-of-*"):
            listed = old.with_name(old.name.partition("-of-")[0] + ".pvtu").exists()
            if old != folder / piece.parent and not listed:
                with suppress(OSError):  # A folder with a file of the user's stays.
                    for path in old.glob("rank-*.vtu"):
                        path.unlink()
                    old.rmdir()

    on_root(grid.comm, write_indices)


def _write_piece(
    path: Path, level: Level, nodal: dict[str, Field], fluxes: dict[str, Array]
) -> None:
    import meshio  # Slow to import, and not needed before the last level.

    state = level.state
    grid, degree = state.grid, state.solution.degree
    cell_dofs = level.cell_data.dofs[: grid.owned]
    used = np.zeros(cell_dofs.max() + 1, bool)
    used[cell_dofs] = True
    cells = (np.cumsum(used, dtype=np.int32) - 1)[cell_dofs]
    points, values = np.empty((used.sum(), 3)), {}
    points[cells] = simplex.nodes(grid.dim, degree) @ grid.vertices[: grid.owned]
    for name, field in nodal.items():
        values[name] = np.empty(len(points))
        values[name][cells] = field.values[: grid.owned]
    # VTK takes a cell that turns the other way for one of negative volume.
    inverted = simplex.signed_volumes(grid.vertices[: grid.owned]) < 0
    cells[inverted] = cells[inverted][:, simplex.mirrored(grid.dim, degree)]
    order = np.argsort(dolfinx.cpp.io.perm_vtk(grid.mesh.topology.cell_type, cells.shape[1]))
    cell_data = {
        "indicator": [np.sqrt(level.cell_data.squares)],
        **{name: [flux] for name, flux in fluxes.items()},
        "region": [grid.cell_markers[: grid.owned]],
        "rank": [np.full(grid.owned, grid.comm.rank, np.int32)],
    }
    blocks = [(_CELL_TYPES[grid.dim, degree > 1], cells[:, order])]
    meshio.vtu.write(path, meshio.Mesh(points, blocks, values, cell_data), compression=None)


def _index(pieces: list[Path], unknowns: list[str], fluxes: list[str]) -> str:
    root = ElementTree.Element("VTKFile", type="PUnstructuredGrid", version="0.1")
    grid = ElementTree.SubElement(root, "PUnstructuredGrid", GhostLevel="0")
    points = ElementTree.SubElement(grid, "PPoints")
    ElementTree.SubElement(points, "PDataArray", type="Float64", NumberOfComponents="3")
    point_data = ElementTree.SubElement(grid, "PPointData", Scalars=unknowns[0])
    for name in unknowns:
        ElementTree.SubElement(point_data, "PDataArray", type="Float64", Name=name)
    cell_data = ElementTree.SubElement(grid, "PCellData")
    for name, kind in _CELL_ARRAYS.items():
        ElementTree.SubElement(cell_data, "PDataArray", type=kind, Name=name)
    for name in fluxes:
        ElementTree.SubElement(
            cell_data, "PDataArray", type="Float64", Name=name, NumberOfComponents="3"
        )
    for piece in pieces:
        ElementTree.SubElement(grid, "Piece", Source=piece.as_posix())
    return _as_text(root)


def _levels(folder: Path) -> dict[float, str]:
    paths = sorted((folder / "fields").glob("level-*.pvtu"))
    return {int(path.stem.removeprefix("level-")): f"fields/{path.name}" for path in paths}


def _collection(files: dict[float, str]) -> str:
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for step, file in files.items():
        ElementTree.SubElement(collection, "DataSet", timestep=str(step), file=file)
    return _as_text(root)


def _as_text(root: ElementTree.Element) -> str:
    ElementTree.indent(root)
    return '<?xml version="1.0"?>\n' + ElementTree.tostring(root, encoding="unicode") + "\n"
