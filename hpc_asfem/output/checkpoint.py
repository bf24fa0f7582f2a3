"""A restart to and from a checkpoint. The format is in docs/results.md."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from hpc_asfem.adapt.level import Level, Restart
from hpc_asfem.errors import InputError
from hpc_asfem.estimators.figures import Row
from hpc_asfem.exchange import RowFetcher
from hpc_asfem.grid.convert import to_function
from hpc_asfem.grid.partition import distribute, owned_part
from hpc_asfem.output import checkpoint_arrays as arrays
from hpc_asfem.output import checkpoint_store as store
from hpc_asfem.output.packing import packed, unpacked
from hpc_asfem.parallel import Comm

FOLDER = "checkpoints"
HOW_TO_ENABLE = "Run `pip install adios2`, or load your site's ADIOS2 2.10 or later."


def save(folder: Path, restart: Restart, history: Sequence[Row], run: Mapping[str, Any]) -> None:
    """Add a checkpoint to a results folder; `run` goes into its manifest. Collective."""
    grid, (u, rows, description) = restart.state.grid, packed(restart, history)
    # Nodes may differ in what they have installed, and all must write the same layout.
    is_shared = grid.comm.allreduce(arrays.collective_writer() is not None, MPI.LAND)

    def write(path: Path) -> store.Manifest:
        if is_shared:
            function = to_function(grid.mesh, u, "u", continuous=True)
            arrays.write_shared(grid.comm, path, function, rows)
            return {**run, **description}
        cells, points = owned_part(grid)
        own = arrays.Arrays(points[:, : grid.dim], cells, u.values[: grid.owned], rows)
        return {**run, **description, "parts": arrays.write_parts(grid.comm, path, own)}

    size = 8 * grid.cell_map.size_global * (rows.shape[1] + 2 * u.values.shape[1] + 10) + 10**5
    number = restart.level.level if restart.level else restart.number
    store.commit(grid.comm, folder / FOLDER, number, size, write)


def load(comm: Comm, path: Path, manifest: store.Manifest) -> Level:
    """The level in a verified checkpoint, on any number of ranks. Collective."""
    if arrays.library() is None:
        raise InputError(f"reading {path} needs ADIOS2. {HOW_TO_ENABLE}")
    if "parts" in manifest:
        points, cells, u, rows = arrays.read_parts(comm, path, manifest["parts"])
    else:
        points, cells, u, rows = arrays.read_shared(comm, path)
    vertices = RowFetcher(comm, len(points), cells.ravel())(points)
    centres = vertices.reshape(*cells.shape, points.shape[1]).mean(axis=1)
    mesh, move = distribute(
        comm, cells, points, np.pad(centres, ((0, 0), (0, 3 - points.shape[1])))
    )
    return unpacked(comm, mesh, move(rows), move(u), manifest)


def load_result(folder: str | os.PathLike[str], comm: Comm = MPI.COMM_WORLD) -> Level:
    """The last checkpointed level in a run's results folder. Collective."""
    found = store.newest_intact(comm, Path(folder) / FOLDER)
    if found is None:
        raise InputError(f"{folder}: it has no checkpoint. Run with output.checkpoint = true.")
    return load(comm, *found)
