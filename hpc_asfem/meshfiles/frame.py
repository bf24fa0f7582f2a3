"""These functions take a file's coordinates and components to those of the problem."""

import math
from dataclasses import replace

import numpy as np

from hpc_asfem.errors import InputError, format_point, notify
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import bounding_box
from hpc_asfem.meshfiles.parts import MeshParts
from hpc_asfem.parallel import Array, Comm, largest, reduce_array, total

#: Text files often have six digits, so a plane is flat to this share of the coordinates' size.
_FLATNESS = 1e-5
#: VTK stores a symmetric tensor as xx, yy, zz, xy, yz, xz.
_SYMMETRIC_TO_FULL = [0, 3, 5, 3, 1, 4, 5, 4, 2]


def axes_of(comm: Comm, vertices: Array) -> Array:
    """Return the problem's axes as rows, which for triangles are two in their plane. Collective."""
    if vertices.shape[1] == 4:
        return np.eye(3)
    points = vertices.reshape(-1, 3)
    low, high = bounding_box(comm, points)
    extent = high - low
    slack = min(_FLATNESS * np.abs([low, high]).max(), 1e-3 * extent.max())
    if extent.min() <= min(slack, 1e-3 * np.median(extent)):
        flat = extent.argmin()
        first, second = np.delete(list("xyz"), flat)
        if flat != 2 or abs(low[2]) > slack:
            notify(
                f"the mesh lies in the plane {'xyz'[flat]} = {low[flat]:.6g}. The problem's x "
                f"and y are the file's {first} and {second}, in coordinates and vectors alike."
            )
        return np.delete(np.eye(3), flat, axis=0)
    offsets = points - reduce_array(comm, points.sum(axis=0)) / total(comm, len(points))
    normal = np.linalg.eigh(reduce_array(comm, offsets.T @ offsets))[1][:, 0]
    if largest(comm, np.abs(offsets @ normal)) > slack:
        raise InputError(
            "it is a curved surface in 3D, on which nothing is solved. Mesh the volume, and in "
            "Gmsh put that in a physical group."
        )
    # The file's two axes that lie nearest to the plane, projected into it.
    kept = np.delete(np.eye(3), 2 - np.round(np.abs(normal[::-1]), 6).argmax(), axis=0)
    basis, triangle = np.linalg.qr((kept - np.outer(kept @ normal, normal)).T)
    axes = (basis * np.sign(np.diag(triangle))).T
    notify(
        f"the mesh lies in a tilted plane. The problem's x and y are the components along "
        f"{format_point(np.round(axes[0], 9))} and {format_point(np.round(axes[1], 9))}, of "
        "coordinates and vectors alike."
    )
    return axes


def as_rows(values: Array) -> Array:
    """Flatten all axes but the first, which `reshape` with -1 cannot do for an empty array."""
    return values.reshape(len(values), math.prod(values.shape[1:]))


def as_tensors(values: Array, axes: Array) -> Array | None:
    """Express data as scalars, vectors or matrices along the axes, or else return None."""
    dim = len(axes)
    values = as_rows(np.asarray(values, float))
    if values.shape[1] == 6:
        values = values[:, _SYMMETRIC_TO_FULL]
    components = values.shape[1]
    # Picking spares the sum, in which a NaN in the component that is dropped would spread.
    picked = np.abs(axes).argmax(axis=1) if np.isin(axes, (0, 1)).all() else None
    if components == 3:
        return values @ axes.T if picked is None else values[:, picked]
    if components == 9:
        full = values.reshape(-1, 3, 3)
        return axes @ full @ axes.T if picked is None else full[:, picked][..., picked]
    shape = {1: (), dim: (dim,), dim * dim: (dim, dim)}.get(components)
    return None if shape is None else values.reshape(len(values), *shape)


def thin_axis(parts: MeshParts) -> int | None:
    """Find an axis along which a whole 3D mesh is one cell thick, as in OpenFOAM's 2D cases."""
    if parts.cells.shape[1] < 4:
        return None
    for axis in (2, 1, 0):
        x = parts.points[:, axis]
        # A sample of the cells rules out most meshes at almost no cost.
        if _is_on_two_planes(x[parts.cells[::997]]) and _is_on_two_planes(x[parts.cells]):
            return axis
    return None


