"""Polynomials and geometry on triangles and tetrahedra, for many cells at once."""

import functools
import math
from typing import Any

import basix
import basix.ufl
import numpy as np

from hpc_asfem.parallel import Array

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # Multiplying by 2⁶⁴ over the golden ratio mixes a hash.
_CACHED = 1 << 16  # This many numbers take 512 kB, and stay in the cache while they are used.
CELL_TYPES = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}


@functools.cache
def lagrange(dim: int, degree: int, shape: tuple[int, ...] = (), continuous: bool = False) -> Any:
    """Make a Lagrange element with evenly spaced nodes, which is where VTK expects them."""
    variant = basix.LagrangeVariant.equispaced if degree else basix.LagrangeVariant.unset
    return basix.ufl.element(
        "Lagrange",
        CELL_TYPES[dim],
        degree,
        lagrange_variant=variant,
        shape=shape or None,
        discontinuous=not continuous,
    )


def quadrature(
    dim: int, degree: int, family: Any = basix.QuadratureType.default
) -> tuple[Array, Array]:
    """Give Basix's points and weights on a simplex, which may be a single point."""
    if dim == 0:
        return np.zeros((1, 0)), np.ones(1)
    return basix.make_quadrature(CELL_TYPES[dim], degree, family)


def barycentric(points: Array) -> Array:
    """Convert reference coordinates to barycentric ones, with the first vertex's in front."""
    return np.concatenate([1 - points.sum(axis=-1, keepdims=True), points], axis=-1)


@functools.cache
def nodes(dim: int, degree: int) -> Array:
    """Give the barycentric coordinates of the Lagrange nodes."""
    return barycentric(lagrange(dim, degree).basix_element.points) if dim else np.ones((1, 1))


@functools.cache
def mirrored(dim: int, degree: int) -> Array:
    """List the Lagrange nodes in the order of the cell with its first two corners swapped."""
    lattice = nodes(dim, degree)
    swapped = lattice[:, [1, 0, *range(2, dim + 1)]]
    return np.abs(swapped[:, None] - lattice).sum(axis=2).argmin(axis=1)


def basis_at(element: Any, weights: Array) -> Array:
    """Tabulate a scalar basis at barycentric points, from (..., dim + 1) to (..., functions)."""
    points = np.ascontiguousarray(weights[..., 1:]).reshape(-1, weights.shape[-1] - 1)
    if len(points) == 0:
        return np.empty((*weights.shape[:-1], element.dim))
    return element.basix_element.tabulate(0, points).reshape(*weights.shape[:-1], element.dim)


@functools.cache
def interpolation(dim: int, source: int, target: int) -> Array:
    """Make the matrix that takes rows of nodal values from one degree to another."""
    return np.ascontiguousarray(basis_at(lagrange(dim, source), nodes(dim, target)).T)


@functools.cache
def bernstein(dim: int, degree: int) -> Array:
    """Tabulate the Bernstein polynomials at the Lagrange nodes, as (nodes, polynomials)."""
    lattice = nodes(dim, degree)
    powers = np.rint(degree * lattice).astype(int)
    counts = math.factorial(degree) / np.vectorize(math.factorial)(powers).prod(axis=1)
    return counts * (lattice[:, None] ** powers).prod(axis=2)


@functools.cache
def mass_root(dim: int, degree: int) -> Array:
    """Find R such that the mean square of a function with the nodal values v is |v R|²."""
    points, weights = quadrature(dim, 2 * degree, basix.QuadratureType.gauss_jacobi)
    basis = basis_at(lagrange(dim, degree), barycentric(points))
    return np.linalg.cholesky(basis.T * weights @ basis / weights.sum())


@functools.cache
def moments(dim: int, degree: int) -> Array:
    """Compute the mean of each Lagrange basis function times each barycentric coordinate."""
    root = mass_root(dim, degree)
    return root @ root.T @ nodes(dim, degree)


def basis_on_subcells(element: Any, corners: Array) -> Array:
    """Tabulate a basis at the Lagrange nodes of sub-cells, as (sub-cells, nodes, functions)."""
    table, which = _distinct_bases(element, corners)
    return table[which]


