"""Steps in time with their estimates, on whichever mesh a state has.

Lists are by species. Every function here is collective.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpc_asfem.adapt.clock import Clock
from hpc_asfem.adapt.level import Restart, TimeStep
from hpc_asfem.adapt.progress import Progress
from hpc_asfem.adapt.reporter import Reporter
from hpc_asfem.adapt.search import Search
from hpc_asfem.adapt.tolerances import FIRST_TOLERANCES, ToleranceControl
from hpc_asfem.advance.forcing import forcings
from hpc_asfem.advance.forecast import rough_states
from hpc_asfem.advance.implicit import Scales
from hpc_asfem.advance.integrator import Integrator, Reached, Request, StepControl, TimeScheme
from hpc_asfem.advance.schedule import WINDOWS
from hpc_asfem.advance.trace import Lines
from hpc_asfem.estimators.accounts import Accounts
from hpc_asfem.estimators.baselines import Baselines
from hpc_asfem.estimators.curves import Curves
from hpc_asfem.estimators.diagnostics import Diagnostics
from hpc_asfem.estimators.dual import DualIndicator
from hpc_asfem.estimators.estimate import Estimate
from hpc_asfem.estimators.evolution import StepEstimator
from hpc_asfem.estimators.sizes import Sizes, moments
from hpc_asfem.grid.grid import Field, Grid
from hpc_asfem.model.events import just_before
from hpc_asfem.model.keys import general_key
from hpc_asfem.model.model import Model
from hpc_asfem.model.system import System
from hpc_asfem.operators.operator import Operator
from hpc_asfem.parallel import Array, largest, reduce_array, total
from hpc_asfem.settings import Adapt
from hpc_asfem.state.bounded import within_given_bounds
from hpc_asfem.state.state import ENRICHED, TIME_ERROR, State, U
from hpc_asfem.state.transfer import Transfer

# Where the reactions allow growth, the first tolerance in time is this share of the usual one.
# Errors then grow too, and a second pass costs more than the shorter steps do.
_IF_ERRORS_GROW = 0.2
# Local errors may be up to the second number times their tolerance, while the error in time is as
# many times below the first share of the accuracy.
_SPARE, _LOOSEST = 0.2, 8


class Step(NamedTuple):
    """A step that has been taken and estimated, but not yet accepted."""

    before: State
    reached: Reached
    systems: Sequence[System]
    """The data at the step's end."""
    estimates: list[Estimate]
    sizes: Sizes
    """The sizes of the species, with those at the step's end."""
    least_sizes: Array
    """What the step's errors are relative to."""
    indicator: Array
    """The squared relative error that each owned cell gives."""


