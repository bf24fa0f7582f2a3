"""What can go wrong in time besides the accuracy. Every function here is collective."""

import math
import warnings

import numpy as np
import ufl

from hpc_asfem.adapt.level import Level
from hpc_asfem.adapt.verdict import overshoot
from hpc_asfem.coupling.mixture import Mixture
from hpc_asfem.coupling.signs import Signs
from hpc_asfem.data.survey import survey
from hpc_asfem.errors import InputError, warn
from hpc_asfem.estimators.limits import DataRange
from hpc_asfem.kernels.kernel import point_kernel
from hpc_asfem.methods.system import System
from hpc_asfem.parallel import Array, reduce_array
from hpc_asfem.transient.window import Marcher, Window

_NUDGE = 1e-5
_MOST_TIMES = 40  # At which boundary values are compared with the bounds before the run.


class Watch:
    """Of one species."""

    def __init__(self, mixture: Mixture, index: int, marcher: Marcher, accuracy: float) -> None:
        self._mixture, self._index, self._marcher, self._accuracy = (
            mixture,
            index,
            marcher,
            accuracy,
        )
        self._scheme = scheme = mixture.schemes[index]
        self._range, self._bounds = DataRange(scheme), marcher.bounds[index]
        self._signs, self._allowed = Signs(scheme.data), (-math.inf, math.inf)
        self._worst: tuple[float, str] | None = None
        data, self._storage = scheme.data, None
        if data.integrand is not None:
            both = ufl.as_vector([data.stored, data.integrand * mixture.symbols[index]])
            self._storage = point_kernel(scheme.comm, both, data.sample_points.copy())

    def check_given(self, times: Array) -> None:
        """Refuse bounds that the data contradict."""
        data, systems = self._scheme.data, [each.initial for each in self._mixture.schemes]
        if not self._bounds:
            return
        with self._mixture.speaking_of(self._index):
            data.binder.set_time(times[0])
            initial = self._mixture.starts[self._index].range(systems[self._index].stage)
            self._bounds.check_values("the initial values", *initial)
            every = math.ceil(len(times) / _MOST_TIMES)
            for time in () if data.binder.unknowns.used_in(data.value) else times[:0:-every]:
                system = self._marcher.moment(systems, time)[self._index]
                self._bounds.check_values(
                    f"the boundary values at t = {time:g}", *self._range.imposed(system)
                )

    def begin(self, system: System, resumed: Level | None) -> None:
        """From the initial state, on a mesh that resolves it, or from a later one."""
        low, high = self._mixture.starts[self._index].range(system.stage)
        self._allowed = (
            (min(low, resumed.u_min), max(high, resumed.u_max)) if resumed else (low, high)
        )

    def check_data(self, system: System) -> None:
        """A flow that turns may enter where nothing is given."""
        if self._marcher.matrices_vary:
            with warnings.catch_warnings(action="ignore"), self._mixture.speaking_of(self._index):
                survey(self._scheme.data, system.stage)

    def widen(self, system: System) -> None:
        """Let u take what the data allow at present too."""
        self._allowed = self._range(system, self._allowed)

    def after(self, level: Level, window: Window, frozen: System) -> None:
        """At the end of a window. `frozen` has all species' values then."""
        if self._mixture.is_coupled:
            self._allowed = self._mixture.unknowns.limits(level.state.name)
        level.allowed_range = self._allowed
        self._worst = max(filter(None, (self._worst, overshoot(level))), default=None)
        with self._mixture.speaking_of(self._index):
            if self._bounds and not level.coarse_cells:
                error = window.space.unbounded + window.time_error / (window.space.norm or 1)
                self._bounds.check_solution(
                    window.system.stage, level.state.unbounded, error, self._accuracy
                )
            self._check_capacity(level, window.system)
            self._signs.check(frozen.stage)

    def _check_capacity(self, level: Level, system: System) -> None:
        """The slope of its integral must give it back."""
        if self._storage is None:
            return
        symbol, u, stage = (
            self._mixture.symbols[self._index],
            level.state.unbounded.values,
            system.stage,
        )
        less, more = (
            self._storage(stage.cells.including({symbol: factor * u}), stage.grid.cell_slots())
            for factor in (1 - _NUDGE, 1 + _NUDGE)
        )
        slopes, given = (more - less)[..., 0] / (2 * _NUDGE), (more + less)[..., 1] / 2
        sums = [stage.volumes @ np.abs(part).sum(axis=1) for part in (slopes - given, given)]
        misfit, size = reduce_array(stage.grid.comm, sums)
        if not misfit <= self._accuracy * size:
            raise InputError(
                "equation.capacity: it changes too sharply with u to be integrated from 0 to "
                f"{level.u_max:.4g}. Give its integral as `storage` in its place."
            )

    def conclude(self) -> None:
        if self._worst:
            warn(self._worst[1])
