"""A checkpoint's arrays in ADIOS2's BP files. The format is in docs/results.md.

There are two layouts. An ADIOS2 with MPI writes files that all ranks share. Any other writes one
file for each rank. Reading needs no MPI in ADIOS2, so every installation reads both layouts.
"""

import functools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np

from hpc_asfem.errors import RunError
from hpc_asfem.exchange import RowFetcher
from hpc_asfem.parallel import Array, Comm, collectively, first_row

_STATE_FILE, _CELLS_FILE = "state.bp", "cells.bp"
_ADIOS2_ERRORS = (OSError, RuntimeError, ValueError)


class Arrays(NamedTuple):
    """One rank's share of a checkpoint. Each rank holds the next block of points and of cells."""

    points: Array
    #: The global numbers of each cell's points.
    cells: Array
    #: The solution at each cell's nodes.
    u: Array
    #: The row of each cell that `packing.packed` makes.
    cell_data: Array


@functools.cache
def library() -> Any:
    """Give the module adios2, or None if it is missing or older than 2.10."""
    # DOLFINx must be imported first, as it is above. Its wheel and ADIOS2's have libraries of the
    # same names, and only those of DOLFINx serve both.
    try:
        import adios2
    except ImportError:
        return None
    return adios2 if hasattr(adios2, "FileReader") else None


@functools.cache
def collective_writer() -> Any:
    """Give the module adios4dolfinx, or None if it or an ADIOS2 built with MPI is missing."""
    if not _has_mpi():
        return None
    try:
        import adios4dolfinx
    except ImportError:
        return None
    return adios4dolfinx


def write_shared(comm: Comm, folder: Path, u: dolfinx.fem.Function, cell_data: Array) -> None:
    """Write files that all ranks share, with an ADIOS2 that has MPI. Collective."""
    first, count = first_row(comm, len(cell_data)), comm.allreduce(len(cell_data))
    try:
        collective_writer().write_mesh(folder / _STATE_FILE, u.function_space.mesh)
        collective_writer().write_function(folder / _STATE_FILE, u, name="u")
        # The rows are a plain array, because a function would bring a dofmap of its own size.
        with _writer(folder / _CELLS_FILE, comm) as stream:
            _write_rows(stream, "cell_data", cell_data, first, count)
    except _ADIOS2_ERRORS as error:
        # The other ranks may be waiting inside ADIOS2, so this is an error that aborts them.
        raise OSError(f"cannot write a checkpoint in {folder.parent}: {_cause(error)}") from None


def write_parts(comm: Comm, folder: Path, own: Arrays) -> list[list[int]]:
    """Write a file for each rank, and return each one's numbers of points and cells. Collective."""
    with _failing_together(comm, f"cannot write a checkpoint in {folder.parent}"):
        if len(own.cells) or len(own.points):
            with _writer(_part_path(folder, comm.rank), MPI.COMM_SELF) as stream:
                for name, rows in own._asdict().items():
                    _write_rows(stream, name, rows, 0, len(rows))
    return comm.allgather([len(own.points), len(own.cells)])


def read_shared(comm: Comm, folder: Path) -> Arrays:
    """Read an even share of the files that `write_shared` wrote. Collective."""
    with _failing_together(comm, f"cannot read the checkpoint {folder}"):
        with _reader(folder / _STATE_FILE) as state:
            points, cells, values = (
                _read_rows(state, name, _share(comm, _shape(state, name)[0]))
                for name in ("Points", "Topology", "u_values")
            )
            cell_count = _shape(state, "Topology")[0]
            own, nodes = _share(comm, cell_count), _shape(state, "u_dofmap")[0] // cell_count
            dofs = _read_rows(state, "u_dofmap", range(own.start * nodes, own.stop * nodes))
        with _reader(folder / _CELLS_FILE) as reader:
            cell_data = _read_rows(reader, "cell_data", own)
    # DOLFINx orders a Lagrange dofmap by each cell's own nodes, so no permutation is needed.
    u = RowFetcher(comm, len(values), dofs.astype(np.int64))(values)
    return Arrays(points, cells.astype(np.int64), u.reshape(len(own), nodes), cell_data)


def read_parts(comm: Comm, folder: Path, counts: Sequence[Sequence[int]]) -> Arrays:
    """Read an even share of the files that `write_parts` wrote and counted. Collective."""
    point_counts, cell_counts = zip(*counts, strict=True)
    with _failing_together(comm, f"cannot read the checkpoint {folder}"):
        (points,) = _read_across(comm, folder, point_counts, ["points"])
        return Arrays(points, *_read_across(comm, folder, cell_counts, ["cells", "u", "cell_data"]))


def _write_rows(stream: Any, name: str, rows: Array, first: int, count: int) -> None:
    """Write the rows from `first` on of an array that has `count` in all."""
    if len(rows):
        shape = [count, rows.shape[1]]
        stream.write(name, np.ascontiguousarray(rows), shape, [first, 0], [*rows.shape])


def _read_across(comm: Comm, folder: Path, counts: Sequence[int], names: list[str]) -> list[Array]:
    """Read this rank's share of arrays of which file i holds the next `counts[i]` rows."""
    own, slices, first = _share(comm, sum(counts)), {}, 0
    for part, count in enumerate(counts):
        if rows := range(max(own.start - first, 0), min(own.stop - first, count)):
            slices[part] = rows
        first += count
    pieces = []
    # A rank without rows still needs the arrays' widths and types, so it reads an empty slice.
    for part, rows in (slices or {int(np.argmax(counts)): range(0)}).items():
        with _reader(_part_path(folder, part)) as reader:
            pieces.append([_read_rows(reader, name, rows) for name in names])
    return [np.concatenate(each) for each in zip(*pieces, strict=True)]


def _read_rows(reader: Any, name: str, rows: range) -> Array:
    rest = _shape(reader, name)[1:]
    # ADIOS2 cannot select nothing, so an empty slice is cut from the first row.
    start, count = (rows.start, len(rows)) if rows else (0, 1)
    values = reader.read(name, [start, *[0] * len(rest)], [count, *rest])
    return np.asarray(values).reshape(count, *rest)[: len(rows)]


def _shape(reader: Any, name: str) -> list[int]:
    return [int(size) for size in reader.available_variables()[name]["Shape"].split(",")]


def _share(comm: Comm, count: int) -> range:
    return range(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def _part_path(folder: Path, rank: int) -> Path:
    return folder / f"part-{rank:05d}.bp"


def _has_mpi() -> bool:
    return bool(getattr(library(), "is_built_with_mpi", False))


@contextmanager
def _writer(path: Path, comm: Comm) -> Iterator[Any]:
    """Open a new BP4 file. Collective."""
    ranks = [comm] if _has_mpi() else []
    adios = library().Adios(*ranks)
    io = adios.declare_io("checkpoint")
    io.set_engine("BP4")
    io.set_parameter("Profile", "Off")  # A profile would be one more file for each rank.
    with library().Stream(io, str(path), "w", *ranks) as stream:
        yield stream


def _reader(path: Path) -> Any:
    return library().FileReader(str(path), *([MPI.COMM_SELF] if _has_mpi() else []))


@contextmanager
def _failing_together(comm: Comm, failure: str) -> Iterator[None]:
    """Raise an error on all ranks if ADIOS2 fails on any. Collective."""
    with collectively(comm):
        try:
            yield
        except _ADIOS2_ERRORS as error:
            raise RunError(f"{failure}: {_cause(error)}") from None


def _cause(error: Exception) -> str:
    """Give the end of ADIOS2's message on one line, as the reason comes last."""
    return " ".join(str(error).split())[-200:]
