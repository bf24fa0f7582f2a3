"""The loop in time: each window of steps is tried, refined and tried again until it is accurate."""

import math
from collections.abc import Iterator

import numpy as np

from hpc_asfem.adapt.clock import Clock
from hpc_asfem.adapt.level import Level, state_field
from hpc_asfem.adapt.species import summarise
from hpc_asfem.adapt.verdict import by_whom, warn_of_coarse_cells
from hpc_asfem.coupling.loop import needs_the_minimiser
from hpc_asfem.coupling.mixture import Mixture
from hpc_asfem.coupling.newton import NoSolution
from hpc_asfem.errors import InputError, RunError, warn
from hpc_asfem.grid.grid import Grid
from hpc_asfem.methods.system import System
from hpc_asfem.parallel import Array, abort_on_uncaught_exceptions, total
from hpc_asfem.problem import Problem
from hpc_asfem.settings import Adapt, Method, Solver, refuse_clashes
from hpc_asfem.transient.control import Control
from hpc_asfem.transient.describe import Describer
from hpc_asfem.transient.events import SAME_TIME, events
from hpc_asfem.transient.meshes import Meshes
from hpc_asfem.transient.watch import Watch
from hpc_asfem.transient.window import Marcher, Window

DEFAULT_ACCURACY = 1e-2
_WINDOWS = 20  # In a run, at the least.
_FEWEST_STEPS, _USUAL_STEPS, _MOST_STEPS = 4, 24, 256  # In a window.
_NEGLIGIBLE = 0.1  # The share of the rough peak that counts as reached from the start.
_LOOKS = 6  # In a window, at the range that the data allow.
_AFTER_FAILURE = 1 / 4  # Of a step on which Newton's method has failed.


