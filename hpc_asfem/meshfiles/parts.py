"""A file's cells become simplices here, in arrays of which each rank holds a range of rows."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hpc_asfem.errors import notify
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import UNTAGGED
from hpc_asfem.meshfiles import cracks
from hpc_asfem.meshfiles.keys import entity_keys, lowest_connected
from hpc_asfem.meshfiles.raw import SHAPES, RawMesh, Request
from hpc_asfem.meshfiles.simplices import Pieces, joined_pieces, split_cells
from hpc_asfem.parallel import Array

#: Pieces of a mesh that are written with seven digits agree to this share of their coordinates.
_SAME_POINT = 1e-6
#: A field of the cells gets this ending if one of the points has the same name.
BY_CELL = " (cells)"
_COMPONENT = re.compile(r"(.+?)[ _.:\[-]*([xyzXYZ0-3])\]?")
#: These sets of suffixes make a vector. A file may leave out a component in which it is flat.
_VECTORS = ("xyz", "xy", "xz", "yz", "012", "01", "123", "12")


@dataclass
class MeshParts:
    """These are one rank's points and simplices. Nodes are numbered from 0 across the ranks."""

    points: Array
    cells: Array
    data_nodes: Array
    """These points hold each cell's data. Unlike those of `cells`, they are never merged."""
    #: By dimension, each row has the nodes of a tagged cell or facet, and then the tag's number.
    tagged: dict[int, Array]
    names: dict[int, dict[str, int]]
    point_data: dict[str, Array]
    cell_data: dict[str, Array]
    warnings: Sequence[str] = ()
    to_lagrange: list[Array] | None = None
    """In cells of higher order, the matrix with these rows takes values at `data_nodes` to
    Lagrange's nodes. It is a list, because every rank needs all of its rows."""
    is_single: bool = False
    patch_types: dict[str, str] | None = None
    is_axisymmetric: bool = False
    is_incompressible: bool = False

    def named_arrays(self) -> dict[str, tuple[bool, list[Array]]]:
        """Map each field's name to whether it is given by cell, and to its columns."""
        found = {name: (False, arrays) for name, arrays in _with_vectors(self.point_data).items()}
        for name, arrays in _with_vectors(self.cell_data).items():
            found[name + BY_CELL if name in found else name] = (True, arrays)
        return found


def _with_vectors(arrays: dict[str, Array]) -> dict[str, list[Array]]:
    """List each array as one column. Arrays such as U_x and U_y also make the vector U."""
    found = {name: [values] for name, values in arrays.items()}
    stems: dict[str, dict[str, Array]] = {}
    for name, values in arrays.items():
        if (match := _COMPONENT.fullmatch(name)) and values.shape[1:] in ((), (1,)):
            stems.setdefault(match[1], {})[match[2].lower()] = values.ravel()
    for stem, components in stems.items():
        if (present := "".join(sorted(components))) in _VECTORS:
            zero = np.zeros(len(components[present[0]]))
            suffixes = "xyz" if "z" in present else present
            found.setdefault(stem, [components.get(suffix, zero) for suffix in suffixes])
    return found


def from_share(raw: RawMesh) -> MeshParts:
    """Convert a rank's share of a mesh of first-order simplices."""
    pieces = [Pieces(block.nodes, block.rows) for block in raw.blocks]
    (cells,) = raw.cell_blocks
    return MeshParts(
        points=_in_double_precision(raw.points),
        cells=cells.nodes,
        data_nodes=cells.nodes,
        tagged=_tagged(raw, pieces),
        names=raw.names,
        point_data=raw.point_data,
        cell_data=raw.cell_data,
        is_single=raw.points.dtype == np.float32,
    )


