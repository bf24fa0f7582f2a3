"""From a Gmsh, XDMF or VTU file to a distributed `Domain`."""

import contextlib
import io
import math
import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

from mpi4py import MPI

import numpy as np

from hpc_asfem.capacity import Capacity
from hpc_asfem.errors import InputError, format_point, warn
from hpc_asfem.grid import simplex
from hpc_asfem.grid.convert import to_domain
from hpc_asfem.grid.grid import UNTAGGED, Field, Grid
from hpc_asfem.grid.partition import distribute
from hpc_asfem.meshfiles.parts import MeshParts, from_tagged_meshio
from hpc_asfem.meshfiles.tags import match_tags
from hpc_asfem.parallel import (
    Array,
    Comm,
    Route,
    RowFetcher,
    collectively,
    largest,
    on_root,
    owners_of,
    range_starts,
    total,
)
from hpc_asfem.problem import Domain, Tag

T = TypeVar("T")
_FLATNESS = 1e-12
_SYMMETRIC_TO_FULL = [0, 3, 5, 3, 1, 4, 5, 4, 2]  # From VTK's xx, yy, zz, xy, yz, xz.


def read_mesh(
    path: str | os.PathLike[str],
    comm: Comm = MPI.COMM_WORLD,
    tag_files: Sequence[str | os.PathLike[str]] | None = None,
) -> Domain:
    """Read a .msh, .xdmf or .vtu file with its tags, names and nodal fields. Collective.

    `tag_files` are further XDMF files with tags for the same nodes.
    """
    path = Path(path)
    try:
        parts = _read_parts(path, comm, None if tag_files is None else list(map(Path, tag_files)))
        domain = _to_domain(comm, parts)
    except InputError as error:
        raise InputError(f"mesh.file: {path}: {error}") from None
    if parts.curved:
        warn(f"{path.name} has curved cells of higher order. They are straightened.")
    return domain


def _read_parts(path: Path, comm: Comm, tag_files: list[Path] | None) -> MeshParts:
    # Imported here, as meshio and h5py would slow the start of every run on a box.
    import meshio

    from hpc_asfem.meshfiles import gmsh, xdmf

    on_root(comm, lambda: _check_files([path, *(tag_files or [])]))
    suffix = path.suffix.lower()
    is_xdmf = suffix in (".xdmf", ".xmf")
    if is_xdmf and not on_root(comm, lambda: _guarded(lambda: xdmf.is_mixed(path))):
        paths = [path, *(xdmf.default_tag_files(path) if tag_files is None else tag_files)]
        with collectively(comm):
            return _guarded(lambda: xdmf.read_xdmf(paths, comm.rank, comm.size))
    if tag_files:
        raise InputError("only an XDMF mesh with one type of cell has `tag_files`. Remove the key.")
    readers: dict[str, Callable[[Path], MeshParts]] = {
        ".msh": gmsh.read_gmsh,
        ".vtu": lambda file: from_tagged_meshio(meshio.vtu.read(file)),
    }
    if not is_xdmf and suffix not in readers:
        raise InputError("this type of file is not read. Convert it to .msh, .xdmf or .vtu.")
    reader = readers.get(suffix, xdmf.read_mixed)
    with collectively(comm):
        whole = _guarded(lambda: reader(path)) if comm.rank == 0 else None
    empty: MeshParts = comm.bcast(whole and whole.without_rows())
    return whole or empty


def _check_files(paths: Sequence[Path]) -> None:
    for index, path in enumerate(paths):
        if not path.is_file() or not os.access(path, os.R_OK):
            raise InputError(
                f"{path if index else 'the file'} does not exist or cannot be read. Check the "
                "name; in a case file, a path starts from the case file's folder."
            )


def _guarded(read: Callable[[], T]) -> T:
    """Parsers fail in many ways on a damaged file; all become one message."""
    try:
        with contextlib.redirect_stderr(io.StringIO()), warnings.catch_warnings(action="ignore"):
            return read()
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"it is truncated or damaged ({type(error).__name__}: {error!s:.100}). "
            "Copy it or save it again."
        ) from None


