"""The loop of a linear run in time. Every function here is collective.

A pass goes through the whole run on one mesh, for the cost of some tens of solves. The mesh is
refined until a pass is accurate enough, as in a steady run, and only that pass is reported.
"""

from collections.abc import Generator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hpc_asfem.adapt import verdicts
from hpc_asfem.adapt.leg import Unsuited
from hpc_asfem.adapt.level import Level, Restart
from hpc_asfem.adapt.lookahead import Needs
from hpc_asfem.adapt.mesh_in_time import add_initial_state
from hpc_asfem.adapt.progress import Progress
from hpc_asfem.adapt.trajectory import Trajectory
from hpc_asfem.adapt.verdicts import Verdict
from hpc_asfem.adapt.window import HELD, Window
from hpc_asfem.advance.integrator import Interrupted
from hpc_asfem.advance.schedule import WINDOWS
from hpc_asfem.errors import notify
from hpc_asfem.parallel import total
from hpc_asfem.state.state import State, U

if TYPE_CHECKING:
    from hpc_asfem.adapt.run import Run

# A resumed state is that of the pass if they differ by less than this share of the accuracy.
_SAME_STATE = 1e-3


def projected_levels(
    run: "Run", state: State, progress: Progress, window: Window
) -> Generator[Level | Restart, None, tuple[State, Progress]]:
    """Yield the levels after a state, and return the last state with its progress.

    A resumed run goes on from its state if the last pass gives that again. Otherwise it keeps the
    levels that it has given, unless they have missed the accuracy.

    If the problem turns out not to suit the projection, return those from which to take steps.
    """
    first_time = run.stepping.span.start
    start = state if state.time == first_time else run.stepping.initial(state.grid)
    # The passes begin at the start, even if the run has been resumed at a later time.
    anew = run.stepping.no_progress(progress.sizes.restarted())
    anew = replace(anew, plan=progress.plan, search=progress.search)
    anew.reported_until, anew.overshoots = progress.reported_until, progress.overshoots
    try:
        trajectory, anew = yield from _passes(run, start, anew, window)
        if row := _row_of(run, trajectory, state):
            anew = progress
        elif anew.reported_until > first_time and (progress.missed or progress.missed_curve):
            anew.reported_until, anew.overshoots = first_time, {}
            yield window.start_again(trajectory.start, anew)
        elif anew.reported_until not in trajectory.times:
            run.stepping.schedule.add_stop(anew.reported_until)
            trajectory = _trajectory(run, trajectory.start, anew)
    except Unsuited:
        notify("no small space holds this solution; now taking steps of the whole system.")
        start = run.stepping.initial(run.model.given)
        anew = run.stepping.no_progress(progress.sizes.restarted())
        if progress.reported_until > first_time:
            yield window.start_again(start, anew)
        return start, anew
    run.stepping.leave_mesh()
    state = yield from _report(run, trajectory, row, anew, window)
    return state, anew


def _passes(
    run: "Run", start: State, progress: Progress, window: Window
) -> Generator[Restart, None, tuple[Trajectory, Progress]]:
    """Refine the mesh until a pass meets the accuracy, or a limit is reached."""
    while True:
        plan = progress.plan
        assert plan is not None
        dofs = run.stepping.integrator(start, progress).discrete.dofs
        may_refine = dofs < run.adapt.max_dofs and plan.meshes + 1 < run.adapt.max_levels
        verdict = None
        if may_refine and not progress.search:
            verdict = _on_initial_state(run, start, progress, dofs)
        if verdict is None:
            trajectory = _trajectory(run, start, progress)
            with run.clock.phase("estimate"):
                if progress.search:
                    verdict = verdicts.on_goal(run, trajectory, progress)
                else:
                    verdict = verdicts.on_accuracy(run, trajectory, progress, may_refine)
            if verdict.is_last:
                return trajectory, progress
            plan.efforts = trajectory.efforts
            del trajectory
        run.stepping.leave_mesh()
        run.set_degree(verdict.degree or run.model.method.p)
        if verdict.marks:
            start, plan.meshes = run.refined(verdict.marks), plan.meshes + 1
        elif start.solution.degree != run.model.method.p:
            start = run.stepping.initial(start.grid)
        progress.sizes = progress.sizes.restarted()
        yield window.restart(start, progress, verdict.remark)


def _on_initial_state(run: "Run", start: State, progress: Progress, dofs: int) -> Verdict | None:
    """A pass from an initial state that the mesh does not resolve would show only that error."""
    needs = Needs(run.stepping, start, progress.control.in_space)
    add_initial_state(run, needs, start, progress)
    if not needs.is_unmet():
        return None
    return Verdict(False, marks=needs.marks(dofs, run.adapt.max_dofs / dofs, anew=False))


def _trajectory(run: "Run", start: State, progress: Progress) -> Trajectory:
    """Solve the whole run on one mesh, and take the forecast of its sizes from that."""
    stepping = run.stepping
    assert progress.plan is not None
    with run.clock.phase("solve"):
        integrator = stepping.integrator(start, progress)
        trajectory = Trajectory(stepping, integrator, start, progress.sizes, progress.plan)
    forecast = np.zeros((WINDOWS, len(start.names)))
    windows = [stepping.schedule.window_of(time) for time in trajectory.times[:-1]]
    np.maximum.at(forecast, [0, *windows], trajectory.yardstick.rows.sizes)
    progress.sizes = replace(progress.sizes, forecast=forecast.tolist(), is_provisional=False)
    return trajectory


def _row_of(run: "Run", trajectory: Trajectory, state: State) -> int:
    """Find the row at which a pass has a resumed state, or else give zero."""
    if state.time not in trajectory.times[1:] or state.grid.mesh is not trajectory.start.grid.mesh:
        return 0
    row = trajectory.times.index(state.time)
    allowed = _SAME_STATE * run.model.accuracy * trajectory.units
    fields = zip(trajectory.state(row).fields[U], state.fields[U], allowed, strict=True)
    differs = [np.any(np.abs(own.values - u.values) > most) for own, u, most in fields]
    return 0 if total(run.model.comm, differs) else row


def _report(
    run: "Run", trajectory: Trajectory, first: int, progress: Progress, window: Window
) -> Generator[Level | Restart, None, State]:
    """Yield the steps of a pass after a row, and return the last state."""
    stepping, schedule = run.stepping, run.stepping.schedule
    state, step = trajectory.state(first), None
    for row in range(first + 1, len(trajectory.times)):
        start, time = trajectory.times[row - 1 : row + 1]
        stepping.time = time
        stops = stepping.scheme.should_stop()
        if stops and not window.held:
            raise Interrupted
        is_last = stops or schedule.ends_window(start, time) or time == progress.reported_until
        is_last |= len(window.held) + 1 >= HELD
        with run.clock.phase("estimate"):
            reached = trajectory.reached(row, stepping.accounts.observe)
            step = stepping.estimated(state, reached, progress.sizes, None if is_last else step)
        window.accept(step, progress)
        state = step.reached.state
        if time == progress.end:
            window.advise_on_the_degree(step, progress)
        if is_last:
            yield from window.close()
    return state