def from_whole(raw: RawMesh, request: Request) -> MeshParts:
    """Merge repeated points, cut the cells into simplices, and drop repeated cells."""
    dim, main = raw.dim, raw.cell_blocks
    points, is_foam = _in_double_precision(raw.points), raw.patch_types is not None
    splitter, (data_nodes, rows) = split_cells(
        points, _node_keys(raw, points, request.merge or is_foam), dim, main
    )
    others = splitter.split([b for b in raw.blocks if b.dim == dim - 1 or b.tags_only])
    points, keys = splitter.points, splitter.keys
    copies = np.zeros(0, np.int64)
    cells, others = keys[data_nodes], [Pieces(keys[nodes], own) for nodes, own in others]
    if not is_foam:
        _check_fractures(raw, cells, others, request)
    elif others:
        facets, own = joined_pieces(others)
        copies, cells, facets = cracks.opened(points, cells, facets)
        others = [Pieces(facets, own)]

    def extended(values: Array) -> Array:
        values = splitter.extended(values)
        return np.concatenate([values, values[copies]])

    if shapes := sorted({b.shape for b in main if SHAPES[b.shape][1] != dim + 1}):
        notify(f"split the cells ({', '.join(shapes)}) into {len(cells):,} simplices.")

    to_lagrange = None
    if any(block.nodes.shape[1] > (SHAPES[block.shape][1] or math.inf) for block in main):
        if not shapes and len({block.nodes.shape[1] for block in main}) == 1:
            all_nodes = np.concatenate([block.nodes for block in main])
            to_lagrange = _to_lagrange(points, all_nodes, dim)
            data_nodes = data_nodes if to_lagrange is None else all_nodes
        if to_lagrange is None:
            raw.warnings.append(
                "its cells of higher order are straightened, and fields taken at their corners. "
                "Only complete Lagrange triangles and tetrahedra keep their shape. For a curved "
                "wall, give its formula in [[mesh.curve]], or the error figures leave it out."
            )
    # Gmsh 2.2 writes a cell again for each further group, and pieces may repeat their ghosts.
    kept = np.sort(np.unique(entity_keys(cells), return_index=True)[1])
    return MeshParts(
        points=np.concatenate([points, points[copies]]),
        cells=cells[kept],
        data_nodes=data_nodes[kept],
        tagged=_tagged(raw, [Pieces(cells, rows), *others]),
        names=raw.names,
        point_data={name: extended(values) for name, values in raw.point_data.items()},
        cell_data={name: values[rows[kept]] for name, values in raw.cell_data.items()},
        warnings=raw.warnings,
        to_lagrange=to_lagrange,
        is_single=raw.points.dtype == np.float32,
        patch_types=raw.patch_types,
        is_incompressible=raw.is_incompressible,
    )


def _check_fractures(raw: RawMesh, cells: Array, facets: list[Pieces], request: Request) -> None:
    """Refuse cells of a lower dimension that lie inside the mesh and have data."""
    arrays = {
        name: values
        for name, values in raw.cell_data.items()
        if name == "MaterialIDs" or (values.dtype.kind == "f" and name not in raw.tag_arrays)
    }
    lines = [block.rows for block in raw.blocks if block.dim == 1 == raw.dim - 2]
    facets = [each for each in facets if each.nodes.shape[1] == raw.dim]
    if not arrays or not (lines or facets):
        return
    inside = [own[cracks.are_interior(cells, nodes)] for nodes, own in facets]
    rows = np.unique(np.concatenate([*lines, *inside]))
    for name, values in arrays.items():
        own = np.abs(values[rows].reshape(len(rows), values[0].size))
        has_data = own >= 0 if name == "MaterialIDs" else own > 0
        if count := np.count_nonzero(has_data.any(axis=1)):
            request.lose(
                "fractures",
                f"it has {count:,} cells of a lower dimension inside, with values of '{name}'. "
                "Such fractures or pipes are not supported, and would be left out",
            )


def _in_double_precision(points: Array) -> Array:
    """Convert points to three doubles each.

    A single-precision number stands for the shortest decimal that rounds to it, such as 0.1.
    """
    result = np.pad(points.astype(float), ((0, 0), (0, 3 - points.shape[1])))
    if points.dtype == np.float32:
        exact = result.copy()
        with np.errstate(all="ignore"):
            exponents = np.floor(np.log10(np.abs(exact)))
            for digits in (7, 6):
                unit = 10.0 ** np.abs(places := digits - 1 - exponents)
                short = np.where(
                    places > 0, np.rint(exact * unit) / unit, np.rint(exact / unit) * unit
                )
                np.copyto(result, short, where=short.astype(np.float32) == exact)
    return result


def merging_distance(points: Array, shortest_edge: float) -> float:
    """Return the distance within which points are one, which stays far below any edge."""
    return min(_SAME_POINT * np.abs(points).max(initial=0), 1e-3 * shortest_edge)