class TimeRun:
    """A checked and compiled problem in time. Every function here is collective."""

    def __init__(self, problem: Problem, method: Method, adapt: Adapt, solver: Solver) -> None:
        abort_on_uncaught_exceptions()
        _refuse_the_steady_only(problem, method, adapt)
        assert problem.time is not None
        self._time, self.comm, self.clock = problem.time, problem.comm, Clock(problem.comm)
        self._span = max(abs(self._time.start), abs(self._time.end))
        self.adapt = Adapt(
            accuracy=adapt.accuracy or DEFAULT_ACCURACY,
            **{key: getattr(adapt, key) for key in ("max_dofs", "max_levels", "growth")},
            refinement=adapt.refinement or "longest-edge",
        ).resolved(method, problem.tagged_domain.mesh.topology.dim)
        with self.clock.phase("setup"):
            self._mixture = mixture = Mixture(problem, method, solver)
            self.schemes = dict(zip(mixture.names, mixture.schemes, strict=True))
            self.scheme, accuracy = mixture.schemes[0], self.adapt.accuracy
            self._marcher = marcher = Marcher(mixture, self._span, accuracy, not self._time.step)
            self._events = events(mixture.binder, marcher.timed, mixture.given.bounds, self._time)
            self._describe = Describer(problem, mixture, marcher, self.clock)
            self._meshes = Meshes(mixture, marcher, self.adapt, self._time)
            self._watches = [Watch(mixture, i, marcher, accuracy) for i in range(len(self.schemes))]
            for watch in self._watches:
                watch.check_given(self._events)
        self._peaks: Array = np.zeros(len(self.schemes))

    def levels(self, resume: Level | None = None, again: bool = False) -> Iterator[Level]:
        """The initial state and each step, or the steps after `resume`, which must end a window.

        With `again`, a `resume` that is at the end is given too.
        """
        if self._marcher.timed or self._mixture.is_coupled:
            with self.clock.phase("setup"):
                grid, *_ = self._meshes.with_initial(self._mixture.given)
                systems = self._systems(grid, self._time.end)
                self._peaks = _NEGLIGIBLE * self._marcher.rough_peaks(systems, self._events)
        if resume is None:
            return self._steps_after(None)
        if resume.time is None or resume.is_inner_step:
            raise InputError("resume: give a step that has an `l2_estimate`, of a run in time.")
        if resume.time > self._time.end:
            raise InputError(f"time.end: the run has reached {resume.time:g}. Give no less.")
        self.clock.seconds += resume.seconds
        keys = [f"{name}.l2_norm" for name in resume.species] or ["l2_norm"]
        norms = [[row[key] or 0 for key in keys] for row in (*resume.history, resume.row())]
        self._peaks = np.max([self._peaks, *norms], axis=0)
        systems = self._systems(resume.state.grid, resume.time)
        self._describe.inspect(resume, systems)
        summarise(resume)
        self._mixture.binder.set_time(self._time.start)
        for watch, system, part in zip(self._watches, systems, resume.parts, strict=True):
            watch.begin(system, part)
        if resume.finished:
            self._conclude(resume)
        return iter([resume] * again) if resume.finished else self._steps_after(resume)

    def _steps_after(self, last: Level | None) -> Iterator[Level]:
        while last is None or not last.finished:
            windows, next_step = self._accepted(last)
            self._peaks = np.maximum(self._peaks, [window.space.norm for window in windows])
            for level in self._describe.steps(windows, last):
                if not level.is_inner_step:
                    last, level.next_step = level, next_step
                    self._look_over(level, windows)
                yield level

    def _look_over(self, level: Level, windows: list[Window]) -> None:
        systems = [window.system for window in windows]
        with self.clock.phase("estimate"):
            times = windows[0].times[:0:-1]
            times = times[:: math.ceil(len(times) / (_LOOKS if self._marcher.timed else 1))]
            for time in () if self._mixture.is_coupled else times[::-1]:
                self._watches[0].widen(self._marcher.moment(systems, time)[0])
            values = [part.state.unbounded.values for part in level.parts]
            for index, frozen in enumerate(self._mixture.frozen(systems, values)):
                self._watches[index].after(level.parts[index], windows[index], frozen)
        summarise(level)
        if level.finished:
            self._conclude(level)

    def _systems(self, grid: Grid, time: float) -> list[System]:
        mixture = self._mixture
        mixture.binder.set_time(time)
        mixture.note_sizes([grid.fields[state_field(name)].values for name in mixture.names])
        return mixture.systems(grid)

    def _first_mesh(self, last: Level | None, start: float) -> tuple[Grid, int]:
        """With the number of meshes that the window has had."""
        if last:
            self._marcher.set_time(start)
            return self._meshes.after(last), 1
        grid, systems, meshes = self._meshes.first()
        for watch, system in zip(self._watches, systems, strict=True):
            watch.begin(system, None)
        return grid, meshes

    def _accepted(self, last: Level | None) -> tuple[list[Window], float]:
        time, adapt = self._time, self.adapt
        start = time.start if last is None or last.time is None else last.time
        step = time.step or (last.next_step if last else math.inf)
        end, is_retry = self._window_end(start, step), False
        rows = [part.row() for part in last.parts] if last else [None] * len(self._peaks)
        controls = [
            Control(adapt.accuracy, time.start, time.end, row, peak)
            for row, peak in zip(rows, self._peaks, strict=True)
        ]
        with self.clock.phase("refine"):
            grid, meshes = self._first_mesh(last, start)
        while True:
            count = self._count(end - start, step)
            length, windows = (end - start) / count, self._attempt(grid, start, end, count)
            if isinstance(windows, NoSolution):
                step = _AFTER_FAILURE * length
                end = start + _FEWEST_STEPS * step
                self._check_step(start, step, f" {windows}")
                continue
            pairs = list(zip(controls, windows, strict=True))
            verdicts = [(True, 1.0) if time.step else c.step_factor(w) for c, w in pairs]
            step = time.step or min(factor for _, factor in verdicts) * length
            excess = max(control.space_excess(window) for control, window in pairs)
            is_needed = excess > 1 or total(self.comm, [window.too_coarse for window in windows])
            has_room = self._meshes.dofs(windows[0].system) < adapt.max_dofs
            if is_needed and has_room and meshes < adapt.max_levels:
                with self.clock.phase("refine"):
                    indicator = np.sum([c.indicator(w) for c, w in pairs], axis=0)
                    self._marcher.set_time(start)
                    grid = self._meshes.finer(windows, indicator, excess, last, is_retry)
                step, meshes, is_retry = time.step or min(step, length), meshes + 1, True
            elif all(is_short for is_short, _ in verdicts):
                return windows, step
            if not time.step and (end - start) > _MOST_STEPS * step:
                end = start + _MOST_STEPS * step
            self._check_step(start, step)

    def _attempt(
        self, grid: Grid, start: float, end: float, count: int
    ) -> list[Window] | NoSolution:
        with self.clock.phase("solve"):
            systems = self._systems(grid, (start + end) / 2)
            for watch, system in zip(self._watches, systems, strict=True):
                watch.check_data(system)
            try:
                return self._marcher(systems, start, end, count)
            except NoSolution as error:
                if self._time.step:
                    raise RunError(
                        f"the run found no solution for a step after t = {start:.6g}. {error} "
                        "Shorten time.step, or leave it out."
                    ) from None
                return NoSolution(str(error))

    def _check_step(self, start: float, step: float, cause: str = "") -> None:
        if step < 10 * SAME_TIME * self._span:
            raise RunError(
                f"the time step collapses at t = {start:.6g}. Look there for data or a "
                f"solution that grow without bound, or give a fixed time.step.{cause}"
            )

    def _window_end(self, start: float, step: float) -> float:
        time = self._time
        event = float(self._events[np.searchsorted(self._events, start + SAME_TIME * self._span)])
        length = min((time.end - time.start) / _WINDOWS, _USUAL_STEPS * step)
        if time.step:
            length = 2 * step * max(round(length / step / 2), 1)
            return start + length if start + length < event - step / 100 else event
        parts = math.ceil((event - start) / length - 0.2)
        return start + (event - start) / parts if parts > 1 else event

    def _count(self, length: float, step: float) -> int:
        if self._time.step:
            return max(math.ceil(length / step - 0.01), 1)
        return max(2 * math.ceil(length / step / 2 - 1e-6), _FEWEST_STEPS)

    def _conclude(self, whole: Level) -> None:
        if whole.coarse_cells:
            warn_of_coarse_cells(whole)
        for watch in self._watches:
            watch.conclude()
        self._meshes.refiner.conclude(whole)
        level, peak = max(
            zip(whole.parts, self._peaks, strict=True), key=lambda p: p[0].l2_estimate or 0
        )
        accuracy, error = self.adapt.accuracy, level.l2_estimate or 0
        if error <= accuracy:
            return
        advice = "Raise adapt.max_dofs and adapt.max_levels, or lower adapt.accuracy, and rerun"
        if level.time_error > level.space_error:
            advice = "Shorten time.step" if self._time.step else "Lower adapt.accuracy and rerun"
        if error * level.l2_norm < accuracy * peak / 10:
            share = level.l2_norm / peak
            advice = f"But {level.state.name} has fallen to {share:.1e} of its largest norm"
        warn(
            f"adapt.accuracy = {accuracy:g} is not met{by_whom(whole)} at the end: the estimate is "
            f"{error:.1e}{', and unreliable itself' * (error > 0.3)}. {advice}."
        )


def _refuse_the_steady_only(problem: Problem, method: Method, adapt: Adapt) -> None:
    clashes = needs_the_minimiser(problem, method) | {
        f'adapt.strategy = "{adapt.strategy}"': adapt.strategy in ("goal", "uniform"),
        'adapt.refinement = "all-edges"': adapt.refinement == "all-edges",
        "adapt.tolerance; give adapt.accuracy": adapt.tolerance,
        "adapt.fraction": adapt.fraction,
    }
    refuse_clashes("time: a run in time", clashes)
