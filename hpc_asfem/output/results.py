"""Everything that a run leaves in its folder."""

import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from hpc_asfem.adapt.level import Level, Restart, of_species
from hpc_asfem.case.casefile import Output
from hpc_asfem.errors import NOTICES, AsfemError, InputError, warn
from hpc_asfem.output import checkpoint, checkpoint_arrays, checkpoint_store
from hpc_asfem.output.fields import write_fields
from hpc_asfem.output.folder import Folder
from hpc_asfem.output.history import Row, append_rows, without_species, write_summary, write_table
from hpc_asfem.output.lines import write_lines
from hpc_asfem.output.ownership import claim, names_for
from hpc_asfem.output.resume import check_same_columns, check_same_problem, tables_until
from hpc_asfem.output.steps import StepTable
from hpc_asfem.parallel import Comm, largest, on_root

# Checkpoints besides the last may take this share of the run's time, and a tenth of a second more.
# With the last, they then cost a run under a tenth of its time.
_CHECKPOINT_SHARE, _CHECKPOINT_ALLOWANCE = 0.07, 0.1
# Below this size a checkpoint costs about the same, as opening and syncing files dominate.
_FIXED_COST_DOFS = 100_000


def checkpoints_enabled(settings: Output) -> bool:
    """Whether a run writes checkpoints. Refuses one that asks for them in vain."""
    if settings.checkpoint is False or checkpoint_arrays.library() is not None:
        return settings.checkpoint is not False
    missing = f"ADIOS2 is missing. {checkpoint.HOW_TO_ENABLE}"
    if settings.checkpoint or settings.checkpoint_every:
        raise InputError(f"output.checkpoint: {missing}")
    warn(f"checkpoints are off: {missing}")
    return False


