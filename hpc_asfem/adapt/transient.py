"""The loop of a run in time. Every function here is collective.

Local errors steer the steps and the mesh, and the global error judges each window before its steps
are reported. After a miss the run starts again with tighter tolerances, and reports anew.
"""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hpc_asfem.adapt.goal_search import search_for_goal
from hpc_asfem.adapt.level import Level, Restart
from hpc_asfem.adapt.mesh_in_time import fit_mesh, is_unfit, may_change_mesh
from hpc_asfem.adapt.passes import goal_accuracy
from hpc_asfem.adapt.progress import Plan, Progress
from hpc_asfem.adapt.projected import projected_levels
from hpc_asfem.adapt.stepping import Step
from hpc_asfem.adapt.tolerances import WITHIN, GlobalErrors, worst
from hpc_asfem.adapt.window import HELD, Window, look_over
from hpc_asfem.advance.implicit import Counts
from hpc_asfem.advance.integrator import Interrupted
from hpc_asfem.advance.schedule import WINDOWS
from hpc_asfem.advance.trace import INSTANTS_IF_ASKED
from hpc_asfem.errors import AsfemError, InputError, RunError, notify
from hpc_asfem.estimators.accounts import Sums
from hpc_asfem.estimators.curves import steepness
from hpc_asfem.model.events import just_before
from hpc_asfem.state.state import State

if TYPE_CHECKING:
    from hpc_asfem.adapt.run import Run

Events = Iterator[Level | Restart]
# A finer mesh can cure a miss if no more than this share of what is allowed would last on it.
_MAY_LAST = 0.8


def _steps(run: "Run", state: State, progress: Progress, window: Window) -> Events:
    """Step from a state to the end of the run."""
    # The mesh is known to serve up to this time, which is the start if none has been fitted yet.
    serves_until = progress.planned_until
    needs_mesh = serves_until == run.stepping.span.start
    anchor = _anchor(run, state, progress)
    while state.time != progress.end:
        # Look ahead by rough steps, and refine or coarsen the mesh for them.
        if needs_mesh and may_change_mesh(run):
            state, serves_until, degree = fit_mesh(run, state, progress)
            if degree != run.model.method.p:  # A higher degree pays, so begin again with that.
                window.held = []
                run.set_degree(degree)
                state, progress = run.stepping.begin()
                continue
        # Take a step of u, of u⁺ and of the solution by half steps, and estimate its errors.
        step = run.stepping.step(state, progress)
        # Beyond the look-ahead, a step that the mesh does not suit is taken again on a new one.
        needs_mesh = step.reached.start >= serves_until and is_unfit(run, step, progress)
        if needs_mesh:
            continue
        state, progress.planned_until = step.reached.state, serves_until
        window.accept(step, progress)
        _note_errors_of_curves(run, step, progress)
        # At the end of a window, divide the global errors by what the accuracy allows.
        excess = _excess(run, step, progress, len(window.held))
        if excess is None:
            continue
        # After a miss, repeat the window or the whole run with tighter tolerances.
        if excess.whole > 1 and anchor and excess.lasting < _MAY_LAST:
            (state, progress), anchor, window.held = anchor, None, []
            progress.control.tighten_in_space(excess.whole)
            run.stepping.leave_mesh()
            needs_mesh = True
        elif excess.whole > 1 and (tighter := _another_pass(run, excess, step, progress)):
            state, progress = run.stepping.initial(run.model.given), tighter
            needs_mesh, serves_until, anchor = True, progress.planned_until, None
            yield window.start_again(state, progress)
        else:
            if state.time == progress.end:
                window.advise_on_the_degree(step, progress)
            yield from window.close()
            anchor = _anchor(run, state, progress)


def _anchor(run: "Run", state: State, progress: Progress) -> tuple[State, Progress] | None:
    """Keep the start of a window, if its steps could be taken once more on a finer mesh."""
    control, is_later = progress.control, state.time != run.stepping.span.start
    may_help = may_change_mesh(run) and not (control.is_mesh_limited or control.has_given_up)
    return (state, copy.deepcopy(progress)) if is_later and may_help else None


