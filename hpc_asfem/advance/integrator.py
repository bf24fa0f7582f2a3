"""Steps in time on one mesh, each as long as its local error allows.

Up to three solutions take the steps side by side: u; u⁺, whose distance from u is the error in
space; and one by half steps, whose distance is the error in time. Every function is collective.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from hpc_asfem.advance.controller import Controller
from hpc_asfem.advance.growth import Growth, rightmost
from hpc_asfem.advance.implicit import Counts, Scales
from hpc_asfem.advance.newton import Aim, NoSolution
from hpc_asfem.advance.ramps import fit_ramps
from hpc_asfem.advance.schedule import Schedule
from hpc_asfem.advance.stepper import Step, Stepper
from hpc_asfem.advance.tableau import SDIRK4
from hpc_asfem.advance.trace import Lines, Trace
from hpc_asfem.errors import RunError
from hpc_asfem.grid.grid import Field
from hpc_asfem.linalg.petsc import Owner
from hpc_asfem.model.model import Model
from hpc_asfem.model.system import System
from hpc_asfem.operators.equations import Equations
from hpc_asfem.operators.operator import Operator
from hpc_asfem.parallel import Array, largest, reduce_array
from hpc_asfem.state.state import BOUNDED, ENRICHED, TIME_ERROR, State, U

# The embedded estimate multiplies the errors of the stages by up to 100, so Newton's method may
# leave a thousandth of the tolerance. The residual may be a tenth of it, beside the sources.
_NEWTON_SHARE, _IMBALANCE = 1e-3, 0.1
# A Jacobian is kept while it gains a digit in each of Newton's steps. A stage that needs more than
# twenty of those is solved sooner by a shorter step, of a quarter of the length.
_CONTRACTION, _MOST_NEWTON_STEPS, _AFTER_FAILURE = 0.1, 20, 1 / 4
# The relative error of one step of SDIRK4 in the mode exp(λt) is this times (λ Δt)⁵.
_ERROR_CONSTANT = 8.5e-4
# A search for a growing mode costs about as much as a step, so it is made after each ten.
_CHECK_EVERY = 10
# A step below this share of the time has stages that rounding cannot tell apart.
_SHORTEST = 1e-13
# If u changes this many times faster than the run is old, it has met a singularity.
_RUNAWAY = 1e6


class Interrupted(Exception):
    """The caller has asked the run to stop."""


@dataclass
class StepControl:
    """What the steps so far say about the next one."""

    controller: Controller = field(default_factory=Controller)
    growth: float = 0.0
    """The rate of a mode that would grow by more than e before the end, or else zero."""
    frequency: float = 0.0
    """The magnitude of that mode's eigenvalue."""
    unchecked: int = _CHECK_EVERY
    """The steps since the last search for such a mode."""
    checked_step: float = 0.0
    checked_bound: float = 0.0
    """The step's length and the bound on the rate of growth at that search."""

    trace: Trace = field(default_factory=Trace)

    def with_step(self, step: float) -> "StepControl":
        """A copy that tries a step of this length next."""
        return replace(self, controller=replace(self.controller, step=step))


class Reached(NamedTuple):
    """The result of a step. Lists and arrays are by species."""

    state: State
    start: float
    end: float
    data_time: float | None
    """The time at which the last stage took the data, just before the end."""
    step_control: StepControl
    counts: Counts
    storages: Array
    """∫ ∂m/∂t over the domain."""
    gross_storages: Array
    """∫ |∂m/∂t|, by nodes."""
    observed: list[Any]
    """What the observer gave for the Runge–Kutta steps that were kept."""
    shift: float
    """The σ of the last stage."""
    residuals: Mapping[int, tuple[Array, Array]] = {}
    """The minimiser's ε and its squares."""
    growth_bounds: Array | None = None
    """A bound on the rate of growth in each owned cell, while a mode grows."""

    @property
    def length(self) -> float:
        return self.end - self.start


#: It is given the kind of solution, its operator and its step, while the step's data are at hand.
Observer = Callable[[str, Operator, Step], Any]


class Request(NamedTuple):
    """What is asked of a step."""

    tolerance: float
    """The local error that is allowed, for which the stages are solved too."""
    scales: Scales
    fixed: float | None = None
    """A fixed length, which is split only where Newton's method or a growing mode needs that."""
    observer: Observer | None = None
    least_tolerance: float = 0.0
    """The local error may be this large, even if the tolerance is smaller."""
    curves: Callable[[Sequence[System], Sequence[Field]], Array] | None = None
    lines: Lines | None = None
    """How well straight lines between the steps must follow those curves."""

    @property
    def local_tolerance(self) -> float | None:
        """A step of fixed length has none."""
        return None if self.fixed else max(self.tolerance, self.least_tolerance)


