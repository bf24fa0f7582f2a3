"""u along straight lines, as lines/NAME.csv."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpc_asfem.adapt.level import Level
from hpc_asfem.errors import InputError
from hpc_asfem.grid.grid import Grid
from hpc_asfem.grid.probes import locate
from hpc_asfem.output.files import writing
from hpc_asfem.output.history import write_table
from hpc_asfem.parallel import Array, on_root
from hpc_asfem.text import unused

Lines = Sequence[Mapping[str, Any]]
# A plot shows a line across some 500 pixels, so with this many points its curve looks smooth.
_POINTS = 200


def check_lines(grid: Grid, lines: Lines) -> None:
    """Refuse a line that has the wrong dimension, or misses the mesh. Collective."""
    for index, line in enumerate(lines):
        if {len(line["from"]), len(line["to"])} != {grid.dim}:
            raise InputError(f"output.line[{index}]: give `from` and `to` {grid.dim} coordinates.")
        if not locate(grid, _points(line)).hits.any():
            raise InputError(f"output.line[{index}]: all of it is outside the mesh. Move it.")


def write_lines(folder: Path, level: Level, lines: Lines) -> None:
    """Write u along each line. Outside the mesh, as in a hole, it is left empty. Collective."""
    grid = level.state.grid
    for line in lines:
        points = _points(line)
        found = locate(grid, points, level.reach)
        columns: dict[str, Any] = {"distance": np.linalg.norm(points - points[0], axis=1)}
        columns |= dict(zip("xyz", points.T, strict=False))
        for part in level.parts:
            values = found.values(grid, part.state.solution)
            columns[part.state.name] = part.within_bounds(values)
        for part in level.parts:
            if errors := part.probe_errors(points, found):
                columns[unused(f"{part.state.name}_error", columns)] = errors
        on_root(grid.comm, partial(_write, folder / "lines" / f"{line['name']}.csv", columns))


def _points(line: Mapping[str, Any]) -> Array:
    return np.linspace(line["from"], line["to"], int(line.get("points", _POINTS)))


def _write(path: Path, columns: Mapping[str, Any]) -> None:
    with writing(path):
        path.parent.mkdir(exist_ok=True)
    table = np.transpose(list(columns.values()))
    rows = np.where(np.isnan(table), np.array(None), table).tolist()
    write_table(path, [dict(zip(columns, row, strict=True)) for row in rows])
