"""The course of a run in time. Every function here is collective.

Local errors steer the steps and the mesh, and the global error judges each window before its steps
are given out. After a miss the run starts again with tighter tolerances, silent until it is back.
"""

import copy
import math
from collections.abc import Callable, Generator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hpc_asfem.adapt.clock import Clock
from hpc_asfem.adapt.control import FIRST_TOLERANCES, WITHIN, Control, worst
from hpc_asfem.adapt.degree import is_worth_advice
from hpc_asfem.adapt.level import Level
from hpc_asfem.adapt.planner import MeshPlanner
from hpc_asfem.adapt.refiner import Marks, Refiner
from hpc_asfem.adapt.reporter import Reporter
from hpc_asfem.adapt.sizing import Sizing
from hpc_asfem.adapt.window import Window
from hpc_asfem.advance.integrator import Integrator, Interrupted, Pace, Reached, TimeScheme
from hpc_asfem.errors import AsfemError, InputError, notify
from hpc_asfem.estimators.accounts import Accounts, Sums
from hpc_asfem.estimators.baselines import Baselines
from hpc_asfem.estimators.estimate import Estimate
from hpc_asfem.estimators.evolution import StepEstimator
from hpc_asfem.estimators.sizes import Sizes
from hpc_asfem.grid.grid import Grid
from hpc_asfem.model.events import just_before
from hpc_asfem.model.model import Model
from hpc_asfem.operators.operator import Operator
from hpc_asfem.parallel import Array, reduce_array
from hpc_asfem.settings import Adapt
from hpc_asfem.state.bounded import within_given_bounds
from hpc_asfem.state.state import RICHER, TIME_ERROR, State, U
from hpc_asfem.state.transfer import Transfer

