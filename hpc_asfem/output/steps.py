"""steps.csv, a row for each step in time. Every function here is collective."""

import csv
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hpc_asfem.adapt.level import Level
from hpc_asfem.errors import InputError
from hpc_asfem.grid.probes import locate_all
from hpc_asfem.output.files import writing
from hpc_asfem.output.history import append_rows, write_table
from hpc_asfem.parallel import Comm, on_root

NAME = "steps.csv"
_FIGURES = ("mass", "u_min", "u_max")
_RATES = ("source", "reaction", "storage")


class StepTable:
    """Rows wait for `flush`, which must come before a checkpoint of their window."""

    def __init__(self, folder: Path, probes: Sequence[Sequence[float]]) -> None:
        self._path, self._probes = folder / NAME, probes
        self._rows: list[dict[str, Any]] = []
        self._headings: list[str] = []
        self._located: tuple[Any, Any] = (None, None)

    def add(self, level: Level) -> None:
        row: dict[str, Any] = {"time": level.time, "dofs": level.dofs}
        for part in level.parts:
            prefix = f"{part.state.name}." * bool(level.species)
            row |= {prefix + key: value for key, value in self._figures(part, level.steps).items()}
        self._rows.append(row | {"l2_estimate": level.l2_estimate})

    def _figures(self, level: Level, steps: int) -> dict[str, Any]:
        row = {name: getattr(level, name) for name in _FIGURES}
        if self._probes:
            grid = level.state.grid
            if self._located[0] is not grid.mesh:
                self._located = (
                    grid.mesh,
                    locate_all(grid, "output.probes", self._probes, level.reach),
                )
            values = self._located[1].values(grid, level.state.solution).tolist()
            row |= {f"probe_{index}": value for index, value in enumerate(values)}
        assert level.balance is not None
        rates = {f"flux_{name}": flux for name, flux in level.balance.fluxes.items()}
        rates |= {name: getattr(level.balance, name) for name in _RATES}
        taken = {*row, *rates, "time", "dofs", "l2_estimate"}
        row |= {
            f"integral_{name}" if name in taken else name: value
            for name, value in level.integrals.items()
        }
        # The initial state need not satisfy the equation, and so implies no fluxes.
        row |= {name: rate if steps else None for name, rate in rates.items()}
        return row | {"l2_estimate": level.l2_estimate}

    def flush(self, comm: Comm) -> None:
        rows, self._rows = self._rows, []
        on_root(comm, lambda: self._append(rows))

    def _append(self, rows: list[dict[str, Any]]) -> None:
        if not rows:
            return
        if self._headings and list(rows[0]) != self._headings:
            raise InputError(
                f"--resume: the probes or integrals are not those of {NAME}. Undo that change."
            )
        append_rows(self._path, rows) if self._headings else write_table(self._path, rows)
        self._headings = list(rows[0])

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
