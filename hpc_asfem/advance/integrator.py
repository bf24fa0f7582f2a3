"""Steps in time on one mesh, each as long as its local error allows. Collective throughout.

Up to three solutions take them side by side: u; u⁺, whose distance from u is the error in space;
and one by half steps, whose distance is the error in time.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hpc_asfem.advance.controller import Controller
from hpc_asfem.advance.growth import Growth, rightmost
from hpc_asfem.advance.implicit import Scales
from hpc_asfem.advance.newton import Aim, NoSolution
from hpc_asfem.advance.ramps import fit_ramps
from hpc_asfem.advance.schedule import Schedule
from hpc_asfem.advance.stepper import Step, Stepper
from hpc_asfem.advance.tableau import SDIRK4
from hpc_asfem.errors import RunError
from hpc_asfem.linalg.petsc import Owner
from hpc_asfem.model.model import Model
from hpc_asfem.operators.equations import Equations
from hpc_asfem.operators.operator import Operator
from hpc_asfem.parallel import Array, largest, reduce_array
from hpc_asfem.state.state import RICHER, TIME_ERROR, State, U

# The embedded estimate multiplies the errors of the stages by up to 100.
_NEWTON_SHARE, _IMBALANCE, _CONTRACTION, _MOST_NEWTON_STEPS = 1e-3, 0.1, 0.1, 20
_ERROR_CONSTANT = 8.5e-4  # A step's relative error is this times (λ Δt)⁵.
_AFTER_FAILURE = 1 / 4
_CHECK_EVERY = 10  # Steps between two searches for a growing mode.
_SHORTEST = 1e-13  # Of the time.
_RUNAWAY = 1e6  # The age of the run over the time scale of u, beyond which that is a singularity.


class Interrupted(Exception):
    """The caller has asked the run to stop."""


@dataclass
class Pace:
    """What the steps so far say about the next one."""

    controller: Controller = field(default_factory=Controller)
    growth: float = 0.0
    """The rate of a mode that would grow by more than e before the end; else zero."""
    frequency: float = 0.0
    """The magnitude of its eigenvalue."""
    unchecked: int = _CHECK_EVERY
    checked_step: float = 0.0
    checked_bound: float = 0.0

    def copy(self) -> "Pace":
        return replace(self, controller=replace(self.controller))


class Reached(NamedTuple):
    state: State
    length: float
    data_time: float | None
    """At which the last stage took the data."""
    storages: Array
    """∫ ∂m/∂t of each species."""
    counts: dict[str, int]
    residuals: dict[int, tuple[Array, Array]]
    """The minimiser's ε and its squares, by species."""
    shift: float
    growth_bounds: Array | None
    """A bound on the rate of growth in each owned cell, while a mode grows."""
    observed: list[Any]
    """What the observer gave for the Runge–Kutta steps that were kept."""
    gross_storages: Array
    """∫ |∂m/∂t|, by nodes."""


#: It is given the kind of solution, its operator and its step, while the step's data are at hand.
Observer = Callable[[str, Operator, Step], Any]


class TimeScheme:
    """What the integrators of all meshes share."""

    def __init__(self, model: Model, tolerance: float, should_stop: Callable[[], bool]) -> None:
        self.model, self.schedule = model, Schedule(model, tolerance)
        self.equations, self.richer = Equations(model), Equations(model, is_richer=True)
        self.growth = Growth(self.equations)
        self.should_stop = should_stop


