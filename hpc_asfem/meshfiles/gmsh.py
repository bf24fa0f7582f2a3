"""This module reads Gmsh's formats 2.2 and 4.1, both ASCII and binary.

meshio is not used, because it keeps one group for each entity, ignores the data's node numbers and
refuses parametric coordinates.
"""

import re
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpc_asfem.errors import InputError
from hpc_asfem.meshfiles.keys import positions
from hpc_asfem.meshfiles.raw import RawMesh, Request
from hpc_asfem.meshfiles.records import CellTypes, record_starts
from hpc_asfem.parallel import Array
from hpc_asfem.text import decode

_HEADER = re.compile(rb"\$MeshFormat\s+(\S+)\s+([01])\s+(\d+)")
_SECTION_START = re.compile(rb"\s*\$(\w+)[ \t\r]*\n")
_TYPES = CellTypes(
    point={15: 1},
    line={1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    triangle={2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    quadrilateral={3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12},
    tetrahedron={4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 137: 16},
    hexahedron={5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 99: 32},
    prism={6: 6, 13: 18, 18: 15, 90: 40, 111: 24},
    pyramid={7: 5, 14: 14, 19: 13, 118: 30, 125: 21},
)
_CUT_SHORT = "it is truncated or damaged: {}. Copy or save it again."


class _Numbers:
    """A section's numbers are taken in turn, as "i" (int), "n" (size_t) or "d" (double)."""

    def __init__(self, body: bytes, is_ascii: bool, size: int) -> None:
        self._types = {"i": "i4", "n": f"u{size}", "d": "f8"}
        self.is_ascii, self._place = is_ascii, 0
        self._source: Any = np.array(body.split(), float) if is_ascii else body

    def take(self, kind: str, count: Any) -> Array:
        dtype = np.dtype(self._types[kind])
        end = self._place + int(count) * (1 if self.is_ascii else dtype.itemsize)
        if not self._place <= end <= len(self._source):
            raise InputError(_CUT_SHORT.format("a section has fewer numbers than it announces"))
        part, self._place = self._source[self._place : end], end
        values = part if self.is_ascii else np.frombuffer(part, dtype)
        return values if kind == "d" else values.astype(np.int64)

    def size(self) -> int:
        return self.take("n", 1).item()

    def numbered(self, count: int, width: int) -> tuple[Array, Array]:
        """Read `count` rows, each of an int and `width` doubles."""
        if self.is_ascii:
            table = self.take("d", count * (width + 1)).reshape(count, width + 1)
            return table[:, 0].astype(np.int64), table[:, 1:]
        records = np.frombuffer(self._source, [("number", "i4"), ("values", "f8", (width,))], count)
        return records["number"], records["values"]

    def all_integers(self) -> Array:
        return self.take("i", len(self._source) // (1 if self.is_ascii else 4))


def read(path: Path, request: Request) -> RawMesh:
    """Read the whole mesh."""
    version, is_ascii, size, sections = _sections(path.read_bytes())
    numbers = partial(_Numbers, is_ascii=is_ascii, size=size)
    nodes, elements = sections["Nodes"][0], sections["Elements"][0]
    if version == "4.1":
        node_numbers, points = _nodes_4(numbers(nodes))
        raw = RawMesh(points)
        groups = _entities(numbers(sections["Entities"][0])) if sections["Entities"] else {}
        element_numbers = _elements_4(numbers(elements), groups, raw)
    else:
        length, nodes = nodes.split(b"\n", 1)
        node_numbers, points = numbers(nodes).numbered(int(length), 3)
        length, elements = elements.split(b"\n", 1)
        raw = RawMesh(points, row_count=int(length))
        element_numbers = _elements_2(numbers(elements), raw)
    raw.blocks = [block._replace(nodes=_places(node_numbers, block.nodes)) for block in raw.blocks]
    names = decode(b"".join(sections["PhysicalNames"]))
    for dim, number, name in re.findall(r'(?m)^(\d)\s+(\d+)\s+"(.*)"', names):
        raw.names[int(dim)][name] = int(number)
    if b"".join(sections["Periodic"]).strip(b"0\0 \n"):
        raw.warnings.append(
            "its $Periodic section is ignored: nothing crosses those sides. Give them values, or "
            "mesh several periods."
        )

    owners = {"NodeData": node_numbers, "ElementData": element_numbers}
    views = [(kind, *_view(body)) for kind in owners for body in sections[kind]]
    times = sorted({time for _, _, time, *_ in views})
    step = request.pick_step(times)
    for kind, name, time, width, count, body in sorted(views, key=lambda view: view[2]):
        fields = raw.point_data if kind == "NodeData" else raw.cell_data
        if time <= times[step] or name not in fields:
            which, values = numbers(body).numbered(count, width)
            field = fields.setdefault(name, np.full((len(owners[kind]), width), np.nan))
            places = _places(owners[kind], which)
            field[places[places >= 0]] = values[places >= 0]
    if request.tags:
        cells = raw.cell_rows
        raw.groups = [group for group in raw.groups if not np.isin(group[0][:1], cells).all()]
        raw.names[raw.dim] = {}
        raw.tag_by_array(raw.cell_data, request, cells)
    return raw


def _sections(content: bytes) -> tuple[str, bool, int, dict[str, list[bytes]]]:
    """Return the version, whether it is ASCII, the bytes of a size_t, and the sections by name."""
    header = _HEADER.search(content[:4096])
    if header is None or header[2] == b"0":
        content = (decode(content) + "\n").encode()
        if re.search(rb"\n[ \t\n]|[ \t]\n[ \t\n]", content):
            content = re.sub(rb"[ \t]*\n\s*", b"\n", content)
        header = _HEADER.search(content[:4096])
    if header is None:
        message = "it does not begin with Gmsh's $MeshFormat. Save it as 4.1."
        if content.startswith(b"("):
            message += " Fluent's meshes end in .msh too; export CGNS instead."
        raise InputError(message)
    version, is_ascii = header[1].decode(), header[2] == b"0"
    if version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise InputError(f"it has Gmsh's format {version}. Save it as version 4.1 or 2.2.")
    sections = defaultdict(list)
    position = header.start()
    while start := _SECTION_START.match(content, position):
        closing = b"$End" + start[1]
        if (end := content.find(closing, start.end())) < 0:
            raise InputError(_CUT_SHORT.format(f"{closing.decode()} is missing"))
        sections[start[1].decode()].append(content[start.end() : end])
        position = end + len(closing)
    if "PartitionedEntities" in sections:
        raise InputError("Gmsh has partitioned it. Save it without partitions.")
    if "ParametricNodes" in sections:
        if not is_ascii:
            raise InputError(
                "it is binary 2.2 with parametric coordinates. Save it as version 4.1."
            )
        # Each line keeps its number and its three coordinates.
        sections["Nodes"] = [
            re.sub(rb"(?m)^((?:\S+ +){3}\S+) .*$", rb"\1", sections["ParametricNodes"][0])
        ]
    if content[position:].strip() or not (sections["Nodes"] and sections["Elements"]):
        raise InputError(_CUT_SHORT.format("it lacks $Nodes or $Elements, or ends within a line"))
    return version, is_ascii, int(header[3]), sections


def _entities(numbers: _Numbers) -> dict[tuple[int, int], Array]:
    """Read the physical groups of each entity, by its dimension and number."""
    groups = {}
    for dim, count in enumerate(numbers.take("n", 4)):
        for _ in range(count):
            (number,) = numbers.take("i", 1)
            numbers.take("d", 6 if dim else 3)
            groups[dim, number] = np.abs(numbers.take("i", numbers.size()))
            if dim:
                numbers.take("i", numbers.size())
    return groups


def _nodes_4(numbers: _Numbers) -> tuple[Array, Array]:
    """Read the numbers and the coordinates of the nodes in format 4.1."""
    found, points = [np.empty(0, np.int64)], [np.empty((0, 3))]
    for _ in range(numbers.take("n", 4)[0]):
        dim, _, is_parametric = numbers.take("i", 3)
        count = numbers.size()
        width = 3 + dim * is_parametric
        found.append(numbers.take("n", count))
        points.append(numbers.take("d", count * width).reshape(count, width)[:, :3])
    return np.concatenate(found), np.concatenate(points)


def _elements_4(numbers: _Numbers, groups: dict[tuple[int, int], Array], raw: RawMesh) -> Array:
    """Add the elements of format 4.1 and their groups to `raw`, and return their numbers."""
    found = [np.empty(0, np.int64)]
    for _ in range(numbers.take("n", 4)[0]):
        dim, entity, kind = numbers.take("i", 3)
        count = numbers.size()
        if kind not in _TYPES.shapes:
            raise InputError(
                f"it has elements of Gmsh's type {kind}. Save it with Mesh.ElementOrder=2."
            )
        width = 1 + _TYPES.widths(kind)
        table = numbers.take("n", count * width).reshape(count, width)
        rows = raw.add_block(_TYPES.shapes[kind], table[:, 1:])
        for number in groups.get((dim, entity), ()):
            raw.add_group(rows, number)
        found.append(table[:, 0])
    return np.concatenate(found)


def _elements_2(numbers: _Numbers, raw: RawMesh) -> Array:
    """Add the elements of format 2.2 and their groups to `raw`, and return their numbers."""
    values = np.append(numbers.all_integers(), [0, 0])
    first, second, third = values[:-2], values[1:-1], values[2:]
    if numbers.is_ascii:  # Each element has its number, type, count of tags, tags and nodes.
        nodes = _TYPES.widths(second)
        heads = starts = record_starts(np.where(nodes > 0, 3 + third + nodes, 0), raw.row_count)
        kinds, tags = second[heads], starts + 3
    else:  # Type, count and count of tags come before a run of elements.
        nodes = _TYPES.widths(first)
        sizes = 1 + third + nodes
        runs = record_starts(np.where(nodes > 0, 3 + second * sizes, 0))
        heads = np.repeat(runs, second[runs])
        within = np.arange(len(heads)) - np.searchsorted(heads, heads)
        starts = heads + 3 + within * sizes[heads]
        kinds, tags = first[heads], starts + 1
    if len(starts) < raw.row_count:
        raise InputError("it has fewer elements of known types than it announces. Save it as 4.1.")
    tag_counts = third[heads]
    raw.blocks = _TYPES.blocks(values, kinds, tags + tag_counts, nodes[heads])
    has_group = (tag_counts > 0) & (values[tags] != 0)
    for block in raw.blocks:
        rows = block.rows[has_group[block.rows]]
        raw.add_group(rows, values[tags[rows]])
    return values[starts]


def _places(numbers: Array, wanted: Array) -> Array:
    """Find each wanted number among `numbers`, or -1. Most files simply count from 1."""
    if (numbers == np.arange(1, len(numbers) + 1)).all():
        return np.where(wanted <= len(numbers), wanted - 1, -1)
    return positions(numbers, wanted)


def _view(body: bytes) -> tuple[str, float, int, int, bytes]:
    """Split a data section into its name, time, number of components, number of rows and values."""
    tags = []
    for _ in ("strings", "reals", "integers"):
        length, body = body.split(b"\n", 1)
        *lines, body = body.split(b"\n", int(length))
        tags.append(lines)
    time = float(tags[1][0]) if tags[1] else 0.0
    return decode(tags[0][0]).strip().strip('"'), time, int(tags[2][1]), int(tags[2][2]), body