def transient_levels(run: "Run", restart: Restart | None) -> Events:
    """Yield a level for each step. A stop or a failure still yields the steps up to it."""
    window = Window(run, restart)
    # An abandoned iterator frees nothing, as the ranks may drop it at different times.
    try:
        state, progress = _resumed(run, restart) if restart else _begun(run)
        if restart and restart.level and state.time == progress.end:
            yield _last_level_again(run, restart.level, progress)
        elif progress.plan:
            state, progress = yield from projected_levels(run, state, progress, window)
        if progress.search and not progress.search.is_over:
            state, progress = yield from search_for_goal(run, state, progress)
        yield from _steps(run, state, progress, window)
    except Interrupted:
        yield from window.close()
    except AsfemError as error:
        run.stepping.leave_mesh()
        clearer = window.explained(error) if isinstance(error, RunError) else error
        if isinstance(error, RunError):
            yield from window.close()
        raise clearer from None
    run.stepping.leave_mesh()


def _excess(run: "Run", step: Step, progress: Progress, held: int) -> GlobalErrors | None:
    """If a step ends its window, give the window's errors over what the accuracy allows.

    A window ends with each tenth of the run, at an output, and when it is full.
    """
    stepping, schedule, control = run.stepping, run.stepping.schedule, progress.control
    start, time, accuracy = step.reached.start, step.reached.end, control.accuracy
    errors, number = stepping.global_errors(step), schedule.window_of(start)
    control.add(errors, step.sizes.present, step.reached.length)
    sizes = step.sizes.to_judge(number, progress.step_control.growth * schedule.window)
    now, is_output = worst(errors, accuracy * sizes), time in schedule.outputs
    is_tenth = schedule.window_of(time) > number or time == progress.end
    is_full = held >= (HELD if now.whole <= WITHIN else 8 * HELD)
    if not (is_tenth or is_output or is_full or time == progress.reported_until):
        return None
    means = control.mean_errors(step.least_sizes, 0 if is_tenth else schedule.window)
    if is_tenth:
        control.next_window(means, WINDOWS - 1 - number)
    excess = GlobalErrors(*(each / (WITHIN * accuracy) for each in means))
    if is_output and now.whole > 1:
        progress.missed = progress.missed or (time, now.whole * accuracy)
    excess = now if is_output and now.whole > excess.whole else excess
    on_curves = (
        _excess_of_curves(run, progress) if time == progress.end and progress.curve_errors else 0
    )
    # The figure of a curve does not say whether the mesh or the steps are at fault.
    of_curves = GlobalErrors(space=on_curves, time=on_curves, whole=on_curves, built_up=0)
    return of_curves if on_curves > excess.whole else excess


def _note_errors_of_curves(run: "Run", step: Step, progress: Progress) -> None:
    """Keep each curve's largest error, but for the first instants and where it is steep."""
    curves, trace, reached = run.stepping.curves, step.reached.step_control.trace, step.reached
    if progress.search or run.stepping.span.step:
        return
    with run.clock.phase("estimate"):
        errors = curves.errors(
            step.systems, reached.state, [e.pollution for e in step.estimates], fluxes=True
        )
    trace = replace(trace, errors=errors.tolist())
    progress.step_control = replace(progress.step_control, trace=trace)
    slopes = np.subtract(trace.values[-1], trace.values[0]) / (reached.length / 2)
    before, after = run.stepping.schedule.around(reached.start)
    is_later = (age := reached.end - before) > INSTANTS_IF_ASKED * (after - before)
    errors *= (
        is_later & curves.is_asked & (errors > progress.control.accuracy * steepness(slopes, age))
    )
    progress.curve_errors = np.maximum(errors, progress.curve_errors or 0).tolist()


def _excess_of_curves(run: "Run", progress: Progress) -> float:
    """Judge the curves at the end of the run, when their ranges are known.

    No adjoint says where to refine for them. So they are worth only one more pass, and that only if
    the steps are linear and keep their factors.
    """
    stepping, control = run.stepping, progress.control
    floors = stepping.lines(progress.sizes).floors
    errors = np.divide(progress.curve_errors, progress.step_control.trace.ranges(floors))
    worst, excess = int(errors.argmax()), float(errors.max() / (WITHIN * control.accuracy))
    if excess > 1:
        progress.doubtful_curve = stepping.curves.columns[worst].name, float(errors[worst])
    return excess if stepping.forcings and not control.misses and may_change_mesh(run) else 0.0


