"""Some equal steps on one mesh, with the errors that they leave. Collective throughout.

Three solutions go through time side by side: u; u⁺, of one degree more, whose distance from u is
the error in space; and one with about half the steps, whose distance gives the error in time.
Lists and the rows of arrays are by species.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from hpc_asfem.adapt.level import state_field
from hpc_asfem.coupling.equations import Equations
from hpc_asfem.coupling.mixture import Mixture
from hpc_asfem.coupling.newton import Aim, NoSolution
from hpc_asfem.errors import InputError
from hpc_asfem.estimators.l2 import L2Estimate, L2Estimator
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Field, Grid
from hpc_asfem.methods.bounds import Bounds, Limiter
from hpc_asfem.methods.system import Solution, System
from hpc_asfem.parallel import Array, total
from hpc_asfem.transient.events import SAME_TIME
from hpc_asfem.transient.stepper import GAMMA, Stepper
from hpc_asfem.transient.transfer import RICHER, TIME_ERROR, Transfer, U

_NO_DATA = ("equation.exact", "time.initial", "output.")
_WEIGHT_OF_END = 0.2
_FULL_ESTIMATES = 3  # In a window; the other steps take the quick indicator.
_NEWTON_SHARE = 0.01  # Of the accuracy, in each stage's change.
_CONTRACTION = 0.2
Systems = Sequence[System]


@dataclass
class Window:
    """Of one species. Errors are absolute."""

    system: System
    """Its grid has the state at the start."""
    times: Array
    """Of the start and of each step's end."""
    solutions: list[Array]
    bounded: Callable[[Array], Array] | None
    indicator: Array
    """The mean over the steps."""
    too_coarse: Array
    storages: list[float] = field(default_factory=lambda: [0.0])
    estimates: list[L2Estimate] = field(default_factory=list)
    """In space, at a few steps and at the end."""
    end_state: dict[str, Field] = field(default_factory=dict)
    both: float = 0.0
    """The relative error at the end, of space and time together."""
    time_error: float = 0.0
    mean_time_error: float = 0.0
    iterations: int = 0
    newton_steps: int = 0

    @property
    def space(self) -> L2Estimate:
        return self.estimates[-1]

    @property
    def largest_norm(self) -> float:
        return max(each.norm for each in self.estimates)

    @property
    def mean_space_error(self) -> float:
        return math.sqrt(np.mean([(each.relative * each.norm) ** 2 for each in self.estimates]))

    def fields(self, step: int) -> tuple[Field, Field]:
        """The solution within its bounds, and as it is."""
        u = _on_cells(self.system, self.solutions[step])
        return (
            _on_cells(self.system, self.bounded(self.solutions[step])) if self.bounded else u
        ), u


def _on_cells(system: System, values: Array) -> Field:
    return Field(system.trial.on_cells([values]), system.degree)


def _norm(system: System, function: Field) -> float:
    grid = system.stage.grid
    modes = function.values[: grid.owned] @ simplex.mass_root(grid.dim, function.degree)
    return math.sqrt(total(grid.comm, system.stage.volumes @ modes**2))


def _norms(system: System, u: Array) -> Array:
    return np.array([_norm(system, _on_cells(system, values)) for values in u])


