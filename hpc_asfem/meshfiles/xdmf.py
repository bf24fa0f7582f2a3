"""This module reads XDMF as DOLFINx, FEniCS, OpenGeoSys and meshio write it.

Each rank can read its own rows of one grid of first-order simplices.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from hpc_asfem.errors import InputError
from hpc_asfem.meshfiles.raw import SHAPES, Block, RawMesh, Request, joined, rows_of
from hpc_asfem.meshfiles.records import record_starts
from hpc_asfem.meshfiles.xdmf_data import Document, Share, dimensions
from hpc_asfem.parallel import Array

_TAG_SUFFIXES = ("boundaries", "subdomains", "facets", "cells")
_NAMES = {
    "point": "polyvertex",
    "line": "polyline edge",
    "triangle": "triangle tri",
    "quadrilateral": "quadrilateral quad",
    "polygon": "polygon",
    "tetrahedron": "tetrahedron tet",
    "pyramid": "pyramid",
    "prism": "wedge",
    "hexahedron": "hexahedron hex",
    "mixed": "mixed",
}
_SHAPE_OF = {name: shape for shape, names in _NAMES.items() for name in names.split()}
#: Each code of a mixed topology has this shape and number of nodes. For 0, the file has the number.
_CODES = {
    1: ("point", 0),
    2: ("line", 0),
    3: ("polygon", 0),
    4: ("triangle", 3),
    5: ("quadrilateral", 4),
    6: ("tetrahedron", 4),
    7: ("pyramid", 5),
    8: ("prism", 6),
    9: ("hexahedron", 8),
    34: ("line", 3),
    35: ("quadrilateral", 9),
    36: ("triangle", 6),
    37: ("quadrilateral", 8),
    38: ("tetrahedron", 10),
    39: ("pyramid", 13),
    40: ("prism", 15),
    41: ("prism", 18),
    48: ("hexahedron", 20),
    49: ("hexahedron", 24),
    50: ("hexahedron", 27),
}


class _Grid(NamedTuple):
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


def read(path: Path, request: Request, share: Share | None = None) -> RawMesh | None:
    """Read the whole mesh, or a share of it. Return None if it cannot be read in shares."""
    if (tag_files := request.tag_files) is None:
        beside = (path.with_stem(f"{path.stem}_{suffix}") for suffix in _TAG_SUFFIXES)
        tag_files = [file for file in beside if file.is_file()]
    documents = [Document(file) for file in (path, *tag_files)]
    series = documents[0].root.iterfind(".//Grid[@CollectionType='Temporal']")
    times = sorted({time for grid in series for time, _ in _steps(grid)})
    time = (times or [math.inf])[request.pick_step(times)]
    grids = [grid for document in documents for grid in _grids(document, time)]
    meshes = [g for g in grids if g.document is documents[0] and g.geometry is not None]
    if not meshes or max(grid.dim for grid in meshes) < 2:
        raise InputError("it has no grid of cells in 2D or 3D. Give the file with the cells.")
    main = max(meshes, key=lambda grid: (grid.dim, grid.in_series))
    pieces = [grid for grid in meshes if grid.is_piece] if main.is_piece else [main]
    if share and (len(pieces) > 1 or not all(map(_is_plain, grids))):
        return None

    raw = joined([_piece(grid, request, share) for grid in pieces])
    for grid in grids:
        if grid not in pieces:
            _add_data(raw, grid, main, request, share)
    for document in documents:
        for note in document.root.iter("Information"):
            for dim, name, number in re.findall(r'dim="(\d)" key="(.*?)">(\d+)', note.text or ""):
                raw.names[int(dim)][name] = int(number)
    return raw


def _steps(series: Element) -> list[tuple[float, Element]]:
    """List the time and the grid of each step of a temporal collection."""
    grids, listed = series.findall("Grid"), series.findtext("Time/DataItem", "").split()
    given = [grid.find("Time") for grid in grids]
    times = listed if len(listed) == len(grids) else list(map(str, range(len(grids))))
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


def _is_plain(grid: _Grid) -> bool:
    """Tell whether a grid is a table of first-order simplices, which can be read in shares."""
    sizes = dimensions(grid.document.items(grid.topology)[0])
    return grid.shape in ("line", "triangle", "tetrahedron") and sizes[1:] == [grid.dim + 1]


def _piece(grid: _Grid, request: Request, share: Share | None) -> RawMesh:
    """Read the main grid, or one of its pieces."""
    count, blocks = _cells(grid, share)
    piece = RawMesh(_points(grid, share), blocks, *_attributes(grid, share), row_count=count)
    piece.tag_by_array(piece.cell_data, request)
    return piece


def _add_data(
    raw: RawMesh, grid: _Grid, main: _Grid, request: Request, share: Share | None
) -> None:
    """Add the fields of another grid on the same nodes, or its tags for some cells or facets."""
    at_points, at_cells = _attributes(grid, share)
    if not (at_points or at_cells):
        return
    has_own_points = grid.geometry is not None and not _same(grid, main, "geometry")
    if has_own_points and not np.array_equal(_points(grid, share), raw.points):
        raise InputError(
            f"the grid '{grid.element.get('Name')}' in {grid.document.path.name} has other "
            "nodes than the mesh. Write both from one mesh; for a file of tags, set "
            "mesh.tag_files = [] to do without."
        )
    raw.point_data |= at_points
    if _same(grid, main, "topology"):
        raw.cell_data |= at_cells
        raw.tag_by_array(at_cells, request)
    elif at_cells:
        count, blocks = _cells(grid, share)
        blocks = [block._replace(tags_only=True) for block in blocks]
        tags = RawMesh(raw.points, blocks, row_count=count)
        tags.tag_by_array(at_cells, request)
        raw.append_cells(tags, 0)


def _points(grid: _Grid, share: Share | None) -> Array:
    assert grid.geometry is not None
    items = grid.document.items(grid.geometry)
    points = np.hstack([grid.document.array(item, _point_count(grid), share) for item in items])
    if points.dtype.kind != "f":
        points = points.astype(float)
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def _cells(grid: _Grid, share: Share | None) -> tuple[int, list[Block]]:
    """Read the number of a grid's cells, and their blocks."""
    (item,) = grid.document.items(grid.topology)
    base = int(grid.topology.get("BaseOffset", 0))
    if grid.shape == "mixed":
        return _mixed(grid.document.array(item).ravel().astype(np.int64), base)
    nodes = grid.document.array(item, _cell_count(grid), share).astype(np.int64)
    return len(nodes), [Block(grid.shape, nodes - base, np.arange(len(nodes)))]


