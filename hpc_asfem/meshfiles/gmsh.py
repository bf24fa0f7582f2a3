"""Gmsh 2.2 and 4.1, ASCII and binary.

meshio reads the nodes and elements. Groups, names and nodal data are read here, because it keeps
one group for each entity, needs all entities to have one, and ignores the data's node numbers.
"""

import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import meshio
import numpy as np
from meshio.gmsh import _gmsh22, _gmsh41

from hpc_asfem.errors import InputError
from hpc_asfem.meshfiles.parts import MeshParts, from_meshio
from hpc_asfem.parallel import Array
from hpc_asfem.text import decode

_HEADER = re.compile(rb"\$MeshFormat\s+(\S+)\s+([01])\s+(\d+)")
_SECTION_START = re.compile(rb"\s*\$(\w+)[ \t\r]*\n")


def read_gmsh(path: Path) -> MeshParts:
    """The whole mesh."""
    content = path.read_bytes()
    header = _HEADER.search(content[:4096])
    if header is None or header[2] == b"0":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", decode(content))
        content = re.sub(r"\n\n+", "\n", text + "\n").encode()
        header = _HEADER.search(content[:4096])
    if header is None:
        raise InputError("it does not begin with $MeshFormat. Save it from Gmsh as version 4.1.")
    version, is_ascii, size = header[1].decode(), header[2] == b"0", int(header[3])
    if version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise InputError(f"it has Gmsh's format {version}. Save it as version 4.1 or 2.2.")
    sections = _sections(content[header.start() :])
    if "PartitionedEntities" in sections:
        raise InputError("Gmsh has partitioned it. Save it without partitions.")

    needed = ("MeshFormat", "Nodes", "Elements")
    mesh = _parse(
        b"".join(b"$%b\n%b" % (n.encode(), sections[n][0]) for n in needed),
        meshio.gmsh.main.read_buffer,
    )
    parts, corners = from_meshio(mesh)
    if version != "4.1":
        for nodes, numbers in zip(corners, mesh.cell_data.get("gmsh:physical", []), strict=False):
            parts.add_tags(nodes[numbers != 0], numbers[numbers != 0])
    elif "Entities" in sections:
        groups, _ = _parse(sections["Entities"][0], _gmsh41._read_entities, is_ascii, size)
        for nodes, entity in zip(corners, mesh.cell_data["gmsh:geometrical"], strict=True):
            for number in groups[nodes.shape[1] - 1].get(entity[0], []) if len(entity) else []:
                parts.add_tags(nodes, abs(number))
    names = decode(b"".join(sections.get("PhysicalNames", [])))
    for dim, number, name in re.findall(r'(?m)^(\d)\s+(\d+)\s+"(.*)"', names):
        parts.names.setdefault(int(dim), {})[name] = int(number)

    if "NodeData" in sections:
        if version == "4.1":
            numbers = _parse(sections["Nodes"][0], _gmsh41._read_nodes, is_ascii, size)[1] + 1
        else:
            numbers = _parse(sections["Nodes"][0], _gmsh22._read_nodes, is_ascii)[1]
        parts.point_data = dict(
            _node_data(body, numbers, is_ascii) for body in sections["NodeData"]
        )
    return parts


def _sections(content: bytes) -> dict[str, list[bytes]]:
    """The bodies of the sections by name, each with its closing line."""
    sections: dict[str, list[bytes]] = {}
    position = 0
    while start := _SECTION_START.match(content, position):
        closing = b"$End" + start[1]
        position = content.find(closing, start.end()) + len(closing)
        if position < start.end():
            raise InputError(
                f"it is truncated: {closing.decode()} is missing. Copy or save it again."
            )
        sections.setdefault(start[1].decode(), []).append(content[start.end() : position] + b"\n")
    if content[position:].strip() or not {"Nodes", "Elements"} <= sections.keys():
        raise InputError("it is truncated, or lacks $Nodes or $Elements. Copy or save it again.")
    return sections


def _parse(content: bytes, reader: Callable[..., Any], *arguments: Any) -> Any:
    # meshio reads with numpy.fromfile, which needs a real file.
    with tempfile.TemporaryFile() as file:
        file.write(content)
        file.seek(0)
        return reader(file, *arguments)


def _node_data(body: bytes, node_numbers: Array, is_ascii: bool) -> tuple[str, Array]:
    """A field's name and its values in the order of the nodes; NaN where it has none."""
    tags = []
    for _ in ("strings", "reals", "integers"):
        length, body = body.split(b"\n", 1)
        *lines, body = body.split(b"\n", int(length))
        tags.append(lines)
    components, count = int(tags[2][1]), int(tags[2][2])
    if is_ascii:
        table = np.array(body.split()[:-1], float).reshape(count, components + 1)
        numbers, values = table[:, 0], table[:, 1:]
    else:
        records = np.frombuffer(body, [("node", "i4"), ("values", "f8", (components,))], count)
        numbers, values = records["node"], records["values"]
    order = np.argsort(node_numbers)
    places = order[np.searchsorted(node_numbers, numbers, sorter=order)]
    field = np.full((len(node_numbers), components), np.nan)
    field[places] = values
    return decode(tags[0][0]).strip().strip('"'), field
