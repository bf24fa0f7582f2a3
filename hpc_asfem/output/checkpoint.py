"""A level to and from ADIOS2, through adios4dolfinx. The format is in docs/results.md."""

import functools
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from hpc_asfem.adapt.level import Labels, Level, of_species
from hpc_asfem.errors import InputError
from hpc_asfem.grid import simplex
from hpc_asfem.grid.convert import Names, cell_values
from hpc_asfem.grid.grid import Field, Grid
from hpc_asfem.grid.partition import distribute
from hpc_asfem.model.unknowns import ONLY
from hpc_asfem.output import checkpoint_store as store
from hpc_asfem.output.history import Row, without_species
from hpc_asfem.parallel import Array, Comm, RowFetcher, range_starts
from hpc_asfem.state.state import BOUNDED, RICHER, TIME_ERROR, State, U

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
    state, labels = level.state, level.labels
    # The solution has its own places; `u` is a field only if it is not within its bounds.
    grid = state.only(RICHER, TIME_ERROR, *[U] * (BOUNDED in state.fields)).packed()
    columns = {
        "cell_markers": Field(grid.cell_markers[:, None], 0),
        "facet_markers": Field(grid.facet_markers, 0),
        **{f"field:{name}": field for name, field in grid.fields.items()},
    }
    for suffix, part in {"": level, **{f":{n}": p for n, p in level.species.items()}}.items():
        columns |= {
            key + suffix: Field(getattr(part, key)[:, None], 0) for key in ("squares", "marking")
        }
        if suffix:
            columns[f"u{suffix}"] = part.state.solution
        if part.residual_coefficients is not None and part.residual_basis:
            columns[f"residual{suffix}"] = Field(part.residual_coefficients, part.residual_basis[1])
    packed = np.hstack([field.values[: grid.owned] for field in columns.values()], dtype=float)

    def write(path: Path) -> store.Manifest:
        try:
            library().write_mesh(path / _FILE, grid.mesh)
            library().write_function(path / _FILE, level.solution, name="u")
            _write_rows(grid.comm, path / _CELLS_FILE, packed)
        except (OSError, RuntimeError, ValueError) as error:
            cause = " ".join(str(error).split())[-200:]
            raise OSError(f"cannot write a checkpoint in {path.parent}: {cause}") from None
        return {
            **run,
            "history": list(history),
            "finished": level.finished,
            "control": level.control,
            "repeat": level.row() if level.is_repeat else None,
            "degree": state.solution.degree,
            "columns": [
                [name, f.values.shape[1], f.degree, f.shape] for name, f in columns.items()
            ],
            "residual_basis": level.residual_basis and level.residual_basis[0].tolist(),
            "cell_names": _as_pairs(labels.cell_names),
            "facet_names": _as_pairs(labels.facet_names),
            "field_names": list(labels.field_names),
            "species": list(level.species),
        }

    numbers_per_cell = packed.shape[1] + 2 * state.solution.values.shape[1] + 10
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
    ends = np.cumsum([width for _, width, _, _ in manifest["columns"]])
    packed = move(_read_rows(comm, path / _CELLS_FILE, move.count, int(ends[-1])))
    columns = {
        name: Field(np.array(packed[:, end - width : end]), degree, tuple(shape))
        for (name, width, degree, shape), end in zip(manifest["columns"], ends, strict=True)
    }
    grid = Grid(
        comm,
        mesh,
        columns["cell_markers"].values[:, 0].astype(np.int32),
        columns["facet_markers"].values.astype(np.int32),
        {n.removeprefix("field:"): f for n, f in columns.items() if n.startswith("field:")},
    )
    row = manifest.get("repeat") or manifest["history"][-1]
    species, figures = manifest.get("species", []), without_species(row)
    state = State.unpacked(grid, row.get("time"), species or [ONLY])
    solution = [columns[f"u:{name}"] for name in species] or [
        Field(cell_values(u), manifest["degree"])
    ]
    fields = {U: solution, **state.fields, **({BOUNDED: solution} if U in state.fields else {})}
    state = replace(state, fields=fields)
    names = (dict(manifest["cell_names"]), dict(manifest["facet_names"]), manifest["field_names"])

    def level(state: State, suffix: str, own: Row) -> Level:
        residual = columns.get(f"residual{suffix}")
        return Level(
            state=state,
            labels=Labels(*names),
            cell_dofs=u.function_space.dofmap.list,
            squares=columns[f"squares{suffix}"].values[: grid.owned, 0],
            marking=columns[f"marking{suffix}"].values[: grid.owned, 0],
            residual_coefficients=residual and residual.values,
            residual_basis=residual and (np.array(manifest["residual_basis"]), residual.degree),
            control=manifest.get("control"),
            is_repeat=bool(manifest.get("repeat")),
            history=manifest["history"],
            finished=manifest["finished"],
            **figures | {**own},
        )

    whole = level(state, "", {})
    for index, name in enumerate(species):
        own = level(state.of(index), f":{name}", of_species(row, name, len(species)))
        whole.species = {**whole.species, name: own}
    return whole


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

    starts, width = range_starts(comm, len(rows)).tolist(), rows.shape[1]
    adios = adios2.Adios(comm)
    io = adios.declare_io("cells")
    io.set_engine("BP4")
    with adios2.Stream(io, str(path), "w", comm) as stream:
        if len(rows):
            stream.write(
                "cell_data", rows, [starts[-1], width], [starts[comm.rank], 0], [*rows.shape]
            )


def _read_rows(comm: Comm, path: Path, count: int, width: int) -> Array:
    import adios2

    first = int(range_starts(comm, count)[comm.rank])
    with adios2.FileReader(str(path), comm) as reader:
        rows = reader.read("cell_data", [first, 0], [count, width]) if count else np.empty(0)
    return np.asarray(rows).reshape(count, width)


def _as_pairs(names: Names) -> list[tuple[Any, Any]]:
    """JSON would turn the keys that are numbers into text."""
    return [(tag, np.atleast_1d(markers).tolist()) for tag, markers in names.items()]