class Stepping:
    """All that is compiled for a run in time, and the integrator of its present mesh."""

    def __init__(
        self,
        model: Model,
        adapt: Adapt,
        transfer: Transfer,
        clock: Clock,
        should_stop: Callable[[], bool],
    ) -> None:
        self.model, self.transfer, self._clock = model, transfer, clock
        self.scheme = scheme = TimeScheme(model, FIRST_TOLERANCES[1] * model.accuracy, should_stop)
        self.schedule, self.span = scheme.schedule, scheme.schedule.span
        self.reporter = Reporter(model, scheme.enriched, clock)
        estimators, self._goal_steers = self.reporter.estimators, adapt.strategy == "goal"
        self.accounts = Accounts(scheme, estimators, self._goal_steers)
        self.estimator, self.baselines = StepEstimator(model, estimators), Baselines(model, adapt)
        self.diagnostics = [
            Diagnostics(model, index, estimator, self.schedule.stops)
            for index, estimator in enumerate(estimators)
        ]
        self.curves = Curves(model, estimators)
        #: The loads of each leg, if the run can be projected onto Krylov spaces.
        self.forcings = forcings(model, self.schedule) if self._is_linear() else []
        self._dual = (
            DualIndicator(model, estimators) if self.forcings or self._goal_steers else None
        )
        #: What u and its curves are solved to in time. A goal tightens that as far as it needs.
        self.accuracy = adapt.accuracy or Adapt().in_time().accuracy
        time = model.start_time
        Operator(scheme.equations, model.on(model.given, time), time).check_loads(time)
        self._integrator: Integrator | None = None
        #: The number of cells of the mesh that the steps are on.
        self.cells = model.given.cell_map.size_global
        #: The time that the present pass has reached.
        self.time = self.span.start

    def _is_linear(self) -> bool:
        """Whether the equations are linear, and nothing asks for steps of the whole system."""
        model, equations = self.model, self.scheme.equations
        everyone = tuple(range(len(model.names)))
        # The curve of an integral whose weight changes is no fixed function of the coordinates.
        if any(general_key(key).startswith("output.") for key, _ in model.binder.timed):
            return False
        return all(each.is_linear_in(everyone) for each in equations.species) and not (
            model.capacity_varies
            or equations.minimises
            or self.span.step
            or model.binder.parameters
        )

    def initial(self, grid: Grid) -> State:
        """Leave the present mesh, and give the initial state on this one."""
        self.leave_mesh()
        self.time = self.span.start
        with self._clock.phase("refine"):
            return self.transfer.initial(grid)

    def begin(self) -> tuple[State, Progress]:
        """The initial state on the given mesh, and the progress of a run that has made none."""
        state = self.initial(self.model.given)
        with self._clock.phase("setup"):
            return state, self.no_progress(self._forecast(state))

    def may_project(self, state: State) -> bool:
        """Whether the run suits a Krylov space. A growing mode needs the care that steps take."""
        model, growth, rate = self.model, self.scheme.growth, 0.0
        for forcing in self.forcings if growth else ():
            systems = model.on(state.grid, state.time).at(forcing.times[0])
            bounds = growth.bounds(model.frozen(systems, state.fields[U])).values()
            rate = max(rate, *(largest(model.comm, each) for each in bounds))
        return bool(self.forcings) and rate * (self.span.end - self.span.start) <= 1

    def restart(self, state: State, progress: Progress, remark: str | None = None) -> Restart:
        """Give a point to go on from, in a run that has not yet reported a level."""
        dofs = self.model.on(state.grid, self.model.start_time).dofs
        labels, seconds = self.reporter.labels, self._clock.seconds
        stored = progress.stored()
        return Restart(state, labels, stored, 0, TimeStep(), dofs, seconds, remark=remark)

    def no_progress(self, sizes: Sizes) -> Progress:
        accuracy, start = self.model.accuracy, self.span.start
        shares = FIRST_TOLERANCES * [1, _IF_ERRORS_GROW if self.scheme.growth else 1]
        tolerances = (shares * accuracy).tolist()
        control = ToleranceControl(accuracy, tolerances, tolerances)
        search = Search() if self._goal_steers else None
        baselines = self.baselines.given
        return Progress(self.span.end, sizes, control, start, start, baselines, search=search)

    def _forecast(self, state: State) -> Sizes:
        """Predict the sizes of the species by a rough run from the initial state."""
        model, time = self.model, self.span.start
        model.set_typical([each.values for each in state.fields[U]])
        with closing(Integrator(self.scheme, state)) as integrator:
            systems = integrator.discrete.at(model.start_time)
            snapshot = systems[0].snapshot
            limits, starts = self.baselines.limits(systems), self.baselines.starts(systems)
            samples = [(0, moments(snapshot, state.fields[U]))]
            for end, u in rough_states(self.scheme, integrator, state):
                samples.append((self.schedule.window_of(time), moments(snapshot, u)))
                systems, time = integrator.discrete.at(just_before(end, end - time)), end
        is_coarse = total(model.comm, [each.too_coarse() for each in systems]) > 0
        sizes = Sizes.forecast_from(samples, WINDOWS, limits, starts)
        return replace(sizes, is_provisional=is_coarse)

    def sizes_with(self, sizes: Sizes, state: State) -> Sizes:
        """The sizes once the run has reached this state."""
        snapshot = self.model.on(state.grid, state.time).given[0].snapshot
        u = next(iter(state.fields.values()))
        return sizes.after(moments(snapshot, u), self.model.accuracy)

    def scales(self, sizes: Sizes, time: float, step_control: StepControl) -> Scales:
        """What the errors of a step from this time are relative to."""
        schedule = self.schedule
        windows = schedule.window_of(time), schedule.window_of_output(time)
        least = sizes.to_steer(*windows, step_control.growth * schedule.window)
        return Scales(sizes.baselines, least, np.subtract(sizes.high, sizes.low))

    def lines(self, sizes: Sizes) -> Lines:
        floors = self.curves.floors(np.maximum(sizes.largest, sizes.noise))
        return Lines(self.accuracy, floors, self.curves.is_asked)

    def integrator(self, state: State, progress: Progress) -> Integrator:
        """Give the integrator, which is kept with its factors until `leave_mesh` is called.

        A new one is made for the state's mesh, and first brings the species' sizes up to date.
        """
        if self._integrator is None:
            self.cells = state.grid.cell_map.size_global
            is_refined = state.grid.mesh is not self.model.given.mesh
            if progress.sizes.is_provisional and is_refined and state.time == self.span.start:
                progress.sizes = self._forecast(state)
            progress.sizes = sizes = self.sizes_with(progress.sizes, state)
            extremes = list(np.transpose([sizes.low, sizes.high]))
            self.model.set_typical(extremes, sizes.largest.tolist())
            self._integrator = Integrator(self.scheme, state)
        return self._integrator

    def leave_mesh(self) -> None:
        """Free the integrator. This must come before a step on another mesh."""
        if self._integrator is not None:
            self._integrator.close()
        self._integrator = None

    def step(self, state: State, progress: Progress) -> Step:
        """Take the next step of all three solutions."""
        time, fixed, step_control = state.time, self.span.step, progress.step_control
        assert time is not None
        self.time = time
        if progress.search and not fixed:
            fixed = progress.search.step_from(time)
            step_control = step_control.with_step(fixed)
        with self._clock.phase("solve"):
            integrator = self.integrator(state, progress)
            scales = self.scales(progress.sizes, time, step_control)
            request = Request(progress.control.in_time, scales, fixed, self.accounts.observe)
            if not fixed:
                request = request._replace(
                    least_tolerance=self._affordable(state, scales, progress.control),
                    curves=self.curves.values,
                    lines=self.lines(progress.sizes),
                )
            reached = integrator.step(state, step_control, request)
        with self._clock.phase("estimate"):
            return self.estimated(state, reached, progress.sizes)

    def _affordable(self, state: State, scales: Scales, control: ToleranceControl) -> float:
        """Give a looser local tolerance, while the half steps show that errors do not add up.

        The embedded estimate is of a lower order than the step, and far too high at a front. The
        minimiser's u changes with the step's length, so its half steps show less.
        """
        if self.scheme.growth or self.scheme.equations.minimises or control.misses:
            return 0.0
        snapshot = self.model.on(state.grid, state.time).given[0].snapshot
        errors = np.hypot(*moments(snapshot, state.fields[TIME_ERROR])[:2])
        worst = np.max(errors / np.maximum(scales.least, 1e-300))
        return float(control.in_time * min(_SPARE * control.accuracy / (worst + 1e-300), _LOOSEST))

    def estimated(
        self,
        before: State,
        reached: Reached,
        sizes: Sizes,
        earlier: Step | None = None,
        bounds: bool = True,
    ) -> Step:
        """Estimate the errors of a step, which is first brought within any given bounds.

        With an `earlier` step on the same mesh, the estimate is only a quick one.
        """
        systems = self.model.on(before.grid, before.time).exactly_at(reached.data_time)
        if bounds and TIME_ERROR in before.fields:  # A rough step ahead has only u⁺.
            bounded = within_given_bounds(self.model, reached.state, systems)
            reached = reached._replace(state=bounded)
        sizes = self.sizes_with(sizes, reached.state)
        if earlier:
            estimates = self.estimator.quick(reached.state, systems, earlier.estimates)
        else:
            estimates = self.estimator(reached.state, systems, sizes)
        least = self.scales(sizes, reached.start, reached.step_control).least
        indicator = self.estimator.indicator(before, reached, systems, estimates, least)
        return Step(before, reached, systems, estimates, sizes, least, indicator)

    def weighted_residual(
        self,
        systems: Sequence[System],
        u: Sequence[Field],
        rates: Sequence[Sequence[Array]],
        z: Sequence[Field],
    ) -> tuple[Array, list[System], list[Estimate]]:
        """Give the rows of a `DualIndicator` for u⁺, with the frozen systems and the estimates.

        z is the adjoint's integral over some time, and `rates` are the values of each ∂u⁺/∂t in it.
        """
        model, volumes = self.model, systems[0].snapshot.volumes
        assert self._dual is not None
        state = State(systems[0].grid, None, model.names, {ENRICHED: u})
        estimates, l2 = self.estimator(state, systems), self.reporter.estimators[0].l2
        squares = [[l2.quick_indicator(volumes, own) for own in each] for each in rates]
        frozen = model.frozen(systems, [each.lowered(model.dim, model.method.p) for each in u])
        return self._dual(frozen, estimates, z, list(np.sum(squares, axis=0))), frozen, estimates

    def global_errors(self, step: Step) -> Array:
        """Give a row of `GlobalErrors` for each species, as root mean squares."""
        sums = [each.marking.sum() for each in step.estimates]
        *local, volume = reduce_array(
            self.model.comm, [*sums, step.systems[0].snapshot.volumes.sum()]
        )
        rows = []
        for estimate, square in zip(step.estimates, local, strict=True):
            errors = estimate.errors
            whole = (errors.l2_estimate or 0) * errors.l2_norm
            built_up = max(errors.space_error - math.sqrt(square), 0)
            rows.append([errors.space_error, errors.time_error, whole, built_up])
        return np.array(rows) / math.sqrt(volume)
