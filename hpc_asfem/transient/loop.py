"""The loop in time: each window of steps is tried, refined and tried again until it is accurate."""

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hpc_asfem.adapt.bisection import Bisection, planned_growth
from hpc_asfem.adapt.clock import Clock
from hpc_asfem.adapt.level import Level
from hpc_asfem.capacity import Capacity
from hpc_asfem.data.survey import survey
from hpc_asfem.errors import InputError, RunError, warn
from hpc_asfem.grid.grid import Grid
from hpc_asfem.methods.plain_cip import PlainCip
from hpc_asfem.methods.system import System
from hpc_asfem.parallel import Array, abort_on_uncaught_exceptions, total
from hpc_asfem.problem import Problem
from hpc_asfem.settings import Adapt, Method, Solver
from hpc_asfem.transient.control import Control
from hpc_asfem.transient.describe import Describer
from hpc_asfem.transient.events import SAME_TIME, events
from hpc_asfem.transient.window import Marcher, Window

DEFAULT_ACCURACY = 1e-2
_WINDOWS = 20  # In a run, at the least.
_FEWEST_STEPS, _USUAL_STEPS, _MOST_STEPS = 4, 24, 256  # In a window.
_NEGLIGIBLE = 0.1  # The share of the rough peak that counts as reached from the start.
_INITIAL_SHARE = 0.35  # Of the accuracy.


