"""The course of a run in time. Every function here is collective.

Local errors steer the steps and the mesh, and the global error judges each window before its steps
are given out. After a miss the run starts again with tighter tolerances, silent until it is back.
"""

import copy
import math
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hpc_asfem.adapt.clock import Clock
from hpc_asfem.adapt.control import FIRST_TOLERANCES, WITHIN, Control, worst
from hpc_asfem.adapt.degree import is_worth_advice, most_unknowns
from hpc_asfem.adapt.level import Level
from hpc_asfem.adapt.lookahead import Needs
from hpc_asfem.adapt.refiner import Marks, Refiner
from hpc_asfem.adapt.reporter import Reporter
from hpc_asfem.adapt.window import Window
from hpc_asfem.advance.forecast import rough_states
from hpc_asfem.advance.implicit import Scales
from hpc_asfem.advance.integrator import Integrator, Interrupted, Pace, Reached, TimeScheme
from hpc_asfem.advance.schedule import WINDOWS
from hpc_asfem.errors import AsfemError, InputError, RunError, notify
from hpc_asfem.estimators.accounts import Accounts, Sums
from hpc_asfem.estimators.baselines import Baselines
from hpc_asfem.estimators.estimate import Estimate
from hpc_asfem.estimators.evolution import StepEstimator
from hpc_asfem.estimators.sizes import Sizes, moments
from hpc_asfem.grid.grid import Grid
from hpc_asfem.model.events import just_before
from hpc_asfem.model.model import Model
from hpc_asfem.model.system import System
from hpc_asfem.operators.operator import Operator
from hpc_asfem.parallel import Array, reduce_array, total
from hpc_asfem.settings import Adapt
from hpc_asfem.state.state import RICHER, TIME_ERROR, State, U
from hpc_asfem.state.transfer import Transfer

Next = State | Marks | None
_AHEAD = 12  # Rough steps that a mesh is made for. It then costs about a third of what they do.
_MOST_AHEAD = 100
_ROUGH = 4  # Their tolerance over that of the true ones.
_SETTLING = 1.5  # A step that is so much longer than the last belongs to the wake of a jump.
_LEGIBLE = 0.1  # The error of an initial state above which steps from it show nothing.
# After refining for a smaller excess than the first, the true steps need not check the mesh as far
# as the rough ones have gone. Up to the second, they do from half way; beyond it, rough ones do.
_TRUSTED, _LIKELY = 2, 20
_IF_ERRORS_GROW = 0.2  # Of the first tolerance in time, where the reactions allow growth.
_HELD = 64  # Steps after which a window ends early, if its errors allow.


class Opening(NamedTuple):
    """A mesh that is about to be tried for the first steps, and what has led to it."""

    grid: Grid
    degree: int
    control: dict[str, Any]
    tries: int | None


