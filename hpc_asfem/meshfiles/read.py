"""`read_mesh` turns a mesh file into a distributed `Domain`."""

import os
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from hpc_asfem.capacity import Capacity
from hpc_asfem.environment import node_memory
from hpc_asfem.errors import InputError, notify, suggest, warn
from hpc_asfem.exchange import Route, RowFetcher, owners_of
from hpc_asfem.grid import simplex
from hpc_asfem.grid.convert import to_domain, to_field, to_function
from hpc_asfem.grid.grid import SHAPE, UNTAGGED, Field, Grid, cell_vertices
from hpc_asfem.grid.partition import distribute
from hpc_asfem.meshfiles import cgns, formats, frame, gmsh, isolated, modflow, survey, xdmf
from hpc_asfem.meshfiles.foam import UnreadableFieldError
from hpc_asfem.meshfiles.parts import MeshParts, from_share, from_whole, lagrange_degree
from hpc_asfem.meshfiles.raw import LOSSES, Request
from hpc_asfem.meshfiles.tags import Names, match_tags
from hpc_asfem.parallel import Array, Comm, collectively, first_row, largest, on_root, total
from hpc_asfem.problem import Domain, time_series
from hpc_asfem.settings import check_choice, check_flag, checked_integer, checked_number

#: A larger mesh is refused even if it fits in memory, as all other ranks wait while one reads it.
SERIAL_LIMIT = 50_000_000
#: Rank 0 needs this much memory for each simplex of a whole mesh; see docs/mesh-files.md.
_BYTES_PER_SIMPLEX = 600
#: A cell of these shapes makes so many simplices. Other cells, and faces, make about 2.
_PIECES = {"point": 0, "line": 0, "triangle": 1, "tetrahedron": 1, "prism": 3, "hexahedron": 6}
#: Single precision has relative steps of up to 1.2e-7, and a coordinate may be two steps off.
_SINGLE_ROUNDING = 3e-7
#: Rounding by more than this share of a cell's width changes its shape visibly.
_COARSE_ROUNDING = 0.02
ALL = "all"


def read_mesh(
    path: str | os.PathLike[str],
    comm: Comm = MPI.COMM_WORLD,
    tag_files: Sequence[str | os.PathLike[str]] | None = None,
    *,
    step: int | str | None = None,
    tags: str | Sequence[str] = (),
    scale: float = 1,
    merge: bool = True,
    flatten: bool = False,
    without: str | Sequence[str] = (),
    fields: Collection[str] | None = None,
    arrays: Mapping[str, Any] | None = None,
) -> Domain:
    """Read a mesh with its tags, names and fields; docs/mesh-files.md has the keys. Collective.

    `fields` names the fields to keep, which by default are all. The step "all" fills
    `Domain.series`, and is the default for a MODFLOW model. For other files the default is the last
    step.
    """
    path = Path(path)
    is_modflow = formats.is_modflow(path)
    if step is None:
        step = ALL if is_modflow else -1
    tags = [tags] if isinstance(tags, str) else tags
    if not isinstance(tags, list | tuple) or not all(isinstance(name, str) for name in tags):
        raise InputError(f"mesh.tags: got {tags!r:.60}. Give an array's name in quotes.")
    without = without if isinstance(without, list | tuple) else [str(without)]
    for loss in without:
        check_choice("mesh.without", loss, LOSSES)
    check_flag("mesh.merge", merge)
    check_flag("mesh.flatten", flatten)
    request = Request(
        step=-1 if step == ALL else checked_integer("mesh.step", step, -(10**9)),
        wants_all_steps=step == ALL,
        tags=tags,
        fields=fields,
        without=without,
        tag_files=None if tag_files is None else list(map(Path, tag_files)),
        scale=checked_number("mesh.scale", scale, 1e-100, 1e100),
        merge=merge,
        flatten=flatten,
    )
    if arrays is not None and not is_modflow:
        raise InputError("mesh.arrays: they are for the cells of a MODFLOW model. Remove the key.")
    try:
        on_root(comm, partial(formats.check_file, path, is_main=True))
        if is_modflow:
            return modflow.read(comm, path, request, arrays or {})
        domain = _read(comm, path, request)
        return _with_series(domain, path, request) if step == ALL else domain
    except InputError as error:
        raise InputError(f"mesh.file: {path}: {error}") from None


