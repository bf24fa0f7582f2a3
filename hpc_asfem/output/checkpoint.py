"""A restart to and from a checkpoint. The format is in docs/results.md."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from hpc_asfem.adapt.level import Level, Restart
from hpc_asfem.errors import InputError
from hpc_asfem.estimators.figures import Row
from hpc_asfem.grid.convert import to_function
from hpc_asfem.output import checkpoint_arrays as arrays
from hpc_asfem.output import checkpoint_store as store
from hpc_asfem.output.packing import packed, unpacked
from hpc_asfem.parallel import Comm

FOLDER = "checkpoints"
HOW_TO_ENABLE = "Run `pip install adios2`, or load your site's ADIOS2 2.10 or later."


def save(folder: Path, restart: Restart, history: Sequence[Row], run: Mapping[str, Any]) -> None:
    """Add a checkpoint to a results folder; `run` goes into its manifest. Collective."""
    grid, (u, own, description) = restart.state.grid, packed(restart, history)
    # Nodes may differ in what they have installed, and all must write the same layout.
    is_shared = grid.comm.allreduce(arrays.collective_writer() is not None, MPI.LAND)

    def write(path: Path) -> store.Manifest:
        if is_shared:
            function = to_function(grid.mesh, u, "u", continuous=True)
            arrays.write_shared(grid.comm, path, function, own.cell_data)
            return {**run, **description}
        return {**run, **description, "parts": arrays.write_parts(grid.comm, path, own)}

    size = (
        8 * grid.cell_map.size_global * (own.cell_data.shape[1] + 2 * own.u.shape[1] + 10) + 10**5
    )
    number = restart.level.level if restart.level else restart.number
    store.commit(grid.comm, folder / FOLDER, number, size, write)


def load(comm: Comm, path: Path, manifest: store.Manifest) -> Level:
    """Load the level in a verified checkpoint, on any number of ranks. Collective."""
    if arrays.library() is None:
        raise InputError(f"reading {path} needs ADIOS2. {HOW_TO_ENABLE}")
    if "parts" in manifest:
        return unpacked(comm, arrays.read_parts(comm, path, manifest["parts"]), manifest)
    return unpacked(comm, arrays.read_shared(comm, path), manifest)


def load_result(folder: str | os.PathLike[str], comm: Comm = MPI.COMM_WORLD) -> Level:
    """Load the last checkpointed level in a run's results folder. Collective."""
    found = store.newest_intact(comm, Path(folder) / FOLDER)
    if found is None:
        raise InputError(f"{folder}: it has no checkpoint. Run with output.checkpoint = true.")
    return load(comm, *found)
