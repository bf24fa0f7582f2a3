"""steps.csv, a row for each step in time. Every function here is collective."""

import csv
import itertools
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from hpc_asfem.adapt.level import Level
from hpc_asfem.errors import InputError
from hpc_asfem.grid.probes import locate_all
from hpc_asfem.output.files import writing
from hpc_asfem.output.history import append_rows, write_table
from hpc_asfem.parallel import Comm, on_root
from hpc_asfem.text import unused

NAME = "steps.csv"
_FIGURES = ("mass", "u_min", "u_max")
_RATES = ("source", "reaction", "storage")


class StepTable:
    """Rows wait for `flush`, which must come before a checkpoint of their window."""

    def __init__(self, folder: Path, probes: Sequence[Sequence[float]], has_goal: bool) -> None:
        self._path, self._probes, self._has_goal = folder / NAME, probes, has_goal
        self._rows: list[dict[str, Any]] = []
        self._headings: list[str] = []
        self._located: tuple[Any, Any] = (None, None)

    def add(self, level: Level) -> None:
        row: dict[str, Any] = {"time": level.time, "dofs": level.dofs}
        further: dict[str, Any] = {}
        for part in level.parts:
            prefix = f"{part.state.name}." * bool(level.species)
            figures, errors = self._figures(part, level.steps)
            row |= {prefix + key: value for key, value in figures.items()}
            further |= {f"{prefix}{key}_error": value for key, value in errors.items()}
            further |= {f"{prefix}budget_{key}": value for key, value in _budget(part).items()}
        row["l2_estimate"] = level.l2_estimate
        if self._has_goal:
            further |= {"goal": level.goal, "goal_estimate": level.goal_estimate}
        for name, value in further.items():
            row[unused(name, row)] = value
        self._rows.append(row)

    def _figures(self, level: Level, steps: int) -> tuple[dict[str, Any], dict[str, Any]]:
        """Give one species' columns, and the errors of the columns that have one."""
        row = {name: getattr(level, name) for name in _FIGURES}
        errors: dict[str, float | None] = {}
        if self._probes:
            grid = level.state.grid
            if self._located[0] is not grid.mesh:
                self._located = (
                    grid.mesh,
                    locate_all(grid, "output.probes", self._probes, level.reach),
                )
            values = level.within_bounds(self._located[1].values(grid, level.state.solution))
            row |= {f"probe_{index}": value for index, value in enumerate(values)}
            figures = level.probe_errors(self._probes, self._located[1]) or ()
            errors |= {f"probe_{index}": value for index, value in enumerate(figures)}
        assert level.balance is not None
        row |= {f"well_{name}": value for name, value in level.balance.wells.items()}
        if level.balance.wells:
            errors |= {f"well_{name}": value for name, value in (level.well_errors or {}).items()}
        rates = {f"flux_{name}": flux for name, flux in level.balance.fluxes.items()}
        rates |= {name: getattr(level.balance, name) for name in _RATES}
        rates |= _by_way(level.balance.exchanges, level.balance.exchanges)
        taken = {*row, *rates, "time", "dofs", "l2_estimate"}
        for name, value in level.integrals.items():
            is_free = name not in taken
            column = name if is_free else unused(f"integral_{name}", {*row, *level.integrals})
            row[column], errors[column] = value, (level.integral_errors or {})[name]
        # The initial state need not satisfy the equation, and so implies no fluxes.
        row |= {name: rate if steps else None for name, rate in rates.items()}
        for name, error in (level.flux_errors or {}).items():
            errors[f"flux_{name}"] = error if steps else None
        return row | {"l2_estimate": level.l2_estimate}, errors

    def flush(self, comm: Comm) -> None:
        rows, self._rows = self._rows, []
        on_root(comm, lambda: self._append(rows))

    def _append(self, rows: list[dict[str, Any]]) -> None:
        if not rows:
            return
        if self._headings and list(rows[0])[: len(self._headings)] != self._headings:
            raise InputError(
                f"--resume: the probes or integrals are not those of {NAME}. Undo that change."
            )
        if 0 < len(self._headings) < len(rows[0]):  # An older release wrote fewer columns.
            with writing(self._path), self._path.open(newline="", encoding="utf-8") as file:
                rows, self._headings = [*csv.DictReader(file), *rows], []
        append_rows(self._path, rows) if self._headings else write_table(self._path, rows)
        self._headings = list(rows[-1])

    def keep_until(self, comm: Comm, steps: int) -> None:
        """Drop the rows after a checkpoint's step, as they will be written again."""

        def truncate() -> None:
            with writing(self._path), self._path.open("a+b") as file:
                file.seek(0)
                heading = file.readline()
                sizes = [len(line) for line in itertools.islice(file, steps + 1)]
                file.truncate(len(heading) + sum(sizes))
            self._headings = next(csv.reader([heading.decode("utf-8", "replace")]), [])

        on_root(comm, truncate)


def _budget(level: Level) -> dict[str, float]:
    assert level.budget is not None
    assert level.balance is not None
    budget = level.budget
    by_tag = {"flux": budget.fluxes, "entered": budget.entered, "left": budget.left}
    found = {
        f"{k}_{name}": each.get(name, 0.0)
        for k, each in by_tag.items()
        for name in level.balance.fluxes
    }
    return (
        found
        | {
            key: getattr(budget, key)
            for key in ("source", "reaction", "divergence", "stored", "defect")
        }
        | _by_way(budget.exchanges, level.balance.exchanges)
    )


def _by_way(amounts: Mapping[str, Mapping[str, float]], names: Iterable[str]) -> dict[str, float]:
    ways = itertools.product(names, ("in", "out"))
    return {f"{way}_{name}": amounts.get(name, {}).get(way, 0.0) for name, way in ways}
