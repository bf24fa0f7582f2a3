"""Everything that a run leaves in its folder."""

import platform
import sys
import time
from pathlib import Path
from typing import IO, Any

from mpi4py import MPI

from hpc_asfem import __version__
from hpc_asfem.adapt.level import Level, Restart, of_species
from hpc_asfem.adapt.run import Run
from hpc_asfem.case.casefile import Case, Output
from hpc_asfem.errors import NOTICES, AsfemError, InputError, warn
from hpc_asfem.output import checkpoint, checkpoint_arrays, checkpoint_store, folder
from hpc_asfem.output.fields import write_fields
from hpc_asfem.output.files import replace_text, to_json
from hpc_asfem.output.history import Row, append_rows, without_species, write_table
from hpc_asfem.output.lines import write_lines
from hpc_asfem.output.ownership import claim, names_for
from hpc_asfem.output.resume import check_same_problem, identity, tables_until
from hpc_asfem.output.steps import StepTable
from hpc_asfem.parallel import Comm, collectively, largest, on_root

FORMAT_VERSION = 1  # This is the version of summary.json and history.csv.
# Checkpoints besides the last may take this share of the run's time, and a tenth of a second more.
# With the last, they then cost a run under a tenth of its time.
_CHECKPOINT_SHARE, _CHECKPOINT_ALLOWANCE = 0.07, 0.1
# Below this size a checkpoint costs about the same, as opening and syncing files dominate.
_FIXED_COST_DOFS = 100_000


def checkpoints_enabled(settings: Output) -> bool:
    """Whether a run writes checkpoints. Refuses one that asks for them in vain."""
    if settings.checkpoint is False:
        return False
    if checkpoint_arrays.library():
        return True
    missing = f"ADIOS2 is missing. {checkpoint.HOW_TO_ENABLE}"
    if settings.checkpoint or settings.checkpoint_every:
        raise InputError(f"output.checkpoint: {missing}")
    warn(f"checkpoints are off: {missing}")
    return False


