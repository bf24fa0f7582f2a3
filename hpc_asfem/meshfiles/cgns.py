"""Unstructured CGNS files in 2D, whose sections of edges VTK takes for cells, or dies of."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hpc_asfem.errors import InputError
from hpc_asfem.meshfiles.cgns_tree import Node, opened
from hpc_asfem.meshfiles.raw import Block, RawMesh, Request, rows_of
from hpc_asfem.parallel import Array

#: The shape and the number of nodes of each ElementType_t.
_ELEMENTS = {
    2: ("point", 1),
    3: ("line", 2),
    4: ("line", 3),
    5: ("triangle", 3),
    6: ("triangle", 6),
}
_ELEMENTS |= {7: ("quadrilateral", 4), 8: ("quadrilateral", 8), 9: ("quadrilateral", 9)}
_MIXED, _POLYGONS = 20, 22


def read(path: Path, request: Request) -> RawMesh | None:
    """None for any other kind of CGNS file."""
    with opened(path) as root:
        bases = root.all("CGNSBase_t")
        zones = [zone for base in bases for zone in base.all("Zone_t")]
        kinds = {kind.text() for zone in zones for kind in zone.all("ZoneType_t")}
        if kinds != {"Unstructured"} or any(base.read()[0] != 2 for base in bases):
            return None
        timed = [each for base in bases for each in base.all("BaseIterativeData_t")]
        times = timed and timed[0].get("TimeValues")
        step = request.pick_step(times.read().tolist() if times else ())
        raw, parts = RawMesh(np.zeros((0, 3))), []
        for zone in zones:
            parts.append(_add_zone(raw, zone, step))
    for index, table in enumerate((raw.point_data, raw.cell_data)):
        for name in (name for name in parts[0][index] if all(name in p[index] for p in parts)):
            table[name] = np.concatenate([part[index][name] for part in parts])
    if request.tags:
        rows = np.concatenate([block.rows for block in raw.blocks if block.dim == 2])
        raw.add_tag_array(rows, {k: v[rows] for k, v in raw.cell_data.items()}, request)
    return raw


def _add_zone(raw: RawMesh, zone: Node, step: int) -> tuple[dict[str, Array], dict[str, Array]]:
    """Gives its data at the points and in the rows."""
    coordinates = {each.name: each.read() for each in zone.all("GridCoordinates_t")[0].children()}
    x = coordinates["CoordinateX"]
    points = np.column_stack([coordinates.get(f"Coordinate{axis}", 0 * x) for axis in "XYZ"])
    first_point, first_row, blocks = len(raw.points), raw.row_count, []
    raw.points = np.vstack([raw.points.astype(points.dtype.type), points])
    sections = [(each.name, list(_blocks(each))) for each in zone.all("Elements_t")]
    # A row is an element's number in the zone, behind those of the zones before.
    count = max(int(block.rows.max()) for _, own in sections for block in own)
    raw.new_rows(count)
    for _, own in sections:
        own[:] = [
            b._replace(nodes=b.nodes + first_point - 1, rows=b.rows + first_row - 1) for b in own
        ]
        blocks += own
    raw.blocks += blocks
    cells = np.sort(np.concatenate([block.rows for block in blocks if block.dim == 2]))
    _name(raw, 2, zone.name, cells)
    for name, own in sections:
        _name(raw, 1, name, np.concatenate([b.rows[: len(b.rows) * (b.dim == 1)] for b in own]))
    for condition in (each for parent in zone.all("ZoneBC_t") for each in parent.all("BC_t")):
        rows = _rows_of(raw, condition, blocks, first_point, first_row)
        for name in (condition.name, *(each.text() for each in condition.all("FamilyName_t"))):
            _name(raw, 1, name, rows)
    return _solution(zone, step, len(points), cells - first_row, raw.row_count - first_row)


def _name(raw: RawMesh, dim: int, name: str, rows: Array) -> None:
    if len(rows):
        names = raw.names.setdefault(dim, {})
        raw.add_group(rows, names.setdefault(name, len(names) + 1))


def _blocks(section: Node) -> Iterator[Block]:
    arrays = {each.name: each.read().astype(np.int64) for each in section.children()}
    kind, nodes, (first, last) = (
        section.read()[0],
        arrays["ElementConnectivity"],
        arrays["ElementRange"],
    )
    rows = np.arange(first, last + 1)
    if kind in _ELEMENTS:
        yield Block(_ELEMENTS[kind][0], nodes.reshape(len(rows), -1), rows)
        return
    if kind not in (_MIXED, _POLYGONS):
        raise InputError(f"it has elements of CGNS's type {kind}. Save them with order 1 or 2.")
    offsets = arrays.get("ElementStartOffset")
    if offsets is None or kind == _MIXED:
        starts = _starts(nodes, len(rows), kind) if offsets is None else offsets[:-1]
        codes, starts = nodes[starts], starts + 1
    else:
        codes, starts = np.diff(offsets), offsets[:-1]
    for code in np.unique(codes).tolist():
        shape, width = _ELEMENTS[code] if kind == _MIXED else ("polygon", code)
        yield Block(shape, rows_of(nodes, starts[codes == code], width), rows[codes == code])


def _starts(stream: Array, count: int, kind: int) -> Array:
    """Before version 4, each element is led by its type or its length."""
    widths = np.array([_ELEMENTS.get(code, ("", 0))[1] for code in range(10)])
    lengths = widths[stream.clip(0, 9)] if kind == _MIXED else stream
    jumps = np.append(np.arange(len(stream)) + 1 + lengths, len(stream)).clip(0, len(stream))
    starts = np.zeros(1, np.int64)
    while len(starts) < count:  # Each turn doubles the elements that a jump passes.
        starts, jumps = np.append(starts, jumps[starts]), jumps[jumps]
    return starts[:count]


def _rows_of(
    raw: RawMesh, condition: Node, blocks: list[Block], first_point: int, first_row: int
) -> Array:
    """Find the rows of a boundary condition's edges.

    Edges between its points that are in no section are added to the mesh.
    """
    (given, *_), places = (
        [each for each in condition.children() if each.label in ("IndexRange_t", "IndexArray_t")],
        [each.text() for each in condition.all("GridLocation_t")],
    )
    numbers = given.read().astype(np.int64) - 1
    numbers = np.arange(numbers[0], numbers[-1] + 1) if "Range" in given.name else numbers
    if given.name.startswith("Element") or places not in ([], ["Vertex"]):
        return np.asarray(numbers + first_row)
    lines = [b for b in blocks if b.dim == 1] or [_outline(raw, blocks)]
    return np.concatenate(
        [b.rows[np.isin(b.nodes[:, :2], numbers + first_point).all(1)] for b in lines]
    )


def _outline(raw: RawMesh, blocks: list[Block]) -> Block:
    rings = [block.corners for block in blocks if block.dim == 2]
    edges = np.vstack(
        [np.stack([ring, np.roll(ring, 1, axis=1)], -1).reshape(-1, 2) for ring in rings]
    )
    edges, counts = np.unique(np.sort(edges, axis=1), axis=0, return_counts=True)
    blocks.append(Block("line", edges[counts == 1], raw.new_rows(int((counts == 1).sum()))))
    raw.blocks.append(blocks[-1])
    return blocks[-1]


def _solution(
    zone: Node, step: int, points: int, cells: Array, rows: int
) -> tuple[dict[str, Array], dict[str, Array]]:
    solutions = zone.all("FlowSolution_t")
    for pointers in filter(
        None, (z.get("FlowSolutionPointers") for z in zone.all("ZoneIterativeData_t"))
    ):
        name = pointers.read().reshape(-1, 32)[step].tobytes().decode().strip("\0 ")
        solutions = [each for each in solutions if each.name == name]
    at_points, in_rows = {}, {}
    for solution in solutions:
        is_by_cell = any(each.text() == "CellCenter" for each in solution.all("GridLocation_t"))
        for array in solution.all("DataArray_t"):
            if len(values := array.read()) == len(cells) and is_by_cell:
                in_rows[array.name] = np.full(rows, np.nan)
                in_rows[array.name][cells] = values
            elif len(values) == points and not is_by_cell:
                at_points[array.name] = values.astype(float)
    return at_points, in_rows