def _attributes(grid: _Grid, share: Share | None) -> tuple[dict[str, Array], dict[str, Array]]:
    """Read the arrays that a grid has at its points, and those in its cells."""
    found: dict[str, dict[str, Array]] = {"Node": {}, "Cell": {}}
    for attribute in grid.element.findall("Attribute"):
        name, centre = attribute.get("Name", ""), attribute.get("Center", "Node")
        if centre in found and attribute.get("ItemType") != "FiniteElementFunction":
            item = grid.document.items(attribute)[0]
            rows = _point_count(grid) if centre == "Node" else _cell_count(grid)
            values = grid.document.array(item, rows, share)
            if values.shape[1:] == (6,) and attribute.get("AttributeType") == "Tensor6":
                values = values[:, [0, 3, 5, 1, 4, 2]]  # XDMF has xx, xy, xz, yy, yz, zz.
            if math.prod(dimensions(item)) % (rows or 1) == 0:
                found[centre][name] = values
    return found["Node"], found["Cell"]


def _same(grid: _Grid, other: _Grid, part: str) -> bool:
    """Tell whether two grids of a file point at the same topology or geometry."""
    texts = [
        ["".join(item.itertext()).split() for item in g.document.items(getattr(g, part))]
        for g in (grid, other)
    ]
    return grid.document is other.document and texts[0] == texts[1]


def _point_count(grid: _Grid) -> int | None:
    if grid.geometry is None:
        return None
    items = grid.document.items(grid.geometry)
    kind = grid.geometry.get("GeometryType", grid.geometry.get("Type", "XYZ"))
    sizes = dimensions(items[0])
    width = 1 if len(items) > 1 else sizes[-1] if len(sizes) > 1 else len(kind)
    return math.prod(sizes) // width


def _cell_count(grid: _Grid) -> int | None:
    topology = grid.topology
    given = topology.get("NumberOfElements") or topology.get("Dimensions")
    sizes = dimensions(grid.document.items(topology)[0])
    if grid.shape == "mixed":
        return int(given) if given else None
    if len(sizes) > 1:
        return math.prod(sizes[:-1])
    return int(given or sizes[0] // (SHAPES[grid.shape][1] or 1))


def _mixed(values: Array, base: int) -> tuple[int, list[Block]]:
    """Read the number of cells and the blocks of a mixed topology, whose nodes count from
    `base`.
    """
    widths = np.full(max(_CODES) + 2, -1)
    widths[list(_CODES)] = [width for _, width in _CODES.values()]
    fixed = widths.take(values, mode="clip")
    lengths = np.where(fixed == 0, 2 + np.append(values[1:], 0), 1 + fixed)
    starts = record_starts(lengths)
    if (end := int(lengths[starts].sum())) != len(values):
        kind = (
            "polyhedra" if end < len(values) and values[end] == 16 else "cells of an unknown type"
        )
        raise InputError(f"its mixed topology has {kind}. Save it from ParaView as .vtu.")
    codes, blocks = values[starts] * 1000 + lengths[starts], []
    for code in np.unique(codes):
        shape, width = _CODES[code // 1000]
        rows = np.flatnonzero(codes == code)
        skipped = 1 if width else 2
        blocks.append(
            Block(
                shape, rows_of(values, starts[rows] + skipped, code % 1000 - skipped) - base, rows
            )
        )
    return len(starts), blocks
