"""One rank's piece of a mesh, remeshed by Mmg."""

import importlib
from typing import Any, NamedTuple

import numpy as np

from hpc_asfem.errors import InputError, RunError
from hpc_asfem.grid import simplex
from hpc_asfem.parallel import Array

NEW = -1
# Neighbouring edges may differ in length by this factor, by dimension. Mmg's default of 1.3 would
# spread the fine cells of a thin layer far from the layer.
_GRADATION = {2: 2.0, 3: 3.0}
# Mmg rounds off any corner that turns by less than this angle in degrees, so the angle is tiny.
_FLAT_ANGLE = 0.01
# Each region and tag must keep its measure to this share, which leaves room for rounding only.
_KEPT_MEASURE = 1e-7
# Mmg hands numbers down from cells to new facets and vertices, so each kind has its own range.
_FIRST_REGION, _FIRST_LABEL = 10**6, 10**7


class Piece(NamedTuple):
    """A piece is some cells with all their data. The first axis of each array is the cell."""

    vertices: Array
    nodes: Array
    """Global numbers of the vertices."""
    metric: Array
    """The metric has the shape (cells, vertices, dim, dim)."""
    regions: Array
    facets: Array
    """0, or a positive number for the facets that must keep their place and that number."""
    frozen: Array
    """The facets that must not change at all."""


class Remeshed(NamedTuple):
    points: Array
    nodes: Array
    """The old global number of each point that was frozen, and NEW for the others."""
    metric: Array
    cells: Array
    regions: Array
    facets: Array


def library() -> Any:
    try:
        return importlib.import_module("mmgpy")
    except ImportError as error:
        raise InputError(
            f'adapt.refinement: "anisotropic" needs Mmg, which does not load ({error}). '
            "Run `pip install mmgpy`."
        ) from None


def remesh(piece: Piece, diagonal: float) -> Remeshed:
    """Remesh a piece, and raise a `RunError` if Mmg fails or changes the domain."""
    dim = piece.nodes.shape[1] - 1
    nodes, first, cells = np.unique(piece.nodes, return_index=True, return_inverse=True)
    points, metric = piece.vertices.reshape(-1, 3)[first], piece.metric.reshape(-1, dim, dim)[first]
    cells = cells.reshape(piece.nodes.shape)
    old = Remeshed(points, nodes, metric, cells, piece.regions, piece.facets)
    if len(cells) == 0:
        return old
    try:
        new = _call(old, piece.frozen, diagonal)
    except (RuntimeError, ValueError, MemoryError) as error:
        raise RunError(" ".join(str(error).split())[:100]) from None
    _check(old, new, piece.frozen)
    return new


