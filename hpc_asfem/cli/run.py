"""`run`: a case, through the adaptive loop, into a folder."""

import shlex
import sys
import time
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpc_asfem import environment
from hpc_asfem.adapt.level import Level, Restart
from hpc_asfem.adapt.run import Run, starting_degree
from hpc_asfem.capacity import cost_of_a_cell
from hpc_asfem.case.build import build_domain, build_problem
from hpc_asfem.case.casefile import Case
from hpc_asfem.cli import report, team
from hpc_asfem.cli.common import WORLD, naming, read_case, say, say_headings, say_row
from hpc_asfem.cli.stopping import Stopper
from hpc_asfem.errors import InputError
from hpc_asfem.grid.grid import Field
from hpc_asfem.grid.probes import probe
from hpc_asfem.output.checkpoint import FOLDER
from hpc_asfem.output.folder import default_folder
from hpc_asfem.output.history import read_summary
from hpc_asfem.output.lines import check_lines
from hpc_asfem.output.packing import on_more_ranks
from hpc_asfem.output.results import Results
from hpc_asfem.output.resume import fingerprint
from hpc_asfem.parallel import Comm, largest, on_root, total
from hpc_asfem.problem import Problem

MISSED, STOPPED = 3, 75


def prepare(case: Case, problem: Problem) -> Run:
    """Compile the case and check all of it, the probes included. Collective."""
    adaptive_run = Run(problem, case.method, case.adapt, case.solver)
    grid, reach = adaptive_run.model.given, adaptive_run.model.schemes[0].data.reach
    probe(grid, Field(np.zeros((grid.owned, 1)), 0), case.output.probes, reach)
    check_lines(grid, case.output.line)
    return adaptive_run


def run(arguments: Namespace) -> int:
    """Collective."""
    if arguments.resume and arguments.overwrite:
        raise InputError("--resume and --overwrite contradict each other. Give one of them.")
    with naming(arguments.case):
        job = _Job(arguments)
        with closing(job.results):
            outcome = _Outcome(None, job.first_size())
            while outcome.size:
                outcome = team.on_first_ranks(outcome.size, job.work)
    if outcome.stop is not None:
        _report_stop(arguments, outcome.stop, job.results)
        return STOPPED
    if WORLD.rank == 0:
        report.result(job.case, job.results.summary)
    words = [_shortened(sys.executable), "-m", "hpc_asfem", "plot", str(job.results.path)]
    say(f"to draw it: {shlex.join(words)}")
    return on_root(WORLD, lambda: _status(job.case, job.results.summary))


def _status(case: Case, summary: Mapping[str, Any]) -> int:
    """A missed aim is a failure, unless the user has chosen the limit that caused it."""
    return MISSED if summary["missed"] and case.given_keys.isdisjoint(summary["held_by"]) else 0


class _Outcome(NamedTuple):
    stop: str | None
    """What has stopped the run, if it did not finish."""
    size: int = 0
    """The size of the team that goes on with the run, if any does."""


