"""The mesh for the next steps, from a few rough ones of u⁺. Every function here is collective."""

import itertools
import math
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hpc_asfem.adapt.degree import most_unknowns
from hpc_asfem.adapt.lookahead import Needs
from hpc_asfem.adapt.progress import Progress
from hpc_asfem.adapt.stepping import Step
from hpc_asfem.advance.integrator import Request
from hpc_asfem.errors import RunError
from hpc_asfem.parallel import total
from hpc_asfem.state.state import ENRICHED, State, U

if TYPE_CHECKING:
    from hpc_asfem.adapt.run import Run

# A mesh is made for twelve rough steps, and then costs about a third of what they do. After a jump
# it is made for the whole window, if that takes no more than a hundred.
_AHEAD, _MOST_AHEAD = 12, 100
# The rough steps have this many times the tolerance, which makes them 1.4 times as long.
_ROUGH = 4
# A step that is this much longer than the last is still recovering from a jump, and does not count.
_SETTLING = 1.5
# Steps from an initial state with a larger relative error than this show only that error.
_LEGIBLE = 0.1
# A mesh that is refined for an error of up to 2 times the tolerance is trusted as far as the rough
# steps have gone, and up to 20 times for half of that way. Beyond that, new rough steps check it.
# Without the second limit, nine problems of the trust benchmark take 1.5 times the work.
_TRUSTED, _LIKELY = 2, 20


class Fit(NamedTuple):
    """A mesh that will serve for a while, or the wish for another degree."""

    state: State
    planned_until: float
    """The steps up to this time need not check the mesh."""
    degree: int


def may_change_mesh(run: "Run") -> bool:
    """A run that a goal steers keeps the mesh that its search has found."""
    return run.adapt.max_levels > 1 and run.adapt.strategy != "goal"


def needs_of(run: "Run", step: Step, progress: Progress) -> Needs:
    """What one step needs of its mesh."""
    needs = Needs(run.stepping, step.before, progress.control.in_space)
    needs.add_step(step)
    return needs


def is_unfit(run: "Run", step: Step, progress: Progress) -> bool:
    """Whether the mesh is too coarse for a step, or much finer than it needs to be."""
    if not may_change_mesh(run):
        return False
    with run.clock.phase("estimate"):
        needs = needs_of(run, step, progress)
        return needs.is_unmet() or needs.is_wasteful(_TRUSTED**2)


def fit_mesh(run: "Run", state: State, progress: Progress) -> Fit:
    """Refine or coarsen the mesh until it serves the next steps, or a limit is reached.

    The degree may rise instead, but only before the first window has been reported.
    """
    with run.clock.phase("refine"):
        fit, control = _fit(run, state, progress), progress.step_control
        if fit.state.grid is not state.grid:  # The curves jump a little with the mesh.
            trace = replace(control.trace, times=[], values=[])
            progress.step_control = replace(control, trace=trace)
        _offer_restart(run, fit.state, replace(progress, planned_until=fit.planned_until))
    return fit


def _offer_restart(run: "Run", state: State, progress: Progress) -> None:
    """Keep a mesh for the first steps, so that ranks which join need not find it again."""
    if state.time == progress.reported_until == run.stepping.span.start:
        run.before_first_step = run.stepping.restart(state, progress)