class Results:
    """Results observe the levels of a run, and steer nothing. Every method is collective."""

    def __init__(self, path: Path, case: Case) -> None:
        self.path, self._case, self._settings = path, case, case.output
        self.checkpoints = checkpoints_enabled(case.output)
        self.rows: list[Row] = []
        self._rows_in_file = 0
        self._steps = StepTable(path, case.output.probes, "goal" in case.tables)
        #: On rank 0, the entries of summary.json as last written.
        self.summary: dict[str, Any] = {}
        self._answers: dict[str, Any] = {"probes": []}
        #: The notices of the loaded checkpoint, and all that came before the run's last level.
        self._notices: list[str] = []
        self._before_last: list[str] = []
        self._lock: IO[str] | None = None
        #: The steps of the loaded checkpoint, until the files have been taken back to it.
        self._resumed_steps: int | None = None
        #: The number and the time of the level in the newest checkpoint.
        self._saved: tuple[int, float | None] | None = None
        #: What checkpoints have cost. Rank 0 has seen them all, so it says when one is due.
        self._checkpoint_seconds = self._seconds_per_dof = 0.0

    def observe(self, comm: Comm, run: Run) -> None:
        """Begin to observe a run, or go on with it on more ranks, which learn from rank 0."""
        self._comm, self._run, self._identity = comm, run, identity(self._case, run)
        progress = self.rows, self._saved, self._resumed_steps
        self.rows, self._saved, self._resumed_steps = comm.bcast(progress)

    def open(self, resume: bool, overwrite: bool) -> Level | None:
        """Take the folder, and load the level to go on from, if there is one."""
        comm, path, level = self._comm, self.path, None
        with collectively(comm):
            if comm.rank == 0:
                self._lock = folder.lock(path)
        if resume and (found := checkpoint_store.newest_intact(comm, path / checkpoint.FOLDER)):
            _, manifest = found
            check_same_problem(manifest, self._until(manifest["history"]))
            level = checkpoint.load(comm, *found)
            self.rows, self._saved = list(level.history), (level.level, level.time)
            self._notices = self._before_last = manifest.get("notices", [])
            self._resumed_steps = level.steps
        elif resume:
            on_root(comm, lambda: folder.set_aside(path))
        else:
            on_root(comm, lambda: folder.clear(path, overwrite))
        on_root(comm, lambda: claim(path, names_for(self._identity["case"])))
        return level

    def _until(self, rows: list[Row]) -> dict[str, Any]:
        """Identify the run up to its last row. A goal's search has none, and has seen all times."""
        time = rows[-1].get("time") if rows else sys.float_info.max
        return self._identity | {"tables": tables_until(self._run, time)}

    def _go_on(self) -> None:
        """Take the files back to the checkpoint. Until then, a refusal leaves them as they were."""
        steps, self._resumed_steps = self._resumed_steps, None
        if steps is not None:
            if self.rows and "time" in self.rows[-1]:
                on_root(self._comm, lambda: self._steps.keep_until(steps))
            self._write("running")

    def record_step(self, level: Level) -> None:
        """Write a step in time. If the step ends a window, call this before `record`."""
        self._go_on()
        if level.level < len(self.rows):
            return
        self._steps.add(level)
        if not level.is_inner_step:
            on_root(self._comm, self._steps.flush)
        is_due = level.is_output or (self._settings.fields == "all" and not level.is_inner_step)
        if is_due and self._settings.fields != "none":
            write_fields(self.path, level, keep_all=True)

    def record(self, restart: Restart, stopping: bool) -> None:
        """Write a checkpoint if one is due, and the row and the fields of the restart's level."""
        self._go_on()
        if self.rows and not restart.number:
            self._take_back()
        start, level, settings = time.perf_counter(), restart.level, self._settings
        reason = level.finished if level else None
        is_last = stopping or reason
        if self.checkpoints and (is_last or self._comm.bcast(self._is_due(restart))):
            self._save(restart, reason)
        if level:
            keeps_all = settings.fields == "all" and level.time is None
            if keeps_all or (is_last and settings.fields != "none"):
                write_fields(self.path, level, keeps_all)
            if is_last:
                write_lines(self.path, level, settings.line)
                self._answers = self._answers_of(level)
            if level.level >= len(self.rows):
                level.cost.seconds_output = largest(self._comm, time.perf_counter() - start)
            self.rows[level.level :] = [level.row()]
            if not reason:
                self._before_last = self._all_notices()
        self._write("finished" if reason else "stopped" if stopping else "running", reason)

    def _take_back(self) -> None:
        """Delete the files of a pass that has missed its accuracy, as the run starts again."""
        on_root(self._comm, lambda: folder.clear(self.path, overwrite=True))
        on_root(self._comm, lambda: claim(self.path, names_for(self._identity["case"])))
        self._steps = StepTable(self.path, self._settings.probes, "goal" in self._case.tables)
        self.rows, self._rows_in_file, self._saved = [], 0, None

    def _save(self, restart: Restart, finished: str | None) -> None:
        start, level, rows = time.perf_counter(), restart.level, self.rows
        if level:
            if (place := (level.level, level.time)) == self._saved:
                return
            rows, self._saved = [*rows[: level.level], level.row()], place
        # A resumed run judges its last level anew, so it inherits no warnings about that.
        notices = self._before_last if finished else self._all_notices()
        checkpoint.save(self.path, restart, rows, self._until(rows) | {"notices": notices})
        seconds = time.perf_counter() - start
        self._checkpoint_seconds += seconds
        self._seconds_per_dof = seconds / max(restart.dofs, _FIXED_COST_DOFS)

    def record_stop(self, last: Restart | None) -> None:
        """Note a stop that has come before any step after the `last` restart."""
        # A restart that has just been loaded is in the files already, with more of its figures.
        if last and self._resumed_steps is None:
            self.record(last, stopping=True)
        else:
            self._go_on()
            self._write("stopped")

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

        answers: dict[str, Any] = own(level.parts[0]) | {
            "dimension": level.state.grid.dim,
            "needed_dofs": level.needed_dofs,
            "missed": level.missed,
            "held_by": level.held_by,
            "sensitivities": level.sensitivities,
        }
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
        def write() -> None:
            if self.rows:
                self._write_history()
            self._summarise(status, reason)

        on_root(self._comm, write)

    def _write_history(self) -> None:
        path, rows, written = self.path / "history.csv", self.rows, self._rows_in_file
        # A run in time has too many rows to write them all each time.
        if written and "time" in rows[-1] and rows[written - 1].keys() == rows[-1].keys():
            append_rows(path, rows[written:])
        else:
            write_table(path, rows)
        self._rows_in_file = len(rows)

    def _summarise(self, status: str, reason: str | None) -> None:
        method = self._run.model.method
        self.summary = {
            "format_version": FORMAT_VERSION,
            **without_species(self.rows[-1] if self.rows else {}),
            "levels": len(self.rows),
            "status": status,
            "reason": reason,
            "ranks": MPI.COMM_WORLD.size,
            "ranks_at_work": self._comm.size,
            "method": method.name,
            "degree": method.p,
            "refinement": self._run.refiner.name,
            "notices": self._all_notices(),
            **self._answers,
            "seconds_checkpoints": self._checkpoint_seconds,
            "case": self._identity["case"],
            "versions": _versions(),
        }
        replace_text(self.path / "summary.json", to_json(self.summary))

    def record_failure(self, error: BaseException) -> None:
        """Mark the run as failed, if the disk allows. Not collective."""
        is_refusal = self._resumed_steps is not None and isinstance(error, InputError)
        if self._lock and not is_refusal:
            try:
                self._summarise("failed", str(error))
            except AsfemError:
                (self.path / "summary.json").unlink(missing_ok=True)

    def close(self) -> None:
        if self._lock:
            self._lock.close()


def _versions() -> dict[str, str]:
    """Give the versions of this package and of the loaded parts of the stack."""
    found = {"hpc_asfem": __version__, "python": platform.python_version()}
    for name in ("dolfinx", "basix", "ffcx", "ufl", "petsc4py", "mpi4py", "numpy", "adios2"):
        if name in sys.modules:
            found[name] = str(getattr(sys.modules[name], "__version__", "unknown"))
    library = MPI.Get_library_version().splitlines()[0]
    return found | {"mpi": " ".join(library.strip("\0").split())}
