"""The course of a run in time that a goal steers. Every function here is collective.

Silent passes look for one mesh and for steps that give the goal its accuracy. Then the run is given
out as any other, on those.
"""

import copy
from bisect import bisect_right
from collections.abc import Generator
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from hpc_asfem.adapt.control import Control
from hpc_asfem.adapt.level import Level
from hpc_asfem.adapt.referee import Referee
from hpc_asfem.adapt.refiner import Marks
from hpc_asfem.adapt.search import Search
from hpc_asfem.adapt.sweep import Memory, Sweep, Tools
from hpc_asfem.adapt.transient import Next, TimeCourse
from hpc_asfem.advance.implicit import Scales
from hpc_asfem.advance.integrator import Integrator, Interrupted, Pace
from hpc_asfem.errors import AsfemError, InputError
from hpc_asfem.estimators.accounts import Sums
from hpc_asfem.estimators.dual import DualIndicator
from hpc_asfem.estimators.estimate import Estimate
from hpc_asfem.estimators.evolution import StepEstimator
from hpc_asfem.estimators.sensitivities import Sensitivities
from hpc_asfem.estimators.walls import Walls, with_walls
from hpc_asfem.parallel import Array, reduce_array, total
from hpc_asfem.state.bounded import within_given_bounds
from hpc_asfem.state.state import RICHER, TIME_ERROR, State, U

# Of the local errors. Beyond it only the adjoint shortens steps, and spares those after a jump.
_LEAST_TOLERANCE = 5e-5
_SECONDS_BETWEEN = 2.0  # Two levels that only serve as checkpoints.