def _fit(run: "Run", state: State, progress: Progress) -> Fit:
    adapt, stepping, degree = run.adapt, run.stepping, run.model.method.p
    time = state.time
    assert time is not None
    tried, progress.meshes_tried = progress.meshes_tried, 0
    for tries in itertools.count(tried):
        _offer_restart(run, state, replace(progress, meshes_tried=tries))
        # Gather what the initial state and the rough steps need of this mesh. Steps from an initial
        # state that the mesh does not resolve would show only that error, so they wait.
        dofs = stepping.integrator(state, progress).discrete.dofs
        needs, until = Needs(stepping, state, progress.control.in_space), time
        may_refine = dofs < adapt.max_dofs and tries + 1 < adapt.max_levels
        if time == stepping.span.start:
            add_initial_state(run, needs, state, progress)
        is_start_resolved = not needs.is_unmet()
        if is_start_resolved or not may_refine:
            until = _look_ahead(run, needs, state, progress)
        # Keep the mesh if it meets those needs without much waste, or if it may not grow.
        may_refine &= not adapt.is_out_of_reach(dofs, partial(needs.dofs, dofs))
        is_wasteful = tries == 0 and needs.is_wasteful()
        if not is_wasteful and not (may_refine and needs.is_unmet()):
            progress.control.is_mesh_limited |= needs.is_unmet()
            break
        stepping.leave_mesh()
        has_reported = progress.reported_until > stepping.span.start
        if run.may_raise_degree and is_start_resolved and not has_reported:
            best = needs.outlook().best_degree(most_unknowns(adapt, run.model), in_time=True)
            if best != degree:
                return Fit(state, time, best)
        # Bisection only adds cells, so a coarser mesh is rebuilt from the given one.
        stretches = run.refiner.name == "anisotropic"
        rebuilds, excess = is_wasteful or (stretches and tries == 0), needs.excess()
        state = run.refined(needs.marks(dofs, adapt.max_dofs / dofs, rebuilds))
        # After a small excess, the new mesh needs no rough steps of its own.
        is_small = excess < (_TRUSTED if stretches else _LIKELY) and not needs.has_coarse_cells()
        if is_small and is_start_resolved and not rebuilds:
            until = until if excess <= _TRUSTED else (time + until) / 2
            break
    return Fit(state, max(until, math.nextafter(time, math.inf)), degree)


def add_initial_state(run: "Run", needs: Needs, state: State, progress: Progress) -> None:
    """The initial state needs the accuracy only if it is an output."""
    span, tolerance = run.stepping.span, progress.control.in_space
    volumes = run.model.on(state.grid, state.time).given[0].snapshot.volumes
    shares = volumes / total(run.model.comm, volumes)
    sizes = np.maximum(progress.sizes.present, progress.sizes.noise)
    indicator = sum(
        estimator.l2.quick_indicator(shares, u.values / (size or 1))
        for estimator, u, size in zip(
            run.reporter.estimators, state.fields[ENRICHED], sizes, strict=True
        )
    )
    allowed = tolerance if span.start in span.outputs else max(tolerance, _LEGIBLE)
    needs.add("start", np.asarray(indicator * (tolerance / allowed) ** 2))
    needs.too_coarse |= run.transfer.too_coarse


def _look_ahead(run: "Run", needs: Needs, state: State, progress: Progress) -> float:
    """Add some rough steps to the needs, and return the time that they have reached."""
    stepping, schedule, model = run.stepping, run.stepping.schedule, run.model
    integrator, time = stepping.integrator(state, progress), state.time
    assert time is not None
    # The minimiser's own residual marks the cells, so it needs the steps of u too.
    state = state.only(ENRICHED, U) if stepping.scheme.equations.minimises else state.only(ENRICHED)
    sizes, step_control = progress.sizes, progress.step_control
    # After a jump, a layer is thinner the sooner one looks, so only the window's mean counts.
    window = schedule.window_of(time)
    is_after_jump = not window or any(
        np.greater(sizes.forecast[window], np.multiply(2, sizes.peaks))
    )
    counted, last_length = 0, math.inf
    while time < stepping.span.end:
        is_settling = is_after_jump and schedule.window_of(time) == window
        if counted >= (_MOST_AHEAD if is_settling else _AHEAD):
            break
        scales = stepping.scales(sizes, time, step_control)
        request = Request(_ROUGH * progress.control.in_time, scales, stepping.span.step)
        try:
            reached = integrator.step(state, step_control, request)
        except RunError:  # The true steps will find out why.
            break
        step = stepping.estimated(state, reached, sizes)
        needs.add_step(step)
        state, time, sizes, step_control = (
            reached.state,
            reached.end,
            step.sizes,
            reached.step_control,
        )
        if run.adapt.refinement != "longest-edge":
            needs.shapes.append(
                [u.lowered(model.dim, model.method.p) for u in state.fields[ENRICHED]]
            )
        counted += reached.length < _SETTLING * last_length
        last_length = reached.length
    return time
