"""This module reads XDMF as DOLFINx, FEniCS, OpenGeoSys and meshio write it.

Each rank can read its own rows of one grid of first-order simplices.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from hpc_asfem.errors import InputError
from hpc_asfem.meshfiles.raw import SHAPES, RawMesh, Request, joined
from hpc_asfem.meshfiles.records import CellTypes, record_starts
from hpc_asfem.meshfiles.xdmf_data import WHOLE, Document, Share, dimensions
from hpc_asfem.parallel import Array

_TAG_SUFFIXES = ("boundaries", "subdomains", "facets", "cells")
_SHAPE_OF = {
    "polyvertex": "point",
    "polyline": "line",
    "edge": "line",
    "triangle": "triangle",
    "tri": "triangle",
    "quadrilateral": "quadrilateral",
    "quad": "quadrilateral",
    "polygon": "polygon",
    "tetrahedron": "tetrahedron",
    "tet": "tetrahedron",
    "pyramid": "pyramid",
    "wedge": "prism",
    "hexahedron": "hexahedron",
    "hex": "hexahedron",
    "mixed": "mixed",
}
#: These kinds of cells make up a mixed topology. For 0 nodes, the file has their number.
_MIXED = CellTypes(
    point={1: 0},
    line={2: 0, 34: 3},
    polygon={3: 0},
    triangle={4: 3, 36: 6},
    quadrilateral={5: 4, 35: 9, 37: 8},
    tetrahedron={6: 4, 38: 10},
    pyramid={7: 5, 39: 13},
    prism={8: 6, 40: 15, 41: 18},
    hexahedron={9: 8, 48: 20, 49: 24, 50: 27},
)
_POLYHEDRON = 16


@dataclass
class _Grid:
    """A grid has cells and arrays, of which its methods read the document's share."""

    document: Document
    element: Element
    topology: Element
    geometry: Element | None
    in_series: bool
    is_piece: bool

    @property
    def shape(self) -> str:
        given = self.topology.get("TopologyType") or self.topology.get("Type") or ""
        if (name := given.lower().partition("_")[0]) not in _SHAPE_OF:
            raise InputError(f"its cells are of the type {given}. Save it from ParaView as .vtu.")
        return _SHAPE_OF[name]

    @property
    def dim(self) -> float:
        return math.inf if self.shape == "mixed" else SHAPES[self.shape][0]

    def is_plain(self) -> bool:
        """Tell whether this is a table of first-order simplices, which can be read in shares."""
        sizes = dimensions(self.document.items(self.topology)[0])
        return self.shape in ("line", "triangle", "tetrahedron") and sizes[1:] == [self.dim + 1]

    def source(self, part: Any) -> tuple[Document, list[list[str]]]:
        """Tell where the topology or the geometry is stored, as grids may share that place."""
        items = self.document.items(part)
        return self.document, ["".join(item.itertext()).split() for item in items]

    def point_count(self) -> int | None:
        if self.geometry is None:
            return None
        items = self.document.items(self.geometry)
        kind = self.geometry.get("GeometryType", self.geometry.get("Type", "XYZ"))
        sizes = dimensions(items[0])
        width = 1 if len(items) > 1 else sizes[-1] if len(sizes) > 1 else len(kind)
        return math.prod(sizes) // width

    def cell_count(self) -> int | None:
        given = self.topology.get("NumberOfElements") or self.topology.get("Dimensions")
        sizes = dimensions(self.document.items(self.topology)[0])
        if self.shape == "mixed":
            return int(given) if given else None
        if len(sizes) > 1:
            return math.prod(sizes[:-1])
        return int(given or sizes[0] // (SHAPES[self.shape][1] or 1))

    def points(self) -> Array:
        assert self.geometry is not None
        items = self.document.items(self.geometry)
        points = np.hstack([self.document.array(item, self.point_count()) for item in items])
        if points.dtype.kind != "f":
            points = points.astype(float)
        return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))

    def cells(self, points: Array) -> RawMesh:
        """Read the cells, and make a mesh of them on these points."""
        (item,) = self.document.items(self.topology)
        base, raw = int(self.topology.get("BaseOffset", 0)), RawMesh(points)
        if self.shape == "mixed":
            _add_mixed(raw, self.document.array(item).ravel().astype(np.int64), base)
        else:
            nodes = self.document.array(item, self.cell_count()).astype(np.int64)
            raw.add_block(self.shape, nodes - base)
        return raw

    def arrays(self, centre: str) -> dict[str, Array]:
        """Read the arrays that belong to each "Node", or to each "Cell"."""
        found = {}
        for attribute in self.element.findall("Attribute"):
            is_function = attribute.get("ItemType") == "FiniteElementFunction"
            if attribute.get("Center", "Node") == centre and not is_function:
                item = self.document.items(attribute)[0]
                rows = self.point_count() if centre == "Node" else self.cell_count()
                values = self.document.array(item, rows)
                if values.shape[1:] == (6,) and attribute.get("AttributeType") == "Tensor6":
                    values = values[:, [0, 3, 5, 1, 4, 2]]  # XDMF has xx, xy, xz, yy, yz, zz.
                if math.prod(dimensions(item)) % (rows or 1) == 0:
                    found[attribute.get("Name", "")] = values
        return found


