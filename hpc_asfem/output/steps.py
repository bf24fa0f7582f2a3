"""steps.csv, a row for each step in time."""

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
from hpc_asfem.text import unused

NAME = "steps.csv"
_FIGURES = ("mass", "u_min", "u_max")
_RATES = ("source", "reaction", "storage")
_SUMS = ("source", "reaction", "divergence", "stored", "defect")


class StepTable:
    """Rows wait for `flush`, which must come before a checkpoint of their window."""

    def __init__(self, folder: Path, probes: Sequence[Sequence[float]], has_goal: bool) -> None:
        self._path, self._probes, self._has_goal = folder / NAME, probes, has_goal
        self._rows: list[dict[str, Any]] = []
        self._headings: list[str] = []
        #: The mesh on which the probes were last located.
        self._mesh: Any = None

    def add(self, level: Level) -> None:
        """Make the row of a step. Collective."""
        row: dict[str, Any] = {"time": level.time, "dofs": level.dofs}
        further: dict[str, Any] = {}
        for part in level.parts:
            prefix = f"{part.state.name}." * bool(level.species)
            figures, errors = self._figures(part, level.steps)
            row |= _named(prefix, figures)
            further |= {f"{prefix}{key}_error": value for key, value in errors.items()}
            further |= _named(f"{prefix}budget_", _budget(part))
        row["l2_estimate"] = level.l2_estimate
        if self._has_goal:
            further |= {"goal": level.goal, "goal_estimate": level.goal_estimate}
        for name, value in further.items():
            row[unused(name, row)] = value
        if level.state.grid.comm.rank == 0:
            self._rows.append(row)

    def _figures(self, level: Level, steps: int) -> tuple[dict[str, Any], dict[str, Any]]:
        """Give one species' columns, and the errors of the columns that have one. Collective."""
        row, balance = _attributes(level, _FIGURES), level.balance
        errors: dict[str, Any] = {}
        if self._probes:
            grid = level.state.grid
            if self._mesh is not grid.mesh:
                self._mesh = grid.mesh
                self._located = locate_all(grid, "output.probes", self._probes, level.reach)
            values = level.within_bounds(self._located.values(grid, level.state.solution))
            row |= _named("probe_", dict(enumerate(values)))
            figures = level.probe_errors(self._probes, self._located) or ()
            errors = _named("probe_", dict(enumerate(figures)))
        if balance.wells:
            row |= _named("well_", balance.wells)
            errors |= _named("well_", level.well_errors)
        rates = _named("flux_", balance.fluxes) | _attributes(balance, _RATES)
        rates |= _by_way(balance.exchanges, balance.exchanges)
        flux_errors = _named("flux_", level.flux_errors)
        if not steps:  # The initial state need not satisfy the equation, and so implies no fluxes.
            rates, flux_errors = dict.fromkeys(rates), dict.fromkeys(flux_errors)
        taken = {*row, *rates, "time", "dofs", "l2_estimate"}
        for name, value in level.integrals.items():
            column = unused(f"integral_{name}", {*row, *level.integrals}) if name in taken else name
            row[column], errors[column] = value, level.integral_errors[name]
        return row | rates | {"l2_estimate": level.l2_estimate}, errors | flux_errors

    def flush(self) -> None:
        """Write the rows that have been added. Used on rank 0."""
        rows, self._rows = self._rows, []
        if list(rows[0])[: len(self._headings)] != self._headings:
            raise InputError(
                f"--resume: the probes or integrals are not those of {NAME}. Undo that change."
            )
        if len(self._headings) == len(rows[0]):
            append_rows(self._path, rows)
            return
        if self._headings:  # An older release wrote fewer columns.
            with writing(self._path), self._path.open(newline="", encoding="utf-8") as file:
                rows = [*csv.DictReader(file), *rows]
        write_table(self._path, rows)
        self._headings = list(rows[-1])

    def keep_until(self, steps: int) -> None:
        """Drop the rows after a checkpoint's step, which will be written again. Used on rank 0."""
        with writing(self._path), self._path.open("a+b") as file:
            file.seek(0)
            heading = file.readline()
            file.truncate(len(heading) + sum(map(len, itertools.islice(file, steps + 1))))
        self._headings = next(csv.reader([heading.decode("utf-8", "replace")]), [])


def _named(prefix: str, values: Mapping[Any, Any] | None) -> dict[str, Any]:
    return {f"{prefix}{key}": value for key, value in (values or {}).items()}


def _attributes(figures: Any, names: Sequence[str]) -> dict[str, Any]:
    return {name: getattr(figures, name) for name in names}


def _budget(level: Level) -> dict[str, float]:
    """Give the sums since the start, with a zero for each tag or exchange that has none yet."""
    budget, balance = level.budget, level.balance
    by_tag = {"flux": budget.fluxes, "entered": budget.entered, "left": budget.left}
    found = {
        f"{k}_{tag}": each.get(tag, 0.0) for k, each in by_tag.items() for tag in balance.fluxes
    }
    return found | _attributes(budget, _SUMS) | _by_way(budget.exchanges, balance.exchanges)


def _by_way(amounts: Mapping[str, Any], names: Iterable[str]) -> dict[str, float]:
    ways = itertools.product(names, ("in", "out"))
    return {f"{way}_{name}": amounts.get(name, {}).get(way, 0.0) for name, way in ways}