class GoalCourse(TimeCourse):
    """A `Course`."""

    def __init__(self, *arguments: Any) -> None:
        """Take the arguments of a `TimeCourse`."""
        super().__init__(*arguments)
        model, goal = self._model, self._accounts.goal
        assert goal is not None
        slopes = Sensitivities(self.scheme.richer) if model.binder.parameters else None
        indicator = DualIndicator(model, self._reporter.estimators)
        self._tools = Tools(goal, indicator, slopes, self._transfer, Walls(model))
        self._referee = Referee(model, self._adapt)
        self._search = Search()
        self._memory: Memory | None = None

    def resume(self, level: Level, again: bool) -> Generator[Level, None, Next]:
        stored = copy.deepcopy(level.control or {})
        if not stored.get("search"):
            raise InputError("resume: give a step of a run that the same goal has steered.")
        self._search, control = Search(**stored["search"]), Control.restored(stored)
        if control.end != self._span.end or (
            self._search.is_over and (self._search.passes[-1]["accuracy"] != self._referee.accuracy)
        ):
            raise InputError(
                "resume: the mesh and the steps were made for another time.end or goal.accuracy. "
                "Undo that change, or start a new run."
            )
        if self._search.is_over:
            return super().resume(
                replace(
                    level, control=stored | {"accuracy": self._model.accuracy, "baselines": None}
                ),
                again,
            )
        self._control = control
        self._memory, grid = Memory.unpacked(level.state.grid, self._search, len(level.parts))
        return _giving(replace(level.state.only(U, RICHER, TIME_ERROR), grid=grid))

    def advance(self, state: State) -> Generator[Level, None, Next]:
        if self._search.is_over:
            return (yield from super().advance(state))
        with self._clock.phase("assemble"):
            integrator, estimator = self._set_up(state)
        try:
            result = yield from self._pass(integrator, estimator, state)
        except AsfemError:
            integrator.close()
            raise
        integrator.close()
        return result

    def _fixed(self, time: float, pace: Pace) -> float | None:
        if not self._span.step:
            times = self._search.times
            place = bisect_right(times, time)
            # The sum of a time and a step may fall short of the pass's own time by rounding.
            if place < len(times) and times[place] - time < time - times[place - 1]:
                place += 1
            pace.controller.step = times[min(place, len(times) - 1)] - time
        return self._span.step or pace.controller.step

    def _again(self, misses: Array, state: State) -> State | None:
        return None

    def _pass(
        self, integrator: Integrator, estimator: StepEstimator, state: State
    ) -> Generator[Level, None, Next]:
        """Run one pass forward and back.

        Levels that serve only as checkpoints are yielded at its start, now and then, and when it is
        interrupted.
        """
        search, control, clock = self._search, self._control, self._clock
        if self._memory is None:
            self._memory = self._new_pass(state)
            yield replace(self._repeat(integrator, state), remark=search.remark())
        sweep, given = (
            Sweep(self._tools, integrator, estimator, search, self._memory),
            clock.seconds,
        )
        while search.cursor != 0:
            time = search.time_at(search.cursor) if search.cursor else search.times[-1]
            scales = self._sizing.scales(control.sizes, time, control.pace)
            try:
                with clock.phase("solve"):
                    if search.cursor is None:
                        state = self._forward(integrator, estimator, sweep, state, scales)
                    else:
                        sweep.advance(control.tolerances[1], scales)
            except Interrupted:
                yield self._repeat(integrator, state)
                return None
            if clock.seconds > given + _SECONDS_BETWEEN and search.cursor != 0:
                yield self._repeat(integrator, state)
                given = clock.seconds
        with clock.phase("refine"):
            return self._after_pass(state)

    def _new_pass(self, state: State) -> Memory:
        search, control = self._search, self._control
        search.times, search.kept, search.step_errors = [self._span.start], [], []
        search.stride, search.cursor, control.pace, control.sums = 1, None, Pace(), Sums()
        search.whole_slopes = None
        indicator, walls = np.zeros((2, state.grid.owned))
        memory = Memory([], [], indicator, self._transfer.too_coarse.copy(), walls)
        memory.keep(search, state)
        return memory

    def _forward(
        self,
        integrator: Integrator,
        estimator: StepEstimator,
        sweep: Sweep,
        state: State,
        scales: Scales,
    ) -> State:
        """One step. After the last the adjoint sets out, if it is needed."""
        search, control, goal, memory = self._search, self._control, self._tools.goal, self._memory
        assert memory is not None
        pace, time = control.pace.copy(), search.times[-1]
        if search.caps:
            pace.controller.step = search.longest_step(
                time, pace.controller.step or self._schedule.first_step
            )
        reached = integrator.step(
            state,
            pace,
            control.tolerances[1],
            scales,
            self._span.step,
            goal.observe,
            _LEAST_TOLERANCE,
        )
        state, control.pace = reached.state, pace
        systems = integrator.discrete.exactly_at(reached.data_time)
        control.sizes = self._sizing.including(control.sizes, state)
        goal.add(control.sums, reached.observed)
        search.times.append(state.time or 0.0)
        memory.keep(search, state)
        memory.too_coarse |= np.any(
            [e.too_coarse(s) for e, s in zip(self._reporter.estimators, systems, strict=True)],
            axis=0,
        )
        if state.time == self._span.end:
            errors = goal(control.sums, within_given_bounds(self._model, state, systems), systems)
            size = max(map(abs, [*control.sizes.low, *control.sizes.high]))
            reach, is_coarse = size * sweep.turn(state, reached.data_time), memory.too_coarse
            is_resolved = not total(self._model.comm, is_coarse)
            self._referee.add_pass(search, integrator.discrete.dofs, errors, reach, is_resolved)
            if not self._referee.needs_adjoint(search):
                search.cursor = 0
        return state

    def _after_pass(self, state: State) -> State | Marks:
        search, model, memory, self._memory = self._search, self._model, self._memory, None
        assert memory is not None
        sums = reduce_array(model.comm, [memory.indicator.sum(), memory.walls.sum()]).tolist()
        if self._referee.is_over(search, sums[1]):
            return self._final(state)
        if (growth := self._referee.plan(search)) is None:
            return self._transfer.initial(state.grid)
        first = [u.lowered(model.dim, model.method.p) for u in memory.states[0]]
        indicator = with_walls(memory.indicator, memory.walls, sums, search.passes[-1]["space"])
        return Marks(
            State(state.grid, self._span.start, state.names),
            search.passes[-1]["dofs"],
            indicator,
            lambda: indicator,
            memory.too_coarse,
            growth,
            list(zip(first, state.fields[U], strict=True)),
        )

    def _final(self, state: State) -> State:
        """The initial state of the run that is given out."""
        search, sizes = self._search, self._control.sizes
        search.is_over, search.caps, search.step_errors = True, [], []
        zeros = [0.0] * len(sizes.peaks)
        self._control = self._new_control(replace(sizes, present=zeros, peaks=zeros))
        self._control.search = asdict(search)
        return self._transfer.initial(state.grid)

    def _repeat(self, integrator: Integrator, state: State) -> Level:
        """A level from which the search can go on."""
        assert self._memory is not None
        systems, zeros = integrator.discrete.given, np.zeros(state.grid.owned)
        estimates = [Estimate(zeros, zeros, self._memory.too_coarse) for _ in systems]
        state = replace(state, grid=self._memory.packed(state.grid))
        level = self._reporter.level(
            state, systems, estimates, level=0, iterations=0, is_repeat=True
        )
        level.control = self._control.stored() | {"search": asdict(self._search)}
        level.seconds = self._clock.seconds
        return level


def _giving(state: State) -> Generator[Level, None, State]:
    yield from ()
    return state
