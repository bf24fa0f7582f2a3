"""`run`: a case, through the adaptive loop, into a folder."""

import shlex
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpc_asfem import environment
from hpc_asfem.adapt.level import Level
from hpc_asfem.adapt.loop import Run
from hpc_asfem.case.build import build_domain, build_problem
from hpc_asfem.case.casefile import Case
from hpc_asfem.cli import report
from hpc_asfem.cli.common import WORLD, Column, naming, read_case, say, say_headings, say_row
from hpc_asfem.cli.stopping import Stopper
from hpc_asfem.errors import InputError
from hpc_asfem.grid.grid import Field
from hpc_asfem.grid.probes import probe
from hpc_asfem.output.folder import default_folder
from hpc_asfem.output.lines import check_lines
from hpc_asfem.output.results import Results
from hpc_asfem.output.resume import fingerprint
from hpc_asfem.parallel import largest, on_root, total
from hpc_asfem.problem import Problem

STOPPED = 75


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
    start = time.perf_counter()
    with naming(arguments.case):
        case = read_case(arguments.case, arguments.set)
        problem = build_problem(case, build_domain(case, WORLD))
        reading = largest(WORLD, time.perf_counter() - start)
        adaptive_run = prepare(case, problem)
        adaptive_run.clock.seconds += reading
        reuse = arguments.resume or arguments.overwrite
        folder = arguments.out or on_root(WORLD, lambda: default_folder(case.name, reuse))
        with closing(
            Results(WORLD, folder, case.output, partial(_what_runs, adaptive_run))
        ) as results:
            identity = _identity(case, adaptive_run, problem)
            series = adaptive_run.model.binder.series.values()
            tables = [each.table for each in series if each.table is not None]
            results.open(identity, tables, arguments.resume, arguments.overwrite)
            _announce(case, adaptive_run, folder)
            stopper = Stopper(
                case.output.wall_time if arguments.wall_time is None else arguments.wall_time
            )
            try:
                stop = _advance(adaptive_run, results, stopper, report.columns(problem, case))
            except Exception as error:
                results.record_failure(error)
                raise
    if stop is None:
        report.result(case, results.summary)
        words = [_shortened(sys.executable), "-m", "hpc_asfem", "plot", str(folder)]
        say(f"to draw it: {shlex.join(words)}")
        return 0
    _report_stop(arguments, stop, results)
    return STOPPED


def _identity(case: Case, adaptive_run: Run, problem: Problem) -> dict[str, Any]:
    domain, grid = problem.tagged_domain, adaptive_run.model.given
    names = [sorted(map(str, table.items())) for table in (domain.cell_names, domain.facet_names)]
    mesh = fingerprint(grid, names) if "file" in case.tables["mesh"] else {}
    return {"case": case.resolved(grid.dim), "mesh": mesh}


def _what_runs(adaptive_run: Run) -> dict[str, Any]:
    method = adaptive_run.model.method
    return {
        "method": method.name,
        "degree": method.p,
        "refinement": adaptive_run.refiner.name,
    }


def _levels(adaptive_run: Run, results: Results) -> Iterator[Level]:
    """The levels still to be recorded. A resumed one is not held while the next is solved."""
    resumed = results.load_checkpoint()
    if resumed:
        place = f"level {resumed.level}" if resumed.time is None else f"t = {resumed.time:g}"
        say(f"resuming after {place}")
    return adaptive_run.levels(resumed, again=True)


def _advance(
    adaptive_run: Run, results: Results, stopper: Stopper, columns: list[Column]
) -> str | None:
    """What has stopped the run, if it did not finish."""
    span, stop, last = adaptive_run.model.span, None, None

    def should_stop() -> bool:
        nonlocal stop
        return (stop := stop or _agreed(stopper.before_step())) is not None

    adaptive_run.should_stop = should_stop
    levels = _levels(adaptive_run, results)
    say_headings(columns)
    for level in levels:
        if span:
            results.record_step(level)
        if level.is_inner_step:
            continue
        if not level.finished:
            stop = stop or _agreed(stopper.after_window() if span else stopper.reason(level.dofs))
        results.record(level, stopping=bool(stop))
        if not level.is_repeat:
            say_row(columns, level.row() | report.progress(span, results.rows))
        if not (stop or level.finished) and (stop := _agreed(stopper.signal())):
            results.record(level, stopping=True)
        if stop or level.finished:
            return None if level.finished else stop
        last = level if span else None
        del level
    results.record(last, stopping=True) if last else results.record_stop()
    return stop


def _agreed(reason: str | None) -> str | None:
    return next(filter(None, WORLD.allgather(reason))) if total(WORLD, reason is not None) else None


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
    if not results.rows:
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
