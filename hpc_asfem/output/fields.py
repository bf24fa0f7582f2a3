"""The solution and the indicator for ParaView: a VTU file a rank, and an index of them."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import dolfinx
import numpy as np

from hpc_asfem.adapt.level import Level
from hpc_asfem.grid import simplex
from hpc_asfem.output.files import read_collection, replace_text, writing
from hpc_asfem.parallel import collectively, on_root

#: The names that meshio has for the cells in 1D, 2D and 3D.
_LINEAR_CELLS = ("line", "triangle", "tetra")
_LAGRANGE_CELLS = ("VTK_LAGRANGE_CURVE", "VTK_LAGRANGE_TRIANGLE", "VTK_LAGRANGE_TETRAHEDRON")


def write_fields(folder: Path, level: Level, keep_all: bool) -> None:
    """Point solution.pvtu at this level; with `keep_all`, a .pvd file lists it too. Collective."""
    grid, mesh = level.state.grid, _own_piece(level)
    number, series, step = level.steps, folder / "solution.pvd", level.time
    if step is None:
        number, series, step = level.level, folder / "levels.pvd", level.level
    name = f"level-{number:04d}"
    piece = Path("fields", f"{name}-of-{grid.comm.size}", f"rank-{grid.comm.rank}.vtu")
    with collectively(grid.comm), writing(folder / piece):
        if grid.owned:
            (folder / piece.parent).mkdir(parents=True, exist_ok=True)
            mesh.write(folder / piece, compression=None)
    pieces = grid.comm.allreduce([piece] if grid.owned else [])

    def write_indices() -> None:
        _write_index(folder / "solution.pvtu", mesh, pieces)
        if keep_all:
            index = f"fields/{name}.pvtu"
            _write_index(folder / index, mesh, [path.relative_to("fields") for path in pieces])
            earlier = {t: file for t, file in read_collection(series).items() if t < step}
            with _vtk_file(series, "Collection") as collection:
                for time, file in (earlier | {step: index}).items():
                    SubElement(collection, "DataSet", timestep=str(float(time)), file=file)
            return
        for old in (folder / "fields").glob("level-*-of-*"):
            listed = old.with_name(old.name.partition("-of-")[0] + ".pvtu").exists()
            if old != folder / piece.parent and not listed:
                with suppress(OSError):  # A folder with a file of the user's stays.
                    for path in old.glob("rank-*.vtu"):
                        path.unlink()
                    old.rmdir()

    on_root(grid.comm, write_indices)


def _own_piece(level: Level) -> Any:
    """Give this rank's cells with their arrays as a mesh of meshio, even if it has none.

    Collective.
    """
    import meshio  # Slow to import, and not needed before the last level.

    grid, degree = level.state.grid, level.state.solution.degree
    nodal = {part.state.name: part.nodal_values for part in level.parts}
    if head := next(filter(None, (part.head_values for part in level.parts)), None):
        nodal["head"] = head
    cell_dofs, vertices = level.cell_data.dofs[: grid.owned], grid.vertices[: grid.owned]
    used = np.zeros(cell_dofs.max(initial=0) + 1, bool)
    used[cell_dofs] = True
    cells = (np.cumsum(used, dtype=np.int32) - 1)[cell_dofs]
    points, values = np.empty((used.sum(), 3)), {}
    points[cells] = simplex.nodes(grid.dim, degree) @ vertices
    for name, field in nodal.items():
        values[name] = np.empty(len(points))
        values[name][cells] = field.values[: grid.owned]
    # VTK takes a cell that turns the other way for one of negative volume.
    inverted = simplex.signed_volumes(vertices) < 0
    cells[inverted] = cells[inverted][:, simplex.mirrored(grid.dim, degree)]
    order = np.argsort(dolfinx.cpp.io.perm_vtk(grid.mesh.topology.cell_type, cells.shape[1]))
    cell_data = {
        "indicator": [np.sqrt(level.cell_data.squares)],
        "region": [grid.cell_markers[: grid.owned]],
        "rank": [np.full(grid.owned, grid.comm.rank, np.int32)],
    }
    for part in level.parts:
        if part.reports:
            flux = np.pad(part.reports.cell_fluxes(), ((0, 0), (0, 3 - grid.dim)))
            cell_data[f"{part.state.name}.flux" if level.species else "flux"] = [flux]
    kind = (_LINEAR_CELLS if degree == 1 else _LAGRANGE_CELLS)[grid.dim - 1]
    return meshio.Mesh(points, {kind: cells[:, order]}, values, cell_data)


def _write_index(path: Path, mesh: Any, pieces: list[Path]) -> None:
    """Write a .pvtu file that lists the pieces, and declares the arrays of `mesh` for them all."""
    sections = {
        "PPoints": {"Points": mesh.points},
        "PPointData": mesh.point_data,
        "PCellData": {name: array for name, (array,) in mesh.cell_data.items()},
    }
    with _vtk_file(path, "PUnstructuredGrid") as grid:
        for tag, arrays in sections.items():
            section = SubElement(grid, tag)
            for name, array in arrays.items():
                kind, width = array.dtype.name.capitalize(), str(math.prod(array.shape[1:]))
                SubElement(section, "PDataArray", type=kind, Name=name, NumberOfComponents=width)
        grid[1].set("Scalars", next(iter(mesh.point_data)))  # ParaView colours by this at first.
        for piece in pieces:
            SubElement(grid, "Piece", Source=piece.as_posix())


@contextmanager
def _vtk_file(path: Path, kind: str) -> Iterator[Element]:
    """Give the main element of one of VTK's XML files to be filled, and then write the file."""
    root = Element("VTKFile", type=kind, version="0.1")
    yield SubElement(root, kind)
    indent(root)
    replace_text(path, f'<?xml version="1.0"?>\n{tostring(root, encoding="unicode")}\n')