Next = State | Marks | None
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
        may_raise_degree: bool,
        transfer: Transfer,
        should_stop: Callable[[], bool],
    ) -> None:
        assert model.span is not None
        self._model, self._span, self._adapt, self._clock = model, model.span, adapt, clock
        self._transfer, self._may_raise_degree = transfer, may_raise_degree
        self.scheme = TimeScheme(model, FIRST_TOLERANCES[1] * model.accuracy, should_stop)
        self._schedule, self._reporter = self.scheme.schedule, Reporter(self.scheme.richer, clock)
        estimators, goal_steers = self._reporter.estimators, adapt.strategy == "goal"
        self._accounts = Accounts(
            self.scheme, estimators, self._reporter.errors, self._reporter.lines, goal_steers
        )
        self._baselines = Baselines(model, adapt)
        self._sizing = Sizing(self.scheme, self._baselines)
        self._planner = MeshPlanner(
            self.scheme, self._sizing, estimators, adapt, refiner, transfer, may_raise_degree
        )
        self._window = Window(model, self._reporter, refiner, self._schedule, adapt, clock)
        time = model.start_time
        Operator(self.scheme.equations, model.on(model.given, time), time).check_loads(time)
        #: A run that is stopped goes on from the mesh of that step, not from a later one.
        self._planned_for_last_step = self._span.start
        #: From which to go on after a stop before the first step.
        self.opening: Opening | None = None

    @property
    def degree(self) -> int:
        return self._planner.degree

    def start(self) -> State:
        with self._clock.phase("setup"):
            state = self._transfer.initial(self._model.given)
            self._control = self._new_control(self._sizing.forecast(state))
        return state

    def reopen(self, opening: Opening) -> State:
        self._control, self._planner.tries = Control.restored(opening.control), opening.tries
        with self._clock.phase("setup"):
            return self._transfer.initial(opening.grid)

    def _new_control(self, sizes: Sizes) -> Control:
        shares = FIRST_TOLERANCES * [1, _IF_ERRORS_GROW if self.scheme.growth else 1]
        start, tolerances = self._span.start, (shares * self._model.accuracy).tolist()
        control = Control(
            self._model.accuracy, self._span.end, sizes, start, start, tolerances, tolerances
        )
        return replace(control, baselines=self._baselines.given)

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
        asked = (model.accuracy, self._span.end, self._baselines.given)
        if (
            control is None
            or (control.accuracy, control.end, control.baselines or asked[2]) != asked
        ):
            self.start()
            self._control.reported_until = control.reported_until if control else time
            self._control.pace.controller.step = level.next_step
            self._control.sums = control.sums if control else Sums()
        else:
            self._control, self._planner.tries = control, None
        self._schedule.add_stop(self._control.reported_until)
        systems = model.on(state.grid, time).exactly_at(just_before(time, level.time_step))
        self._control.sizes = self._control.sizes.within(self._baselines.limits(systems))
        yield from self._window.resume(level, systems, self._control, again)
        return None if time == self._span.end else state

    def advance(self, state: State) -> Generator[Level, None, Next]:
        """Steps for as long as the mesh serves."""
        control, self.opening = self._control, None
        if state.time == control.reported_until == self._span.start:
            self.opening = Opening(state.grid, self.degree, control.stored(), self._planner.tries)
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
        """Build the integrator and the estimator for the state's mesh."""
        model, control = self._model, self._control
        is_opening = state.time == self._span.start and state.grid.mesh is not model.given.mesh
        if control.sizes.is_provisional and is_opening:
            control.sizes = self._sizing.forecast(state)
        control.sizes = sizes = self._sizing.including(control.sizes, state)
        extremes = list(map(np.array, zip(sizes.low, sizes.high, strict=True)))
        model.set_typical(extremes, np.max([*sizes.forecast, sizes.peaks], axis=0).tolist())
        integrator = Integrator(self.scheme, state)
        return integrator, StepEstimator(model, self._reporter.estimators, integrator, state.time)

    def _steps(
        self, integrator: Integrator, estimator: StepEstimator, state: State
    ) -> Generator[Level, None, Next]:
        control, window = self._control, self._window
        while (time := state.time) is not None and time < self._span.end:
            if self._planner.tries is not None:
                with self._clock.phase("refine"):
                    if marks := self._planner.plan(control, integrator, estimator, state):
                        return marks
            pace = control.pace.copy()
            with self._clock.phase("solve"):
                scales, fixed = (
                    self._sizing.scales(control.sizes, time, pace),
                    self._fixed(time, pace),
                )
                reached = integrator.step(
                    state, pace, control.tolerances[1], scales, fixed, self._accounts.observe
                )
            with self._clock.phase("estimate"):
                systems = integrator.discrete.exactly_at(reached.data_time)
                new = within_given_bounds(self._model, reached.state, systems)
                needs, sizes = (
                    self._planner.needs(state),
                    self._sizing.including(control.sizes, reached.state),
                )
                estimates = estimator(new, systems, sizes)
                self._planner.add_step(needs, estimator, state, reached, estimates, sizes, pace)
                if time >= control.planned_until and self._planner.is_unfit(
                    needs, control.tolerances[0]
                ):
                    self._planner.tries = 0
                    continue
                if time == self._span.start or not control.sums.budgets:
                    self._begin(integrator, state, estimates)
                state, control.pace, control.sizes = reached.state, pace, sizes
                self._planned_for_last_step = control.planned_until
                self._accounts.add(control.sums, reached._replace(state=new), systems, estimates)
                window.add(reached._replace(state=new), systems, estimates)
                errors = self._errors(estimates) / math.sqrt(estimator.volume)
                control.add(errors, reached.length)
                is_over, misses = self._judge(time, reached, errors)
            if misses is not None and (again := self._again(misses, reached.state)):
                return again
            is_chosen = self._may_raise_degree or self._adapt.strategy == "goal"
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

    def _begin(self, integrator: Integrator, state: State, like: list[Estimate]) -> None:
        """Open the budgets, and at the start also report the initial state.

        A checkpoint of an older release has no budgets, so they may begin later.
        """
        is_start = state.time == self._span.start
        # The data may already have jumped at the model's `start_time`.
        first, stop = self._span.start, self._schedule.stops[1]
        first = min(self._model.start_time or first, first + 1e-3 * (stop - first))
        systems = integrator.discrete.exactly_at(first if is_start else state.time)
        state = within_given_bounds(self._model, state, systems)
        figures = self._accounts.open(self._control.sums, state, systems)
        if is_start:
            self._window.begin(state, systems, like, figures)

    def _errors(self, estimates: list[Estimate]) -> Array:
        """Arrange the errors of a step as `Control.add` takes them.

        The last column is the error in space that has built up, without the part that the present
        mesh causes.
        """
        local = reduce_array(self._model.comm, [each.marking.sum() for each in estimates])
        space, time, relative, norm = (
            np.array([each.figures[key] for each in estimates])
            for key in ("space_error", "time_error", "l2_estimate", "l2_norm")
        )
        built_up = np.maximum(space - np.sqrt(local), 0)
        return np.column_stack([space, time, relative * norm, built_up])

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
            self._sizing.scales(control.sizes, start, control.pace).least,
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
        self._planner.tries = 0
        with self._clock.phase("refine"):
            return self._transfer.initial(self._model.given)
