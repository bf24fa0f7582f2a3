"""The contents of a mesh file, as arrays that the ranks hold in turn."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpc_asfem.errors import InputError
from hpc_asfem.grid.simplex import facet_corners
from hpc_asfem.parallel import Array

_SIMPLICES = {"vertex": 0, "line": 1, "triangle": 2, "tetra": 3}
_OTHERS = {"quad": "quadrilaterals", "hexahedron": "hexahedra", "wedge": "prisms"}
_NOT_TAGS = ("geometrical", "entityids", "partition", "ghost", "originalcell", "rank")
_LIKELY_TAGS = ("physical", "tag", "subdomain", "boundar", "region", "marker", "material")


@dataclass
class MeshParts:
    """Nodes are numbered from 0 across the ranks."""

    points: Array
    cells: Array
    #: Tagged entities by their dimension, as rows of nodes with the tag's number last.
    tagged: dict[int, list[Array]] = field(default_factory=dict)
    #: The number of each name, by dimension.
    names: dict[int, dict[str, int]] = field(default_factory=dict)
    point_data: dict[str, Array] = field(default_factory=dict)
    curved: bool = False

    def add_tags(self, nodes: Array, numbers: Any) -> None:
        rows = np.column_stack([nodes, np.broadcast_to(numbers, len(nodes))]).astype(np.int64)
        self.tagged.setdefault(nodes.shape[1] - 1, []).append(rows)

    def without_rows(self) -> "MeshParts":
        """The share of a rank that read nothing."""
        tagged = {dim: [rows[0][:0]] for dim, rows in self.tagged.items()}
        point_data = {name: values[:0] for name, values in self.point_data.items()}
        return MeshParts(
            self.points[:0], self.cells[:0], tagged, self.names, point_data, self.curved
        )


def simplex_dimension(cell_type: str) -> int:
    """The dimension of a meshio cell type, which must be a simplex of some order."""
    family = re.sub(r"\d+$", "", cell_type).removeprefix("VTK_LAGRANGE_").lower()
    family = {"curve": "line", "tetrahedron": "tetra", "quadrilateral": "quad"}.get(family, family)
    if family not in _SIMPLICES:
        raise InputError(
            f"it has {_OTHERS.get(family, family + ' cells')}. Mesh with triangles or tetrahedra "
            "only (in Gmsh, without Recombine)."
        )
    return _SIMPLICES[family]


def tag_array_name(arrays: dict[str, Any]) -> str | None:
    """Which of a file's integer cell arrays holds the tags."""
    names = [name for name in arrays if not any(word in name.lower() for word in _NOT_TAGS)]
    names = names or [name for name in arrays if name == "CellEntityIds"]
    likely = [name for word in _LIKELY_TAGS for name in names if word in name.lower()]
    return next(iter(likely + names), None)


def row_classes(rows: Array) -> Array:
    """A number for each row, the same for equal rows."""
    order = np.lexsort(rows.T)
    classes = np.zeros(len(rows), np.int64)
    classes[order[1:]] = np.cumsum((rows[order[1:]] != rows[order[:-1]]).any(axis=1))
    return classes


def from_meshio(mesh: Any) -> tuple[MeshParts, list[Array]]:
    """The nodes, cells and nodal fields of a whole mesh, and the corners of each of its blocks."""
    dims = [simplex_dimension(block.type) for block in mesh.cells]
    corners = [block.data[:, : dim + 1] for block, dim in zip(mesh.cells, dims, strict=True)]
    dim = max(dims, default=0)
    if dim < 2:
        raise InputError(
            "it has no triangles or tetrahedra. Gmsh saves only physical groups if there are any: "
            "put the surface or volume in one."
        )
    cells = np.concatenate([nodes for nodes in corners if nodes.shape[1] == dim + 1]).astype(
        np.int64
    )
    # Gmsh 2.2 writes a cell again for each further group that it is in.
    cells = cells[np.sort(np.unique(row_classes(np.sort(cells, axis=1)), return_index=True)[1])]
    facets = np.sort(cells, axis=1)[:, facet_corners(dim)].reshape(-1, dim)
    if np.bincount(row_classes(facets)).max() > 2:
        raise InputError("three or more cells share a facet. Remove the overlapping cells.")
    point_data = {name: v for name, v in mesh.point_data.items() if not name.startswith("gmsh:")}
    curved = any(b.data.shape[1] > d + 1 for b, d in zip(mesh.cells, dims, strict=True))
    return MeshParts(np.asarray(mesh.points, float), cells, {}, {}, point_data, curved), corners


def from_tagged_meshio(mesh: Any) -> MeshParts:
    """A whole mesh whose tags are an integer array on its cells and facets."""
    parts, corners = from_meshio(mesh)
    arrays = {name: blocks for name, blocks in mesh.cell_data.items() if is_integral(blocks[0])}
    if name := tag_array_name(arrays):
        for nodes, numbers in zip(corners, arrays[name], strict=True):
            parts.add_tags(nodes, numbers.ravel())
    for name, entry in mesh.field_data.items():
        if np.shape(entry) == (2,) and is_integral(np.asarray(entry)):
            parts.names.setdefault(int(entry[1]), {})[name] = int(entry[0])
    return parts


def is_integral(values: Array) -> bool:
    return values.dtype.kind in "iu" and values.shape[1:] in ((), (1,))