def _call(old: Remeshed, frozen: Array, diagonal: float) -> Remeshed:
    dim = old.cells.shape[1] - 1
    cell, facet = ("triangles", "edges") if dim == 2 else ("tetrahedra", "triangles")
    sides, chosen = _sides(old.cells), old.facets > 0
    facets, first = np.unique(np.sort(sides[chosen]), axis=0, return_index=True)
    held = np.unique(sides[frozen])
    labels = np.zeros(len(old.points), np.int64)
    labels[held] = _FIRST_LABEL + held
    cells = old.cells.copy()
    mirrored = simplex.signed_volumes(old.points[cells]) < 0
    cells[mirrored, :2] = cells[mirrored, 1::-1]

    mesh = getattr(library(), f"MmgMesh{dim}D")()
    mesh.set_mesh_size(vertices=len(old.points), **{cell: len(cells), facet: len(facets)})
    origin = old.points.min(axis=0)
    mesh.set_vertices(np.ascontiguousarray((old.points - origin)[:, :dim] / diagonal), labels)
    getattr(mesh, f"set_{cell}")(
        cells.astype(np.int32), old.regions.astype(np.int64) + _FIRST_REGION
    )
    numbers = old.facets[chosen][first].astype(np.int64)
    getattr(mesh, f"set_{facet}")(facets.astype(np.int32), numbers)
    getattr(mesh, f"set_required_{facet}")(np.flatnonzero(frozen[chosen][first]).astype(np.int32))
    mesh.set_required_vertices(held.astype(np.int32))
    rows, columns = np.triu_indices(dim)
    mesh["tensor"] = np.ascontiguousarray(old.metric[:, rows, columns] * diagonal**2)
    options = {"hgrad": _GRADATION[dim], "hgradreq": -1.0, "nosizreq": 1, "hausd": 1.0}
    has_inner_facets = len(facets) < chosen.sum()
    report = mesh.remesh(verbose=-1, ar=_FLAT_ANGLE, opnbdy=int(has_inner_facets), **options)
    if report["return_code"] != 0:
        raise RuntimeError(f"it returned the code {report['return_code']}")

    scaled, labels = mesh.get_vertices_with_refs()
    points = np.pad(scaled * diagonal, ((0, 0), (0, 3 - dim))) + origin
    metric = np.empty((len(points), dim, dim))
    metric[:, rows, columns] = metric[:, columns, rows] = mesh["tensor"] / diagonal**2
    nodes, is_held = np.full(len(points), NEW), labels >= _FIRST_LABEL
    before = labels[is_held] - _FIRST_LABEL
    points[is_held], nodes[is_held] = old.points[before], old.nodes[before]
    cells, regions = getattr(mesh, f"get_{cell}_with_refs")()
    facets, numbers = getattr(mesh, f"get_{facet}_with_refs")()
    numbers = _numbers_of_facets(cells, facets, numbers)
    if dim == 3:
        # On ridges and corners Mmg keeps something other than a tensor in the metric's place.
        metric[facets] = _metric_of_cells(points, cells)[facets]
    metric[is_held] = old.metric[before]
    return Remeshed(points, nodes, metric, cells, regions - _FIRST_REGION, numbers)


def _sides(cells: Array) -> Array:
    """List the points of each cell's facets, as (cells, facets, dim)."""
    return cells[:, simplex.facet_corners(cells.shape[1] - 1)]


def _metric_of_cells(points: Array, cells: Array) -> Array:
    """Find the metric at each vertex in which the tetrahedra around it have unit edges."""
    offsets = points[cells] - points[cells].mean(axis=1, keepdims=True)
    sums = np.zeros((len(points), 3, 3))
    np.add.at(sums, cells, 2 * (offsets.swapaxes(1, 2) @ offsets)[:, None])
    return np.linalg.inv(sums) * np.bincount(cells.ravel())[:, None, None]


def _numbers_of_facets(cells: Array, facets: Array, numbers: Array) -> Array:
    sides = _sides(cells).reshape(-1, facets.shape[1])
    (near,) = np.nonzero(np.isin(sides, facets).all(axis=1))
    both = np.sort(np.vstack([facets, sides[near]]))
    classes = np.unique(both, axis=0, return_inverse=True)[1].ravel()
    of_class, found = np.zeros(len(both), np.int32), np.zeros(len(sides), np.int32)
    of_class[classes[: len(facets)]] = numbers * (numbers < _FIRST_REGION)
    found[near] = of_class[classes[len(facets) :]]
    return found.reshape(cells.shape)


def _check(old: Remeshed, new: Remeshed, frozen: Array) -> None:
    held = old.nodes[np.unique(_sides(old.cells)[frozen])]
    if not np.array_equal(np.sort(new.nodes[new.nodes != NEW]), held):
        raise RunError("it changed the facets between the ranks")
    if not (simplex.signed_volumes(new.points[new.cells]) > 0).all():
        raise RunError("it made flat or inverted cells")
    for before, after in zip(_measures(old), _measures(new), strict=True):
        if before.shape != after.shape or not np.allclose(before, after, _KEPT_MEASURE, 0):
            raise RunError("it changed the shape of the domain or of a tag")


def _measures(mesh: Remeshed) -> tuple[Array, Array]:
    sides = _sides(mesh.cells)[mesh.facets > 0]
    return (
        np.bincount(mesh.regions, simplex.measures(mesh.points[mesh.cells])),
        np.bincount(mesh.facets[mesh.facets > 0], simplex.measures(mesh.points[sides])),
    )
