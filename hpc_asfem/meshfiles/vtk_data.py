"""VTK's data sets as a `RawMesh`."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy

from hpc_asfem.errors import InputError
from hpc_asfem.meshfiles.keys import positions, scrambled
from hpc_asfem.meshfiles.raw import Block, RawMesh, Request, rows_of
from hpc_asfem.parallel import Array

#: VTK's cell types of all orders.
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
_CHAINS = {4: 2, 6: 3}  # Polylines and triangle strips, with the nodes of a link.
_REORDERED = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}  # Pixels and voxels.
_DUPLICATE_OR_HIDDEN = 1 | 8 | 32


class Leaf(NamedTuple):
    """A data set, with the names of the blocks that it is in."""

    path: tuple[str, ...]
    data: Any

    @property
    def name(self) -> str:
        return self.path[-1] if self.path else ""


def to_raw(leaves: list[Leaf], request: Request) -> RawMesh:
    """Blocks become groups by their names, unless an array has the tags."""
    pieces = [_Piece(leaf) for leaf in leaves if leaf.data.GetNumberOfCells()]
    if not pieces:
        raise InputError("it has no cells. Save the mesh with its results, not the points alone.")
    raw = RawMesh(np.concatenate([piece.points for piece in pieces]))
    dim = max(piece.dim for piece in pieces)
    main = [piece for piece in pieces if piece.dim == dim]
    for name, of_points in (("point_data", True), ("cell_data", False)):
        setattr(raw, name, _joined(pieces, main, of_points))
    numbers = [piece.number for piece in pieces if piece.number is not None]
    first_point = 0
    for piece in pieces:
        rows = raw.new_rows(piece.size(False))
        raw.blocks += [
            b._replace(nodes=b.nodes + first_point, rows=rows[b.rows]) for b in piece.blocks
        ]
        first_point += len(piece.points)
        has_array = piece.dim == dim or not piece.name or request.tags
        if has_array and raw.add_tag_array(rows, piece.arrays(False), request):
            piece.add_names(raw)
        elif piece.name:
            names = raw.names.setdefault(piece.dim, {})
            taken = [*names.values(), *numbers]
            free = max(taken, default=0) + 1 if piece.number is None else piece.number
            raw.add_group(rows, names.setdefault(piece.name, free))
    return raw


def add_zones(raw: RawMesh, leaves: list[Leaf], zones: list[Leaf]) -> None:
    """Groups for data sets that repeat some cells of the `leaves`."""
    zones = [zone for zone in zones if zone.data.GetNumberOfCells()]
    if not zones:
        return
    keys = np.concatenate([_cell_keys(leaf) for leaf in leaves if leaf.data.GetNumberOfCells()])
    names = raw.names.setdefault(raw.dim, {})
    for zone in zones:
        taken = [*names.values(), *(int(numbers.max(initial=0)) for _, numbers in raw.groups)]
        rows = positions(keys, _cell_keys(zone))
        raw.add_group(rows[rows >= 0], names.setdefault(zone.name, max(taken, default=0) + 1))


def _cell_keys(leaf: Leaf) -> Array:
    """From the places of their nodes."""
    grid = _unstructured(leaf.data)
    bits = vtk_to_numpy(grid.GetPoints().GetData()).astype(np.float64).view(np.uint64)
    offsets, nodes = _ragged(grid.GetCells())
    points = scrambled(scrambled(scrambled(bits[:, 0]) + bits[:, 1]) + bits[:, 2])
    return np.add.reduceat(points[nodes], offsets[:-1])


def _joined(pieces: list["_Piece"], main: list["_Piece"], of_points: bool) -> dict[str, Array]:
    """The arrays of the cells' pieces, over all pieces; NaN where one lacks them."""
    tables = [piece.arrays(of_points) for piece in pieces]
    if len(pieces) == 1:
        return tables[0]
    shapes = {n: v.shape[1:] for piece in main for n, v in piece.arrays(of_points).items()}
    return {
        name: np.concatenate(
            [
                table[name]
                if name in table and table[name].shape[1:] == shape
                else np.full((piece.size(of_points), *shape), np.nan, np.float32)
                for piece, table in zip(pieces, tables, strict=True)
            ]
        )
        for name, shape in shapes.items()
    }


