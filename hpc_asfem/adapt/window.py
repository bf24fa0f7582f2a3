"""The steps that wait for their window's verdict, and their `Level`s. Collective throughout."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from hpc_asfem.adapt.clock import Clock
from hpc_asfem.adapt.control import Control
from hpc_asfem.adapt.level import Level
from hpc_asfem.adapt.refiner import Refiner
from hpc_asfem.adapt.reporter import Reporter
from hpc_asfem.adapt.search import Search
from hpc_asfem.adapt.verdict import conclude_in_time, overshoot, warn_of_divergence
from hpc_asfem.advance.integrator import Reached
from hpc_asfem.advance.schedule import Schedule
from hpc_asfem.errors import AsfemError, RunError, warn
from hpc_asfem.estimators.accounts import Accounts
from hpc_asfem.estimators.diagnostics import Diagnostics
from hpc_asfem.estimators.estimate import Estimate
from hpc_asfem.estimators.l2 import NOISE
from hpc_asfem.model.model import Model
from hpc_asfem.model.system import System
from hpc_asfem.settings import Adapt
from hpc_asfem.state.state import State, U

_ERRORS = (
    "l2_estimate",
    "l2_norm",
    "space_error",
    "time_error",
    "residual_coefficients",
    "accuracy",
)


class _Step(NamedTuple):
    state: State
    systems: Sequence[System]
    estimates: list[Estimate]
    shared: dict[str, Any]

    def lightened(self) -> "_Step":
        """Drop the estimates that only the last step of a window keeps."""
        estimates = [
            replace(
                each, figures={k: v for k, v in each.figures.items() if k not in _ERRORS}, l2=None
            )
            for each in self.estimates
        ]
        shared = self.shared | {"is_inner_step": True}
        return _Step(self.state, self.systems, estimates, shared)


class Window:
    def __init__(
        self,
        model: Model,
        reporter: Reporter,
        refiner: Refiner,
        schedule: Schedule,
        adapt: Adapt,
        clock: Clock,
    ) -> None:
        self._model, self._reporter, self._refiner, self._clock = model, reporter, refiner, clock
        self._span, self._adapt = schedule.span, adapt
        self._diagnostics = [
            Diagnostics(model, i, e, model.accuracy) for i, e in enumerate(reporter.estimators)
        ]
        for each in self._diagnostics:
            each.check_given(schedule.stops)
        self._held: list[_Step] = []
        #: The windows and the steps that have been given out; the initial state is step 0.
        self._number, self.steps = 0, -1

    def __len__(self) -> int:
        return len(self._held)

    def begin(
        self,
        state: State,
        systems: Sequence[System],
        like: Sequence[Estimate],
        figures: Sequence[dict[str, Any]],
    ) -> None:
        """Hold the initial state as the first step of the first window."""
        estimates = [replace(each, figures=own) for each, own in zip(like, figures, strict=True)]
        self._held = [_Step(state, systems, estimates, {"iterations": 0})]

    def add(
        self,
        reached: Reached,
        systems: Sequence[System],
        estimates: list[Estimate],
    ) -> None:
        for index, estimate in enumerate(estimates):
            if reached.residuals:
                estimate.figures["residual_coefficients"], estimate.squares = reached.residuals[
                    index
                ]
        self._held[-1:] = [each.lightened() for each in self._held[-1:]]
        self._held.append(
            _Step(
                reached.state, systems, estimates, {"time_step": reached.length, **reached.counts}
            )
        )

    def discard(self) -> None:
        self._held = []

    def close(self, control: Control) -> Iterator[Level]:
        """Gives its steps. Of those that have been given before, it gives the last as a repeat."""
        held, self._held = self._held, []
        if not held:
            return
        time = held[-1].state.time
        assert time is not None
        is_repeat = time <= control.reported_until
        control.reported_until = max(control.reported_until, time)
        for step in held[:-1] if not is_repeat else ():
            if self.steps < 0 or step.state.time != self._span.start:
                self.steps += 1
                yield self._level(step)
        self.steps += not is_repeat
        self._check(held[-1])
        shared = {"next_step": control.pace.controller.step, "is_repeat": is_repeat}
        level = self._level(held[-1]._replace(shared=held[-1].shared | shared))
        self._number += not is_repeat
        self._reporter.add_costs(level)
        self._look_over(level, control)
        level.control = control.stored()
        yield level

    def fail(self, control: Control, error: AsfemError) -> Iterator[Level]:
        """Gives the steps up to a failure, and names a coefficient that has caused it."""
        if isinstance(error, RunError) and self._held:
            last = self._held[-1]
            frozen = self._model.frozen(last.systems, last.state.fields[U])
            faults = [
                f
                for e, s in zip(self._reporter.estimators, frozen, strict=True)
                for f in e.signs.faults(s.snapshot).values()
            ]
            yield from self.close(control)
            if faults:
                raise RunError(f"the run cannot go on after t = {last.state.time:.6g}. {faults[0]}")

    def resume(
        self, level: Level, systems: Sequence[System], control: Control, again: bool
    ) -> Iterator[Level]:
        self._number, self.steps = level.level + (not level.is_repeat), level.steps
        if level.time == self._span.end:
            estimates = [
                Estimate(
                    part.squares,
                    part.marking,
                    system.too_coarse(),
                    part.carried_over() | Accounts.figures(control.sums, index),
                )
                for index, (part, system) in enumerate(zip(level.parts, systems, strict=True))
            ]
            level = self._reporter.level(
                level.state, systems, estimates, is_output=True, control=level.control
            )
            self._look_over(level, control)
            yield from [level] * again

    def _check(self, step: _Step) -> None:
        model, is_output = self._model, step.state.time in (*self._span.outputs, self._span.end)
        for index, system in enumerate(model.frozen(step.systems, step.state.fields[U])):
            state, estimate, diagnostics = (
                step.state.of(index),
                step.estimates[index],
                self._diagnostics[index],
            )
            with self._clock.phase("estimate"):
                diagnostics.check(state, system, estimate, model.bounds.kept(step.systems)[index])
            if is_output:
                with self._clock.phase("errors"):
                    estimate.figures |= self._reporter.estimators[index].exact_errors(system, state)

    def _level(self, step: _Step) -> Level:
        state, systems, estimates, shared = step
        with self._clock.phase("estimate"):
            level = self._reporter.level(
                state,
                systems,
                estimates,
                level=self._number,
                steps=self.steps,
                is_output=state.time in (*self._span.outputs, self._span.end),
                **shared,
            )
        level.seconds = self._clock.seconds
        return level

    def _look_over(self, level: Level, control: Control) -> None:
        for part, peak in zip(level.parts, control.sizes.peaks, strict=True):
            is_used_up = max(-part.u_min, part.u_max) < NOISE * peak
            if not is_used_up and (found := overshoot(part)):
                known = control.overshoots.get(part.state.name, found)
                control.overshoots[part.state.name] = found if found[0] > known[0] else known
        if level.time == self._span.end:
            level.finished, goal = "end", self._model.problem.goal
            if goal and level.goal is not None:
                level.goal_error = goal.error_of(level.goal)
            if control.search:
                Search(**control.search).conclude(self._adapt, level)
            for _, message in control.overshoots.values():
                warn(message)
            self._refiner.conclude(level, None)
            conclude_in_time(self._adapt, level, control, bool(self._span.step))
            warn_of_divergence(self._model, self._adapt, level)
