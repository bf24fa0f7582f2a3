"""A restart as one row of numbers for each cell, and a description. All of this is collective."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from hpc_asfem.adapt.level import CellData, Labels, Level, Restart, of_species
from hpc_asfem.estimators.figures import Row
from hpc_asfem.exchange import RowFetcher
from hpc_asfem.grid.convert import Names
from hpc_asfem.grid.grid import Field, Grid
from hpc_asfem.grid.partition import distribute, owned_part
from hpc_asfem.model.system import lagrange_space
from hpc_asfem.model.unknowns import ONLY
from hpc_asfem.output.checkpoint_arrays import Arrays
from hpc_asfem.output.history import without_species
from hpc_asfem.parallel import Comm
from hpc_asfem.state.state import BOUNDED, ENRICHED, TIME_ERROR, State, U


def packed(restart: Restart, history: Sequence[Row]) -> tuple[Field, Arrays, dict[str, Any]]:
    """Give the solution as a field, this rank's share of the arrays, and their description."""
    state, labels, level = restart.state, restart.labels, restart.level
    parts = level.parts if level else []
    written = [part.nodal_values for part in parts] or state.fields[U]
    # The array `u` holds the limited field. With bounds, the unlimited one is stored as a field.
    kinds = [ENRICHED, TIME_ERROR] + [U] * any(part.bounds for part in parts)
    grid, species = state.only(*kinds).packed(), [name for name in state.names if name != ONLY]
    columns = {
        "cell_markers": Field(grid.cell_markers[:, None], 0),
        "facet_markers": Field(grid.facet_markers, 0),
        **{f"field:{name}": field for name, field in grid.fields.items()},
        **{f"u:{name}": u for name, u in zip(species, written, strict=False)},
    }
    basis, repeat = None, None
    if level:
        basis = level.cell_data.residual_basis
        for suffix, part in {"": level, **{f":{n}": p for n, p in level.species.items()}}.items():
            cells = part.cell_data
            columns[f"squares{suffix}"] = Field(cells.squares[:, None], 0)
            columns[f"marking{suffix}"] = Field(cells.marking[:, None], 0)
            if cells.residual is not None and basis:
                columns[f"residual{suffix}"] = Field(cells.residual, basis[1])
    else:
        repeat = {"level": restart.number, "time": state.time, **asdict(restart.step)}
        repeat |= {"dofs": restart.dofs, "seconds": restart.seconds}
    rows = np.hstack([field.values[: grid.owned] for field in columns.values()], dtype=float)
    description = {
        "history": list(history),
        "finished": level and level.finished,
        "control": restart.control,
        "repeat": repeat,
        "degree": state.solution.degree,
        "columns": [[name, f.values.shape[1], f.degree, f.shape] for name, f in columns.items()],
        "residual_basis": basis and basis[0].tolist(),
        "cell_names": _as_pairs(labels.cell_names),
        "facet_names": _as_pairs(labels.facet_names),
        "field_names": list(labels.field_names),
        "species": species,
        "proved": [part.state.name for part in parts if part.limiter],
        # JSON has no number for an infinite bound, but its text reads back.
        "bounds": {part.state.name: list(map(str, part.bounds or ())) for part in parts},
    }
    (corners, points), u = owned_part(grid), written[0]
    return u, Arrays(points[:, : grid.dim], corners, u.values[: grid.owned], rows), description


def unpacked(comm: Comm, own: Arrays, manifest: Mapping[str, Any]) -> Level:
    """Rebuild a level, on a balanced mesh, from any division of its arrays among the ranks."""
    points, cells, u, rows = own
    dim = points.shape[1]
    vertices = RowFetcher(comm, len(points), cells.ravel())(points).reshape(*cells.shape, dim)
    mesh, move = distribute(comm, cells, points, np.pad(vertices.mean(1), ((0, 0), (0, 3 - dim))))
    u, rows = move(u), move(rows)
    columns: dict[str, Field] = {}
    for name, width, degree, shape in manifest["columns"]:
        columns[name], rows = Field(rows[:, :width].copy(), degree, tuple(shape)), rows[:, width:]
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
    solution = [columns[f"u:{name}"] for name in species] or [Field(u, manifest["degree"])]
    written, proved = dict(zip(state.names, solution, strict=True)), manifest.get("proved", ())
    fields = {U: solution, **state.fields}
    if U in state.fields and len(proved) < len(solution):
        pairs = zip(state.names, fields[U], strict=True)
        fields[BOUNDED] = [own if name in proved else written[name] for name, own in pairs]
    state = replace(state, fields=fields)
    labels = Labels(
        dict(manifest["cell_names"]), dict(manifest["facet_names"]), manifest["field_names"]
    )
    cell_dofs = lagrange_space(grid, manifest["degree"]).cell_dofs

    def level(state: State, suffix: str, own: Row) -> Level:
        # A restart without a level has no indicators.
        squares, marking = (
            columns[key].values[: grid.owned, 0] if key in columns else np.zeros(grid.owned)
            for key in (f"squares{suffix}", f"marking{suffix}")
        )
        cell_data = CellData(cell_dofs, squares, marking)
        if residual := columns.get(f"residual{suffix}"):
            cell_data.residual = residual.values
            cell_data.residual_basis = np.array(manifest["residual_basis"]), residual.degree
        bounds = tuple(map(float, manifest.get("bounds", {}).get(state.name, ())))
        return Level.from_row(
            figures | {**own, "bounds": bounds or None, "finished": manifest["finished"]},
            state=state,
            labels=labels,
            cell_data=cell_data,
            limiter=(lambda: written[state.name]) if state.name in proved else None,
            control=manifest.get("control"),
            history=manifest["history"],
            is_reported=not manifest.get("repeat"),
        )

    whole = level(state, "", {})
    whole.species = {
        name: level(state.of(index), f":{name}", of_species(row, name, len(species)))
        for index, name in enumerate(species)
    }
    return whole


def on_more_ranks(restart: Restart | None, history: Sequence[Row], comm: Comm) -> Restart:
    """Spread the restart that the first ranks of `comm` have over all, as a checkpoint would."""
    own, manifest = None, None
    if restart:
        _, own, manifest = packed(restart, history)
    # A rank that joins has no rows, but needs the widths and the types of the arrays.
    empty = comm.bcast([each[:0] for each in own or ()])
    return unpacked(comm, own or Arrays(*empty), comm.bcast(manifest)).restart


def _as_pairs(names: Names) -> list[tuple[Any, Any]]:
    """List the tags with their markers, as JSON would turn keys that are numbers into text."""
    return [(tag, np.atleast_1d(markers).tolist()) for tag, markers in names.items()]
