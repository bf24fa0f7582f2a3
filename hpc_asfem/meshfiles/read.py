"""From a mesh file to a distributed `Domain`."""

import math
import os
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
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
from hpc_asfem.meshfiles import formats, frame, survey
from hpc_asfem.meshfiles.fields import named_arrays
from hpc_asfem.meshfiles.foam import UnreadableFieldError
from hpc_asfem.meshfiles.parts import MeshParts, from_share, from_whole
from hpc_asfem.meshfiles.raw import LOSSES, RawMesh, Request
from hpc_asfem.meshfiles.tags import match_tags
from hpc_asfem.parallel import Array, Comm, collectively, first_row, largest, on_root, total
from hpc_asfem.problem import Domain, Tag, time_series
from hpc_asfem.settings import (
    check_choice,
    check_flag,
    checked_integer,
    checked_number,
    refuse_clashes,
)

#: One rank reads at most this many simplices, and needs about this much memory for each.
SERIAL_LIMIT, _BYTES_PER_SIMPLEX = 50_000_000, 600
_PIECES = {"point": 0, "line": 0, "triangle": 1, "tetrahedron": 1, "quadrilateral": 2, "prism": 3}
_SINGLE_ROUNDING = 3e-7
#: Rounding by more than this share of a cell's width changes its shape visibly.
_COARSE_ROUNDING = 0.02
ALL = "all"
Names = dict[Tag, list[int]]