class TimeScheme:
    """What the integrators of all meshes share."""

    def __init__(self, model: Model, tolerance: float, should_stop: Callable[[], bool]) -> None:
        self.model, self.schedule = model, Schedule(model, tolerance)
        self.equations, self.enriched = Equations(model), Equations(model, is_enriched=True)
        self.growth = Growth(self.equations)
        self.should_stop = should_stop

    def check_stop(self) -> None:
        if self.should_stop():
            raise Interrupted


class Integrator(Owner):
    """Takes steps on the mesh of one state."""

    def __init__(self, scheme: TimeScheme, state: State) -> None:
        super().__init__(scheme.model.comm)
        self._scheme, self._schedule, self._time = scheme, scheme.schedule, state.time
        fit_ramps(scheme.model, state.grid)
        self.discrete = scheme.model.on(state.grid, state.time)
        self._steppers: dict[str, Stepper] = {}

    def stepper(self, kind: str) -> Stepper:
        """The stepper of one kind of solution. That by half steps shares the operator of u."""
        if kind not in self._steppers:
            if kind == TIME_ERROR:
                operator = self.stepper(U).operator
            else:
                equations = self._scheme.enriched if kind == ENRICHED else self._scheme.equations
                operator = Operator(equations, self.discrete, self._time)
            self._steppers[kind] = self.own(Stepper(operator))
        return self._steppers[kind]

    def step(self, state: State, control: StepControl, request: Request) -> Reached:
        """Take one step of all the solutions that the state has."""
        start, schedule, fixed = state.time, self._schedule, request.fixed
        assert start is not None
        kinds = [kind for kind in state.fields if kind != BOUNDED]
        u = {kind: self.stepper(kind).operator.owned(state.fields[kind]) for kind in kinds}
        if TIME_ERROR in u:
            u[TIME_ERROR] = u[U] - u[TIME_ERROR]
        control = control.with_step(control.controller.step or fixed or schedule.first_step)
        stop = schedule.fixed_end(start, fixed) if fixed else schedule.next_stop(start)
        time, observed = start, []
        while time == start or (fixed and time < stop):
            bounds = self._check_growth(kinds[0], u[kinds[0]], time, control)
            time, steps, seen = self._accepted(u, time, stop, control, request)
            u = {kind: step.u for kind, step in steps.items()}
            observed += seen
        if TIME_ERROR in u:
            u[TIME_ERROR] = u[U] - u[TIME_ERROR]
        fields = {kind: self.stepper(kind).operator.fields(u[kind]) for kind in kinds}
        stepper, last = self.stepper(kinds[0]), steps[kinds[0]]
        residuals: dict[int, tuple[Array, Array]] = {}
        if stepper.operator.equations.minimises:
            for group in stepper.operator.equations.groups:
                residuals |= stepper.minimiser(group, last.u, last.stage).residuals()
        storage = stepper.operator.test.split(stepper.storage(last))[-1]
        storages, gross = reduce_array(self.comm, [storage.sum(axis=1), abs(storage).sum(axis=1)])
        return Reached(
            replace(state, time=time, fields=fields),
            start,
            time,
            last.stage.time,
            control,
            stepper.counts,
            storages,
            gross,
            observed,
            last.stage.shift,
            residuals,
            bounds,
        )

    def _aim(self, tolerance: float) -> Aim:
        # What is left of a nonlinear amount's equation is mass that is made or lost.
        share = _IMBALANCE if self._scheme.equations.are_amounts_linear else _NEWTON_SHARE
        imbalance = share * tolerance
        return Aim(1e-2, _NEWTON_SHARE * tolerance, imbalance, _CONTRACTION, _MOST_NEWTON_STEPS)

    def repeated(self, u: Array, start: float, end: float, request: Request) -> list[Step]:
        """Take a step of u⁺ again. From another guess, it may have to be split."""
        self._scheme.check_stop()
        stepper, middle = self.stepper(ENRICHED), (start + end) / 2
        try:
            aim = self._aim(request.tolerance)
            return [stepper.step(SDIRK4, u, start, end, aim, request.scales)]
        except NoSolution as failure:
            if end - start < _SHORTEST * max(abs(end), self._schedule.window):
                raise self._collapse({ENRICHED: u}, start, str(failure)) from None
        stepper.rate = 0.0
        first = self.repeated(u, start, middle, request)
        return first + self.repeated(first[-1].u, middle, end, request)

    def _accepted(
        self, u: dict[str, Array], time: float, stop: float, control: StepControl, request: Request
    ) -> tuple[float, dict[str, Step], list[Any]]:
        """Try steps until one is accepted, and return its end, its results and what was observed.

        A step of fixed length is accepted whenever Newton's method can solve it.
        """
        controller, schedule, cause = control.controller, self._schedule, ""
        tolerance = request.local_tolerance
        longest = schedule.window if tolerance else math.inf
        if control.growth:
            # A mode that is still too small to count must have its share of the tolerance already.
            # Its rate may itself rise unseen, as before an ignition.
            reach = min(request.tolerance / _ERROR_CONSTANT / 2, 1) ** (1 / SDIRK4.order)
            longest = min(longest / 2, reach / control.frequency)
        while True:
            self._scheme.check_stop()
            step = min(controller.step, longest)
            if step < _SHORTEST * max(abs(time), 1e-15 * schedule.window):
                raise self._collapse(u, time, cause)
            end = schedule.end(time, step, stop, tolerance)
            try:
                steps, observed, error, trace = self._tried(u, time, end, control, request)
            except NoSolution as failure:
                cause = str(failure)
                controller.shorten(end - time, _AFTER_FAILURE)
                continue
            if tolerance is None:
                controller.step = max(controller.step, 2 * (end - time))
            elif controller.accepts(end - time, error, SDIRK4.order):
                controller.step = min(controller.step, 2 * schedule.window)
            else:
                continue
            control.trace = trace
            return end, steps, observed

    def _tried(
        self,
        u: dict[str, Array],
        start: float,
        end: float,
        control: StepControl,
        request: Request,
    ) -> tuple[dict[str, Step], list[Any], float, Trace]:
        """Try a step of each kind of solution.

        The largest local error over the tolerance is returned too, and the remaining kinds are
        skipped once that ratio is above one. Last comes the trace of the curves by the half steps.
        """
        steps: dict[str, Step] = {}
        observed: list[Any] = []
        points: list[Array] = []
        aim, worst, trace = self._aim(request.tolerance), 0.0, control.trace
        tolerance = request.local_tolerance
        for kind, values in u.items():
            stepper = self.stepper(kind)
            equations = stepper.operator.equations
            # Nonlinear solutions drift apart, so that each may meet an ignition in another step.
            is_judged = not steps or equations.groups != equations.linear_groups
            times = [start, (start + end) / 2, end] if kind == TIME_ERROR else [start, end]
            for first, last in pairwise(times):
                steps[kind] = step = stepper.step(SDIRK4, values, first, last, aim, request.scales)
                values = step.u
                if tolerance and is_judged:
                    worst = max(stepper.local_error(step, request.scales) / tolerance, worst)
                if not worst <= 1:
                    return steps, observed, worst, trace
                if request.observer:
                    observed.append(request.observer(kind, stepper.operator, step))
                if kind == TIME_ERROR and request.curves:
                    systems = self.discrete.exactly_at(step.stage.time)
                    points.append(request.curves(systems, stepper.operator.fields(values)))
        if points and request.lines:
            stops = self._schedule.around(start)
            bend = trace.excess(end, points, stops, request.lines)
            worst, trace = max(bend, worst), trace.after(start, end, points, end == stops[1])
        return steps, observed, worst, trace

    def _check_growth(self, kind: str, u: Array, time: float, control: StepControl) -> Array | None:
        """Renew `control.growth` if that is due. While a mode grows, give each cell's bound."""
        scheme, operator = self._scheme, self.stepper(kind).operator
        if not scheme.growth:
            return None
        fields = [
            each.lowered(operator.grid.dim, scheme.model.method.p) for each in operator.fields(u)
        ]
        bounds = scheme.growth.bounds(scheme.model.frozen(self.discrete.at(time), fields))
        highest = {group: largest(self.comm, each) for group, each in bounds.items()}
        bound, step = max(highest.values()), control.controller.step
        left = self._schedule.span.end - time
        control.unchecked += 1
        has_changed = step > 2 * control.checked_step or bound > 2 * control.checked_bound
        if bound * left <= 1:
            control.growth, control.checked_bound = 0.0, 0.0
        elif control.unchecked > _CHECK_EVERY or (has_changed and bound * step > 1):
            values = [
                rightmost(operator, group, u, time, each, 1 / left)[0]
                for group, each in bounds.items()
                if highest[group] * left > 1
            ]
            growing = [value for value in values if value.real * left > 1]
            control.growth = max((value.real for value in growing), default=0.0)
            control.frequency = max(map(abs, growing), default=0.0)
            control.unchecked, control.checked_step, control.checked_bound = 0, step, bound
        return np.max(list(bounds.values()), axis=0) if control.growth else None

    def _collapse(self, u: dict[str, Array], time: float, cause: str) -> RunError:
        """Explain why no step is short enough, from how the solution changed in the last one."""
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