class _Job:
    """What lasts from one team of ranks to the next. Every function here is collective."""

    def __init__(self, arguments: Namespace) -> None:
        start, self._arguments = time.perf_counter(), arguments
        self.case = case = read_case(arguments.case, arguments.set)
        self._domain = build_domain(case, WORLD)
        self._problem = build_problem(case, self._domain)
        self._seconds = largest(WORLD, time.perf_counter() - start)
        reuse = arguments.resume or arguments.overwrite
        folder = arguments.out or on_root(WORLD, lambda: default_folder(case.name, reuse))
        self.results = Results(folder, case.output, "goal" in case.tables)
        #: In time, the last restart that has been recorded, from which a larger team goes on.
        self._last: Restart | None = None
        self._is_open = self._has_recorded = False

    def first_size(self) -> int:
        if self._problem.time is None or self.case.solver.all_ranks or WORLD.size == 1:
            return WORLD.size
        topology, case = self._domain.mesh.topology, self.case
        cells, dim = topology.index_map(topology.dim).size_global, topology.dim
        size = cells, starting_degree(self._problem, case.method, case.adapt)
        if self._arguments.resume and self.results.path.exists():
            summary = on_root(WORLD, lambda: read_summary(self.results.path))
            size = summary.get("cells", sys.maxsize), summary.get("degree") or size[1]
        return team.first_size(size[0] * cost_of_a_cell(dim, size[1]))

    def work(self, comm: Comm) -> _Outcome:
        arguments, case, results = self._arguments, self.case, self.results
        start, problem = time.perf_counter(), self._problem
        if comm.size < WORLD.size:
            problem = build_problem(case, build_domain(case, comm))
        reading = largest(comm, time.perf_counter() - start)
        adaptive_run = prepare(case, problem)
        series = adaptive_run.model.binder.series.values()
        tables = [each.table for each in series if each.table is not None]
        identity = _identity(case, adaptive_run, problem)
        results.observe(comm, identity, tables, partial(_what_runs, adaptive_run))
        known = (self._is_open, self._has_recorded, bool(self._last))
        was_open, self._has_recorded, has_last = comm.bcast(known)
        seconds = comm.bcast(self._seconds)
        adaptive_run.clock.seconds += seconds + reading
        if not was_open:
            results.open(arguments.resume, arguments.overwrite)
            _announce(case, adaptive_run, results.path)
        if comm.size < WORLD.size or was_open:
            say(f"working on {comm.size} of the {WORLD.size} ranks, which suits the mesh's size.")
        self._is_open = True
        try:
            if has_last:
                self._last = on_more_ranks(self._last, results.rows, comm)
                adaptive_run.clock.seconds -= self._last.seconds
            events = self._events(adaptive_run)
            if not was_open:
                say_headings(report.columns(problem, case))
            return self._advance(adaptive_run, events)
        except Exception as error:
            results.record_failure(error)
            raise
        finally:
            self._seconds = adaptive_run.clock.seconds

    def _events(self, adaptive_run: Run) -> Iterator[Level | Restart]:
        """Go on from the checkpoint that was found, or from where a smaller team has stopped."""
        if (resumed := self.results.load_checkpoint()) is None:
            return adaptive_run.events(self._last)
        place = f"level {resumed.level}" if resumed.time is None else f"t = {resumed.time:g}"
        say(f"resuming after {place}")
        # A steady level is not held, as the next solve needs its memory.
        self._last = None if resumed.time is None else resumed.restart
        return adaptive_run.events(resumed.restart)

    def _advance(self, adaptive_run: Run, events: Iterator[Level | Restart]) -> _Outcome:
        results, comm, span = self.results, adaptive_run.model.comm, adaptive_run.model.span
        limit, columns = self._arguments.wall_time, report.columns(self._problem, self.case)
        stopper = Stopper(self.case.output.wall_time if limit is None else limit)
        stop, size = None, comm.size

        def should_stop() -> bool:
            nonlocal stop, size
            if (stop := stop or _agreed(comm, stopper.before_step())) is None:
                model = adaptive_run.model
                work = adaptive_run.cells * cost_of_a_cell(model.dim, model.method.p)
                size = team.grown_size(comm.size, work)
            return stop is not None or size > comm.size

        adaptive_run.should_stop = should_stop
        for event in events:
            if size > comm.size:  # The larger team takes these steps again, in a whole window.
                continue
            if span and isinstance(event, Level):
                results.record_step(event)
                if event.is_inner_step:
                    continue
            restart = event.restart if isinstance(event, Level) else event
            is_finished = bool(restart.level and restart.level.finished)
            if not (is_finished or stop):
                reason = stopper.after_window() if span else stopper.reason(restart.dofs)
                stop = _agreed(comm, reason)
            results.record(restart, stopping=bool(stop))
            if restart.remark:
                say(restart.remark)
            if restart.level:
                say_row(columns, restart.level.row() | report.progress(span, results.rows))
            if not (stop or is_finished) and (stop := _agreed(comm, stopper.signal())):
                results.record(restart, stopping=True)
            if stop or is_finished:
                return _Outcome(None if is_finished else stop)
            self._last, self._has_recorded = restart if span else None, True
            del event, restart
        if size > comm.size:
            return _Outcome(None, size)
        if self._last and self._has_recorded:
            results.record(self._last, stopping=True)
        else:
            results.record_stop()
        return _Outcome(stop)


def _identity(case: Case, adaptive_run: Run, problem: Problem) -> dict[str, Any]:
    domain, grid = problem.tagged_domain, adaptive_run.model.uncut
    names = [sorted(map(str, table.items())) for table in (domain.cell_names, domain.facet_names)]
    mesh = fingerprint(grid, names) if "file" in case.tables["mesh"] else {}
    tables = case.resolved(grid.dim)
    tables["adapt"]["max_dofs"] = int(adaptive_run.adapt.max_dofs)
    return {"case": tables, "mesh": mesh}


def _what_runs(adaptive_run: Run) -> dict[str, Any]:
    method = adaptive_run.model.method
    return {
        "ranks": WORLD.size,
        "ranks_at_work": adaptive_run.model.comm.size,
        "method": method.name,
        "degree": method.p,
        "refinement": adaptive_run.refiner.name,
    }


def _agreed(comm: Comm, reason: str | None) -> str | None:
    reason = reason or team.passed_signal()
    return next(filter(None, comm.allgather(reason))) if total(comm, reason is not None) else None


def _announce(case: Case, adaptive_run: Run, folder: Path) -> None:
    scheme = adaptive_run.model.schemes[0]
    method = scheme.method
    space = f", k = {method.bubble_degree}, {method.norm} norm" * (method.name == "bubble")
    say(
        f"{case.name}: {scheme.data.dim}D, {method.name}, p = {method.p}{space}, "
        f"{scheme.solver.name} solver, {WORLD.size} rank{'s' * (WORLD.size > 1)} -> {folder}"
    )


def _report_stop(arguments: Namespace, stop: str, results: Results) -> None:
    words = [_shortened(environment.mpirun()), "-n", str(WORLD.size)] * (WORLD.size > 1)
    words += [
        _shortened(sys.executable),
        "-m",
        "hpc_asfem",
        "run",
        arguments.case,
        "--out",
        str(results.path),
    ]
    words += [word for override in arguments.set for word in ("--set", override)]
    if not (results.rows or (results.path / FOLDER).exists()):
        say(f"stopped by {stop} before the first step. To start again:")
    elif results.checkpoints:
        say(f"stopped by {stop}, with a checkpoint. To go on, on any number of ranks:")
    else:
        say(f"stopped by {stop}. Checkpoints are off, so this starts again from level 0:")
    say("  " + shlex.join([*words, "--resume", *arguments.petsc_options]))


def _shortened(program: str) -> str:
    """Relative to the working folder if it lies below it. A bare name would be sought on PATH."""
    path = Path(program)
    is_below = Path.cwd() in path.parent.parents
    return str(path.relative_to(Path.cwd()) if is_below else path)