def read(path: Path, request: Request, share: Share | None = None) -> RawMesh | None:
    """Read the whole mesh, or a share of it. Return None if it cannot be read in shares."""
    if (tag_files := request.tag_files) is None:
        beside = (path.with_stem(f"{path.stem}_{suffix}") for suffix in _TAG_SUFFIXES)
        tag_files = [file for file in beside if file.is_file()]
    documents = [Document(file, share or WHOLE) for file in (path, *tag_files)]
    series = documents[0].root.iterfind(".//Grid[@CollectionType='Temporal']")
    times = sorted({time for grid in series for time, _ in _steps(grid)})
    time = (times or [math.inf])[request.pick_step(times)]
    grids = [grid for document in documents for grid in _grids(document, time)]
    meshes = [g for g in grids if g.document is documents[0] and g.geometry is not None]
    if not meshes or max(grid.dim for grid in meshes) < 2:
        raise InputError("it has no grid of cells in 2D or 3D. Give the file with the cells.")
    main = max(meshes, key=lambda grid: (grid.dim, grid.in_series))
    pieces = [grid for grid in meshes if grid.is_piece] if main.is_piece else [main]
    if share and (len(pieces) > 1 or not all(map(_Grid.is_plain, grids))):
        return None

    raw = joined([_piece(grid, request) for grid in pieces])
    for grid in grids:
        if grid not in pieces:
            _add_data(raw, grid, main, request)
    for document in documents:
        for note in document.root.iter("Information"):
            for dim, name, number in re.findall(r'dim="(\d)" key="(.*?)">(\d+)', note.text or ""):
                raw.names[int(dim)][name] = int(number)
    return raw


def _steps(series: Element) -> list[tuple[float, Element]]:
    """List the time and the grid of each step of a temporal collection."""
    grids, listed = series.findall("Grid"), series.findtext("Time/DataItem", "").split()
    given = [grid.find("Time") for grid in grids]
    times: Any = listed if len(listed) == len(grids) else range(len(grids))
    return [
        (float(time if own is None else own.get("Value", time)), grid)
        for time, own, grid in zip(times, given, grids, strict=True)
    ]


def _grids(document: Document, time: float) -> Iterator[_Grid]:
    """Yield the grids that hold at this time. A grid without a topology takes that of the first."""
    first = next((g for g in document.root.iter("Grid") if g.find("Topology") is not None), None)

    def walk(parent: Element, in_series: bool, is_piece: bool) -> Iterator[_Grid]:
        children = parent.findall("Grid")
        if parent.get("CollectionType") == "Temporal" and children:
            steps = _steps(parent)
            earlier = [step for step in steps[::-1] if step[0] <= time] or steps[:1]
            yield from walk(max(earlier, key=lambda step: step[0])[1], True, is_piece)
        elif children:
            for child in children:
                yield from walk(child, in_series, parent.get("CollectionType") == "Spatial")
        elif parent.tag == "Grid" and first is not None:
            owner = first if parent.find("Topology") is None else parent
            topology, geometry = owner.find("Topology"), owner.find("Geometry")
            assert topology is not None
            yield _Grid(document, parent, topology, geometry, in_series, is_piece)

    for domain in document.root.findall("Domain"):
        yield from walk(domain, False, False)


def _piece(grid: _Grid, request: Request) -> RawMesh:
    """Read the main grid, or one of its pieces."""
    piece = grid.cells(grid.points())
    piece.point_data, piece.cell_data = grid.arrays("Node"), grid.arrays("Cell")
    piece.tag_by_array(piece.cell_data, request)
    return piece


def _add_data(raw: RawMesh, grid: _Grid, main: _Grid, request: Request) -> None:
    """Add the fields of another grid on the same nodes, or its tags for some cells or facets."""
    at_points, at_cells = grid.arrays("Node"), grid.arrays("Cell")
    if not (at_points or at_cells):
        return
    if (
        grid.geometry is not None
        and grid.source(grid.geometry) != main.source(main.geometry)
        and not np.array_equal(grid.points(), raw.points)
    ):
        raise InputError(
            f"the grid '{grid.element.get('Name')}' in {grid.document.path.name} has other "
            "nodes than the mesh. Write both from one mesh; for a file of tags, set "
            "mesh.tag_files = [] to do without."
        )
    raw.point_data |= at_points
    if grid.source(grid.topology) == main.source(main.topology):
        raw.cell_data |= at_cells
        raw.tag_by_array(at_cells, request)
    elif at_cells:
        tags = grid.cells(raw.points)
        tags.blocks = [block._replace(tags_only=True) for block in tags.blocks]
        tags.tag_by_array(at_cells, request)
        raw.append_cells(tags, 0)


def _add_mixed(raw: RawMesh, values: Array, base: int) -> None:
    """Give an empty mesh the cells of a mixed topology, whose nodes count from `base`."""
    fixed = _MIXED.widths(values)
    lengths = np.where(fixed == 0, 2 + np.append(values[1:], 0), 1 + fixed)
    starts = record_starts(lengths)
    if (end := lengths[starts].sum()) != len(values):
        kind = "polyhedra" if _POLYHEDRON in values[end : end + 1] else "cells of an unknown type"
        raise InputError(f"its mixed topology has {kind}. Save it from ParaView as .vtu.")
    heads = np.where(fixed[starts], 1, 2)
    raw.blocks = _MIXED.blocks(
        values - base, values[starts], starts + heads, lengths[starts] - heads
    )
    raw.row_count = len(starts)
