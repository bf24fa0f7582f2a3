"""The search for one mesh and for steps that give a goal in time its accuracy.

Silent passes go forward through the run, and their adjoint comes back. The run is then reported as
any other, on the mesh and the steps of the last pass. Every function here is collective.
"""

from collections.abc import Generator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hpc_asfem.adapt.level import Restart
from hpc_asfem.adapt.passes import PassJudge
from hpc_asfem.adapt.progress import Progress
from hpc_asfem.adapt.refiner import Marks
from hpc_asfem.adapt.search import Search
from hpc_asfem.adapt.sweep import Memory, Sweep
from hpc_asfem.advance.integrator import Interrupted, Request, StepControl
from hpc_asfem.estimators.accounts import Sums
from hpc_asfem.estimators.walls import with_walls
from hpc_asfem.grid.grid import Field
from hpc_asfem.parallel import Array, reduce_array, total
from hpc_asfem.state.bounded import within_given_bounds
from hpc_asfem.state.state import State, U

if TYPE_CHECKING:
    from hpc_asfem.adapt.run import Run

# Local errors shorten a step no further than for this tolerance. Beyond it only the adjoint does,
# which spares the steps after a jump that hardly matter to the goal.
_LEAST_TOLERANCE = 5e-5
# A restart packs all the states that a pass keeps, so one is offered only every two seconds.
_SECONDS_BETWEEN = 2.0


def search_for_goal(
    run: "Run", state: State, progress: Progress
) -> Generator[Restart, None, tuple[State, Progress]]:
    """Run passes until one is accurate enough, and return the start of the run to report."""
    search, stepping = progress.search, run.stepping
    assert search is not None
    judge = PassJudge(run.model, run.adapt, search)
    memory = None
    if search.times:  # A restart carries the fields of its pass in its grid.
        memory, grid = Memory.unpacked(state.grid, search, len(state.names))
        state = replace(state, grid=grid)
    while True:
        if memory is None:
            memory = _new_pass(run, state, progress, search)
            yield _restart(run, state, progress, memory, search.remark())
        state = yield from _finish_pass(run, state, progress, judge, memory)
        stepping.leave_mesh()
        if judge.is_over(of_walls=total(run.model.comm, memory.walls)):
            break
        growth = judge.plan_next_pass(search.shorten_steps)
        if growth is None:
            state = stepping.initial(state.grid)
        else:
            first = [u.lowered(run.model.dim, run.model.method.p) for u in memory.states[0]]
            start = State(state.grid, stepping.span.start, state.names)
            shapes = list(zip(first, state.fields[U], strict=True))
            cells = memory.indicator, memory.walls, memory.too_coarse
            state = run.refined(marks_for_goal(start, search, *cells, growth, shapes))
        memory = None
    search.is_over, search.caps, search.step_errors = True, [], []
    progress = replace(stepping.no_progress(progress.sizes.restarted()), search=search)
    return stepping.initial(state.grid), progress


def _new_pass(run: "Run", state: State, progress: Progress, search: Search) -> Memory:
    search.begin_pass(run.stepping.span.start)
    progress.step_control, progress.sums = StepControl(), Sums()
    indicator, walls = np.zeros((2, state.grid.owned))
    memory = Memory([], [], indicator, run.transfer.too_coarse.copy(), walls)
    memory.keep(search, state)
    return memory


def _finish_pass(
    run: "Run", state: State, progress: Progress, judge: PassJudge, memory: Memory
) -> Generator[Restart, None, State]:
    """Go forward to the end and back to the start, and return the state at the end."""
    search, stepping, offered = judge.search, run.stepping, run.clock.seconds
    with run.clock.phase("assemble"):
        sweep = Sweep(run.adjoint, stepping.integrator(state, progress), search, memory)
    # The cursor is None on the way forward. On the way back it counts the steps that are left.
    while search.cursor != 0:
        if run.clock.seconds > offered + _SECONDS_BETWEEN:
            yield _restart(run, state, progress, memory)
            offered = run.clock.seconds
        time = search.time_at(search.cursor) if search.cursor else search.times[-1]
        stepping.time = time
        scales = stepping.scales(progress.sizes, time, progress.step_control)
        request = Request(progress.control.in_time, scales)
        try:
            with run.clock.phase("solve"):
                if search.cursor is None:
                    state = _step_forward(run, state, progress, judge, sweep, request)
                else:
                    sweep.step_back(request)
        except Interrupted:
            yield _restart(run, state, progress, memory)
            raise
    return state


def _step_forward(
    run: "Run", state: State, progress: Progress, judge: PassJudge, sweep: Sweep, request: Request
) -> State:
    """Take one step. After the last one the adjoint sets out, if it is needed."""
    stepping, search, memory, goal = run.stepping, judge.search, sweep.memory, run.adjoint.goal
    step_control, integrator = progress.step_control, stepping.integrator(state, progress)
    if search.caps:
        step = step_control.controller.step or stepping.schedule.first_step
        step_control = step_control.with_step(search.longest_step(search.times[-1], step))
    request = request._replace(
        fixed=stepping.span.step,
        observer=goal.observe,
        least_tolerance=_LEAST_TOLERANCE,
        curves=None if stepping.span.step else stepping.curves.values,
        lines=stepping.lines(progress.sizes),
    )
    reached = integrator.step(state, step_control, request)
    state, progress.step_control = reached.state, reached.step_control
    progress.sizes = stepping.sizes_with(progress.sizes, state)
    goal.add(progress.sums, reached.observed)
    search.times.append(reached.end)
    memory.keep(search, state)
    systems = integrator.discrete.exactly_at(reached.data_time)
    for estimator, system in zip(run.reporter.estimators, systems, strict=True):
        memory.too_coarse |= estimator.too_coarse(system)
    if reached.end == progress.end:
        errors = goal(progress.sums, within_given_bounds(run.model, state, systems), systems)
        size = max(map(abs, [*progress.sizes.low, *progress.sizes.high]))
        reach = size * sweep.turn(state, reached.data_time)
        is_resolved = not total(run.model.comm, memory.too_coarse)
        judge.add_pass(integrator.discrete.dofs, errors, reach, is_resolved)
        if not judge.needs_adjoint():
            search.cursor = 0
    return state


def marks_for_goal(
    start: State,
    search: Search,
    indicator: Array,
    walls: Array,
    too_coarse: Array,
    growth: float,
    shapes: Sequence[Sequence[Field]],
) -> Marks:
    """Mark the cells by the adjoint's indicator, for a pass from the initial state."""
    last, sums = search.passes[-1], reduce_array(start.grid.comm, [indicator.sum(), walls.sum()])
    both = with_walls(indicator, walls, sums.tolist(), last.space)
    return Marks(start.only(), last.dofs, both, lambda: both, too_coarse, growth, shapes)


def _restart(
    run: "Run", state: State, progress: Progress, memory: Memory, remark: str | None = None
) -> Restart:
    return run.stepping.restart(replace(state, grid=memory.packed(state.grid)), progress, remark)