def _with_series(last: Domain, path: Path, request: Request) -> Domain:
    """Add the fields of all earlier steps to the domain of the last step. Collective.

    Each step is read in the same way, so its cells come in the same order.
    """
    mesh = last.mesh
    functions: dict[str, list[Any]] = {name: [] for name in last.fields}
    comm: Any = mesh.comm
    if len(last.times) < 2:
        raise InputError('it has one time step only. Remove mesh.step = "all".')
    times = list(last.times)
    for step, time in enumerate(last.times[:-1]):
        try:
            with warnings.catch_warnings(action="ignore"):
                other = _read(
                    comm, path, replace(request, step=step, times=[], fields=list(functions))
                )
        except UnreadableFieldError:
            # Only the first time is written by hand. A gap at a later one would hide a fault.
            if step > 0 or len(times) < 3:
                raise
            del times[0]
            notify(f"left out the time {time:g}, whose fields use syntax that only OpenFOAM reads.")
            continue
        if total(comm, not np.array_equal(cell_vertices(other.mesh), cell_vertices(mesh))):
            raise InputError(
                f"its mesh at t = {time:g} is not that of the last step. Save all steps on one "
                "mesh, or pick one with mesh.step."
            )
        for name, own in functions.items():
            own.append(to_function(mesh, to_field(other.mesh, other.fields[name]), name))
    series = {
        name: time_series(mesh, times, [*own, last.fields[name]]) for name, own in functions.items()
    }
    return replace(last, series=series, times=times)


def _read(comm: Comm, path: Path, request: Request) -> Domain:
    """Read one step, on all ranks where the file allows and else on rank 0. Collective."""
    for file in request.tag_files or []:
        on_root(comm, partial(formats.check_file, file))
    is_xdmf = path.suffix.lower() in formats.XDMF
    if request.tag_files and not is_xdmf:
        raise InputError("only an XDMF mesh has `tag_files`. Remove the key.")
    parts = _share(comm, path, request) if is_xdmf and not request.flatten else None
    if parts:
        grid, names = _to_grid(comm, parts, request)
    if not parts or (request.merge and survey.has_repeated_points(grid)):
        parts = formats.read_on_root(comm, _whole, path, request)
        grid, names = _to_grid(comm, parts, request)
    survey.check_parts(grid, may_touch=not request.merge or parts.patch_types is not None)
    for message in parts.warnings:
        warn(f"{path.name}: {message}")
    domain = to_domain(grid, *names, [name for name in grid.fields if name != SHAPE])
    return replace(
        domain,
        times=comm.bcast(request.times),
        is_axisymmetric=parts.is_axisymmetric,
        is_incompressible=parts.is_incompressible,
        rounding=_SINGLE_ROUNDING if parts.is_single else domain.rounding,
    )


def _share(comm: Comm, path: Path, request: Request) -> MeshParts | None:
    """Read this rank's slice of an XDMF file, or return None if it has no slices. Collective."""
    with collectively(comm), formats.guarded():
        raw = xdmf.read(path, request, (comm.rank, comm.size))
    if raw is None:
        return None
    point_count = total(comm, len(raw.points))
    with collectively(comm):
        raw.check(request, point_count)
    return from_share(raw)


