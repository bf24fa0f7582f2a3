"""The output of any of VTK's readers becomes a `RawMesh` here."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline

from hpc_asfem.errors import InputError
from hpc_asfem.meshfiles.keys import positions, scrambled
from hpc_asfem.meshfiles.raw import Block, RawMesh, Request, joined, rows_of
from hpc_asfem.parallel import Array

#: VTK gives these numbers to the cells of each shape, in all orders.
_TYPES = {
    "point": (0, 1, 2),
    "line": (3, 4, 21, 35, 68, 75),
    "triangle": (5, 6, 22, 34, 69, 76),
    "quadrilateral": (8, 9, 23, 28, 30, 70, 77),
    "polygon": (7,),
    "tetrahedron": (10, 24, 71, 78),
    "hexahedron": (11, 12, 25, 29, 33, 72, 79),
    "prism": (13, 26, 31, 32, 73, 80),
    "pyramid": (14, 27, 37, 74, 81),
    "pentagonal prism": (15,),
    "hexagonal prism": (16,),
    "polyhedron": (42,),
}
_SHAPE_OF = {kind: shape for shape, kinds in _TYPES.items() for kind in kinds}
#: A polyline is a chain of links with 2 nodes, and a triangle strip one of links with 3.
_CHAINS = {4: 2, 6: 3}
#: Pixels and voxels number their corners row by row, and not around each face.
_REORDERED = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}
#: These bits of vtkGhostType mark duplicate, refined and hidden cells.
_DUPLICATE_OR_HIDDEN = 1 | 8 | 32
_POLYHEDRON = 42


class Leaf(NamedTuple):
    """A leaf is a data set that has cells, with the names of the nested blocks that it is in."""

    path: tuple[str, ...]
    data: Any

    @property
    def name(self) -> str:
        return self.path[-1] if self.path else ""


def times_of(reader: Any) -> list[float]:
    reader.UpdateInformation()
    return list(
        reader.GetOutputInformation(0).Get(vtkStreamingDemandDrivenPipeline.TIME_STEPS()) or ()
    )


def walk(data: Any, path: tuple[str, ...] = ()) -> Iterator[Leaf]:
    """Yield the data sets within a reader's output, except those without cells."""
    if data is None:
        return
    if data.IsA("vtkDataSet"):
        if data.GetNumberOfCells():
            yield Leaf(path, data)
    elif data.IsA("vtkDataObjectTree"):
        children = data.NewTreeIterator()
        children.VisitOnlyLeavesOff()
        children.TraverseSubTreeOff()
        children.InitTraversal()
        while not children.IsDoneWithTraversal():
            name = children.GetCurrentMetaData().Get(data.NAME())
            # The partitions of a block share its name.
            has_name = name and name != "Internal" and not data.IsA("vtkPartitionedDataSet")
            yield from walk(children.GetCurrentDataObject(), (*path, name) if has_name else path)
            children.GoToNextItem()
    else:
        raise InputError(f"it holds a {data.GetClassName()}. Save it as an unstructured grid.")


@contextmanager
def refusing_errors() -> Iterator[None]:
    """Raise VTK's first error in a block, as VTK only prints it and goes on."""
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


def to_raw(leaves: list[Leaf], request: Request) -> RawMesh:
    """Join data sets into one mesh. Their names make the groups, unless an array has the tags."""
    if not leaves:
        raise InputError("it has no cells. Save the mesh with its results, not the points alone.")
    pieces = [_piece(_unstructured(leaf.data)) for leaf in leaves]
    dim = max(piece.dim for piece in pieces)
    # Exodus numbers its blocks and side sets.
    taken = [int(p.cell_data["object_id"][0]) for p in pieces if "object_id" in p.cell_data]
    for leaf, piece in zip(leaves, pieces, strict=True):
        piece.names = pieces[0].names
        may_have_array = piece.dim == dim or not leaf.name or request.tags
        if may_have_array and piece.tag_by_array(piece.cell_data, request):
            # meshio keeps Gmsh's names as field data of a number and a dimension.
            for name, entry in _arrays(leaf.data.GetFieldData()).items():
                if entry.dtype.kind in "iu" and entry.size == 2:
                    number, own_dim = entry.ravel().tolist()
                    piece.names[own_dim][name] = number
        elif leaf.name:
            if "object_id" in piece.cell_data:
                piece.names[piece.dim].setdefault(leaf.name, int(piece.cell_data["object_id"][0]))
            piece.add_named_group(piece.dim, leaf.name, np.arange(piece.row_count), taken)
    return joined(pieces)


def add_zones(raw: RawMesh, leaves: list[Leaf], zones: list[Leaf]) -> None:
    """Add a group for each zone, which is a data set that repeats some cells of the `leaves`."""
    if not zones:
        return
    keys = np.concatenate([_cell_keys(leaf) for leaf in leaves])
    taken = [int(numbers.max(initial=0)) for _, numbers in raw.groups]
    for zone in zones:
        rows = positions(keys, _cell_keys(zone))
        raw.add_named_group(raw.dim, zone.name, rows[rows >= 0], taken)


