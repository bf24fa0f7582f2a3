"""Whether a projected pass is accurate enough, and what its mesh lacks. Collective throughout."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import compress, pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hpc_asfem.adapt.degree import most_unknowns
from hpc_asfem.adapt.goal_search import marks_for_goal
from hpc_asfem.adapt.lookahead import Needs
from hpc_asfem.adapt.passes import PassJudge
from hpc_asfem.adapt.progress import Progress
from hpc_asfem.adapt.refiner import Marks
from hpc_asfem.adapt.stepping import Step
from hpc_asfem.adapt.tolerances import WITHIN, worst
from hpc_asfem.adapt.trajectory import Trajectory
from hpc_asfem.advance.schedule import WINDOWS
from hpc_asfem.estimators.accounts import Sums
from hpc_asfem.grid.grid import Field
from hpc_asfem.model.system import System
from hpc_asfem.parallel import Array, reduce_array, total
from hpc_asfem.state.bounded import within_given_bounds
from hpc_asfem.state.state import ENRICHED, U

if TYPE_CHECKING:
    from hpc_asfem.adapt.run import Run

# A pass is looked at after so many of its steps, with the full estimate at every sixth of those.
# An adjoint's indicator costs more, and is summed over fewer.
_SAMPLES, _FULL_EVERY, _DUAL_SAMPLES = 24, 6, 12
# A curve's error falls with up to the square of the error in L², but its cover no faster than that.
_CURVE_POWER = 0.75
# A pass that just misses costs as much as the last, so a mesh is made for this much less error.
_CAUTION = 1.25
# The remark on a pass shows the ends of this many curves.
_SHOWN = 3


class Verdict(NamedTuple):
    """What to do after a pass. If it is not the last, one without marks keeps its mesh."""

    is_last: bool
    remark: str | None = None
    marks: Marks | None = None
    degree: int | None = None
    """The degree for the next pass, if it may change."""


class _Errors(NamedTuple):
    """The errors of a pass, over what the accuracy allows."""

    in_norm: float
    on_curves: Array
    """An array of (rows, curves), which is zero at the rows that were not looked at."""


def on_accuracy(
    run: "Run", trajectory: Trajectory, progress: Progress, may_refine: bool
) -> Verdict:
    """Judge a pass by its errors at the outputs, between them and along the curves."""
    needs, dofs = Needs(run.stepping, trajectory.start, progress.control.accuracy), trajectory.dofs
    in_norm, on_curves = _measured(run, trajectory, progress, needs)
    needs.scale_to(in_norm)
    if may_refine and (excess := on_curves.max()) > 1:
        needs.require(_indicator_of_curves(run, trajectory, on_curves), excess**_CURVE_POWER)
    may_refine &= not run.adapt.is_out_of_reach(dofs, partial(needs.dofs, dofs))
    if not (may_refine and needs.is_unmet()):
        progress.control.is_mesh_limited, progress.missed_curve = needs.is_unmet(), None
        if (excess := on_curves.max()) > 1:
            column = run.stepping.curves.columns[on_curves.max(axis=0).argmax()]
            progress.missed_curve = column.name, float(excess * progress.control.accuracy)
        return Verdict(is_last=True)
    remark = _remark(run, trajectory, max(in_norm, on_curves.max()) * progress.control.accuracy)
    degree = run.model.method.p
    if run.may_raise_degree and progress.reported_until == run.stepping.span.start:
        degree = needs.outlook().best_degree(most_unknowns(run.adapt, run.model), in_time=True)
    needs.scale_to(_CAUTION * needs.excess())
    room = run.adapt.max_dofs / dofs * (run.model.method.p / degree) ** run.model.dim
    if degree != run.model.method.p:
        needs = needs.with_degree(degree)
    marks = needs.marks(dofs, room, anew=False) if needs.is_unmet() and room > 1 else None
    return Verdict(False, remark, marks, degree)


def _measured(run: "Run", trajectory: Trajectory, progress: Progress, needs: Needs) -> _Errors:
    """Estimate the errors of a pass, add its indicators to the needs, and note a missed output."""
    stepping, schedule = run.stepping, run.stepping.schedule
    times, accuracy, curves = trajectory.times, progress.control.accuracy, stepping.curves
    samples = trajectory.spread(_SAMPLES)[1:]
    outputs = np.flatnonzero(np.isin(times[1:], schedule.outputs)) + 1
    in_full = {*samples[::_FULL_EVERY], *outputs.tolist()}
    before, sizes, progress.missed = trajectory.start, progress.sizes, None
    step: Step | None = None
    in_norm, means = 0.0, np.zeros((WINDOWS, 2))
    on_curves = np.zeros((len(times), len(curves.columns)))
    for last, row in pairwise(
        [0, *sorted({*samples, *outputs.tolist(), *trajectory.worst_rows()})]
    ):
        stepping.scheme.check_stop()
        earlier = None if row in in_full else step
        step = stepping.estimated(before, trajectory.reached(row), sizes, earlier, bounds=False)
        before, sizes, length = step.reached.state, step.sizes, times[row] - times[last]
        needs.add("run", step.indicator, length)
        needs.add_estimates(step)
        errors, window = stepping.global_errors(step), schedule.window_of(times[row - 1])
        means[window] += length * worst(errors, step.least_sizes).whole, length
        if row in outputs:
            needs.add(("outputs", window), step.indicator)
            in_norm = max(in_norm, error := worst(errors, sizes.to_judge(window, 0)).whole)
            if error > accuracy and not progress.missed:
                progress.missed = times[row], error
        if curves.is_asked.any():
            pollutions = [each.pollution for each in step.estimates]
            figures = curves.errors(step.systems, before, pollutions)
            on_curves[row] = figures / trajectory.yardstick.ranges_by_step[row - 1]
        if run.adapt.refinement != "longest-edge" and row in samples:
            needs.shapes.append(_lowered(run, before.fields[ENRICHED]))
    between = (means[:, 0] / np.maximum(means[:, 1], schedule.window)).max() / WITHIN
    return _Errors(max(in_norm, between) / accuracy, on_curves / accuracy)


def _lowered(run: "Run", enriched: Sequence[Field]) -> list[Field]:
    return [each.lowered(run.model.dim, run.model.method.p) for each in enriched]


def _remark(run: "Run", trajectory: Trajectory, error: float) -> str:
    """Describe a pass in one line, with its rough answer."""
    yardstick, columns = trajectory.yardstick, run.stepping.curves.columns
    # Digits far below a curve's range are noise.
    digits = 3 - np.log10(yardstick.ranges).astype(int)
    named = [
        f"{column.name} = {round(value, int(places)) + 0:.4g}"
        for column, value, places in zip(
            columns, yardstick.rows.values[-1].tolist(), digits, strict=True
        )
    ]
    shown = list(compress(named, run.stepping.curves.is_asked))[:_SHOWN] or named[-1:]
    return (
        f"so far: {trajectory.dofs:,} dofs give {', '.join(shown)} at the end; "
        f"the largest error of u or of a curve is {100 * error:.3g} %"
    )


def _indicator_of_curves(run: "Run", trajectory: Trajectory, errors: Array) -> Array | None:
    """Find the cells that cause the errors of the points whose curves miss the accuracy.

    One adjoint serves for all of those, and starts at each one's worst time.
    """
    misses, rows = errors.max(axis=0), errors.argmax(axis=0)
    weights, impulses = (misses > 1) * misses / trajectory.yardstick.ranges, np.zeros(len(errors))
    np.add.at(impulses, rows, (misses > 1) * misses)
    systems = trajectory.systems(int(rows[misses.argmax()]))
    load = run.stepping.curves.of_points(systems, trajectory.enriched_space, weights)
    if not total(run.model.comm, load != 0):
        return None
    found = (each.indicators[-1] for each in _weighted(run, trajectory, load, impulses))
    return np.asarray(sum(found))


class _Weighted(NamedTuple):
    """The residual of some steps, weighted by an adjoint."""

    indicators: Array
    systems: list[System]
    u: list[Field]
    z: list[Field]


def _weighted(
    run: "Run", trajectory: Trajectory, load: Array, impulses: Array
) -> Iterator[_Weighted]:
    """Yield the dual-weighted residuals of the sum over the rows of `impulses` times `load`·u⁺."""
    stepping, times = run.stepping, trajectory.times
    for first, last, z in trajectory.adjoint(load, impulses, _DUAL_SAMPLES):
        stepping.scheme.check_stop()
        row = (first + last + 1) // 2
        u, before = trajectory.enriched(row), trajectory.enriched(row - 1)
        length = times[row] - times[row - 1]
        rates = [[(new.values - old.values) / length for new, old in zip(u, before, strict=True)]]
        if not first:  # The initial state counts as a change from zero.
            rates.append(
                [each.values / (times[last] - times[0]) for each in trajectory.enriched(0)]
            )
        indicators, frozen, _ = stepping.weighted_residual(trajectory.systems(row), u, rates, z)
        yield _Weighted(indicators, frozen, u, z)


def on_goal(run: "Run", trajectory: Trajectory, progress: Progress) -> Verdict:
    """Judge a pass by the error of the goal, as `search_for_goal` judges one that takes steps."""
    model, search, plan, goal = run.model, progress.search, progress.plan, run.adjoint.goal
    assert search is not None
    assert plan is not None
    if search.is_over:
        return Verdict(is_last=True)
    judge, times, sums = PassJudge(model, run.adapt, search), trajectory.times, Sums()
    search.times, last = times, len(times) - 1
    for row in range(1, last + 1) if goal.is_total else ():
        goal.add(sums, trajectory.reached(row, goal.observe).observed)
    end, systems = trajectory.state(last), trajectory.systems(last)
    load, impulses = _load_of_goal(run, trajectory)
    too_coarse = run.transfer.too_coarse.copy()
    for row in trajectory.spread(_SAMPLES)[1:]:
        for estimator, system in zip(run.reporter.estimators, trajectory.systems(row), strict=True):
            too_coarse |= estimator.too_coarse(system)
    size = max(map(abs, [*progress.sizes.low, *progress.sizes.high]))
    reach = size * impulses.sum() * total(model.comm, np.abs(load))
    errors = goal(sums, within_given_bounds(model, end, systems), systems)
    judge.add_pass(trajectory.dofs, errors, reach, not total(model.comm, too_coarse))
    indicator, duration = np.zeros(end.grid.owned), times[-1] - times[0] if goal.is_total else 1
    walls = duration * run.adjoint.walls.in_goal(systems, end.fields[ENRICHED]) + indicator
    for each in (
        _weighted(run, trajectory, load, impulses) if reach and judge.needs_adjoint() else ()
    ):
        indicator += each.indicators[0]
        walls += run.adjoint.walls.in_equations(each.systems, each.u, each.z)
        sums_of_products = reduce_array(model.comm, each.indicators[1:].sum(axis=1))
        search.products = (sums_of_products + search.products).tolist()
    search.is_over = judge.is_over(of_walls=total(model.comm, walls))
    if search.is_over:
        return Verdict(is_last=True)

    def tighten(reduction: float, _: float) -> None:
        search.reduction = reduction
        plan.tightening *= reduction / 2

    if (growth := judge.plan_next_pass(tighten)) is None:
        return Verdict(False, search.remark())
    shapes = list(zip(trajectory.start.fields[U], end.fields[U], strict=True))
    marks = marks_for_goal(trajectory.start, search, indicator, walls, too_coarse, growth, shapes)
    return Verdict(False, search.remark(), marks)


def _load_of_goal(run: "Run", trajectory: Trajectory) -> tuple[Array, Array]:
    """Give the goal's gradient by u⁺, and its weight at each row.

    If the gradient of a total changes in time, its mean stands for all times.
    """
    goal, times = run.adjoint.goal, trajectory.times
    rows = trajectory.spread(_SAMPLES)[1:] if goal.is_total else [len(times) - 1]
    load, sizes = np.zeros(()), []
    for row in rows:
        at_row = trajectory.systems(row), trajectory.enriched(row), trajectory.enriched_space
        load = load + (gradient := goal.enriched.gradient(*at_row))
        sizes.append(total(run.model.comm, np.abs(gradient)))
    if not goal.is_total:
        return load, np.append(np.zeros(len(times) - 1), 1)
    shares = np.interp(range(len(times)), rows, sizes) / (math.fsum(sizes) or 1)
    return load, shares * np.diff(times, prepend=times[0])