@dataclass(frozen=True)
class _Options:
    tag_files: list[Path] | None
    request: Request
    scale: float
    merge: bool
    flatten: bool
    fields: Collection[str] | None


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

    `fields` names those to keep; by default all. With the step "all", `Domain.series` is filled.
    The step is by default the last, but of a MODFLOW model, all.
    """
    is_modflow = formats.is_modflow(Path(path))
    step = (ALL if is_modflow else -1) if step is None else step
    path, tags = Path(path), [tags] if isinstance(tags, str) else tags
    if not isinstance(tags, list | tuple) or not all(isinstance(name, str) for name in tags):
        raise InputError(f"mesh.tags: got {tags!r:.60}. Give an array's name in quotes.")
    for loss in (without := without if isinstance(without, list | tuple) else [str(without)]):
        check_choice("mesh.without", loss, LOSSES)
    check_flag("mesh.merge", merge)
    check_flag("mesh.flatten", flatten)
    options = _Options(
        None if tag_files is None else list(map(Path, tag_files)),
        Request(
            -1 if step == ALL else checked_integer("mesh.step", step, -(10**9)),
            tags,
            step != ALL,
            fields,
            without,
        ),
        *(checked_number("mesh.scale", scale, 1e-100, 1e100), merge, flatten, fields),
    )
    if arrays is not None and not is_modflow:
        raise InputError("mesh.arrays: they are for the cells of a MODFLOW model. Remove the key.")
    try:
        if is_modflow:
            return _modflow(comm, path, options, step != ALL, arrays or {})
        domain = _read(comm, path, options)
        return _with_series(domain, path, options) if step == ALL else domain
    except InputError as error:
        raise InputError(f"mesh.file: {path}: {error}") from None


def _modflow(
    comm: Comm, path: Path, options: _Options, is_one_step: bool, arrays: Mapping[str, Any]
) -> Domain:
    from hpc_asfem.meshfiles import modflow

    given = {"tag_files": options.tag_files, "scale": options.scale != 1}
    given |= {"merge": not options.merge, "flatten": options.flatten}
    refuse_clashes("a MODFLOW model", {f"mesh.{key}": is_set for key, is_set in given.items()})
    on_root(comm, partial(formats.check_file, path, is_main=True))
    files = {k: Path(v) if isinstance(v, str | os.PathLike) else v for k, v in arrays.items()}
    return modflow.read(comm, path, modflow.Wanted(options.request, is_one_step, files))


def _with_series(last: Domain, path: Path, options: _Options) -> Domain:
    """Each step is read like the last, so its cells come in the same order."""
    mesh = last.mesh
    functions: dict[str, list[Any]] = {name: [] for name in last.fields}
    comm: Any = mesh.comm
    if len(last.times) < 2:
        raise InputError('it has one time step only. Remove mesh.step = "all".')
    times = list(last.times)
    for step, time in enumerate(last.times[:-1]):
        request = replace(options.request, step=step, times=[], fields=list(functions))
        try:
            with warnings.catch_warnings(action="ignore"):
                other = _read(comm, path, replace(options, request=request, fields=list(functions)))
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


def _read(comm: Comm, path: Path, options: _Options) -> Domain:
    for file in (path, *(options.tag_files or [])):
        on_root(comm, partial(formats.check_file, file, file is path))
    is_xdmf = path.suffix.lower() in formats.XDMF
    if options.tag_files and not is_xdmf:
        raise InputError("only an XDMF mesh has `tag_files`. Remove the key.")
    grid = None
    if is_xdmf and not options.flatten and (parts := _share(comm, path, options)):
        grid, names = _to_grid(comm, parts, options)
    if grid is None or (options.merge and survey.has_repeated_points(grid)):
        with collectively(comm, slow=True):
            whole = formats.guarded(lambda: _whole(path, options)) if comm.rank == 0 else None
        empty: MeshParts = comm.bcast(whole and whole.without_rows())
        parts = whole or empty
        grid, names = _to_grid(comm, parts, options)
    assert parts is not None
    survey.check_parts(grid, may_touch=not options.merge or parts.patch_types is not None)
    for message in parts.warnings:
        warn(f"{path.name}: {message}")
    domain = to_domain(grid, *names, [name for name in grid.fields if name != SHAPE])
    times = comm.bcast(options.request.times)
    domain = replace(domain, times=times, is_axisymmetric=parts.is_axisymmetric)
    domain = replace(domain, is_incompressible=parts.is_incompressible)
    return replace(domain, rounding=_SINGLE_ROUNDING) if parts.is_single else domain


def _xdmf(path: Path, options: _Options, rank: int, size: int) -> RawMesh | None:
    from hpc_asfem.meshfiles import xdmf  # h5py is slow to import.

    return xdmf.read(path, options.tag_files, options.request, (rank, size) if size else None)


def _share(comm: Comm, path: Path, options: _Options) -> MeshParts | None:
    """None if the file cannot be read in slices."""
    with collectively(comm):
        raw = formats.guarded(lambda: _xdmf(path, options, comm.rank, comm.size))
        if raw:
            raw.check_tags(options.request)
    return from_share(raw) if raw else None


def _whole(path: Path, options: _Options) -> MeshParts:
    is_xdmf = path.suffix.lower() in formats.XDMF
    raw = _xdmf(path, options, 0, 0) if is_xdmf else formats.read_whole(path, options.request)
    assert raw is not None
    raw.check_tags(options.request)
    count = sum(
        len(b.nodes) * _PIECES.get(b.shape, 6 if b.shape == "hexahedron" else 2) for b in raw.blocks
    )
    if count > (limit := min(SERIAL_LIMIT, node_memory() // _BYTES_PER_SIMPLEX)):
        raise InputError(
            f"it makes about {count:.2g} simplices, and one rank reads at most {limit:.2g} here. "
            "Save it as XDMF with HDF5 and only triangles or tetrahedra, which all ranks read."
        )
    parts = from_whole(raw, options.merge, options.request)
    if options.flatten:
        return frame.half_section(parts) if frame.wedge_patches(parts) else frame.flattened(parts)
    if frame.wedge_patches(parts) or (len(parts.cells) > 48 and frame.thin_axis(parts) is not None):
        notify("the mesh is one cell thick. mesh.flatten = true solves it in 2D, far faster.")
    return parts


def _to_grid(comm: Comm, parts: MeshParts, options: _Options) -> tuple[Grid, tuple[Names, Names]]:
    cells, dim = parts.cells, parts.cells.shape[1] - 1
    count = total(comm, len(cells))
    Capacity(comm).check(count, "it", InputError)
    if count == 0:
        raise InputError("it has no cells. Mesh the geometry before saving.")
    nodes = np.concatenate([cells.ravel(), parts.tagged[dim - 1][:, :-1].ravel()])
    if total(comm, (nodes < 0) | (nodes >= total(comm, len(parts.points)))):
        raise InputError("a cell or facet refers to a node that does not exist. Save it again.")
    if total(comm, ~np.isfinite(parts.points)):
        raise InputError("a node's coordinates are not finite. Save it again.")

    at_nodes = _OnCells(comm, len(parts.points), cells)
    if parts.is_single:
        _warn_of_rounding(comm, at_nodes(parts.points))
    axes = frame.axes_of(comm, at_nodes(parts.points))
    points = np.pad(parts.points @ axes.T * options.scale, ((0, 0), (0, 3 - dim)))
    vertices = at_nodes(points)
    survey.check_cells(comm, cells, vertices)
    cell_markers, cell_names = match_tags(comm, parts.tagged[dim], cells, parts.names.get(dim, {}))
    facet_markers, facet_names = _facet_markers(comm, parts, at_nodes)
    mesh, move = distribute(comm, cells, points, np.einsum("ijk->ik", vertices) / (dim + 1))
    fields = _fields(comm, parts, axes, options.fields, points[:, :dim])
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


class _OnCells:
    """Brings values at the points to the nodes of each cell. Collective throughout."""

    def __init__(self, comm: Comm, count: int, nodes: Array) -> None:
        self._fetch, self._shape = RowFetcher(comm, count, nodes.ravel()), nodes.shape

    def __call__(self, values: Array) -> Array:
        return self._fetch(values).reshape(*self._shape, *values.shape[1:])


def _facet_markers(comm: Comm, parts: MeshParts, at_nodes: _OnCells) -> tuple[Array, Names]:
    """Only facets whose nodes all lie on tagged facets are looked up."""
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
    """Read the fields by cell, in the order of `parts`. A curved mesh has its shape among them."""
    at_nodes, width = _OnCells(comm, len(points), parts.data_nodes), parts.data_nodes.shape[1]
    degree = next(p for p in range(1, 9) if math.comb(p + len(axes), p) == width)

    def nodal(tensors: Array) -> Field:
        values = at_nodes(tensors.reshape(len(tensors), math.prod(tensors.shape[1:])))
        values = values if parts.to_lagrange is None else parts.to_lagrange @ values
        return Field(
            values.reshape(len(values), math.prod(values.shape[1:])), degree, tensors.shape[1:]
        )

    arrays, fields = named_arrays(parts), {}
    for name in arrays if wanted is None else sorted(wanted):
        if name not in arrays:
            raise InputError(f"it has no field '{name}'. {suggest(name, arrays)}")
        by_cell, columns = arrays[name]
        tensors = frame.as_tensors(
            columns[0] if len(columns) == 1 else np.column_stack(columns), axes
        )
        if tensors is None and wanted is not None:
            raise InputError(f"its field '{name}' is no scalar, vector or tensor in {len(axes)}D.")
        if tensors is not None and by_cell:
            flat = tensors.reshape(len(tensors), math.prod(tensors.shape[1:]))
            fields[name] = Field(flat, 0, tensors.shape[1:])
        elif tensors is not None:
            fields[name] = nodal(tensors)
    if degree > 1:
        shape = nodal(points)
        x = shape.values.reshape(len(shape.values), width, len(axes))
        bulge = np.abs(x - simplex.nodes(len(axes), degree) @ x[:, : len(axes) + 1])
        if largest(comm, bulge) > (3e-7 if parts.is_single else 1e-11) * largest(comm, np.abs(x)):
            fields[SHAPE] = shape
    return fields