def _is_on_two_planes(x: Array) -> bool:
    """Tell whether each tetrahedron has three corners at the least or the greatest x.

    The fourth may be a node that was added in the middle of a cell.
    """
    return bool(((np.minimum(x - x.min(), x.max() - x) <= 1e-4 * np.ptp(x)).sum(axis=1) >= 3).all())


def flattened(parts: MeshParts) -> MeshParts:
    """Take one side of a whole mesh that is one cell thick, with its tags and data."""
    if (axis := thin_axis(parts)) is None or parts.to_lagrange:
        raise InputError(
            "mesh.flatten needs a first-order 3D mesh that is one cell thick along x, y or z. "
            "Remove the key."
        )
    x = parts.points[:, axis]
    return _side(parts, x <= x[parts.cells].min() + 1e-4 * np.ptp(x[parts.cells]))


def wedge_patches(parts: MeshParts) -> list[int]:
    """List the tag numbers of the patches of type wedge."""
    types = parts.patch_types or {}
    return [number for name, number in parts.names[2].items() if types.get(name) == "wedge"]


def half_section(parts: MeshParts) -> MeshParts:
    """Take one side of OpenFOAM's wedge, with x along its axis and y the distance from it."""
    facets, points, numbers = parts.tagged[2], parts.points, wedge_patches(parts)
    if len(numbers) != 2:
        raise InputError(
            f"it has {len(numbers)} patches of type wedge, not two. Remove mesh.flatten."
        )
    sides = [np.unique(facets[facets[:, -1] == number, :-1]) for number in numbers]
    middles = np.array([points[side].mean(axis=0) for side in sides])
    spreads = (points[side] - points[side].mean(axis=0) for side in sides)
    normals = np.array([np.linalg.svd(each, full_matrices=False)[2][2] for each in spreads])
    axis = np.cross(*normals)
    axis /= np.linalg.norm(axis)
    axis *= np.sign(axis[np.abs(axis).argmax()])
    axis = np.round(axis) if np.abs(axis).max() > 1 - 1e-8 else axis
    origin = np.linalg.solve([*normals, axis], [*np.einsum("ij,ij->i", normals, middles), 0])
    outward = middles - origin - np.outer(middles @ axis, axis)

    def turned(data: dict[str, Array], radial: Array) -> dict[str, Array]:
        radial = radial / np.linalg.norm(radial)
        axes = np.array([axis, radial, np.cross(axis, radial)])
        tensors = {name: as_tensors(values, axes) for name, values in data.items()}
        return {
            name: data[name] if each is None or each.ndim == 1 else each
            for name, each in tensors.items()
        }

    along = points @ axis
    radii = np.linalg.norm(points - origin - np.outer(along, axis), axis=1)
    radii[np.intersect1d(sides[0], sides[1])] = 0
    notify(
        f"took the wedge as a half section about the axis {format_point(np.round(axis, 6) + 0)}."
    )
    parts = replace(
        parts,
        points=np.column_stack([along, radii, 0 * radii]),
        tagged=parts.tagged | {2: facets[~np.isin(facets[:, -1], numbers)]},
        point_data=turned(parts.point_data, outward[0]),
        cell_data=turned(parts.cell_data, outward.sum(axis=0)),
        is_axisymmetric=True,
    )
    return _side(parts, np.isin(np.arange(len(points)), sides[0]))


def _side(parts: MeshParts, on_side: Array) -> MeshParts:
    """Make a 2D mesh of the facets whose points are all `on_side`."""

    def faces(nodes: Array) -> tuple[Array, Array]:
        """Give the row and the corners of the faces that lie on the side."""
        is_off = ~on_side[nodes]
        rows, opposite = np.nonzero(is_off & (is_off.sum(axis=1, keepdims=True) == 1))
        return rows[:, None], simplex.facet_corners(nodes.shape[1] - 1)[opposite]

    tagged = {}
    for dim, marked in parts.tagged.items():
        rows, corners = faces(marked[:, :-1])
        tagged[dim - 1] = np.column_stack([marked[rows, corners], marked[rows, -1]])
    rows, corners = faces(parts.cells)
    return replace(
        parts,
        cells=parts.cells[rows, corners],
        data_nodes=parts.data_nodes[rows, corners],
        tagged=tagged,
        names={dim - 1: parts.names[dim] for dim in parts.tagged},
        cell_data={name: values[rows[:, 0]] for name, values in parts.cell_data.items()},
    )
