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

from hpc_asfem.adapt import goal_checks
from hpc_asfem.adapt.control import Control
from hpc_asfem.adapt.level import Level
from hpc_asfem.adapt.refiner import Marks
from hpc_asfem.adapt.search import Search
from hpc_asfem.adapt.sweep import Memory, Sweep, Tools
from hpc_asfem.adapt.transient import Next, TimeCourse
from hpc_asfem.adapt.verdict import goal_rate
from hpc_asfem.advance.integrator import Integrator, Interrupted, Pace
from hpc_asfem.errors import AsfemError, InputError
from hpc_asfem.estimators.accounts import GoalErrors, Sums
from hpc_asfem.estimators.dual import DualIndicator, roughness
from hpc_asfem.estimators.estimate import Estimate
from hpc_asfem.estimators.evolution import StepEstimator
from hpc_asfem.estimators.goal import WEIGHT_OF_PREVIOUS
from hpc_asfem.estimators.sensitivities import Sensitivities
from hpc_asfem.parallel import Array, total
from hpc_asfem.state.state import RICHER, TIME_ERROR, State, U

_SPACE_SHARE, _TIME_SHARE = 0.65, 0.25  # Of the error that is allowed.
_UNSETTLED = 0.3  # What the error in time is multiplied by, while only a check is missing.
_SECONDS_BETWEEN = 2.0  # Two levels that only serve as checkpoints.
_MOST_STEPS = 10**6


