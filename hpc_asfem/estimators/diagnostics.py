"""What can go wrong in time besides the accuracy. Every function here is collective."""

import math
import warnings

import numpy as np
import ufl

from hpc_asfem.errors import InputError
from hpc_asfem.estimators.estimate import Estimate, Estimator
from hpc_asfem.kernels.kernel import point_kernel
from hpc_asfem.model.events import just_before
from hpc_asfem.model.model import Model
from hpc_asfem.model.ranges import Range
from hpc_asfem.model.survey import survey
from hpc_asfem.model.system import System
from hpc_asfem.parallel import Array, reduce_array, total
from hpc_asfem.state.state import State

# A central difference with this relative step gives the slope to eight digits.
_NUDGE = 1e-7
# Before the run, boundary values are compared with the bounds at no more times than this.
_MOST_TIMES = 40


class Diagnostics:
    """The checks of one species' data and solution in a run in time."""

    def __init__(self, model: Model, index: int, estimator: Estimator, stops: Array) -> None:
        """Refuse given bounds that the initial state, or the boundary at a stop, contradicts."""
        self._model, self._index, self._estimator = model, index, estimator
        self._data = data = estimator.scheme.data
        self._storage = None
        if data.integrand is not None:
            both = ufl.as_vector([data.stored, data.integrand * model.symbols[index]])
            self._storage = point_kernel(model.comm, both, data.sample_points.copy())
        if estimator.scheme.method.given_bounds:
            initial = model.initial_ranges(model.given_systems)[index]
            estimator.bounds.check_values("the initial values", *initial)
            discrete = model.on(model.given, model.start_time)
            for time in stops[: 0 : -math.ceil(len(stops) / _MOST_TIMES)].tolist():
                system = discrete.at(just_before(time, stops[-1] - stops[0]))[index]
                estimator.bounds.check_boundary(system, f" at t = {time:g}")

    def check(self, state: State, frozen: System, estimate: Estimate, bounds: Range | None) -> None:
        """Check the data and the solution at the end of a window.

        `frozen` holds the values of all species at that time.
        """
        model, l2, errors = self._model, estimate.l2, estimate.errors
        if model.matrices_vary:  # A flow that turns may enter where nothing is given.
            with warnings.catch_warnings(action="ignore"):
                survey(self._data, frozen.snapshot)
        # Of a species that is used up or has faded, little more than noise is left.
        has_faded = (errors.accuracy or 0) < (errors.l2_estimate or 0)
        if bounds and l2 and not has_faded and not total(model.comm, estimate.too_coarse):
            error = l2.unbounded + errors.time_error / (l2.norm or 1)
            self._estimator.bounds.check_solution(bounds, frozen, state, error, model.accuracy)
        self._check_capacity(state, frozen)
        self._estimator.signs.check(frozen.snapshot)

    def _check_capacity(self, state: State, system: System) -> None:
        """Refuse a capacity unless the derivative of its numerical integral gives it back."""
        if self._storage is None:
            return
        symbol, snapshot = self._model.symbols[self._index], system.snapshot
        less, more = (
            self._storage(
                snapshot.cells.including({symbol: f * state.unbounded.values}),
                snapshot.grid.cell_slots(),
            )
            for f in (1 - _NUDGE, 1 + _NUDGE)
        )
        slopes, given = (more - less)[..., 0] / (2 * _NUDGE), (more + less)[..., 1] / 2
        sums = [snapshot.volumes @ np.abs(part).sum(axis=1) for part in (slopes - given, given)]
        misfit, size = reduce_array(snapshot.grid.comm, sums)
        if not misfit <= max(self._model.accuracy, 1e-3) * size:
            raise InputError(
                f"{self._data.keys('equation.capacity')}: it changes too sharply with u to be "
                "integrated, where the sharp part moves with x or t. Give its integral as "
                "`storage` in its place."
            )