class _Piece:
    def __init__(self, leaf: Leaf) -> None:
        self.name, self._grid = leaf.name, _unstructured(leaf.data)
        self.points = np.array(vtk_to_numpy(self._grid.GetPoints().GetData()))
        self.blocks = list(self._blocks())
        self.dim = max((block.dim for block in self.blocks), default=0)
        given = self._grid.GetCellData().GetArray("object_id")
        #: Exodus numbers its blocks and side sets.
        self.number = None if given is None else int(given.GetTuple1(0))

    def size(self, of_points: bool) -> int:
        return len(self.points) if of_points else int(self._grid.GetNumberOfCells())

    def arrays(self, of_points: bool) -> dict[str, Array]:
        data = self._grid.GetPointData() if of_points else self._grid.GetCellData()
        found = filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
        return {
            array.GetName(): vtk_to_numpy(array)
            for array in found
            if array.GetName() and not array.GetName().startswith("vtk")
            if array.GetNumberOfTuples() == self.size(of_points) and not array.IsA("vtkBitArray")
        }

    def add_names(self, raw: RawMesh) -> None:
        """meshio keeps Gmsh's names as field data of a number and a dimension."""
        data = self._grid.GetFieldData()
        for array in filter(None, map(data.GetArray, range(data.GetNumberOfArrays()))):
            if (entry := vtk_to_numpy(array).ravel()).dtype.kind in "iu" and len(entry) == 2:
                raw.names.setdefault(int(entry[1]), {})[array.GetName()] = int(entry[0])

    def _blocks(self) -> Iterator[Block]:
        grid = self._grid
        offsets, nodes = _ragged(grid.GetCells())
        kinds = vtk_to_numpy(_cell_types(grid)).astype(np.int64)
        for name, mask in (("vtkGhostType", _DUPLICATE_OR_HIDDEN), ("vtkGhostLevels", 255)):
            if ghosts := grid.GetCellData().GetArray(name):
                kinds[vtk_to_numpy(ghosts).astype(np.uint8) & mask != 0] = 0
        widths = np.diff(offsets) * (kinds != 42)
        for code in np.flatnonzero(np.bincount(widths * 256 + kinds)):
            (width, kind), (rows,) = (
                divmod(int(code), 256),
                np.nonzero(widths * 256 + kinds == code),
            )
            if kind not in _SHAPE_OF:
                raise InputError(
                    f"it has cells of VTK's type {kind}. Apply ParaView's Tetrahedralize first."
                )
            if kind == 42:
                yield from self._polyhedra(rows)
            elif _SHAPE_OF[kind] != "point":
                cells = rows_of(nodes, offsets[rows], width)[:, _REORDERED.get(kind, slice(None))]
                link = _CHAINS.get(kind, width)
                for first in range(width - link + 1):
                    yield Block(_SHAPE_OF[kind], cells[:, first : first + link], rows)

    def _polyhedra(self, rows: Array) -> Iterator[Block]:
        is_recent = hasattr(self._grid, "GetPolyhedronFaces")
        nodes, starts, widths, owners = self._faces(rows) if is_recent else self._old_faces(rows)
        for width in np.unique(widths):
            chosen = widths == width
            yield Block("polyhedron", rows_of(nodes, starts[chosen], width), owners[chosen])

    def _faces(self, rows: Array) -> tuple[Array, ...]:
        """The nodes of all faces in turn, and each face's start, width and cell."""
        offsets, nodes = _ragged(self._grid.GetPolyhedronFaces())
        firsts, faces = _ragged(self._grid.GetPolyhedronFaceLocations())
        owners = np.repeat(np.arange(len(firsts) - 1), np.diff(firsts))
        faces, owners = (array[np.isin(owners, rows)] for array in (faces, owners))
        return nodes, offsets[faces], np.diff(offsets)[faces], owners

    def _old_faces(self, rows: Array) -> tuple[Array, ...]:
        """Before VTK 9.4, a cell is its number of faces, then each face's width and nodes."""
        stream, places = (
            vtk_to_numpy(self._grid.GetFaces()),
            vtk_to_numpy(self._grid.GetFaceLocations())[rows],
        )
        left, places, found = stream[places], places + 1, []
        while len(rows):
            found.append([places + 1, stream[places], rows])
            more = left > 1
            left, places, rows = left[more] - 1, (places + 1 + stream[places])[more], rows[more]
        faces = np.hstack(found)
        return stream, *faces[:, np.argsort(faces[2], kind="stable")]


def _cell_types(grid: Any) -> Any:
    try:
        return grid.GetCellTypes()
    except TypeError:  # Before VTK 9.6.
        return grid.GetCellTypesArray()


def _ragged(cells: Any) -> tuple[Array, Array]:
    arrays = (cells.GetOffsetsArray(), cells.GetConnectivityArray())
    offsets, values = (vtk_to_numpy(array).astype(np.int64, copy=False) for array in arrays)
    return offsets, values


def _unstructured(data: Any) -> Any:
    if data.IsA("vtkUnstructuredGrid"):
        return data
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    converter = vtkAppendFilter()
    converter.AddInputData(data)
    converter.SetOutputPointsPrecision(
        converter.DEFAULT_PRECISION if data.IsA("vtkPointSet") else converter.DOUBLE_PRECISION
    )
    converter.Update()
    return converter.GetOutput()