def _whole(path: Path, request: Request) -> MeshParts:
    """Read a file of any format on one rank, and cut its cells into simplices."""
    raw, suffix = None, path.suffix.lower()
    if suffix in formats.XDMF:
        raw = xdmf.read(path, request)
    elif suffix in formats.GMSH:
        raw = gmsh.read(path, request)
    elif suffix == ".cgns":
        raw = cgns.read(path, request)
    raw = raw or isolated.read(path, request)
    raw.check(request, len(raw.points))
    count = sum(len(b.nodes) * _PIECES.get(b.shape, 2) for b in raw.blocks)
    if count > (limit := min(SERIAL_LIMIT, node_memory() // _BYTES_PER_SIMPLEX)):
        raise InputError(
            f"it makes about {count:.2g} simplices, and one rank reads at most {limit:.2g} here. "
            "Save it as XDMF with HDF5 and only triangles or tetrahedra, which all ranks read."
        )
    parts = from_whole(raw, request)
    if request.flatten:
        return frame.half_section(parts) if frame.wedge_patches(parts) else frame.flattened(parts)
    if frame.wedge_patches(parts) or (len(parts.cells) > 48 and frame.thin_axis(parts) is not None):
        notify("the mesh is one cell thick. mesh.flatten = true solves it in 2D, far faster.")
    return parts


def _to_grid(comm: Comm, parts: MeshParts, request: Request) -> tuple[Grid, tuple[Names, Names]]:
    """Check and distribute the simplices, and name their tags and their facets'. Collective."""
    cells, dim = parts.cells, parts.cells.shape[1] - 1
    count = total(comm, len(cells))
    Capacity(comm).check(count, "it", InputError)
    if count == 0:
        raise InputError("it has no cells. Mesh the geometry before saving.")
    at_nodes = _node_fetcher(comm, len(parts.points), cells)
    vertices = at_nodes(parts.points)
    if parts.is_single:
        _warn_of_rounding(comm, vertices)
    axes = frame.axes_of(comm, vertices)
    points = np.pad(parts.points @ axes.T * request.scale, ((0, 0), (0, 3 - dim)))
    vertices = at_nodes(points)
    survey.check_cells(comm, cells, vertices)
    cell_markers, cell_names = match_tags(comm, parts.tagged[dim], cells, parts.names.get(dim, {}))
    facet_markers, facet_names = _facet_markers(comm, parts, at_nodes)
    mesh, move = distribute(comm, cells, points, np.einsum("ijk->ik", vertices) / (dim + 1))
    fields = _fields(comm, parts, axes, request.fields, points[:, :dim])
    fields = {name: field._replace(values=move(field.values)) for name, field in fields.items()}
    grid = Grid(comm, mesh, move(cell_markers), move(facet_markers), fields)
    return grid, (cell_names, facet_names)


def _warn_of_rounding(comm: Comm, vertices: Array) -> None:
    """Warn if a file's single precision is too coarse for its cells. Collective."""
    spacings = np.spacing(np.abs(vertices).max(axis=(1, 2)).astype(np.float32))
    is_bent = spacings > _COARSE_ROUNDING * np.ptp(vertices, axis=1).max(axis=1)
    if total(comm, is_bent):
        warn(
            "mesh.file: its coordinates are in single precision, with steps of up to "
            f"{largest(comm, spacings[is_bent]):.2g}, so cells may be bent or lost. Save it in "
            "double precision, or nearer to the origin. For OpenFOAM, give the case's folder."
        )


def _node_fetcher(comm: Comm, count: int, nodes: Array) -> Callable[[Array], Array]:
    """Make a collective function that brings values at the points to each cell's `nodes`."""
    fetch = RowFetcher(comm, count, nodes.ravel())
    return lambda values: fetch(values).reshape(nodes.shape + values.shape[1:])


def _facet_markers(
    comm: Comm, parts: MeshParts, at_nodes: Callable[[Array], Array]
) -> tuple[Array, Names]:
    """Find the marker of each facet of each cell, and the markers of each tag. Collective.

    Only facets whose nodes all lie on tagged facets are looked up.
    """
    cells, dim = parts.cells, parts.cells.shape[1] - 1
    count, nodes = len(parts.points), np.unique(parts.tagged[dim - 1][:, :-1])
    on_tags = np.zeros(count, np.int8)
    on_tags[Route(comm, owners_of(comm, count, nodes)).send(nodes) - first_row(comm, count)] = 1
    corners, marked = simplex.facet_corners(dim), at_nodes(on_tags)
    candidates, local = np.nonzero(marked.sum(axis=1, keepdims=True) - marked == dim)
    markers = np.full(cells.shape, UNTAGGED, np.int32)
    facets = cells[candidates[:, None], corners[local]]
    markers[candidates, local], names = match_tags(
        comm, parts.tagged[dim - 1], facets, parts.names.get(dim - 1, {})
    )
    return markers, names


def _fields(
    comm: Comm, parts: MeshParts, axes: Array, wanted: Collection[str] | None, points: Array
) -> dict[str, Field]:
    """Make the fields by cell, in the order of `parts`. Collective.

    A curved mesh has its shape among the fields.
    """
    at_nodes, dim = _node_fetcher(comm, len(points), parts.data_nodes), len(axes)
    degree = lagrange_degree(dim, parts.data_nodes.shape[1])

    def nodal(tensors: Array) -> Array:
        values = at_nodes(frame.as_rows(tensors))
        return np.matmul(parts.to_lagrange, values) if parts.to_lagrange else values

    arrays, fields = parts.named_arrays(), {}
    for name in arrays if wanted is None else sorted(wanted):
        if name not in arrays:
            raise InputError(f"it has no field '{name}'. {suggest(name, arrays)}")
        by_cell, columns = arrays[name]
        tensors = frame.as_tensors(np.column_stack(columns), axes)
        if tensors is not None:
            values = frame.as_rows(tensors if by_cell else nodal(tensors))
            fields[name] = Field(values, 0 if by_cell else degree, tensors.shape[1:])
        elif wanted is not None:
            raise InputError(f"its field '{name}' is no scalar, vector or tensor in {dim}D.")
    if degree > 1:
        x = nodal(points)
        bulge = np.abs(x - simplex.nodes(dim, degree) @ x[:, : dim + 1])
        rounding = _SINGLE_ROUNDING if parts.is_single else 1e-11
        if largest(comm, bulge) > rounding * largest(comm, np.abs(x)):
            fields[SHAPE] = Field(frame.as_rows(x), degree, (dim,))
    return fields
