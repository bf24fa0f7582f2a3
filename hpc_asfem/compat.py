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
    """`dolfinx.mesh.create_mesh`, whose arguments changed places. Collective."""
    return dolfinx.mesh.create_mesh(comm, cells=cells, x=points, e=domain, partitioner=partitioner)


def refine(mesh: dolfinx.mesh.Mesh, edges: Any, partitioner: Any) -> tuple[dolfinx.mesh.Mesh, Any]:
    """The refined mesh, and each new cell's parent in the order before renumbering. Collective."""
    option = dolfinx.mesh.RefinementOption.parent_cell
    fine, parents, _ = dolfinx.mesh.refine(mesh, edges, partitioner=partitioner, option=option)
    # In 0.9 the two meshes share one UFL domain, which then points at the wrong one.
    return dolfinx.mesh.Mesh(fine._cpp_object, ufl.Mesh(coordinate_element(mesh))), parents


def coordinate_element(mesh: dolfinx.mesh.Mesh) -> Any:
    """The UFL element of the mesh's geometry."""
    domain: Any = mesh.ufl_domain()
    return domain.ufl_coordinate_element()


def cell_nodes(mesh: dolfinx.mesh.Mesh) -> Any:
    """The geometry nodes of each cell."""
    geometry: Any = mesh.geometry
    return geometry.dofmaps[0] if hasattr(type(geometry), "dofmaps") else geometry.dofmap


# Basix names the element by printing each of its numbers, and NumPy's own way to do that is slow.
@np.printoptions(formatter={"float": "{:.9e}".format})
def custom_element(cell: Any, span: Any, sites: list[Any], moments: list[Any], *rest: Any) -> Any:
    """A scalar Basix element. Its lists have an entry for each dimension; 0.9 wants four."""
    try:
        return basix.ufl.custom_element(cell, [], span, sites, moments, *rest)
    except (RuntimeError, TypeError):
        padding: list[Any] = [[]] * (4 - len(sites))
        return basix.ufl.custom_element(cell, [], span, sites + padding, moments + padding, *rest)


def generate_c(ufl_object: Any, options: dict[str, Any]) -> str:
    """The C source that FFCx writes for a form or an expression."""
    options = ffcx.options.get_options({"scalar_type": np.float64, **options})
    output: Any = ffcx.compiler.compile_ufl_objects([ufl_object], options=options)
    source: str = output[1] if isinstance(output[0], str) else output[0][1]
    return source