class Integrator(Owner):
    def __init__(self, scheme: TimeScheme, state: State) -> None:
        super().__init__(scheme.model.comm)
        self._scheme, self._schedule, self._time = scheme, scheme.schedule, state.time
        fit_ramps(scheme.model, state.grid)
        self.discrete = scheme.model.on(state.grid, state.time)
        self._steppers: dict[str, Stepper] = {}
        self._observer: Observer | None = None
        self._observed: list[Any] = []

    @cached_property
    def operator(self) -> Operator:
        return Operator(self._scheme.equations, self.discrete, self._time)

    def stepper(self, kind: str) -> Stepper:
        if kind not in self._steppers:
            is_own = kind != RICHER
            operator = (
                self.operator
                if is_own
                else Operator(self._scheme.richer, self.discrete, self._time)
            )
            self._steppers[kind] = self.own(Stepper(operator))
        return self._steppers[kind]

    def step(
        self,
        state: State,
        pace: Pace,
        tolerance: float,
        scales: Scales,
        fixed: float | None,
        observer: Observer | None = None,
        least: float = 0.0,
    ) -> Reached:
        """One of the solutions that the state has. A `fixed` one is split only where it must be.

        Its stages are solved for the tolerance, but its local error may be as large as `least`.
        """
        start, schedule, controller = state.time, self._schedule, pace.controller
        assert start is not None
        u = {kind: self.stepper(kind).operator.owned(each) for kind, each in state.fields.items()}
        if TIME_ERROR in u:
            u[TIME_ERROR] = u[U] - u[TIME_ERROR]
        aim, self._observer, observed = self._aim(tolerance), observer, []
        stop = schedule.fixed_end(start, fixed) if fixed else schedule.next_stop(start)
        controller.step = controller.step or fixed or schedule.first_step
        time, lead = start, next(iter(u))
        while time == start or (fixed and time < stop):
            bounds = self._check_growth(lead, u[lead], time, pace)
            time, steps = self._accepted(
                u, time, stop, pace, None if fixed else max(tolerance, least), aim, scales
            )
            u = {kind: step.u for kind, step in steps.items()}
            observed += self._observed
        if TIME_ERROR in u:
            u[TIME_ERROR] = u[U] - u[TIME_ERROR]
        fields = {kind: self.stepper(kind).operator.fields(each) for kind, each in u.items()}
        stepper, last = self.stepper(lead), steps[lead]
        residuals: dict[int, tuple[Array, Array]] = {}
        equations = stepper.operator.equations
        for group in equations.groups if equations.minimises else ():
            residuals |= stepper.minimiser(group, last.u, last.stage).residuals()
        storage = stepper.operator.test.split(stepper.storage(last))[-1]
        storages, gross = reduce_array(self.comm, [storage.sum(axis=1), abs(storage).sum(axis=1)])
        reached = replace(state, time=time, fields=fields)
        return Reached(
            reached,
            time - start,
            last.stage.time,
            storages,
            stepper.counts,
            residuals,
            last.stage.shift,
            bounds,
            observed,
            gross,
        )

    def _aim(self, tolerance: float) -> Aim:
        # What is left of a nonlinear amount's equation is mass that is made or lost.
        is_linear = all(each.data.stored is None for each in self._scheme.model.schemes)
        imbalance = (_IMBALANCE if is_linear else _NEWTON_SHARE) * tolerance
        return Aim(1e-2, _NEWTON_SHARE * tolerance, imbalance, _CONTRACTION, _MOST_NEWTON_STEPS)

    def repeated(
        self, u: Array, start: float, end: float, tolerance: float, scales: Scales
    ) -> list[Step]:
        """A step that u⁺ has taken before. From another guess, it may have to be split."""
        if self._scheme.should_stop():
            raise Interrupted
        stepper, middle = self.stepper(RICHER), (start + end) / 2
        try:
            return [stepper.step(SDIRK4, u, start, end, self._aim(tolerance), scales)]
        except NoSolution as failure:
            if end - start < _SHORTEST * max(abs(end), self._schedule.window):
                raise self._collapse({RICHER: u}, start, str(failure)) from None
        stepper.rate = 0.0
        first = self.repeated(u, start, middle, tolerance, scales)
        return first + self.repeated(first[-1].u, middle, end, tolerance, scales)

    def _accepted(
        self,
        u: dict[str, Array],
        time: float,
        stop: float,
        pace: Pace,
        tolerance: float | None,
        aim: Aim,
        scales: Scales,
    ) -> tuple[float, dict[str, Step]]:
        """Try steps until one is accepted, and return its end and its results.

        If there is no tolerance, any step that Newton's method can solve is accepted.
        """
        controller, schedule, cause = pace.controller, self._schedule, ""
        # A mode that is still too small to count must have its share of the tolerance already.
        reach = min(aim.tolerance / _NEWTON_SHARE / _ERROR_CONSTANT / 2, 1) ** (1 / SDIRK4.order)
        while True:
            if self._scheme.should_stop():
                raise Interrupted
            # A rate of growth may itself rise unseen, as before an ignition.
            longest = schedule.window / (2 if pace.growth else 1) if tolerance else math.inf
            step = min(
                controller.step, longest, reach / pace.frequency if pace.growth else math.inf
            )
            if step < _SHORTEST * max(abs(time), 1e-15 * schedule.window):
                raise self._collapse(u, time, cause)
            end = schedule.end(time, step, stop, tolerance)
            try:
                steps, error = self._tried(u, time, end, tolerance, aim, scales)
            except NoSolution as failure:
                cause = str(failure)
                controller.shorten(end - time, _AFTER_FAILURE)
                continue
            if tolerance is None:
                controller.step = max(controller.step, 2 * (end - time))
                return end, steps
            if controller.accepts(end - time, error, SDIRK4.order):
                controller.step = min(controller.step, 2 * schedule.window)
                return end, steps

    def _tried(
        self,
        u: dict[str, Array],
        start: float,
        end: float,
        tolerance: float | None,
        aim: Aim,
        scales: Scales,
    ) -> tuple[dict[str, Step], float]:
        """Try a step of each kind of solution.

        The largest local error over the tolerance is returned too, and the remaining kinds are
        skipped once that ratio is above one.
        """
        steps: dict[str, Step] = {}
        worst, self._observed = 0.0, []
        for kind, values in u.items():
            stepper = self.stepper(kind)
            equations = stepper.operator.equations
            # Nonlinear solutions drift apart, so that each may meet an ignition in another step.
            is_judged = tolerance and (not steps or equations.groups != equations.linear_groups)
            middle = [(start + end) / 2] * (kind == TIME_ERROR)
            for first, last in zip([start, *middle], [*middle, end], strict=True):
                steps[kind] = step = stepper.step(SDIRK4, values, first, last, aim, scales)
                values = step.u
                if tolerance and is_judged:
                    worst = max(stepper.local_error(step, scales) / tolerance, worst)
                if not worst <= 1:
                    return steps, worst
                if self._observer:
                    self._observed.append(self._observer(kind, stepper.operator, step))
        return steps, worst

    def _check_growth(self, kind: str, u: Array, time: float, pace: Pace) -> Array | None:
        """Renew `pace.growth` if it is due. While a mode grows, gives each cell's bound."""
        scheme, operator = self._scheme, self.stepper(kind).operator
        if not scheme.growth:
            return None
        fields = [
            each.lowered(operator.grid.dim, scheme.model.method.p) for each in operator.fields(u)
        ]
        bounds = scheme.growth.bounds(scheme.model.frozen(self.discrete.at(time), fields))
        highest = {group: largest(self.comm, each) for group, each in bounds.items()}
        bound, step, left = (
            max(highest.values()),
            pace.controller.step,
            self._schedule.span.end - time,
        )
        pace.unchecked += 1
        has_changed = step > 2 * pace.checked_step or bound > 2 * pace.checked_bound
        if bound * left <= 1:
            pace.growth, pace.checked_bound = 0.0, 0.0
        elif pace.unchecked > _CHECK_EVERY or (has_changed and bound * step > 1):
            values = [
                rightmost(operator, group, u, time, each, 1 / left)[0]
                for group, each in bounds.items()
                if highest[group] * left > 1
            ]
            growing = [value for value in values if value.real * left > 1]
            pace.growth = max((value.real for value in growing), default=0.0)
            pace.frequency = max(map(abs, growing), default=0.0)
            pace.unchecked, pace.checked_step, pace.checked_bound = 0, step, bound
        return np.max(list(bounds.values()), axis=0) if pace.growth else None

    def _collapse(self, u: dict[str, Array], time: float, cause: str) -> RunError:
        """Why no step is short enough, from how the solution changed in the last one."""
        names, age = self._scheme.model.names, time - self._schedule.span.start
        for kind, values in u.items():
            rates = self.stepper(kind).rate + 0 * values
            for name, own, rate in zip(names, values, rates, strict=True):
                size, speed = (largest(self.comm, np.abs(each)) for each in (own, rate))
                if speed * age <= _RUNAWAY * size:
                    continue
                if largest(self.comm, rate * own) > speed * size / 2:
                    return RunError(
                        f"{name} blows up at t = {time:.4g}: it has reached {size:.3g}, and grows "
                        "ever faster. If it should not, check the source and the boundary data; "
                        "else end the run before that time."
                    )
                return RunError(
                    f"the rate at which {name} changes becomes infinite at t = {time:.4g}. Look "
                    "for a division by zero or a capacity that vanishes, or end the run sooner."
                )
        cause = cause or "The local error does not fall with the step, so the data are singular."
        return RunError(f"no step from t = {time:.6g} succeeds, however short. {cause}")
