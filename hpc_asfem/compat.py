"""Every difference between DOLFINx 0.9, 0.10 and 0.11. Features are tested, not versions."""

from collections.abc import Callable
from functools import partial
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import ffcx.compiler
import ffcx.options
import numpy as np
import ufl

_INDEX_MAP_TAG = 7103


def cell_partitioner(graph_partitioner: Callable[..., Any]) -> Any:
    """Wrap a partitioner of the dual graph for use in mesh creation, with ghost cells."""
    create = partial(dolfinx.cpp.mesh.create_cell_partitioner, graph_partitioner)
    try:
        return create(dolfinx.mesh.GhostMode.shared_facet, 2)
    except TypeError:  # Before 0.11 it does not ask how many cells may share a facet.
        return create(dolfinx.mesh.GhostMode.shared_facet)


def create_mesh(
    comm: MPI.Intracomm, cells: Any, points: Any, domain: ufl.Mesh, partitioner: Any
) -> dolfinx.mesh.Mesh:
    """Call `dolfinx.mesh.create_mesh`, whose arguments have changed places. Collective."""
    return dolfinx.mesh.create_mesh(comm, cells=cells, x=points, e=domain, partitioner=partitioner)


def index_map(comm: MPI.Intracomm, owned: int, ghosts: Any, owners: Any) -> Any:
    """Make an index map from the global indices of the ghosts and their ranks. Collective."""
    arguments = (comm, owned, ghosts.astype(np.int64), owners.astype(np.int32))
    create: Any = dolfinx.common.IndexMap
    try:
        return create(*arguments, tag=_INDEX_MAP_TAG)
    except TypeError:  # 0.9 has a tag of its own.
        return create(*arguments)


def mesh_of(
    comm: MPI.Intracomm, cells: Any, points: Any, cell_map: Any, point_map: Any
) -> dolfinx.mesh.Mesh:
    """Make a mesh of straight simplices, numbered just as they are given. Collective."""
    cpp: Any = dolfinx.cpp
    dim, links = cells.shape[1] - 1, cpp.graph.AdjacencyList_int32
    name = ("interval", "triangle", "tetrahedron")[dim - 1]
    kind = getattr(dolfinx.mesh.CellType, name)
    cell_numbers, point_numbers = (
        each.local_to_global(np.arange(len(rows), dtype=np.int32))
        for each, rows in ((cell_map, cells), (point_map, points))
    )
    if hasattr(cpp.mesh.Topology, "set_index_map"):
        topology = cpp.mesh.Topology(comm, kind)
        topology.set_index_map(0, point_map)
        topology.set_index_map(dim, cell_map)
        topology.set_connectivity(links(np.arange(len(points), dtype=np.int32)[:, None]), 0, 0)
        topology.set_connectivity(links(cells), dim, 0)
    else:
        topology = cpp.mesh.Topology(kind, point_map, cell_map, links(cells), cell_numbers)
    element = dolfinx.fem.coordinate_element(kind, 1)._cpp_object
    x = np.ascontiguousarray(points[:, :dim])
    geometry = cpp.mesh.Geometry_float64(point_map, cells, element, x, point_numbers)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", name, 1, shape=(dim,)))
    mesh = dolfinx.mesh.Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry), domain)
    if hasattr(cpp.mesh.Topology, "set_index_map"):
        mesh._topology = _NumberedTopology(mesh.topology._cpp_object, cell_numbers)
    return mesh


class _NumberedTopology(dolfinx.mesh.Topology):
    """This topology keeps the original cell indices, which DOLFINx 0.9 cannot be given."""

    def __init__(self, topology: Any, numbers: Any) -> None:
        super().__init__(topology)
        self._numbers = numbers

    @property
    def original_cell_index(self) -> Any:
        return self._numbers


def coordinate_element(mesh: dolfinx.mesh.Mesh) -> Any:
    """Give the UFL element of the mesh's geometry."""
    domain: Any = mesh.ufl_domain()
    return domain.ufl_coordinate_element()


def cell_nodes(mesh: dolfinx.mesh.Mesh) -> Any:
    """Give the geometry nodes of each cell."""
    geometry: Any = mesh.geometry
    return geometry.dofmaps[0] if hasattr(type(geometry), "dofmaps") else geometry.dofmap


# Basix names the element by printing each of its numbers, and NumPy's own way to do that is slow.
@np.printoptions(formatter={"float": "{:.9e}".format})
def custom_element(cell: Any, span: Any, sites: list[Any], moments: list[Any], *rest: Any) -> Any:
    """Make a scalar Basix element from lists by dimension, of which 0.9 wants four."""
    try:
        return basix.ufl.custom_element(cell, [], span, sites, moments, *rest)
    except (RuntimeError, TypeError):
        padding: list[Any] = [[]] * (4 - len(sites))
        return basix.ufl.custom_element(cell, [], span, sites + padding, moments + padding, *rest)


def generate_c(ufl_object: Any, options: dict[str, Any]) -> str:
    """Let FFCx write the C source of a form or an expression."""
    options = ffcx.options.get_options({"scalar_type": np.float64, **options})
    output: Any = ffcx.compiler.compile_ufl_objects([ufl_object], options=options)
    source: str = output[1] if isinstance(output[0], str) else output[0][1]
    return source
