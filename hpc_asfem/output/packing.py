"""A level as one row of numbers for each cell, and a description. Collective throughout."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import dolfinx
import numpy as np

from hpc_asfem.adapt.level import Labels, Level, of_species
from hpc_asfem.adapt.transient import Opening
from hpc_asfem.grid.convert import Names
from hpc_asfem.grid.grid import Field, Grid
from hpc_asfem.grid.partition import distribute, owned_part
from hpc_asfem.model.system import lagrange_space
from hpc_asfem.model.unknowns import ONLY
from hpc_asfem.output.history import Row, without_species
from hpc_asfem.parallel import Array, Comm
from hpc_asfem.state.state import BOUNDED, RICHER, TIME_ERROR, State, U


def packed(level: Level, history: Sequence[Row]) -> tuple[Array, dict[str, Any]]:
    """All but the mesh and the solution."""
    state, labels = level.state, level.labels
    # The array `u` holds the limited field. With bounds, the unlimited one is stored as a field.
    grid = state.only(RICHER, TIME_ERROR, *[U] * any(p.bounds for p in level.parts)).packed()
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
            columns[f"u{suffix}"] = part.nodal_values
        if part.residual_coefficients is not None and part.residual_basis:
            columns[f"residual{suffix}"] = Field(part.residual_coefficients, part.residual_basis[1])
    rows = np.hstack([field.values[: grid.owned] for field in columns.values()], dtype=float)
    return rows, {
        "history": list(history),
        "finished": level.finished,
        "control": level.control,
        "repeat": level.row() if level.is_repeat else None,
        "degree": state.solution.degree,
        "columns": [[name, f.values.shape[1], f.degree, f.shape] for name, f in columns.items()],
        "residual_basis": level.residual_basis and level.residual_basis[0].tolist(),
        "cell_names": _as_pairs(labels.cell_names),
        "facet_names": _as_pairs(labels.facet_names),
        "field_names": list(labels.field_names),
        "species": list(level.species),
        "proved": [part.state.name for part in level.parts if part.limiter],
        # JSON has no number for an infinite bound, but its text reads back.
        "bounds": {p.state.name: list(map(str, p.bounds or ())) for p in level.parts},
    }


def unpacked(
    comm: Comm, mesh: dolfinx.mesh.Mesh, rows: Array, u: Array, manifest: Mapping[str, Any]
) -> Level:
    """The rows and the solution's values are for the ghost cells too."""
    ends = np.cumsum([width for _, width, _, _ in manifest["columns"]])
    columns = {
        name: Field(np.array(rows[:, end - width : end]), degree, tuple(shape))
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
    solution = [columns[f"u:{name}"] for name in species] or [Field(u, manifest["degree"])]
    written, proved = dict(zip(state.names, solution, strict=True)), manifest.get("proved", ())
    fields = {U: solution, **state.fields}
    if U in state.fields and len(proved) < len(solution):
        pairs = zip(state.names, fields[U], strict=True)
        fields[BOUNDED] = [own if name in proved else written[name] for name, own in pairs]
    state = replace(state, fields=fields)
    names = (dict(manifest["cell_names"]), dict(manifest["facet_names"]), manifest["field_names"])
    cell_dofs = lagrange_space(grid, manifest["degree"]).cell_dofs

    def level(state: State, suffix: str, own: Row) -> Level:
        residual = columns.get(f"residual{suffix}")
        bounds = manifest.get("bounds", {}).get(state.name, ())
        return Level(
            state=state,
            labels=Labels(*names),
            cell_dofs=cell_dofs,
            squares=columns[f"squares{suffix}"].values[: grid.owned, 0],
            marking=columns[f"marking{suffix}"].values[: grid.owned, 0],
            residual_coefficients=residual and residual.values,
            residual_basis=residual and (np.array(manifest["residual_basis"]), residual.degree),
            bounds=(float(bounds[0]), float(bounds[1])) if bounds else None,
            limiter=(lambda: written[state.name]) if state.name in proved else None,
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


def on_more_ranks(level: Level | None, history: Sequence[Row], comm: Comm) -> Level:
    """The level that the first ranks of `comm` have, as if from its checkpoint."""
    grid, arrays, manifest = None, [], None
    if level is not None:
        rows, manifest = packed(level, history)
        grid, arrays = level.state.grid, [rows, level.nodal_values.values]
    mesh, (rows, u) = _spread(grid, arrays, comm)
    return unpacked(comm, mesh, rows, u, comm.bcast(manifest))


def opening_on_more_ranks(opening: Opening | None, comm: Comm) -> Opening:
    """Spread the opening that the first ranks of `comm` have over all of its ranks."""
    grid, arrays, rest = None, [], None
    if opening is not None:
        grid, fields = opening.grid, opening.grid.fields
        arrays = [grid.cell_markers, grid.facet_markers, *(f.values for f in fields.values())]
        rest = {name: field[1:] for name, field in fields.items()}, opening[1:]
    mesh, (cells, facets, *values) = _spread(grid, arrays, comm)
    kinds, others = comm.bcast(rest)
    moved = {name: Field(each, *kinds[name]) for name, each in zip(kinds, values, strict=True)}
    return Opening(Grid(comm, mesh, cells, facets, moved), *others)


def _spread(
    grid: Grid | None, arrays: Sequence[Array], comm: Comm
) -> tuple[dolfinx.mesh.Mesh, list[Array]]:
    """The mesh of the first ranks, and arrays by its cells, on all."""
    own = []
    if grid is not None:
        centres = grid.vertices[: grid.owned].mean(axis=1)
        own = [*owned_part(grid), centres, *(each[: grid.owned] for each in arrays)]
    empties = comm.bcast([each[:0] for each in own])
    cells, points, centres, *rest = own or empties
    mesh, move = distribute(comm, cells, points, centres)
    return mesh, list(map(move, rest))


def _as_pairs(names: Names) -> list[tuple[Any, Any]]:
    """JSON would turn the keys that are numbers into text."""
    return [(tag, np.atleast_1d(markers).tolist()) for tag, markers in names.items()]
