"""`run`: a case, through the adaptive loop, into a folder."""

import shlex
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import closing, nullcontext
from pathlib import Path
from typing import NamedTuple

from hpc_asfem import environment
from hpc_asfem.adapt.level import Level, Restart
from hpc_asfem.adapt.run import Run, starting_degree
from hpc_asfem.advance.integrator import Interrupted
from hpc_asfem.capacity import cost_of_a_cell
from hpc_asfem.case.build import build_domain, build_problem
from hpc_asfem.case.casefile import Case
from hpc_asfem.cli import report, team
from hpc_asfem.cli.activity import Activity
from hpc_asfem.cli.common import WORLD, naming, read_case, say, say_headings, say_row
from hpc_asfem.cli.screen import showing
from hpc_asfem.cli.stopping import Stopper
from hpc_asfem.errors import InputError
from hpc_asfem.grid.probes import locate_all
from hpc_asfem.output.checkpoint import FOLDER
from hpc_asfem.output.folder import default_folder
from hpc_asfem.output.history import read_summary
from hpc_asfem.output.lines import check_lines
from hpc_asfem.output.packing import on_more_ranks
from hpc_asfem.output.results import Results
from hpc_asfem.parallel import Comm, largest, on_root
from hpc_asfem.problem import Problem

MISSED, STOPPED = 3, 75


def prepare(case: Case, problem: Problem) -> Run:
    """Compile the case and check all of it, the probes included. Collective."""
    adaptive_run = Run(problem, case.method, case.adapt, case.solver)
    model, probes = adaptive_run.model, case.output.probes
    if probes:
        locate_all(model.given, "output.probes", probes, model.schemes[0].data.reach)
    check_lines(model.given, case.output.line)
    return adaptive_run


def run(arguments: Namespace) -> int:
    """Solve a case on one team of ranks after another, and give the exit status. Collective."""
    if arguments.resume and arguments.overwrite:
        raise InputError("--resume and --overwrite contradict each other. Give one of them.")
    activity = Activity()
    with naming(arguments.case), showing(activity.describe) if WORLD.rank == 0 else nullcontext():
        job = _Job(arguments, activity)
        with closing(job.results) as results:
            outcome = _Outcome(next_size=job.first_size)
            while outcome.next_size:
                outcome = team.on_first_ranks(outcome.next_size, job.work)
    if outcome.stopped_by:
        _report_stop(arguments, outcome.stopped_by, results)
        return STOPPED

    def conclude() -> int:
        summary = results.summary
        report.result(job.case, summary)
        say(f"to draw it: {_command('plot', str(results.path))}")
        # A missed aim is a failure, unless the user has chosen the limit that caused it.
        is_missed = summary["missed"] and job.case.given_keys.isdisjoint(summary["held_by"])
        return MISSED if is_missed else 0

    return on_root(WORLD, conclude)


class _Outcome(NamedTuple):
    """How a team's part of the run has ended. With neither entry, the run is finished."""

    stopped_by: str = ""
    next_size: int = 0
    """The size of the larger team that goes on with the run."""