def _another_pass(run: "Run", excess: GlobalErrors, step: Step, old: Progress) -> Progress | None:
    """Plan a pass with tighter tolerances, if that would help. A goal's search has set its own."""
    stepping, time = run.stepping, step.reached.end
    if old.search:
        return None
    old.control.is_mesh_limited |= run.adapt.max_levels == 1
    control = old.control.for_another_pass(excess, time, old.end, bool(stepping.span.step))
    if control is None:
        return None
    notify(
        f"the errors have grown too large by t = {time:.4g}; "
        "now repeating the steps more accurately."
    )
    return replace(stepping.no_progress(old.sizes.restarted()), control=control)


def _begun(run: "Run") -> tuple[State, Progress]:
    state, progress = run.stepping.begin()
    if run.stepping.may_project(state):
        progress.plan = Plan()
    return state, progress


def check_restart(run: "Run", restart: Restart) -> None:
    """Refuse a restart from which a run with these settings cannot go on."""
    time, end = restart.state.time, run.stepping.span.end
    if time is None or restart.step.is_inner_step:
        raise InputError("resume: give a step that has an `l2_estimate`, of a run in time.")
    progress = Progress.restored(restart.control) if restart.control else None
    if run.adapt.strategy == "goal":
        if not (progress and (search := progress.search)):
            raise InputError("resume: give a step of a run that the same goal has steered.")
        accuracy = goal_accuracy(run.model, run.adapt)
        if progress.end != end or (search.is_over and search.passes[-1].accuracy != accuracy):
            raise InputError(
                "resume: the mesh and the steps were made for another time.end or goal.accuracy. "
                "Undo that change, or start a new run."
            )
    if (reached := max(time, progress.reported_until if progress else time)) > end:
        raise InputError(f"time.end: the run has reached {reached:g}. Give no less.")


def _resumed(run: "Run", restart: Restart) -> tuple[State, Progress]:
    """Restore the progress of a restart. Under other settings, only its sums still hold."""
    stepping, state, time = run.stepping, restart.state, restart.state.time
    assert time is not None
    progress = Progress.restored(restart.control) if restart.control else None
    is_searching = progress and progress.search and not progress.search.is_over
    if progress and run.adapt.strategy == "goal":
        progress.control.accuracy = run.model.accuracy
        if is_searching:
            return state, progress
    elif is_searching:  # The goal no longer steers, and its search has reported nothing.
        return _begun(run)
    elif not (progress and _has_the_same_aim(run, progress)):
        old = progress
        _, progress = _begun(run)
        progress.reported_until = old.reported_until if old else time
        progress.sums = old.sums if old else Sums()
        progress.plan = progress.plan if old and old.plan else None
        if old and progress.plan:  # Rows that were written to a looser accuracy count as a miss.
            is_looser = old.control.accuracy > progress.control.accuracy
            progress.missed = (time, old.control.accuracy) if is_looser else old.missed
            progress.missed_curve = old.missed_curve
        progress.step_control = progress.step_control.with_step(restart.step.next_step)
    if not stepping.forcings:
        progress.plan = None
    if time == stepping.span.start:  # Projecting it again shows the cells that are too coarse.
        return stepping.initial(state.grid), progress
    if progress.reported_until > time:
        stepping.schedule.add_stop(progress.reported_until)
    systems = run.model.on(state.grid, time).exactly_at(just_before(time, restart.step.time_step))
    progress.sizes = progress.sizes.within(stepping.baselines.limits(systems))
    return state, progress


def _has_the_same_aim(run: "Run", stored: Progress) -> bool:
    """Whether a stored run was steered as this one is. Older releases stored no baselines."""
    return (
        not stored.search
        and stored.control.accuracy == run.model.accuracy
        and stored.end == run.stepping.span.end
        and stored.baselines in (None, run.stepping.baselines.given)
    )


def _last_level_again(run: "Run", stored: Level, progress: Progress) -> Level:
    """Report the end of a finished run anew, as its outputs or its accuracy may have changed."""
    time = just_before(progress.end, stored.time_step)
    systems = run.model.on(stored.state.grid, time).exactly_at(time)
    estimates = run.reporter.restored(stored, systems)
    for index, (estimate, part) in enumerate(zip(estimates, stored.parts, strict=True)):
        estimate.amounts = progress.sums.amounts(index, part.mass, part.storage)
    place = replace(stored.step, is_output=True)
    goal = replace(stored.goal_result)
    level = run.reporter.level(
        stored.level, stored.state, systems, estimates, goal, Counts(), place
    )
    level.cost, level.control = stored.cost, stored.control
    look_over(run, level, progress)
    return level
