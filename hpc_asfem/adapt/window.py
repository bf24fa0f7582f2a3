"""A window is a slab of steps in time that are judged together, and then reported together.

Every function here is collective.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from hpc_asfem.adapt.conclusions import conclude_in_time, overshoot
from hpc_asfem.adapt.level import Level, Restart, TimeStep
from hpc_asfem.adapt.progress import Progress
from hpc_asfem.advance.implicit import Counts
from hpc_asfem.errors import RunError
from hpc_asfem.estimators.estimate import Estimate
from hpc_asfem.estimators.figures import Errors, GoalResult
from hpc_asfem.estimators.l2 import NOISE
from hpc_asfem.model.system import System
from hpc_asfem.state.state import State, U

if TYPE_CHECKING:
    from hpc_asfem.adapt.run import Run


class Accepted(NamedTuple):
    """A state that the run has reached, with all that its level needs."""

    state: State
    systems: Sequence[System]
    estimates: Sequence[Estimate]
    progress: Progress
    goal: GoalResult = GoalResult()
    counts: Counts = Counts()
    length: float = 0.0

    def lightened(self) -> "Accepted":
        """Drop the estimates that only the last step of a window keeps."""
        estimates = [
            replace(each, errors=Errors(baseline=each.errors.baseline), l2=None, residual=None)
            for each in self.estimates
        ]
        return self._replace(estimates=estimates)


class Window:
    """Holds the steps of the present window, and numbers those that are given out."""

    def __init__(self, run: "Run", restart: Restart | None) -> None:
        self._run = run
        self.held: list[Accepted] = []
        # The initial state is step 0 of level 0.
        self._number, self.steps = 0, -1
        if restart and restart.step.steps:
            self._number, self.steps = restart.number, restart.step.steps

    def add(self, accepted: Accepted) -> None:
        if self.held:
            self.held[-1] = self.held[-1].lightened()
        self.held.append(accepted)

    def drop(self) -> None:
        """Forget the steps, as the run starts again."""
        self.held = []

    def close(self) -> Iterator[Level | Restart]:
        """Yield the steps as levels, or only a restart if an earlier pass has reported them."""
        if not self.held:
            return
        (*inner, last), self.held = self.held, []
        run, progress, time = self._run, last.progress, last.state.time
        assert time is not None
        if time <= progress.reported_until:
            place, dofs = self._place(last), run.model.on(last.state.grid, time).dofs
            labels, seconds = run.reporter.labels, run.clock.seconds
            yield Restart(last.state, labels, progress.stored(), self._number, place, dofs, seconds)
            return
        progress.reported_until, run.before_first_step = time, None
        for accepted in inner:
            yield self._level(accepted, is_inner=True)
        self._check(last)
        level = self._level(last)
        self._number += 1
        run.reporter.add_costs(level.cost)
        look_over(run, level, progress)
        level.control = progress.stored()
        yield level

    def explained(self, error: RunError) -> RunError:
        """Give a clearer error, if a coefficient had turned negative in the last step."""
        for last in self.held[-1:]:
            systems = self._run.model.frozen(last.systems, last.state.fields[U])
            for estimator, system in zip(self._run.reporter.estimators, systems, strict=True):
                if faults := list(estimator.signs.faults(system.snapshot).values()):
                    time = last.state.time
                    return RunError(f"the run cannot go on after t = {time:.6g}. {faults[0]}")
        return error

    def _check(self, last: Accepted) -> None:
        """Check the data and the solution, and at an output add the true errors."""
        run, model = self._run, self._run.model
        for index, system in enumerate(model.frozen(last.systems, last.state.fields[U])):
            state, estimate = last.state.of(index), last.estimates[index]
            with run.clock.phase("estimate"):
                bounds = model.bounds.kept(last.systems)[index]
                run.stepping.diagnostics[index].check(state, system, estimate, bounds)
            if state.time in run.stepping.schedule.outputs:
                with run.clock.phase("errors"):
                    run.reporter.estimators[index].add_exact_errors(estimate, system, state)

    def _place(self, accepted: Accepted, is_inner: bool = False) -> TimeStep:
        return TimeStep(
            steps=self.steps,
            time_step=accepted.length,
            next_step=0.0 if is_inner else accepted.progress.step_control.controller.step,
            is_inner_step=is_inner,
            is_output=accepted.state.time in self._run.stepping.schedule.outputs,
        )

    def _level(self, accepted: Accepted, is_inner: bool = False) -> Level:
        self.steps += 1
        state, systems, estimates, _, goal, counts, _ = accepted
        place = self._place(accepted, is_inner)
        with self._run.clock.phase("estimate"):
            return self._run.reporter.level(
                self._number, state, systems, estimates, goal, counts, place
            )


def look_over(run: "Run", level: Level, progress: Progress) -> None:
    """Note the largest overshoots so far, and at the end of the run give its warnings."""
    for part, peak in zip(level.parts, progress.sizes.peaks, strict=True):
        is_used_up = max(-part.u_min, part.u_max) < NOISE * peak
        if not is_used_up and (found := overshoot(part)):
            known = progress.overshoots.get(part.state.name, found)
            progress.overshoots[part.state.name] = found if found[0] > known[0] else known
    if level.time == progress.end:
        level.outcome.finished = "end"
        run.refiner.conclude(level, None)
        conclude_in_time(run.model, run.adapt, level, progress)