class Marcher:
    def __init__(self, mixture: Mixture, span: float, accuracy: float, may_shorten: bool) -> None:
        """`span` is the size of the run's times. Steps of a fixed length need continuation."""
        self._mixture, self._just_before = mixture, SAME_TIME * span / 4
        timed = mixture.binder.timed
        #: The data that depend on the time, with their keys.
        self.timed = [(key, datum) for key, datum in timed if not key.startswith(_NO_DATA)]
        for key in (key for key, _ in timed if key.startswith("mesh.")):
            raise InputError(f"{key}: walls cannot move. Write it without t.")
        self._equations = [Equations(mixture, is_richer) for is_richer in (False, True)]
        self.matrices_vary = self._equations[0].vary_in_time
        self._aim = Aim(_NEWTON_SHARE * accuracy, _CONTRACTION, continues=not may_shorten)
        self._l2 = [L2Estimator(scheme) for scheme in mixture.schemes]
        self.bounds = [Bounds(each) if each.method.bounds else None for each in mixture.schemes]
        self.transfer = Transfer(mixture, self._equations)

    def set_time(self, time: float) -> None:
        """Give the data their values just before it, where a jump has not yet happened."""
        self._mixture.binder.set_time(time - self._just_before)

    def moment(self, systems: Systems, time: float, known: Systems | None = None) -> Systems:
        """Set the time, and give the systems for it unless those are `known`."""
        self.set_time(time)
        if known or not self.timed:
            return known or systems
        grid, schemes = systems[0].stage.grid, self._mixture.schemes
        stages = [scheme.data.stage(grid) for scheme in schemes] if self.matrices_vary else ()
        return self._mixture.resolved(systems, stages)

    def resolution(self, system: System, grid: Grid) -> Array:
        """The relative squared error of each owned cell in the state that a grid carries."""
        result = np.zeros(grid.owned)
        for name, estimator in zip(self._mixture.names, self._l2, strict=True):
            better = grid.fields[state_field(name, RICHER)]
            squares = estimator.quick_indicator(system.stage.volumes, better.values)
            result += squares / (_norm(system, better) ** 2 or 1)
        return result

    def rough_peaks(self, systems: Systems, times: Array) -> Array:
        """About the largest norms that the data give, from one step to each of these times."""
        u, peaks = self._state(systems[0], U), np.zeros(len(systems))
        with closing(Stepper(self._equations[0], systems)) as stepper, suppress(NoSolution):
            for start, end in itertools.pairwise(times):
                moments = self._moments(systems, end, end - start, {})
                u, _ = stepper.step(u, end - start, moments, self._aim)
                peaks = np.maximum(peaks, _norms(systems[0], u))
        return peaks

    def _state(self, system: System, kind: str) -> Array:
        fields = (system.stage.grid.fields[state_field(name, kind)] for name in self._mixture.names)
        return np.array([system.nodes.owned_values(each.values, each.degree) for each in fields])

    def __call__(self, systems: Systems, start: float, end: float, count: int) -> list[Window]:
        times, length = np.linspace(start, end, count + 1), (end - start) / count
        u, every = self._state(systems[0], U), math.ceil(count / _FULL_ESTIMATES)
        windows = [self._opened(index, systems, times, u) for index in range(len(u))]
        with ExitStack() as stack:
            own, richer = (
                stack.enter_context(closing(Stepper(e, systems))) for e in self._equations
            )
            better = self._state(richer.discrete.systems[0], RICHER)
            for step in range(1, count + 1):
                seen: dict[float, Systems] = {}
                moments = partial(self._moments, systems, times[step], length, seen)
                u, storages = own.step(u, length, moments(), self._aim)
                better, _ = richer.step(better, length, moments(), self._aim)
                for window, values, storage, system in zip(
                    windows, u, storages, seen[times[step]], strict=True
                ):
                    window.solutions.append(values)
                    window.storages.append(float(storage))
                    window.too_coarse |= system.too_coarse()
                    window.iterations = own.iterations
                    window.newton_steps = max(window.newton_steps, own.newton_steps)
                weight = (1 / count + _WEIGHT_OF_END * (step == count)) / (1 + _WEIGHT_OF_END)
                references = self._references(windows, richer, better, (count - step) % every == 0)
                self._estimate(windows, references, weight, (count - step) % every == 0)
            errors = self._time_errors(own, systems, windows)
            self.set_time(end)
            for index, window in enumerate(windows):
                self._close(index, window, references[index], errors[index])
        return windows

    def _opened(self, index: int, systems: Systems, times: Array, u: Array) -> Window:
        system, bounds, bounded = systems[index], self.bounds[index], None
        if bounds:
            amount = self.transfer.nonlinear_amount(index, systems, u)
            bounded = partial(Limiter(bounds, system), amount=amount)
        count = system.stage.grid.owned
        return Window(system, times, [u[index]], bounded, np.zeros(count), np.zeros(count, bool))

    def _references(
        self, windows: list[Window], richer: Stepper, better: Array, in_full: bool
    ) -> list[Solution]:
        systems = richer.discrete.systems
        if in_full and self._mixture.is_coupled:
            values = [_on_cells(each.system, each.solutions[-1]).values for each in windows]
            systems = self._mixture.frozen(systems, values)
        return [
            Solution(system, values, 0, 0) for system, values in zip(systems, better, strict=True)
        ]

    def _estimate(
        self, windows: list[Window], references: list[Solution], weight: float, in_full: bool
    ) -> None:
        for window, reference, estimator in zip(windows, references, self._l2, strict=True):
            if in_full:
                u, unbounded = (each.values for each in window.fields(-1))
                window.estimates.append(
                    estimator(u, reference, unbounded if window.bounded else None)
                )
                window.indicator += weight * window.space.surplus
            else:
                volumes = window.system.stage.volumes
                window.indicator += weight * estimator.quick_indicator(volumes, reference.on_cells)

    def _close(self, index: int, window: Window, reference: Solution, error: Array) -> None:
        system, richer = window.system, reference.system
        (u, unbounded), in_time = window.fields(-1), _on_cells(system, error)
        state = {
            U: unbounded,
            RICHER: Field(reference.on_cells, richer.degree),
            TIME_ERROR: in_time,
        }
        name = self._mixture.names[index]
        window.end_state = {state_field(name, kind): values for kind, values in state.items()}
        corrected = reference.u - richer.nodes.owned_values(in_time.values, in_time.degree)
        window.both = self._l2[index](u.values, Solution(richer, corrected, 0, 0)).relative
        window.time_error = _norm(system, in_time)

    def _moments(
        self, systems: Systems, end: float, length: float, seen: dict[float, Systems]
    ) -> Iterator[Systems]:
        for time in (end - (1 - GAMMA) * length, end):
            yield seen.setdefault(time, self.moment(systems, time, seen.get(time)))

    def _time_errors(self, stepper: Stepper, systems: Systems, windows: list[Window]) -> Array:
        """By Richardson's rule: the error at the end. The windows get the mean of its norm."""
        times, count = windows[0].times, len(windows[0].times) - 1
        others = (count + 1) // 2 if count > 1 else 2
        factor, length = (count / others) ** 2 - 1, (times[-1] - times[0]) / others

        def solution(step: int) -> Array:
            return np.array([window.solutions[step] for window in windows])

        error, squares = self._state(systems[0], TIME_ERROR), []
        u = solution(0) + factor * error
        for index, end in enumerate(np.linspace(times[0], times[-1], others + 1)[1:], 1):
            u, _ = stepper.step(u, length, self._moments(systems, end, length, {}), self._aim)
            if index * count % others == 0:
                error = (u - solution(index * count // others)) / factor
                squares.append(_norms(systems[0], error) ** 2)
        # Just after a jump in the data, no step is short enough.
        means = np.average(squares, axis=0, weights=np.arange(1, len(squares) + 1.0) ** 2)
        for window, mean in zip(windows, means, strict=True):
            window.mean_time_error = math.sqrt(mean)
        return error
