"""A window is a slab of steps in time that are judged together, and then reported together.

Every function here is collective.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from hpc_asfem.adapt.conclusions import conclude_in_time, overshoot
from hpc_asfem.adapt.level import Level, Restart, TimeStep
from hpc_asfem.adapt.mesh_in_time import needs_of
from hpc_asfem.adapt.progress import Progress
from hpc_asfem.adapt.stepping import Step
from hpc_asfem.advance.implicit import Counts
from hpc_asfem.errors import RunError
from hpc_asfem.estimators.estimate import Estimate
from hpc_asfem.estimators.figures import Errors, GoalResult
from hpc_asfem.estimators.l2 import NOISE
from hpc_asfem.model.system import System
from hpc_asfem.state.bounded import within_given_bounds
from hpc_asfem.state.state import State, U

if TYPE_CHECKING:
    from hpc_asfem.adapt.run import Run

#: A window ends early after this many steps, which bounds its memory. One whose error is still too
#: large may hold eight times as many, in the hope that the error fades.
HELD = 64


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

    def accept(self, step: Step, progress: Progress) -> None:
        """Add a step to the sums of the run, and hold it."""
        run, reached = self._run, step.reached
        with run.clock.phase("estimate"):
            # A checkpoint of an older release has no budgets, so they may begin later.
            if not progress.sums.budgets:
                self._open_budgets(step, progress)
            progress.step_control, progress.sizes = reached.step_control, step.sizes
            goal = run.stepping.accounts.add(progress.sums, reached, step.systems, step.estimates)
        estimates = list(step.estimates)
        for index, (residual, squares) in reached.residuals.items():
            estimates[index] = replace(estimates[index], residual=residual, squares=squares)
        state, counts = reached.state, reached.counts
        self._add(Accepted(state, step.systems, estimates, progress, goal, counts, reached.length))

    def _open_budgets(self, step: Step, progress: Progress) -> None:
        """Begin the budgets before a step. If it is the first, the initial state is held too."""
        model, stepping, time = self._run.model, self._run.stepping, step.reached.start
        is_start = time == stepping.span.start
        if is_start and model.start_time:  # The data may already have jumped at the `start_time`.
            time = min(model.start_time, time + 1e-3 * (stepping.schedule.stops[1] - time))
        systems = model.on(step.before.grid, time).exactly_at(time)
        state = within_given_bounds(model, step.before, systems)
        amounts = stepping.accounts.open(progress.sums, state, systems)
        if is_start:
            pairs = zip(step.estimates, amounts, strict=True)
            estimates = [replace(each, errors=Errors(), amounts=own) for each, own in pairs]
            self._add(Accepted(state, systems, estimates, progress))

    def advise_on_the_degree(self, last: Step, progress: Progress) -> None:
        """After the last step, say so if a higher degree would have been much faster."""
        run = self._run
        if not (run.may_raise_degree or progress.search):
            needs_of(run, last, progress).outlook().advise(run.model, self.steps)

    def restart(self, state: State, progress: Progress, remark: str | None = None) -> Restart:
        """Give a point to go on from that has no level, and keeps the numbers of the levels."""
        found = self._run.stepping.restart(state, progress, remark)
        return replace(found, number=self._number, step=TimeStep(steps=max(self.steps, 0)))

    def _add(self, accepted: Accepted) -> None:
        if self.held:
            self.held[-1] = self.held[-1].lightened()
        self.held.append(accepted)

    def start_again(self, start: State, progress: Progress) -> Restart:
        """Forget all steps, and give the restart that takes back those which were given out."""
        self.held, self._number, self.steps = [], 0, -1
        return self.restart(start, progress)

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