def _to_domain(comm: Comm, parts: MeshParts) -> Domain:
    cells, dim = parts.cells, parts.cells.shape[1] - 1
    points = np.pad(parts.points, ((0, 0), (0, 3 - parts.points.shape[1])))
    starts = range_starts(comm, len(points))
    Capacity(comm).check(total(comm, len(cells)), "it", InputError)
    if total(comm, len(cells)) == 0:
        raise InputError("it has no cells. Mesh the geometry before saving.")
    no_rows = [np.empty((0, d + 2), np.int64) for d in range(4)]
    tagged = {d: np.concatenate([no_rows[d], *parts.tagged.get(d, [])]) for d in (dim - 1, dim)}
    nodes = np.concatenate([cells.ravel(), tagged[dim - 1][:, :-1].ravel()])
    if total(comm, (nodes < 0) | (nodes >= starts[-1])):
        raise InputError("a cell or facet refers to a node that does not exist. Save it again.")

    at_nodes = RowFetcher(comm, len(points), cells.ravel())

    def on_cells(values: Array) -> Array:
        return at_nodes(values).reshape(*cells.shape, *values.shape[1:])

    vertices = on_cells(points)
    _check_geometry(comm, vertices)
    cell_markers, cell_names = match_tags(comm, tagged[dim], cells, parts.names.get(dim, {}))

    # Only facets whose nodes all lie on tagged facets are looked up.
    tagged_nodes = np.unique(tagged[dim - 1][:, :-1])
    on_tags = np.zeros(len(points), np.int8)
    on_tags[Route(comm, owners_of(starts, tagged_nodes)).send(tagged_nodes) - starts[comm.rank]] = 1
    corners = simplex.facet_corners(dim)
    candidates, local = np.nonzero(on_cells(on_tags)[:, corners].all(axis=2))
    facet_markers = np.full(cells.shape, UNTAGGED, np.int32)
    facet_names: dict[Tag, list[int]]
    facet_markers[candidates, local], facet_names = match_tags(
        comm,
        tagged[dim - 1],
        cells[candidates[:, None], corners[local]],
        parts.names.get(dim - 1, {}),
    )

    mesh, move = distribute(comm, cells, points, vertices.mean(axis=1))
    fields = {}
    for name, values in parts.point_data.items():
        complete = total(comm, len(values) != len(points)) == 0
        if complete and (tensors := _as_tensors(values, dim)) is not None:
            moved = move(on_cells(tensors))
            flat = moved.reshape(len(moved), math.prod(moved.shape[1:]))
            fields[name] = Field(flat, 1, tensors.shape[1:])
    grid = Grid(comm, mesh, move(cell_markers), move(facet_markers), fields)
    return to_domain(grid, cell_names, facet_names, list(fields))


def _check_geometry(comm: Comm, vertices: Array) -> None:
    dim = vertices.shape[1] - 1
    if total(comm, ~np.isfinite(vertices)):
        raise InputError("a node's coordinates are not finite. Save it again.")
    extent = largest(comm, np.abs(vertices))
    if dim == 2 and largest(comm, np.abs(vertices[..., 2])) > _FLATNESS * extent:
        raise InputError(
            "it is a surface in 3D, not a flat mesh with z = 0. Mesh the volume and put it in a "
            "physical group, or move the mesh into that plane."
        )
    sizes = np.abs(vertices - vertices[:, :1]).max(axis=(1, 2))
    with collectively(comm):
        if (flat := simplex.measures(vertices) <= _FLATNESS * sizes**dim).any():
            centre = format_point(vertices[flat.argmax()].mean(axis=0)[:dim])
            raise InputError(
                f"the cell at {centre} is degenerate: it is flat. "
                "Merge duplicate nodes, or mesh that part again."
            )


def _as_tensors(values: Array, dim: int) -> Array | None:
    """Point data as scalars, vectors or matrices of the mesh's dimension."""
    values = np.asarray(values, float).reshape(len(values), math.prod(values.shape[1:]))
    components = values.shape[1]
    if components == 1:
        return values[:, 0]
    if dim <= components <= 3:
        return values[:, :dim]
    if components == 6:
        values, components = values[:, _SYMMETRIC_TO_FULL], 9
    side = {9: 3, dim * dim: dim}.get(components)
    return None if side is None else values.reshape(-1, side, side)[:, :dim, :dim]