def _distinct_bases(element: Any, corners: Array) -> tuple[Array, Array]:
    """Tabulate a basis on the distinct sub-cells, and tell which of them each sub-cell is.

    Tabulating is slow, and repeated bisection makes few different sub-cells.
    """
    dim, hashes = corners.shape[-1] - 1, np.zeros(len(corners), np.uint64)
    rows = np.array(corners[..., 1:], np.float64).reshape(len(corners), dim * (dim + 1))
    for bits in rows.view(np.uint64).T:
        hashes = (hashes ^ bits) * _GOLDEN
        hashes ^= hashes >> np.uint64(32)
    _, first, which = np.unique(hashes, return_index=True, return_inverse=True)
    return basis_at(element, nodes(dim, element.embedded_superdegree) @ corners[first]), which


def restrict(values: Array, degree: int, corners: Array) -> Array:
    """Restrict nodal values (cells, nodes * components) to sub-cells with barycentric corners."""
    if degree == 0:
        return values
    element = lagrange(corners.shape[-1] - 1, degree)
    nodal = values.reshape(len(values), element.dim, values.shape[1] // element.dim)
    if degree == 1:
        return (corners @ nodal).reshape(values.shape)
    (table, which), restricted = _distinct_bases(element, corners), np.empty(nodal.shape)
    for start in range(0, len(values), step := _CACHED // element.dim**2):
        part = slice(start, start + step)
        np.matmul(table[which[part]], nodal[part], out=restricted[part])
    return restricted.reshape(values.shape)


def locate(vertices: Array, points: Array) -> Array:
    """Find the barycentric coordinates of points (cells, points, 3) or (points, 3) in cells."""
    dim = vertices.shape[1] - 1
    origin = vertices[:, :1, :dim]
    return barycentric((points[..., :dim] - origin) @ np.linalg.inv(vertices[:, 1:, :dim] - origin))


def signed_volumes(vertices: Array) -> Array:
    """Give the volumes of cells whose vertices have the shape (count, dim + 1, 3).

    A volume is positive if its cell turns anticlockwise, or is right-handed.
    """
    if vertices.shape[1] == 2:
        return vertices[:, 1, 0] - vertices[:, 0, 0]
    a, b, *c = (vertices[:, i] - vertices[:, 0] for i in range(1, vertices.shape[1]))
    if not c:
        return (a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) / 2
    terms = ((a[:, i - 2] * b[:, i - 1] - a[:, i - 1] * b[:, i - 2]) * c[0][:, i] for i in range(3))
    return np.asarray(sum(terms) / 6)


def measures(vertices: Array) -> Array:
    """Compute the lengths, areas or volumes of simplices (count, corners, 3). A point has 1."""
    if vertices.shape[1] == 4:
        return np.abs(signed_volumes(vertices))
    edges = vertices[:, 1:] - vertices[:, :1]
    if (dim := edges.shape[1]) == 0:
        return np.ones(len(vertices))
    span = edges[:, 0] if dim == 1 else np.cross(edges[:, 0], edges[:, 1])
    return np.sqrt(np.einsum("ij,ij->i", span, span)) / dim


@functools.cache
def facet_corners(dim: int) -> Array:
    """List the corners of each facet. Facet i lies opposite corner i."""
    return np.array([[j for j in range(dim + 1) if j != i] for i in range(dim + 1)])


def facet_vertices(vertices: Array, facets: Array) -> Array:
    """Pick the corners of one facet of each cell (cells, dim + 1, 3)."""
    corners = facet_corners(vertices.shape[1] - 1)[facets]
    return np.take_along_axis(vertices, corners[..., None], axis=1)


def outward_normals(vertices: Array, facets: Array) -> Array:
    """Compute the unit normal of one facet of each cell (cells, dim + 1, 3)."""
    dim, cells = vertices.shape[1] - 1, np.arange(len(vertices))
    corners = facet_vertices(vertices, facets)
    edges = corners[:, 1:] - corners[:, :1]
    sides = [*edges.swapaxes(0, 1), *np.tile(np.eye(3)[dim:, None], (1, len(cells), 1))]
    normals = np.cross(*sides)
    outward = np.einsum("ij,ij->i", normals, corners[:, 0] - vertices[cells, facets])
    return normals * (np.sign(outward) / np.linalg.norm(normals, axis=1))[:, None]


def just_inside(weights: Array) -> Array:
    """Move barycentric points off the cell's boundary, where data may jump or be singular."""
    return weights + 1e-6 * (1 / weights.shape[-1] - weights)