def _cell_keys(leaf: Leaf) -> Array:
    """Hash the coordinates of each cell's nodes, since data sets number their nodes apart."""
    grid = _unstructured(leaf.data)
    bits = vtk_to_numpy(grid.GetPoints().GetData()).astype(np.float64).view(np.uint64)
    offsets, nodes = _ragged(grid.GetCells())
    points = scrambled(scrambled(scrambled(bits[:, 0]) + bits[:, 1]) + bits[:, 2])
    return np.add.reduceat(points[nodes], offsets[:-1])


def _piece(grid: Any) -> RawMesh:
    """Convert one unstructured grid, with its arrays but without any tags."""
    points, count = vtk_to_numpy(grid.GetPoints().GetData()), grid.GetNumberOfCells()
    point_data = {n: v for n, v in _arrays(grid.GetPointData()).items() if len(v) == len(points)}
    cell_data = {n: v for n, v in _arrays(grid.GetCellData()).items() if len(v) == count}
    return RawMesh(points, list(_blocks(grid)), point_data, cell_data, row_count=count)


def _arrays(data: Any) -> dict[str, Array]:
    """Collect the named arrays of numbers, except those that VTK keeps for itself."""
    return {
        name: vtk_to_numpy(array)
        for array in filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
        if (name := array.GetName()) and not name.startswith("vtk") and not array.IsA("vtkBitArray")
    }


def _blocks(grid: Any) -> Iterator[Block]:
    """Sort the cells by their number of nodes and their type, and leave out ghosts."""
    offsets, nodes = _ragged(grid.GetCells())
    kinds = vtk_to_numpy(_cell_types(grid)).astype(np.int64)
    for name, mask in (("vtkGhostType", _DUPLICATE_OR_HIDDEN), ("vtkGhostLevels", 255)):
        if ghosts := grid.GetCellData().GetArray(name):
            kinds[vtk_to_numpy(ghosts).astype(np.uint8) & mask != 0] = 0
    codes = np.where(kinds == _POLYHEDRON, 0, np.diff(offsets)) * 256 + kinds
    for code in np.flatnonzero(np.bincount(codes)).tolist():
        width, kind = divmod(code, 256)
        rows = np.flatnonzero(codes == code)
        if kind not in _SHAPE_OF:
            raise InputError(
                f"it has cells of VTK's type {kind}. Apply ParaView's Tetrahedralize first."
            )
        if kind == _POLYHEDRON:
            yield from _polyhedra(grid, rows)
        elif _SHAPE_OF[kind] != "point":
            cells = rows_of(nodes, offsets[rows], width)[:, _REORDERED.get(kind, slice(None))]
            link = _CHAINS.get(kind, width)
            for first in range(width - link + 1):
                yield Block(_SHAPE_OF[kind], cells[:, first : first + link], rows)


def _polyhedra(grid: Any, rows: Array) -> Iterator[Block]:
    """Sort the faces of the polyhedra in `rows` by their number of nodes."""
    if hasattr(grid, "GetPolyhedronFaces"):
        offsets, nodes = _ragged(grid.GetPolyhedronFaces())
        firsts, faces = _ragged(grid.GetPolyhedronFaceLocations())
        owners = np.repeat(np.arange(len(firsts) - 1), np.diff(firsts))
        starts, widths = offsets[faces], np.diff(offsets)[faces]
    else:
        nodes = vtk_to_numpy(grid.GetFaces())
        starts, widths, owners = _old_faces(nodes, vtk_to_numpy(grid.GetFaceLocations()), rows)
    is_wanted = np.isin(owners, rows)
    for width in np.unique(widths[is_wanted]):
        chosen = is_wanted & (widths == width)
        yield Block("polyhedron", rows_of(nodes, starts[chosen], width), owners[chosen])


def _old_faces(stream: Array, locations: Array, rows: Array) -> Array:
    """Find the start, the width and the cell of each face, for VTK before 9.4.

    There a cell is its number of faces, followed by each face's width and nodes.
    """
    left, places, found = stream[locations[rows]], locations[rows] + 1, []
    while len(rows):
        found.append([places + 1, stream[places], rows])
        more = left > 1
        left, places, rows = left[more] - 1, (places + 1 + stream[places])[more], rows[more]
    faces = np.hstack(found)
    return faces[:, np.argsort(faces[2], kind="stable")]


def _cell_types(grid: Any) -> Any:
    try:
        return grid.GetCellTypes()
    except TypeError:  # Before VTK 9.6.
        return grid.GetCellTypesArray()


def _ragged(cells: Any) -> list[Array]:
    """Give the offsets and the values of a `vtkCellArray`."""
    arrays = (cells.GetOffsetsArray(), cells.GetConnectivityArray())
    return [vtk_to_numpy(array).astype(np.int64, copy=False) for array in arrays]


def _unstructured(data: Any) -> Any:
    if data.IsA("vtkUnstructuredGrid"):
        return data
    from vtkmodules.vtkFiltersCore import vtkAppendFilter  # Slow to import.

    converter = vtkAppendFilter()
    converter.AddInputData(data)
    converter.SetOutputPointsPrecision(
        converter.DEFAULT_PRECISION if data.IsA("vtkPointSet") else converter.DOUBLE_PRECISION
    )
    converter.Update()
    return converter.GetOutput()
