"""Between DOLFINx's tags and functions and the arrays of a grid."""

from collections.abc import Mapping, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import dolfinx
import numpy as np
import ufl

from hpc_asfem import compat
from hpc_asfem.errors import InputError
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import SHAPE, UNTAGGED, Field, Grid, cell_entities, extend_to_ghosts
from hpc_asfem.parallel import Array
from hpc_asfem.problem import CellValues, Domain, Tag

Names = Mapping[Tag, int | Sequence[int]]


def to_grid(domain: Domain, functions: Mapping[str, dolfinx.fem.Function]) -> Grid:
    """Convert a domain's mesh and tags to a grid, with these functions as fields. Collective."""
    mesh = domain.mesh
    _check_mesh(mesh)
    dim = mesh.topology.dim
    cell_markers = _markers(mesh, domain.cell_tags, dim, "cell_tags")
    if domain.facet_tags is None:  # That spares DOLFINx the numbering of the facets.
        facet_markers = np.full((len(cell_markers), dim + 1), UNTAGGED, np.int32)
    else:
        facets = cell_entities(mesh, dim - 1)
        facet_markers = _markers(mesh, domain.facet_tags, dim - 1, "facet_tags")[facets]
    return Grid(mesh.comm, mesh, cell_markers, facet_markers, to_fields(domain, functions))


def to_fields(domain: Domain, functions: Mapping[str, dolfinx.fem.Function]) -> dict[str, Field]:
    """Convert functions to fields, and add the domain's shape if it has one. Collective."""
    functions = {**functions, **({} if domain.shape is None else {SHAPE: domain.shape})}
    return {name: to_field(domain.mesh, function) for name, function in functions.items()}


def _check_mesh(mesh: dolfinx.mesh.Mesh) -> None:
    if (name := mesh.topology.cell_type.name) not in ("interval", "triangle", "tetrahedron"):
        raise InputError(f"mesh: its cells are {name}s. Use triangles or tetrahedra.")
    if mesh.geometry.dim != mesh.topology.dim:
        raise InputError(
            "mesh: it is a surface in 3D, or a curve. Give triangles two coordinates, and "
            "intervals one."
        )
    if compat.coordinate_element(mesh).embedded_superdegree > 1:
        raise InputError("mesh: its cells are curved. Use a first-order mesh.")
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("mesh: its coordinates are single precision. Create it with float64.")


def _markers(
    mesh: dolfinx.mesh.Mesh, tags: dolfinx.mesh.MeshTags | None, dim: int, key: str
) -> Array:
    index_map = mesh.topology.index_map(dim)
    markers = np.full(index_map.size_local + index_map.num_ghosts, UNTAGGED, np.int32)
    if tags is None:
        return markers
    if tags.dim != dim:
        raise InputError(f"{key}: they mark entities of dimension {tags.dim}. Give those of {dim}.")
    markers[tags.indices] = tags.values
    return extend_to_ghosts(index_map, 1, markers[: index_map.size_local]).astype(np.int32)


def as_function(key: str, mesh: dolfinx.mesh.Mesh, given: Any) -> dolfinx.fem.Function:
    """Give a function as it is, or interpolate a UFL expression cell by cell. Collective."""
    if isinstance(given, dolfinx.fem.Function):
        return given
    if not isinstance(given, ufl.core.expr.Expr):
        raise InputError(f"{key}: its function must return a Function or a UFL expression.")
    degree = min(ufl.algorithms.estimate_total_polynomial_degree(given), 3)
    element = simplex.lagrange(mesh.topology.dim, degree, given.ufl_shape)
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
    points = simplex.nodes(mesh.topology.dim, degree)[:, 1:].copy()
    function.interpolate(dolfinx.fem.Expression(given, points, comm=mesh.comm))
    return function


def to_field(mesh: dolfinx.mesh.Mesh, function: dolfinx.fem.Function | CellValues) -> Field:
    """Convert a function to a field. This is exact, as it is a polynomial on each straight cell."""
    degree, shape = function.ufl_element().embedded_superdegree, function.ufl_shape
    if isinstance(function, CellValues):
        return Field(function.values, degree, shape)
    if function.function_space.mesh._cpp_object is not mesh._cpp_object:
        raise InputError(
            f"the function '{function.name}' lives on another mesh. "
            "Interpolate it onto the problem's mesh first."
        )
    element = simplex.lagrange(mesh.topology.dim, degree, shape)
    function.x.scatter_forward()
    if function.ufl_element() != element:
        given, function = function, dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
        function.interpolate(given)
        function.x.scatter_forward()
    return Field(cell_values(function), degree, shape)


def cell_values(function: dolfinx.fem.Function) -> Array:
    """Gather a Lagrange function's coefficients as (cells, nodes * components)."""
    dofmap = function.function_space.dofmap
    values = function.x.array.reshape(-1, dofmap.bs).take(dofmap.list, axis=0)
    return values.reshape(len(values), dofmap.list.shape[1] * dofmap.bs)


def to_function(
    mesh: dolfinx.mesh.Mesh, field: Field, name: str, continuous: bool = False
) -> dolfinx.fem.Function:
    """Convert a field, whose values cover at least the owned cells, to a function. Collective."""
    element = simplex.lagrange(mesh.topology.dim, field.degree, field.shape, continuous)
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element), name=name)
    dofmap = function.function_space.dofmap
    dofs = dofmap.list[: len(field.values)]
    function.x.array.reshape(-1, dofmap.bs)[dofs] = field.values.reshape(*dofs.shape, dofmap.bs)
    function.x.scatter_forward()
    return function


# UFL takes milliseconds to make a space, and a flow model has thousands of fields.
_SPACES: WeakKeyDictionary[Any, dict[Any, ufl.FunctionSpace]] = WeakKeyDictionary()


def to_coefficient(mesh: dolfinx.mesh.Mesh, field: Field) -> CellValues:
    """Wrap a field as a UFL coefficient that shares its values, which cover the ghost cells."""
    spaces, key = _SPACES.setdefault(mesh, {}), (field.degree, field.shape)
    if key not in spaces:
        spaces[key] = ufl.FunctionSpace(
            mesh.ufl_domain(), simplex.lagrange(mesh.topology.dim, *key)
        )
    coefficient = CellValues(spaces[key])
    coefficient.values = field.values
    return coefficient


def to_tags(mesh: dolfinx.mesh.Mesh, dim: int, markers: Array) -> dolfinx.mesh.MeshTags:
    entities = np.flatnonzero(markers != UNTAGGED).astype(np.int32)
    return dolfinx.mesh.meshtags(mesh, dim, entities, markers[entities])


def to_domain(grid: Grid, cell_names: Names, facet_names: Names, fields: Sequence[str]) -> Domain:
    """Convert a grid and the named fields to DOLFINx's objects. Collective."""
    facets = cell_entities(grid.mesh, grid.dim - 1)
    facet_markers = np.full(facets.max(initial=-1) + 1, UNTAGGED, np.int32)
    tagged = grid.facet_markers != UNTAGGED
    facet_markers[facets[tagged]] = grid.facet_markers[tagged]
    grid.mesh.topology.create_connectivity(grid.dim - 1, grid.dim)
    return Domain(
        grid.mesh,
        to_tags(grid.mesh, grid.dim, grid.cell_markers),
        to_tags(grid.mesh, grid.dim - 1, facet_markers),
        cell_names,
        facet_names,
        {name: to_function(grid.mesh, grid.fields[name], name) for name in fields},
        to_function(grid.mesh, grid.fields[SHAPE], "shape") if SHAPE in grid.fields else None,
    )