class TimeRun:
    """A checked and compiled problem in time. Every function here is collective."""

    def __init__(self, problem: Problem, method: Method, adapt: Adapt, solver: Solver) -> None:
        abort_on_uncaught_exceptions()
        _refuse_the_steady_only(problem, method, adapt)
        assert problem.time is not None
        self._time, self.comm, self.clock = problem.time, problem.comm, Clock(problem.comm)
        self._span = max(abs(self._time.start), abs(self._time.end))
        with self.clock.phase("setup"):
            # The weighted minimiser is plain CIP's solution, and the steps need no ε.
            self.scheme = scheme = PlainCip(problem, replace(method, name="cip"), solver)
            data, self._given = scheme.data, scheme.initial.stage.grid
            self._marcher = Marcher(scheme, self._span)
            self._events = events(data.binder, self._marcher.timed, self._given.bounds, self._time)
            self._describe = Describer(problem, scheme, self._marcher, self.clock)
        self.adapt = Adapt(
            accuracy=adapt.accuracy or DEFAULT_ACCURACY,
            **{key: getattr(adapt, key) for key in ("max_dofs", "max_levels", "growth")},
            refinement="longest-edge",
        ).resolved(method, data.dim)
        self._bisection = Bisection(self.adapt, method.degree, data.dim, data.curves.project)
        self._capacity = Capacity(self.comm)
        self._peak = 0.0

    def levels(self, resume: Level | None = None, again: bool = False) -> Iterator[Level]:
        """The initial state and each step, or the steps after `resume`, which must end a window.

        With `again`, a `resume` that is at the end is given too.
        """
        with self.clock.phase("setup"):
            system = self._system(self._given, self._time.end)
            peak = self._marcher.rough_peak(system, self._events) if self._marcher.timed else 0
        self._peak = _NEGLIGIBLE * peak
        if resume is None:
            return self._steps_after(None)
        if resume.time is None or resume.is_inner_step:
            raise InputError("resume: give a step that has an `l2_estimate`, of a run in time.")
        if resume.time > self._time.end:
            raise InputError(f"time.end: the run has reached {resume.time:g}. Give no less.")
        self.clock.seconds += resume.seconds
        self._peak = max(
            [self._peak, resume.l2_norm, *(row["l2_norm"] or 0 for row in resume.history)]
        )
        self._describe.inspect(resume, self._system(resume.state.grid, resume.time))
        if resume.finished:
            self._conclude(resume)
        return iter([resume] * again) if resume.finished else self._steps_after(resume)

    def _steps_after(self, last: Level | None) -> Iterator[Level]:
        while last is None or not last.finished:
            window, next_step = self._accepted(last)
            self._peak = max(self._peak, window.space.norm)
            *inner, end = self._describe.steps(window, last)
            for make in inner:
                yield make()
            last = end()
            last.next_step = next_step
            if last.finished:
                self._conclude(last)
            yield last

    def _system(self, grid: Grid, time: float) -> System:
        self.scheme.data.binder.set_time(time)
        return self.scheme.system(grid)

    def _accepted(self, last: Level | None) -> tuple[Window, float]:
        time, adapt, marcher = self._time, self.adapt, self._marcher
        start = time.start if last is None or last.time is None else last.time
        step = time.step or (last.next_step if last else math.inf)
        end = self._window_end(start, step)
        control = Control(
            adapt.accuracy, time.start, time.end, last.row() if last else None, self._peak
        )
        with self.clock.phase("refine"):
            marcher.set_time(start)
            grid, meshes = (marcher.transfer.coarsened(last), 1) if last else self._first_mesh(end)
        while True:
            count = self._count(end - start, step)
            with self.clock.phase("solve"):
                system = self._system(grid, (start + end) / 2)
                self._check_data(system)
                window = marcher(system, start, end, count)
            is_short, factor = (True, 1.0) if time.step else control.step_factor(window)
            step = time.step or factor * (end - start) / count
            excess = control.space_excess(window)
            is_needed = excess > 1 or total(self.comm, window.too_coarse)
            if is_needed and meshes < adapt.max_levels and system.trial.size < adapt.max_dofs:
                with self.clock.phase("refine"):
                    grid = self._refined(system, window.indicator, window.too_coarse, excess)
                    grid, meshes = grid if last else self._with_initial(grid, end)[0], meshes + 1
                step = min(step, (end - start) / count) if not time.step else step
            elif is_short:
                return window, step
            if not time.step and (end - start) > _MOST_STEPS * step:
                end = start + _MOST_STEPS * step
            if step < 10 * SAME_TIME * self._span:
                raise RunError(
                    f"the time step collapses at t = {start:.6g}. Look there for data or a "
                    "solution that grow without bound, or give a fixed time.step."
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

    def _with_initial(self, grid: Grid, end: float) -> tuple[Grid, System, Array]:
        system = self._system(grid, end)
        self.scheme.data.binder.set_time(self._time.start)
        system = replace(system, stage=self.scheme.data.stage(system.stage.grid))
        grid, too_coarse = self._marcher.transfer.initial(system)
        return grid, system, too_coarse

    def _first_mesh(self, end: float) -> tuple[Grid, int]:
        """It resolves the initial state. The number of meshes that this took comes with it."""
        grid, adapt = self._given, self.adapt
        for meshes in range(1, adapt.max_levels + 1):
            grid, system, too_coarse = self._with_initial(grid, end)
            indicator, norm = self._marcher.resolution(system, grid)
            excess = math.sqrt(total(self.comm, indicator)) / (norm or 1)
            excess /= _INITIAL_SHARE * adapt.accuracy
            is_limit = meshes == adapt.max_levels or system.trial.size >= adapt.max_dofs / 2
            if is_limit or (excess <= 1 and not total(self.comm, too_coarse)):
                break
            grid = self._refined(system, indicator, too_coarse, excess)
        return grid, meshes

    def _refined(self, system: System, indicator: Array, too_coarse: Array, excess: float) -> Grid:
        level = self._describe.mesh_only(system, too_coarse)
        grid = system.stage.grid
        growth = float(np.clip(1.2 * excess ** (grid.dim / (system.degree + 1)), 1.3, 2))
        plan = self._bisection.plan(level, lambda: indicator, growth)
        self._capacity.check(level.dofs * planned_growth(level, plan), "the next mesh", RunError)
        return self._bisection(level, plan)

    def _check_data(self, system: System) -> None:
        """A flow that turns may enter where nothing is given."""
        if self._marcher.matrices_vary:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                survey(self.scheme.data, system.stage)

    def _conclude(self, level: Level) -> None:
        accuracy, error = self.adapt.accuracy, level.l2_estimate or 0
        if level.coarse_cells:
            warn(
                f"the data have features much smaller than {level.coarse_cells} of the cells. The "
                "result and its estimate are unreliable: allow more levels and dofs."
            )
        if error <= accuracy:
            return
        advice = "Raise adapt.max_dofs and adapt.max_levels, or lower adapt.accuracy, and rerun"
        if level.time_error > level.space_error:
            advice = "Shorten time.step" if self._time.step else "Lower adapt.accuracy and rerun"
        if error * level.l2_norm < accuracy * self._peak / 10:
            advice = f"But u has fallen to {level.l2_norm / self._peak:.1e} of its largest norm"
        warn(
            f"adapt.accuracy = {accuracy:g} is not met at the end: the estimate is {error:.1e}"
            f"{', and unreliable itself' * (error > 0.3)}. {advice}."
        )


def _refuse_the_steady_only(problem: Problem, method: Method, adapt: Adapt) -> None:
    clashes: Mapping[str, Any] = {
        "[goal]; report it as an [[output.integral]]": problem.goal,
        'method.name = "dg"': method.name == "dg",
        f'method.norm = "{method.norm}"': not method.is_guarded,
        "method.saturation": method.saturation,
        f'adapt.strategy = "{adapt.strategy}"': adapt.strategy in ("goal", "uniform"),
        f'adapt.refinement = "{adapt.refinement}"': adapt.refinement not in (None, "longest-edge"),
        "adapt.tolerance; give adapt.accuracy": adapt.tolerance,
        "adapt.fraction": adapt.fraction,
    }
    for other in (name for name, clash in clashes.items() if clash):
        raise InputError(f"time: a run in time does not go with {other}. Remove one of them.")
