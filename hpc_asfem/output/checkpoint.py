"""A level to and from ADIOS2, through adios4dolfinx. The format is in docs/results.md."""

import functools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from hpc_asfem.adapt.level import Level
from hpc_asfem.errors import InputError
from hpc_asfem.exchange import RowFetcher
from hpc_asfem.grid import simplex
from hpc_asfem.grid.convert import cell_values
from hpc_asfem.grid.partition import distribute
from hpc_asfem.output import checkpoint_store as store
from hpc_asfem.output.history import Row
from hpc_asfem.output.packing import packed, unpacked
from hpc_asfem.parallel import Array, Comm, first_row

FOLDER = "checkpoints"
HOW_TO_ENABLE = "Run `python -m hpc_asfem setup-checkpoints` to build it."
_FILE, _CELLS_FILE = "state.bp", "cells.bp"


@functools.cache
def library() -> Any:
    """adios4dolfinx, or None if it or an ADIOS2 built with MPI is missing."""
    try:
        import adios2
        import adios4dolfinx
    except ImportError:
        return None
    return adios4dolfinx if getattr(adios2, "is_built_with_mpi", False) else None


def save(folder: Path, level: Level, history: Sequence[Row], run: Mapping[str, Any]) -> None:
    """Add a checkpoint to a results folder; `run` goes into its manifest. Collective."""
    grid, (rows, description) = level.state.grid, packed(level, history)

    def write(path: Path) -> store.Manifest:
        try:
            library().write_mesh(path / _FILE, grid.mesh)
            library().write_function(path / _FILE, level.solution, name="u")
            _write_rows(grid.comm, path / _CELLS_FILE, rows)
        except (OSError, RuntimeError, ValueError) as error:
            cause = " ".join(str(error).split())[-200:]
            raise OSError(f"cannot write a checkpoint in {path.parent}: {cause}") from None
        return {**run, **description}

    numbers_per_cell = rows.shape[1] + 2 * level.state.solution.values.shape[1] + 10
    store.commit(
        grid.comm, folder / FOLDER, level.level, 8 * level.cells * numbers_per_cell + 10**5, write
    )


def load(comm: Comm, path: Path, manifest: store.Manifest) -> Level:
    """The level in a verified checkpoint, on any number of ranks. Collective."""
    if library() is None:
        raise InputError(f"reading {path} needs ADIOS2 with MPI. {HOW_TO_ENABLE}")
    mesh, move = _read_mesh(comm, path / _FILE)
    element = simplex.lagrange(mesh.topology.dim, manifest["degree"], continuous=True)
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
    library().read_function(path / _FILE, u, name="u")
    width = sum(width for _, width, _, _ in manifest["columns"])
    rows = move(_read_rows(comm, path / _CELLS_FILE, move.count, width))
    return unpacked(comm, mesh, rows, cell_values(u), manifest)


def load_result(folder: str | os.PathLike[str], comm: Comm = MPI.COMM_WORLD) -> Level:
    """The last checkpointed level in a run's results folder. Collective."""
    found = store.newest_intact(comm, Path(folder) / FOLDER)
    if found is None:
        raise InputError(f"{folder}: it has no checkpoint. Run with output.checkpoint = true.")
    return load(comm, *found)


def _read_mesh(comm: Comm, path: Path) -> tuple[dolfinx.mesh.Mesh, RowFetcher]:
    """With our own partitioner, which copes with fewer cells than ranks."""
    data = library().checkpointing.read_mesh_data(path, comm)
    cells, points = (data["cells"], data["x"]) if isinstance(data, dict) else data[:2]
    vertices = RowFetcher(comm, len(points), cells.ravel())(points)
    centres = vertices.reshape(*cells.shape, points.shape[1]).mean(axis=1)
    return distribute(comm, cells, points, np.pad(centres, ((0, 0), (0, 3 - points.shape[1]))))


def _write_rows(comm: Comm, path: Path, rows: Array) -> None:
    """One global array. As a function, it would bring a dofmap of its own size."""
    import adios2

    first, shape = first_row(comm, len(rows)), [comm.allreduce(len(rows)), rows.shape[1]]
    adios = adios2.Adios(comm)
    io = adios.declare_io("cells")
    io.set_engine("BP4")
    with adios2.Stream(io, str(path), "w", comm) as stream:
        if len(rows):
            stream.write("cell_data", rows, shape, [first, 0], [*rows.shape])


def _read_rows(comm: Comm, path: Path, count: int, width: int) -> Array:
    import adios2

    first = first_row(comm, count)
    with adios2.FileReader(str(path), comm) as reader:
        rows = reader.read("cell_data", [first, 0], [count, width]) if count else np.empty(0)
    return np.asarray(rows).reshape(count, width)