class GoalCourse(TimeCourse):
    """A `Course`."""

    def __init__(self, *arguments: Any) -> None:
        """Those of a `TimeCourse`."""
        super().__init__(*arguments)
        model, goal = self._model, self._accounts.goal
        assert goal is not None
        assert model.problem.goal is not None
        slopes = Sensitivities(self.scheme.richer) if model.binder.parameters else None
        indicator = DualIndicator(model, self._reporter.estimators)
        self._tools = Tools(goal, indicator, slopes, self._transfer)
        self._limits, self._adapt = self._adapt, replace(self._adapt, max_levels=1)
        self._accuracy = model.problem.goal.accuracy or (
            0 if self._limits.tolerance else model.accuracy
        )
        self._search = Search()
        self._memory: Memory | None = None

    def resume(self, level: Level, again: bool) -> Generator[Level, None, Next]:
        stored = copy.deepcopy(level.control or {})
        if not stored.get("search"):
            raise InputError("resume: give a step of a run that the same goal has steered.")
        self._search, control = Search(**stored["search"]), Control.restored(stored)
        if control.end != self._span.end or (
            self._search.is_over and (self._search.passes[-1]["accuracy"] != self._accuracy)
        ):
            raise InputError(
                "resume: the mesh and the steps were made for another time.end or goal.accuracy. "
                "Undo that change, or start a new run."
            )
        if self._search.is_over:
            return super().resume(
                replace(level, control=stored | {"accuracy": self._model.accuracy}), again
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
            place = bisect_right(times, time + 1e-12 * self._schedule.window)
            pace.controller.step = times[min(place, len(times) - 1)] - time
        return self._span.step or pace.controller.step

    def _again(self, misses: Array, state: State) -> State | None:
        return None

    def _pass(
        self, integrator: Integrator, estimator: StepEstimator, state: State
    ) -> Generator[Level, None, Next]:
        """It gives a repeat at its start, now and then, and when it is interrupted."""
        search, control, clock = self._search, self._control, self._clock
        if self._memory is None:
            self._memory = self._new_pass(state)
            yield replace(self._repeat(integrator, state), remark=search.remark())
        sweep, given = (
            Sweep(self._tools, integrator, estimator, search, self._memory),
            clock.seconds,
        )
        while search.cursor != 0:
            scales = self._scales(control.sizes, search.times[search.cursor or -1], control.pace)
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
            return self._after_pass(integrator.discrete.dofs, state)

    def _new_pass(self, state: State) -> Memory:
        search, control = self._search, self._control
        search.times, search.kept, search.step_errors = [self._span.start], [], []
        search.stride, search.cursor, control.pace, control.sums = 1, None, Pace(), Sums()
        memory = Memory([], [], np.zeros(state.grid.owned), self._transfer.too_coarse.copy())
        memory.keep(search, state)
        return memory

    def _forward(
        self,
        integrator: Integrator,
        estimator: StepEstimator,
        sweep: Sweep,
        state: State,
        scales: Any,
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
            state, pace, control.tolerances[1], scales, self._span.step, goal.observe
        )
        state, control.pace = reached.state, pace
        systems = integrator.discrete.exactly_at(reached.data_time)
        control.sizes = self._sizes_with(control.sizes, state, systems)
        goal.add(control.sums, reached.observed)
        search.times.append(state.time or 0.0)
        memory.keep(search, state)
        memory.too_coarse |= np.any(
            [e.too_coarse(s) for e, s in zip(self._reporter.estimators, systems, strict=True)],
            axis=0,
        )
        if state.time == self._span.end:
            errors = goal(control.sums, estimator.bounded(state, systems), systems)
            search.passes.append(self._figures(integrator.discrete.dofs, errors))
            sweep.turn(state, reached.data_time)
            if not self._tools.sensitivities and self._is_last(search.passes[-1]):
                search.cursor = 0
        return state

    def _figures(self, dofs: int, errors: GoalErrors) -> dict[str, Any]:
        """Of a pass. The one before shows its error in space, and covers that in time."""
        search, model, (goal, space, time, cut) = self._search, self._model, errors
        for before in search.passes[-1:]:
            # Passes on one mesh count as one.
            by_dofs = {p["dofs"]: p | {"goal_estimate": p["space"]} for p in search.passes}
            meshes = [*by_dofs.values(), {"dofs": dofs, "goal": goal}]
            orders = (roughness(search.products), model.method.p, model.dim)
            is_new = dofs not in by_dofs
            space = (
                goal_checks.corrected_error(meshes, space, *orders) if is_new else before["space"]
            )
            time = max(time, WEIGHT_OF_PREVIOUS * search.reduction * before["own_time"])
        return {
            "dofs": dofs,
            "steps": len(search.times) - 1,
            "accuracy": self._accuracy,
            "goal": goal,
            "goal_estimate": space + time + cut,
            "space": space,
            "time": time,
            "own_time": errors.time,
            "sensitivities": {},
            "changes": {},
            "aim": max(self._accuracy * abs(goal), self._limits.tolerance, 1e-300),
        }

    def _is_met(self, figures: dict[str, Any]) -> bool:
        assert self._memory is not None
        is_resolved = not total(self._model.comm, self._memory.too_coarse)
        return (
            len(self._search.passes) > 1
            and is_resolved
            and figures["goal_estimate"] <= figures["aim"]
        )

    def _cure(self, figures: dict[str, Any]) -> str | None:
        """If no further pass would help, what would."""
        space, time, limits = figures["space"], figures["time"], self._limits
        if self._span.step and time > max(figures["aim"], space):
            return "Shorten time.step, or leave it out"
        if figures["steps"] > _MOST_STEPS:
            return "It has taken a million steps, so ask for less"
        needs_cells = (
            space > (1 - _TIME_SHARE) * figures["aim"] or time <= _TIME_SHARE * figures["aim"]
        )
        is_full = figures["dofs"] >= limits.max_dofs and needs_cells
        return "" if is_full or len(self._search.passes) >= limits.max_levels else None

    def _is_last(self, figures: dict[str, Any]) -> bool:
        return self._is_met(figures) or self._cure(figures) is not None

    def _after_pass(self, dofs: int, state: State) -> State | Marks:
        search, model, memory = self._search, self._model, self._memory
        assert memory is not None
        figures, parameters = search.passes[-1], model.binder.parameters
        slopes = dict(zip(parameters.names, search.slopes, strict=True))
        before = search.passes[-2]["sensitivities"] if search.passes[:-1] else {}
        figures |= {"sensitivities": slopes, "changes": goal_checks.changes(slopes, before)}
        accuracy = figures["aim"] / (abs(figures["goal"]) or 1)
        is_met = self._is_met(figures) and goal_checks.are_settled(
            slopes, figures["changes"], parameters, figures["goal"], accuracy
        )
        search.cure, self._memory = None if is_met else self._cure(figures), None
        if is_met or search.cure is not None:
            return self._final(state)
        space, time, aim, growth = (
            figures["space"],
            figures["time"],
            figures["aim"],
            goal_checks.GROWTH,
        )
        is_check = figures["goal_estimate"] <= aim
        refines = space > _SPACE_SHARE * aim or is_check or len(search.passes) == 1
        refines = (
            refines or total(model.comm, memory.too_coarse) > 0
        ) and dofs < self._limits.max_dofs
        wanted = _TIME_SHARE * max(aim, space / growth ** goal_rate(model.method.p + 1, model.dim))
        search.reduction = 1.0
        if (time > wanted or is_check) and not self._span.step:
            search.shorten_steps(_UNSETTLED if is_check else min(wanted / time, 0.7))
        start = State(state.grid, self._span.start, state.names)
        if not refines:
            return self._transfer.initial(state.grid)
        # The adjoint's way back has left the first state.
        ends = [[u.lowered(model.dim, model.method.p) for u in memory.states[0]], state.fields[U]]
        shapes = [list(each) for each in zip(*ends, strict=True)]
        growth = max(min(growth, 1.1 * self._limits.max_dofs / dofs), 1.1)
        indicator = memory.indicator
        return Marks(start, dofs, indicator, lambda: indicator, memory.too_coarse, growth, shapes)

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