class _Job:
    """A job holds what lasts from one team of ranks to the next. Its methods are collective.

    A team is the first ranks of the world, and each is larger than the one before. So rank 0 is in
    all of them, and tells the ranks that join what they have slept through.
    """

    def __init__(self, arguments: Namespace, activity: Activity) -> None:
        start, self._arguments, self._activity = time.perf_counter(), arguments, activity
        self.case = case = read_case(arguments.case, arguments.set)
        self._problem = build_problem(case, build_domain(case, WORLD))
        #: The time that has been spent before the present team began.
        self._seconds = time.perf_counter() - start
        reuse = arguments.resume or arguments.overwrite
        folder = arguments.out or on_root(WORLD, lambda: default_folder(case.name, reuse))
        self.results = Results(folder, case)
        self._columns = report.columns(self._problem, case)
        #: The point from which a team starts. None stands for the given mesh.
        self._restart: Restart | None = None
        self.first_size = self._first_size()

    def _first_size(self) -> int:
        """Choose as many ranks as the mesh needs. A steady run has all from the start."""
        problem, case = self._problem, self.case
        if problem.time is None or case.solver.all_ranks or WORLD.size == 1:
            return WORLD.size
        topology = problem.tagged_domain.mesh.topology
        cells = topology.index_map(topology.dim).size_global
        degree = starting_degree(problem, case.method, case.adapt)
        if self._arguments.resume and self.results.path.exists():
            summary = on_root(WORLD, lambda: read_summary(self.results.path))
            cells, degree = summary.get("cells", sys.maxsize), summary.get("degree") or degree
        return team.first_size(cells * cost_of_a_cell(topology.dim, degree))

    def work(self, comm: Comm) -> _Outcome:
        """Run on one team, until the run finishes, is stopped, or needs a larger team."""
        with self._activity.on(comm):
            try:
                self._activity.run = adaptive_run = self._set_up(comm)
            except Interrupted:
                return _Outcome(team.agreed(comm))
            return self._solve(comm, adaptive_run)

    def _solve(self, comm: Comm, adaptive_run: Run) -> _Outcome:
        is_first_team = comm.size == self.first_size
        self.results.observe(comm, adaptive_run)
        if is_first_team:
            self._open_results(adaptive_run)
        elif comm.bcast(self._restart is not None):
            # Only the ranks of the last team have the restart. The clock has its seconds already,
            # and `events` will add them again.
            self._restart = on_more_ranks(self._restart, self.results.rows, comm)
            adaptive_run.clock.seconds -= self._restart.seconds
        if self.first_size < WORLD.size:
            say(f"working on {comm.size} of the {WORLD.size} ranks, which suits the mesh's size.")
        try:
            events = adaptive_run.events(self._restart)
            if is_first_team:
                say_headings(self._columns)
            return self._advance(adaptive_run, events)
        except Exception as error:
            self.results.record_failure(error)
            raise

    def _set_up(self, comm: Comm) -> Run:
        """Compile the case on a team's ranks, and set its clock to the time spent so far."""
        start, case, problem = time.perf_counter(), self.case, self._problem
        if comm.size < WORLD.size:
            problem = build_problem(case, build_domain(case, comm))
        seconds = largest(comm, self._seconds + time.perf_counter() - start)
        adaptive_run = prepare(case, problem)
        adaptive_run.clock.seconds += seconds
        return adaptive_run

    def _open_results(self, adaptive_run: Run) -> None:
        """Take the results folder, and start from its checkpoint if there is one to resume."""
        resumed = self.results.open(self._arguments.resume, self._arguments.overwrite)
        _announce(self.case, adaptive_run, self.results.path)
        if resumed:
            place = f"level {resumed.level}" if resumed.time is None else f"t = {resumed.time:g}"
            say(f"resuming after {place}")
            self._restart = resumed.restart

    def _advance(self, adaptive_run: Run, events: Iterator[Level | Restart]) -> _Outcome:
        """Record and print each event, and see after each whether to go on."""
        results, comm, span = self.results, adaptive_run.model.comm, adaptive_run.model.span
        limit = self._arguments.wall_time
        stopper = Stopper(self.case.output.wall_time if limit is None else limit)
        stop, size = "", comm.size

        def should_stop() -> bool:
            nonlocal stop, size
            if not (stop := stop or team.agreed(comm, stopper.before_step())):
                model = adaptive_run.model
                work = adaptive_run.cells * cost_of_a_cell(model.dim, model.method.p)
                size = team.grown_size(comm.size, work)
            return bool(stop) or size > comm.size

        adaptive_run.should_stop = should_stop
        if not span:  # A steady level is not held, as the next solve needs its memory.
            self._restart = None
        for event in events:
            if size > comm.size:  # The larger team takes these steps again, in a whole window.
                continue
            if isinstance(event, Level):
                if span:
                    results.record_step(event)
                if event.is_inner_step:
                    continue
                event = event.restart
            is_finished = event.level and event.level.finished
            if not (is_finished or stop):
                stop = team.agreed(comm, stopper.after_level(1 if span else event.dofs))
            results.record(event, stopping=bool(stop))
            if event.remark:
                say(event.remark)
            if event.level:
                left = report.seconds_left(span, results.rows)
                say_row(self._columns, {**results.rows[-1], "seconds_left": left})
            if is_finished:
                return _Outcome()
            # A signal may have come while the files were being written.
            if not stop and (stop := team.agreed(comm)):
                results.record(event, stopping=True)
            if stop:
                return _Outcome(stop)
            if span:
                self._restart = event
            del event
        if size > comm.size:
            self._seconds = adaptive_run.clock.seconds
            self._restart = adaptive_run.before_first_step or self._restart
            return _Outcome(next_size=size)
        results.record_stop(self._restart)
        return _Outcome(stop)


def _announce(case: Case, adaptive_run: Run, folder: Path) -> None:
    scheme = adaptive_run.model.schemes[0]
    method = scheme.method
    space = f", k = {method.bubble_degree}, {method.norm} norm" * (method.name == "bubble")
    say(
        f"{case.name}: {scheme.data.dim}D, {method.name}, p = {method.p}{space}, "
        f"{scheme.solver.name} solver, {WORLD.size} rank{'s' * (WORLD.size > 1)} -> {folder}"
    )


def _report_stop(arguments: Namespace, stop: str, results: Results) -> None:
    if not (results.rows or (results.path / FOLDER).exists()):
        say(f"stopped by {stop} before the first step. To start again:")
    elif results.checkpoints:
        say(f"stopped by {stop}, with a checkpoint. To go on, on any number of ranks:")
    else:
        say(f"stopped by {stop}. Checkpoints are off, so this starts again from level 0:")
    launcher = f"{_shortened(environment.mpirun())} -n {WORLD.size} " * (WORLD.size > 1)
    words = ["run", arguments.case, "--out", str(results.path)]
    words += [word for override in arguments.set for word in ("--set", override)]
    say(f"  {launcher}{_command(*words, '--resume', *arguments.petsc_options)}")


def _command(*words: str) -> str:
    """Write a call of this program, for the user to copy into a shell."""
    return f"{_shortened(sys.executable)} -m hpc_asfem {shlex.join(words)}"


def _shortened(program: str) -> str:
    """Quote a program's path, relative to the working folder if it lies in a folder below it.

    A bare name would be sought on PATH.
    """
    path = Path(program)
    is_below = Path.cwd() in path.parent.parents
    return shlex.quote(str(path.relative_to(Path.cwd()) if is_below else path))