def edges_of(raw: RawMesh, points: Array) -> Iterator[Array]:
    """Yield vectors between neighbouring corners of the cells, in each of their directions."""
    for corners in (block.corners for block in raw.cell_blocks):
        # Half way round the list is the corner above, in a hexahedron or a prism.
        half = corners.shape[1] // 2
        pairs = [(i, i - 1) for i in range(corners.shape[1])] + [(i, i + half) for i in range(half)]
        for first, second in pairs:
            yield points[corners[:, first]] - points[corners[:, second]]


def _node_keys(raw: RawMesh, points: Array, merge: bool) -> Array:
    """Give each point the number of the first point of a cell that lies in the same place."""
    in_cells, in_any = np.zeros((2, len(points)), bool)
    for block in raw.cell_blocks:
        in_cells[block.corners] = True
    for block in raw.blocks:
        in_any[block.corners] = True
    squares = (np.einsum("ij,ij->i", edges, edges) for edges in edges_of(raw, points))
    shortest = math.sqrt(min(each.min(where=each > 0, initial=math.inf) for each in squares))
    keys, distance = np.arange(len(points)), merging_distance(points, shortest)
    (used,) = np.nonzero(in_cells)
    from scipy.spatial import KDTree  # Slow to import.

    tree = KDTree(points[used], balanced_tree=False, compact_nodes=False)
    if merge:
        first, second = used[tree.query_pairs(distance, output_type="ndarray")].T
        keys = lowest_connected(first, second, len(points))
        if raw.patch_types is None and (count := np.count_nonzero(keys != np.arange(len(keys)))):
            notify(f"merged {count:,} repeated points. For a real crack, set mesh.merge = false.")
    (loose,) = np.nonzero(in_any & ~in_cells)
    gaps, nearest = tree.query(points[loose], distance_upper_bound=2 * distance + 1e-300)
    is_near = np.isfinite(gaps)
    keys[loose[is_near]] = keys[used[nearest[is_near]]]
    return keys


def _tagged(raw: RawMesh, pieces: list[Pieces]) -> dict[int, Array]:
    """List the tagged simplices of `pieces`, in the form of `MeshParts.tagged`."""
    found = {dim: [np.empty((0, dim + 2), np.int64)] for dim in (raw.dim - 1, raw.dim)}
    none = np.empty(0, np.int64)
    rows, numbers = map(np.concatenate, zip((none, none), *raw.groups, strict=True))
    while len(rows):  # Once for each group that one row may be in.
        table, winner = np.full((2, raw.row_count), UNTAGGED)
        table[rows], winner[rows] = numbers, np.arange(len(rows))
        for nodes, own in pieces:
            if nodes.shape[1] - 1 in found:
                marked = np.column_stack([nodes, table[own]])
                found[nodes.shape[1] - 1].append(marked[marked[:, -1] != UNTAGGED])
        rest = winner[rows] != np.arange(len(rows))
        rows, numbers = rows[rest], numbers[rest]
    return {dim: np.concatenate(arrays) for dim, arrays in found.items()}


def lagrange_degree(dim: int, node_count: int) -> int:
    """Find the degree at which a Lagrange simplex has so many nodes, or else return 1."""
    return next((p for p in range(2, 9) if math.comb(p + dim, dim) == node_count), 1)


def _to_lagrange(points: Array, nodes: Array, dim: int) -> list[Array] | None:
    """Find the matrix from a cell's nodes to Lagrange's, or None for an incomplete cell.

    Formats number the nodes in different ways, so their places are read from a sample of the cells.
    """
    from scipy.optimize import linear_sum_assignment  # Slow to import.

    if (degree := lagrange_degree(dim, nodes.shape[1])) == 1:
        return None
    x = points[nodes[:: math.ceil(len(nodes) / 200)]]
    x = x - x[:, :1]
    weights = simplex.barycentric(x @ np.linalg.pinv(x[:, 1 : dim + 1]))
    typical, lattice = np.median(weights, axis=0), simplex.nodes(dim, degree)
    nearest = linear_sum_assignment(((lattice[:, None] - typical) ** 2).sum(axis=2))[1]
    is_even = np.abs(typical[nearest] - lattice).max() < 1e-4
    if not is_even and np.abs(weights - typical).max() < 1e-6 and typical.min() > -1e-6:
        return list(np.linalg.inv(simplex.basis_at(simplex.lagrange(dim, degree), typical)))
    return list(np.eye(len(lattice))[nearest])
