"""Unstructured CGNS files in 2D are read here, as VTK takes their edges for cells, or dies."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hpc_asfem.errors import InputError
from hpc_asfem.meshfiles.cgns_tree import Node, opened
from hpc_asfem.meshfiles.keys import entity_keys, repeated, ring_edges
from hpc_asfem.meshfiles.raw import Block, RawMesh, Request, joined, rows_of
from hpc_asfem.meshfiles.records import record_starts
from hpc_asfem.parallel import Array

#: Each ElementType_t has this shape and number of nodes.
_ELEMENTS = {
    2: ("point", 1),
    3: ("line", 2),
    4: ("line", 3),
    5: ("triangle", 3),
    6: ("triangle", 6),
    7: ("quadrilateral", 4),
    8: ("quadrilateral", 8),
    9: ("quadrilateral", 9),
}
_MIXED, _POLYGONS = 20, 22


def read(path: Path, request: Request) -> RawMesh | None:
    """Read the whole mesh, or return None for any other kind of CGNS file."""
    with opened(path) as root:
        kinds = root.texts("CGNSBase_t", "Zone_t", "ZoneType_t")
        if set(kinds) != {"Unstructured"} or any(b.read()[0] != 2 for b in root.all("CGNSBase_t")):
            return None
        timed = root.all("CGNSBase_t", "BaseIterativeData_t")
        step = request.pick_step([*timed[0].arrays().get("TimeValues", ())] if timed else [])
        names = defaultdict[int, dict[str, int]](dict)
        raw = joined([_zone(zone, step, names) for zone in root.all("CGNSBase_t", "Zone_t")])
    if request.tags:
        raw.tag_by_array(raw.cell_data, request, raw.cell_rows)
    return raw


def _zone(zone: Node, step: int, names: defaultdict[int, dict[str, int]]) -> RawMesh:
    """Read one zone. An element's row is its number less 1, and all zones share `names`."""
    coordinates = zone.all("GridCoordinates_t")[0].arrays()
    x = coordinates["CoordinateX"]
    points = np.column_stack([coordinates.get(f"Coordinate{axis}", 0 * x) for axis in "XYZ"])
    raw = RawMesh(points, names=names)
    for section in zone.all("Elements_t"):
        for block in _blocks(section):
            raw.blocks.append(block)
            if block.dim == 1:
                raw.add_named_group(1, section.name, block.rows)
    raw.row_count = max(int(block.rows.max()) for block in raw.blocks) + 1
    raw.add_named_group(2, zone.name, raw.cell_rows)
    for condition in zone.all("ZoneBC_t", "BC_t"):
        if len(rows := _rows_of(raw, condition)):
            for name in (condition.name, *condition.texts("FamilyName_t")):
                raw.add_named_group(1, name, rows)
    _add_solution(raw, zone, step)
    return raw


def _blocks(section: Node) -> Iterator[Block]:
    """Sort the elements of a section by their shape, and number their nodes from 0."""
    arrays = section.arrays()
    kind, stream = section.read()[0], arrays["ElementConnectivity"].astype(np.int64)
    first, last = arrays["ElementRange"]
    rows = np.arange(first - 1, last)
    if kind in _ELEMENTS:
        yield Block(_ELEMENTS[kind][0], stream.reshape(len(rows), -1) - 1, rows)
        return
    if kind not in (_MIXED, _POLYGONS):
        raise InputError(f"it has elements of CGNS's type {kind}. Save them with order 1 or 2.")
    if kind == _POLYGONS and "ElementStartOffset" in arrays:
        offsets = arrays["ElementStartOffset"]
        codes, starts = np.diff(offsets), offsets[:-1]
    else:
        # A mixed element is led by its type. Before version 4, a polygon is led by its length.
        widths = np.array([_ELEMENTS.get(code, ("", 0))[1] for code in range(10)])
        lengths = widths.take(stream, mode="clip") if kind == _MIXED else stream
        heads = record_starts(1 + lengths, len(rows))
        codes, starts = stream[heads], heads + 1
    for code in np.unique(codes).tolist():
        shape, width = _ELEMENTS[code] if kind == _MIXED else ("polygon", code)
        yield Block(shape, rows_of(stream, starts[codes == code], width) - 1, rows[codes == code])


def _rows_of(raw: RawMesh, condition: Node) -> Array:
    """Find the rows of a boundary condition's edges, which it may give by their points."""
    given = next(c for c in condition.children() if c.label in ("IndexRange_t", "IndexArray_t"))
    places = condition.texts("GridLocation_t")
    numbers = given.read().astype(np.int64) - 1
    if "Range" in given.name:
        numbers = np.arange(numbers[0], numbers[-1] + 1)
    if given.name.startswith("Element") or places not in ([], ["Vertex"]):
        return numbers
    if not any(block.dim == 1 for block in raw.blocks):
        raw.add_block("line", _outline(raw))
    lines = [block for block in raw.blocks if block.dim == 1]
    return np.concatenate([b.rows[np.isin(b.corners, numbers).all(axis=1)] for b in lines])


def _outline(raw: RawMesh) -> Array:
    """Find the edges that belong to only one cell."""
    edges = np.vstack([ring_edges(block.corners) for block in raw.cell_blocks])
    keys = entity_keys(edges)
    return edges[~np.isin(keys, repeated(keys))]


def _add_solution(raw: RawMesh, zone: Node, step: int) -> None:
    """Add the arrays that a zone has at its points and in its cells at one step."""
    solutions, cells = zone.all("FlowSolution_t"), np.sort(raw.cell_rows)
    for series in zone.all("ZoneIterativeData_t"):
        if (pointers := series.arrays().get("FlowSolutionPointers")) is not None:
            name = pointers.reshape(-1, 32)[step].tobytes().decode().strip("\0 ")
            solutions = [each for each in solutions if each.name == name]
    for solution in solutions:
        is_by_cell = "CellCenter" in solution.texts("GridLocation_t")
        for array in solution.all("DataArray_t"):
            if len(values := array.read()) == len(cells) and is_by_cell:
                raw.cell_data[array.name] = np.full(raw.row_count, np.nan)
                raw.cell_data[array.name][cells] = values
            elif len(values) == len(raw.points) and not is_by_cell:
                raw.point_data[array.name] = values.astype(float)