class TimeCourse:
    """A `Course`."""

    def __init__(
        self,
        model: Model,
        adapt: Adapt,
        refiner: Refiner,
        clock: Clock,
        may_rise: bool,
        transfer: Transfer,
        should_stop: Callable[[], bool],
    ) -> None:
        """`may_rise` is of the degree, which it does before the first step or not at all."""
        self.degree, self._may_rise, self._refiner = model.method.p, may_rise, refiner
        assert model.span is not None
        self._model, self._span, self._adapt, self._clock = model, model.span, adapt, clock
        self._transfer = transfer
        self.scheme = TimeScheme(model, FIRST_TOLERANCES[1] * model.accuracy, should_stop)
        self._schedule, self._reporter = self.scheme.schedule, Reporter(self.scheme.richer, clock)
        estimators, goal_steers = self._reporter.estimators, adapt.strategy == "goal"
        self._accounts = Accounts(self.scheme, estimators, self._reporter.errors, goal_steers)
        self._baselines = Baselines(model, adapt, estimators)
        self._window = Window(model, self._reporter, refiner, self._schedule, adapt, clock)
        time = model.start_time
        Operator(self.scheme.equations, model.on(model.given, time), time).check_loads(time)
        #: How many meshes have been tried for the present time, if one is being sought.
        self._tries: int | None = 0
        #: A run that is stopped goes on from the mesh of that step, not from a later one.
        self._planned_for_last_step = self._span.start
        #: From which to go on after a stop before the first step.
        self.opening: Opening | None = None

    def start(self) -> State:
        with self._clock.phase("setup"):
            state = self._transfer.initial(self._model.given)
            self._control = self._new_control(self._forecast(state))
        return state

    def reopen(self, opening: Opening) -> State:
        self._control, self._tries = Control.restored(opening.control), opening.tries
        with self._clock.phase("setup"):
            return self._transfer.initial(opening.grid)

    def _forecast(self, state: State) -> Sizes:
        model, schedule = self._model, self._schedule
        model.set_typical([each.values for each in state.fields[U]])
        with closing(Integrator(self.scheme, state)) as integrator:
            systems = integrator.discrete.at(model.start_time)
            snapshot, limits = systems[0].snapshot, self._baselines.first_limits(systems)
            samples, time = [(0, moments(snapshot, state.fields[U]))], self._span.start
            for rough in rough_states(self.scheme, integrator, state):
                samples.append((schedule.window_of(time), moments(snapshot, rough.fields[U])))
                time, length = rough.time or 0.0, (rough.time or 0.0) - time
                systems = integrator.discrete.at(just_before(time, length))
                limits = self._baselines.widened(limits, systems, rough.fields[U])
        return Sizes.forecast_from(samples, WINDOWS, limits)

    def _new_control(self, sizes: Sizes) -> Control:
        shares = FIRST_TOLERANCES * [1, _IF_ERRORS_GROW if self.scheme.growth else 1]
        start, tolerances = self._span.start, (shares * self._model.accuracy).tolist()
        return Control(
            self._model.accuracy, self._span.end, sizes, start, start, tolerances, tolerances
        )

    def resume(self, level: Level, again: bool) -> Generator[Level, None, Next]:
        time, span = level.time, self._span
        if time is None or level.is_inner_step:
            raise InputError("resume: give a step that has an `l2_estimate`, of a run in time.")
        control = Control.restored(copy.deepcopy(level.control)) if level.control else None
        if (reached := max(time, control.reported_until if control else time)) > span.end:
            raise InputError(f"time.end: the run has reached {reached:g}. Give no less.")
        return self._resumed(level, control, time, again)

    def _resumed(
        self, level: Level, control: Control | None, time: float, again: bool
    ) -> Generator[Level, None, Next]:
        model, state = self._model, level.state.only(U, RICHER, TIME_ERROR)
        if control is None or (control.accuracy, control.end) != (
            self._model.accuracy,
            self._span.end,
        ):
            self.start()
            self._control.reported_until = control.reported_until if control else time
            self._control.pace.controller.step = level.next_step
            self._control.sums = control.sums if control else Sums()
        else:
            self._control, self._tries = control, None
            control.sizes = control.sizes.within(self._baselines.as_given(control.sizes.limits))
        self._schedule.add_stop(self._control.reported_until)
        systems = model.on(state.grid, time).exactly_at(just_before(time, level.time_step))
        yield from self._window.resume(level, systems, self._control, again)
        return None if time == self._span.end else state

    def advance(self, state: State) -> Generator[Level, None, Next]:
        """Steps for as long as the mesh serves."""
        control, self.opening = self._control, None
        if state.time == control.reported_until == self._span.start:
            self.opening = Opening(state.grid, self.degree, control.stored(), self._tries)
        with self._clock.phase("assemble"):
            integrator, estimator = self._set_up(state)
        # An abandoned iterator must not close it, as the ranks may drop that at different times.
        try:
            result = yield from self._steps(integrator, estimator, state)
        except Interrupted:
            control.planned_until = self._planned_for_last_step
            yield from self._window.close(control)
            result = None
        except AsfemError as error:
            integrator.close()
            yield from self._window.fail(control, error)
            raise
        integrator.close()
        return result

    def _set_up(self, state: State) -> tuple[Integrator, StepEstimator]:
        """For the state's mesh."""
        model, control = self._model, self._control
        control.sizes = sizes = self._sizes_with(control.sizes, state)
        extremes = list(map(np.array, zip(sizes.low, sizes.high, strict=True)))
        model.set_typical(extremes, np.max([*sizes.forecast, sizes.peaks], axis=0).tolist())
        integrator = Integrator(self.scheme, state)
        return integrator, StepEstimator(model, self._reporter.estimators, integrator, state.time)

    def _sizes_with(self, sizes: Sizes, state: State, systems: Sequence[System] = ()) -> Sizes:
        """With `systems`, their data may move the baselines."""
        if systems and sizes.limits and (self._model.timed or self._model.is_coupled):
            limits = self._baselines.widened(np.array(sizes.limits), systems, state.fields[U])
            sizes = sizes.within(limits)
        snapshot = self._model.on(state.grid, state.time).given[0].snapshot
        return sizes.after(
            moments(snapshot, next(iter(state.fields.values()))), self._model.accuracy
        )

    def _steps(
        self, integrator: Integrator, estimator: StepEstimator, state: State
    ) -> Generator[Level, None, Next]:
        control, window = self._control, self._window
        while (time := state.time) is not None and time < self._span.end:
            if self._tries is not None:
                with self._clock.phase("refine"):
                    if marks := self._plan(integrator, estimator, state):
                        return marks
            pace = control.pace.copy()
            with self._clock.phase("solve"):
                scales, fixed = self._scales(control.sizes, time, pace), self._fixed(time, pace)
                reached = integrator.step(
                    state, pace, control.tolerances[1], scales, fixed, self._accounts.observe
                )
            with self._clock.phase("estimate"):
                systems = integrator.discrete.exactly_at(reached.data_time)
                new = estimator.bounded(reached.state, systems)
                needs, sizes = (
                    self._needs(state),
                    self._sizes_with(control.sizes, reached.state, systems),
                )
                estimates = estimator(new, systems, sizes)
                self._add_step(needs, estimator, state, reached, estimates, sizes, pace)
                if time >= control.planned_until and self._is_unfit(needs, reached):
                    self._tries = 0
                    continue
                if time == self._span.start or not control.sums.budgets:
                    self._begin(integrator, estimator, state, estimates)
                state, control.pace, control.sizes = reached.state, pace, sizes
                self._planned_for_last_step = control.planned_until
                self._accounts.add(control.sums, reached._replace(state=new), systems, estimates)
                window.add(reached._replace(state=new), integrator.discrete, systems, estimates)
                errors = self._errors(estimates) / math.sqrt(estimator.volume)
                control.add(errors, reached.length)
                is_over, misses = self._judge(time, reached, errors)
            if misses is not None and (again := self._again(misses, reached.state)):
                return again
            is_chosen = self._may_rise or self._adapt.strategy == "goal"
            if state.time == self._span.end and not is_chosen:
                model, cells = self._model, state.grid.cell_map.size_global
                if is_worth_advice(model, cells, self._window.steps):
                    needs.outlook(control.tolerances[0]).advise(model.given.cell_map.size_global)
            if is_over:
                yield from window.close(control)
        return None

    def _fixed(self, time: float, pace: Pace) -> float | None:
        """The length of the next step, unless its error is to choose that."""
        return self._span.step

    def _begin(
        self, integrator: Integrator, estimator: StepEstimator, state: State, like: list[Estimate]
    ) -> None:
        """At the start; or the budgets alone, after a checkpoint that has none."""
        is_start = state.time == self._span.start
        systems = integrator.discrete.exactly_at(self._model.start_time if is_start else state.time)
        state = estimator.bounded(state, systems)
        figures = self._accounts.open(self._control.sums, state, systems)
        if is_start:
            self._window.begin(state, systems, like, figures)

    def _errors(self, estimates: list[Estimate]) -> Array:
        """As `Control.add` takes them. What the present mesh causes does not build up."""
        local = reduce_array(self._model.comm, [each.marking.sum() for each in estimates])
        space, time, relative, norm = (
            np.array([each.figures[key] for each in estimates])
            for key in ("space_error", "time_error", "l2_estimate", "l2_norm")
        )
        built_up = np.maximum(space - np.sqrt(local), 0)
        return np.column_stack([space, time, relative * norm, built_up])

    def _scales(self, sizes: Sizes, time: float, pace: Pace) -> Scales:
        schedule = self._schedule
        least = sizes.to_steer(
            schedule.window_of(time), schedule.window_of_output(time), pace.growth * schedule.window
        )
        return Scales(sizes.baselines, least, np.subtract(sizes.high, sizes.low))

    def _judge(self, start: float, reached: Reached, errors: Array) -> tuple[bool, Array | None]:
        """Whether a window ends with this step; if it misses, the errors over what is allowed."""
        control, schedule, time = self._control, self._schedule, reached.state.time
        assert time is not None
        number, accuracy = schedule.window_of(start), control.accuracy
        sizes = control.sizes.to_judge(number, control.pace.growth * schedule.window)
        now, is_output = worst(errors, sizes) / accuracy, time in schedule.outputs
        is_whole = schedule.window_of(time) > number or time == self._span.end
        is_full = len(self._window) >= _HELD * (1 if now[2] <= WITHIN else 8)
        if not (is_whole or is_output or is_full or time == control.reported_until):
            return False, None
        means = control.mean_errors(
            self._scales(control.sizes, start, control.pace).least,
            0 if is_whole else schedule.window,
        )
        if is_whole:
            control.next_window(means, number)
        misses = max([means / (WITHIN * accuracy), now * is_output], key=lambda each: each[2])
        if is_output and now[2] > 1:
            control.missed = control.missed or (time, float(now[2] * accuracy))
        return True, misses if misses[2] > 1 else None

    def _again(self, misses: Array, state: State) -> State | None:
        """The initial state, if another pass would help."""
        old, time = self._control, state.time or 0.0
        old.is_mesh_limited |= self._adapt.max_levels == 1
        if (tolerances := old.tightened(misses, time, bool(self._span.step))) is None:
            return None
        notify(
            f"the errors have grown too large by t = {time:.4g}; "
            "now repeating the steps more accurately."
        )
        zeros = [0.0] * len(old.sizes.peaks)
        self._control = replace(
            self._new_control(replace(old.sizes, present=zeros, peaks=zeros)),
            reported_until=old.reported_until,
            ceilings=tolerances,
            tolerances=tolerances,
            misses=[*old.misses, [time, float(misses[2])]],
            missed=old.missed if old.missed and old.missed[0] <= old.reported_until else None,
            overshoots=old.overshoots,
        )
        self._schedule.add_stop(old.reported_until)
        self._window.discard()
        self._tries = 0
        with self._clock.phase("refine"):
            return self._transfer.initial(self._model.given)

    def _needs(self, state: State) -> Needs:
        return Needs(state, self._model.method.p, self._adapt.refinement != "longest-edge")

    def _add_step(
        self,
        needs: Needs,
        estimator: StepEstimator,
        before: State,
        reached: Reached,
        estimates: list[Estimate],
        sizes: Sizes,
        pace: Pace,
    ) -> None:
        assert before.time is not None
        least = self._scales(sizes, before.time, pace).least
        indicator = estimator.indicator(before, reached, estimates, least, pace.growth)
        needs.add(self._schedule.window_of(before.time), indicator, reached.length)
        if reached.state.time in self._schedule.outputs:
            needs.add(("output", reached.state.time), indicator, 1)
        needs.add_smoothness(estimates, least)
        needs.too_coarse |= np.any([each.too_coarse for each in estimates], axis=0)

    def _is_unfit(self, needs: Needs, reached: Reached) -> bool:
        """Whether the mesh is too coarse for a step, or much finer than it needs to be."""
        tolerance, model = self._control.tolerances[0], self._model
        return self._adapt.max_levels > 1 and (
            needs.excess(tolerance) > 1
            or total(model.comm, needs.too_coarse) > 0
            or needs.is_wasteful(tolerance / _TRUSTED**2, model.given.cell_map.size_global)
        )

    def _plan(self, integrator: Integrator, estimator: StepEstimator, state: State) -> Marks | None:
        """None if this mesh will do for a while, or must."""
        control, adapt, model, tries = self._control, self._adapt, self._model, self._tries or 0
        self._tries, tolerance, dofs = None, control.tolerances[0], integrator.discrete.dofs
        if adapt.max_levels == 1:
            return None
        needs, is_legible = self._needs(state), True
        room = adapt.max_dofs / dofs
        may_refine = room > 1 and tries + 1 < adapt.max_levels
        if state.time == self._span.start:
            is_legible = self._add_initial(needs, estimator, state)
        if is_legible or not may_refine:
            self._look_ahead(needs, integrator, estimator, state)
        excess = needs.excess(tolerance)
        is_wasteful = not tries and needs.is_wasteful(tolerance, model.given.cell_map.size_global)
        is_coarse = excess > 1 or total(model.comm, needs.too_coarse) > 0
        control.is_mesh_limited |= is_coarse and not may_refine and not is_wasteful
        if not is_wasteful and not (is_coarse and may_refine):
            return None
        if self._may_rise and control.reported_until == self._span.start and is_legible:
            self.degree = needs.outlook(tolerance).best_degree(most_unknowns(adapt, model), True)
        stretches = self._refiner.name == "anisotropic"  # That grows the mesh only slowly.
        anew = is_wasteful or (stretches and not tries)
        is_likely = is_legible and not total(model.comm, needs.too_coarse)
        is_likely &= excess < (_TRUSTED if stretches else _LIKELY)
        self._tries = None if is_likely and not anew else tries + 1
        if excess > _TRUSTED:
            control.planned_until = (needs.time + control.planned_until) / 2
        return needs.marks(tolerance, dofs, room, anew)

    def _add_initial(self, needs: Needs, estimator: StepEstimator, state: State) -> bool:
        """Whether it is resolved well enough to look ahead from. If not, only that counts."""
        model, tolerance = self._model, self._control.tolerances[0]
        volumes = model.on(state.grid, state.time).given[0].snapshot.volumes
        sizes = np.maximum(self._control.sizes.present, self._control.sizes.noise)
        indicator = sum(
            each.l2.quick_indicator(volumes / estimator.volume, u.values / (size or 1))
            for each, u, size in zip(
                self._reporter.estimators, state.fields[RICHER], sizes, strict=True
            )
        )
        allowed = tolerance if self._span.start in self._span.outputs else max(tolerance, _LEGIBLE)
        needs.add("start", np.asarray(indicator * (tolerance / allowed) ** 2), 1)
        needs.too_coarse |= self._transfer.too_coarse
        return needs.excess(tolerance) <= 1 and not total(model.comm, needs.too_coarse)

    def _look_ahead(
        self, needs: Needs, integrator: Integrator, estimator: StepEstimator, state: State
    ) -> None:
        control, pace = self._control, self._control.pace.copy()
        state = state.only(RICHER, *[U] * self.scheme.equations.minimises)
        counted, last, sizes = 0, math.inf, control.sizes
        # In the wake of a jump, a layer is thinner the sooner one looks; the window's mean counts.
        window = self._schedule.window_of(needs.time)
        is_wake = not window or any(np.greater(sizes.forecast[window], np.multiply(2, sizes.peaks)))
        while (time := state.time) is not None and time < self._span.end:
            if counted >= (
                _MOST_AHEAD if is_wake and self._schedule.window_of(time) == window else _AHEAD
            ):
                break
            try:
                reached = integrator.step(
                    state,
                    pace,
                    _ROUGH * control.tolerances[1],
                    self._scales(sizes, time, pace),
                    self._span.step,
                )
            except RunError:  # The true steps will find out why.
                break
            estimates = estimator(reached.state, integrator.discrete.at(reached.data_time))
            sizes = self._sizes_with(sizes, reached.state)
            self._add_step(needs, estimator, state, reached, estimates, sizes, pace)
            needs.add_shapes(reached.state)
            counted += reached.length < _SETTLING * last
            state, last = reached.state, reached.length
        control.planned_until = max(state.time or 0.0, math.nextafter(needs.time, math.inf))