class Results:
    """Observes levels and steers nothing. Every function here is collective."""

    def __init__(self, path: Path, settings: Output, has_goal: bool = False) -> None:
        self.path, self._settings = path, settings
        self._notices: list[str] = []
        self._before_last: list[str] = []
        self._rows_in_file = 0
        self.rows: list[Row] = []
        self._folder: Folder | None = None
        self._run: dict[str, Any] = {}
        self._found: tuple[Path, checkpoint_store.Manifest] | None = None
        #: The steps of the loaded checkpoint, until the files have been taken back to it.
        self._resumed_steps: int | None = None
        #: The entries of summary.json, as last written.
        self.summary: dict[str, Any] = {}
        self._answers: dict[str, Any] = {"probes": []}
        self._saved: tuple[int, float | None] | None = None
        self._steps = StepTable(path, settings.probes, has_goal)
        self._checkpoint_seconds = self._seconds_per_dof = 0.0
        self.checkpoints = checkpoints_enabled(settings)

    def observe(
        self, comm: Comm, run: dict[str, Any], tables: Sequence[Any], ran: Callable[[], Row]
    ) -> None:
        """Begin to observe a run, or go on with it on more ranks.

        `run` has its case and its mesh, and `ran` gives the method and the ranks that it uses.
        """
        self._comm, self._run, self._tables, self._ran = comm, run, tables, ran
        self.rows, self._saved, self._checkpoint_seconds, self._seconds_per_dof = comm.bcast(
            (self.rows, self._saved, self._checkpoint_seconds, self._seconds_per_dof)
        )

    def open(self, resume: bool, overwrite: bool) -> None:
        """Take the folder, and find the checkpoint to go on from."""
        self._on_folder(None)
        if resume:
            self._found = checkpoint_store.newest_intact(self._comm, self.path / checkpoint.FOLDER)
        if self._found:
            check_same_problem(self._found[1], self._until(self._found[1]["history"]))
            check_same_columns(self._found[1], self._run)
        elif resume:
            self._on_folder(Folder.set_aside)
        else:
            self._on_folder(Folder.clear if overwrite else Folder.require_empty)
        on_root(self._comm, lambda: claim(self.path, names_for(self._run["case"])))

    def _until(self, rows: Sequence[Row]) -> dict[str, Any]:
        """A search for a goal has no rows yet, and has been through all of the tables."""
        time = rows[-1].get("time") if rows else sys.float_info.max
        return self._run | {"tables": tables_until(self._tables, time)}

    def load_checkpoint(self) -> Level | None:
        """The level that `open` found, if any."""
        if self._found is None:
            return None
        level = checkpoint.load(self._comm, *self._found)
        found, self._found = self._found, None
        self.rows, self._saved = list(level.history), (level.level, level.time)
        self._notices = self._before_last = found[1].get("notices", [])
        self._resumed_steps = level.steps
        return level

    def _go_on(self) -> None:
        """Take the files back to the checkpoint. Until then, a refusal leaves them as they were."""
        steps, self._resumed_steps = self._resumed_steps, None
        if steps is not None:
            if self.rows and "time" in self.rows[-1]:
                self._steps.keep_until(self._comm, steps)
            self._write("running")

    def _on_folder(self, action: Any) -> None:
        def on_rank_0() -> None:
            self._folder = self._folder or Folder(self.path)
            if action:
                action(self._folder)

        on_root(self._comm, on_rank_0)

    def record_step(self, level: Level) -> None:
        """Write a step in time. If the step ends a window, call this before `record`."""
        self._go_on()
        if level.level < len(self.rows):
            return
        self._steps.add(level)
        if not level.is_inner_step:
            self._steps.flush(self._comm)
        is_due = level.is_output or (self._settings.fields == "all" and not level.is_inner_step)
        if is_due and self._settings.fields != "none":
            write_fields(self.path, level, keep_all=True)

    def record(self, restart: Restart, stopping: bool) -> None:
        """Write a checkpoint if one is due, and the row and the fields of the restart's level."""
        self._go_on()
        start, level = time.perf_counter(), restart.level
        is_last = stopping or bool(level and level.finished)
        if self.checkpoints and (is_last or self._is_due(restart)):
            self._save(restart)
        if level is None:
            self._write("stopped" if stopping else "running")
            return
        keeps_all = self._settings.fields == "all" and level.time is None
        if keeps_all or (is_last and self._settings.fields != "none"):
            write_fields(self.path, level, keeps_all)
        if is_last:
            write_lines(self.path, level, self._settings.line)
            self._answers = self._answers_of(level)
        if level.level >= len(self.rows):
            level.cost.seconds_output = largest(self._comm, time.perf_counter() - start)
        self.rows[level.level :] = [level.row()]
        status = "finished" if level.finished else "stopped" if stopping else "running"
        self._write(status, level.finished)
        self._before_last = self._before_last if level.finished else self._all_notices()

    def _save(self, restart: Restart) -> None:
        start, level, rows = time.perf_counter(), restart.level, self.rows
        if level:
            if (level.level, level.time) == self._saved:
                return
            rows, self._saved = [*rows[: level.level], level.row()], (level.level, level.time)
        # A resumed run judges its last level anew, so it inherits no warnings about that.
        notices = self._before_last if level and level.finished else self._all_notices()
        checkpoint.save(self.path, restart, rows, self._until(rows) | {"notices": notices})
        seconds = largest(self._comm, time.perf_counter() - start)
        self._checkpoint_seconds += seconds
        self._seconds_per_dof = seconds / max(restart.dofs, _FIXED_COST_DOFS)

    def record_stop(self) -> None:
        """Note a stop that has come before the first new level."""
        self._go_on()
        on_root(self._comm, lambda: self._summarise("stopped", None))

    def _all_notices(self) -> list[str]:
        return list(dict.fromkeys([*self._notices, *NOTICES]))

    def _answers_of(self, level: Level) -> dict[str, Any]:
        def own(part: Level) -> dict[str, Any]:
            return {
                "probes": part.probe(self._settings.probes),
                "balance": part.balance and part.balance.as_dict(),
                "wells": part.balance and part.balance.wells,
                "integrals": part.integrals,
                "allowed_range": part.allowed_range,
                "bounds": part.bounds,
                "errors": {
                    "probes": part.probe_errors(self._settings.probes),
                    "integrals": part.integral_errors,
                    "fluxes": part.flux_errors,
                    "wells": part.well_errors,
                    "balance": part.balance_errors,
                    **({"budget": part.budget_errors} if part.budget else {}),
                },
                **({"budget": part.budget.as_dict()} if part.budget else {}),
            }

        answers = own(level.parts[0])
        answers |= {"dimension": level.state.grid.dim, "needed_dofs": level.needed_dofs}
        answers |= {"missed": level.missed, "held_by": level.held_by}
        answers["sensitivities"] = level.sensitivities
        answers["errors"]["sensitivities"] = level.sensitivity_errors
        if level.species:
            row, count = level.row(), len(level.species)
            shared = without_species(row)
            answers["species"] = {
                name: shared | of_species(row, name, count) | own(part)
                for name, part in level.species.items()
            }
        return answers

    def _is_due(self, restart: Restart) -> bool:
        if every := self._settings.checkpoint_every:
            return (restart.level.level if restart.level else restart.number) % every == 0
        dofs = max(restart.dofs, _FIXED_COST_DOFS)
        cost = self._checkpoint_seconds + self._seconds_per_dof * dofs
        return cost <= _CHECKPOINT_ALLOWANCE + _CHECKPOINT_SHARE * restart.seconds

    def _write(self, status: str, reason: str | None = None) -> None:
        if not self.rows:
            on_root(self._comm, lambda: self._summarise(status, reason))
            return
        self.summary = {**self.rows[-1], "reason": reason, **self._answers}

        def write() -> None:
            # A run in time has too many rows to write them all each time.
            last = self.rows[self._rows_in_file - 1]
            if self._rows_in_file and "time" in last and last.keys() == self.rows[-1].keys():
                append_rows(self.path / "history.csv", self.rows[self._rows_in_file :])
            else:
                write_table(self.path / "history.csv", self.rows)
            self._rows_in_file = len(self.rows)
            self._summarise(status, reason)

        on_root(self._comm, write)

    def _summarise(self, status: str, reason: str | None) -> None:
        write_summary(
            self.path,
            self.rows,
            status=status,
            reason=reason,
            **self._ran(),
            notices=self._all_notices(),
            **self._answers,
            seconds_checkpoints=self._checkpoint_seconds,
            case=self._run["case"],
        )

    def record_failure(self, error: BaseException) -> None:
        """Mark the run as failed, if the disk allows. Not collective."""
        has_written = self._found is None and self._resumed_steps is None
        if self._folder is not None and (has_written or not isinstance(error, InputError)):
            try:
                self._summarise("failed", str(error))
            except AsfemError:
                (self.path / "summary.json").unlink(missing_ok=True)

    def close(self) -> None:
        if self._folder is not None:
            self._folder.close()
