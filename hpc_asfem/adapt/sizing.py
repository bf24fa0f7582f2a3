"""How the `Sizes` of a run in time are found and kept. Every function here is collective."""

from contextlib import closing
from dataclasses import replace

import numpy as np

from hpc_asfem.advance.forecast import rough_states
from hpc_asfem.advance.implicit import Scales
from hpc_asfem.advance.integrator import Integrator, Pace, TimeScheme
from hpc_asfem.advance.schedule import WINDOWS
from hpc_asfem.estimators.baselines import Baselines
from hpc_asfem.estimators.sizes import Sizes, moments
from hpc_asfem.model.events import just_before
from hpc_asfem.parallel import total
from hpc_asfem.state.state import State, U


class Sizing:
    def __init__(self, scheme: TimeScheme, baselines: Baselines) -> None:
        self._scheme, self._model, self._schedule = scheme, scheme.model, scheme.schedule
        self._baselines = baselines

    def forecast(self, state: State) -> Sizes:
        """Predict the sizes of the species by a rough run from the initial state."""
        model, schedule = self._model, self._schedule
        model.set_typical([each.values for each in state.fields[U]])
        with closing(Integrator(self._scheme, state)) as integrator:
            systems = integrator.discrete.at(model.start_time)
            snapshot = systems[0].snapshot
            limits, starts = self._baselines.limits(systems), self._baselines.starts(systems)
            samples, time = [(0, moments(snapshot, state.fields[U]))], schedule.span.start
            for rough in rough_states(self._scheme, integrator, state):
                samples.append((schedule.window_of(time), moments(snapshot, rough.fields[U])))
                time, length = rough.time or 0.0, (rough.time or 0.0) - time
                systems = integrator.discrete.at(just_before(time, length))
        is_coarse = total(model.comm, [each.too_coarse() for each in systems]) > 0
        sizes = Sizes.forecast_from(samples, WINDOWS, limits, starts)
        return replace(sizes, is_provisional=is_coarse)

    def including(self, sizes: Sizes, state: State) -> Sizes:
        """The sizes once the run has reached this state."""
        snapshot = self._model.on(state.grid, state.time).given[0].snapshot
        return sizes.after(
            moments(snapshot, next(iter(state.fields.values()))), self._model.accuracy
        )

    def scales(self, sizes: Sizes, time: float, pace: Pace) -> Scales:
        schedule = self._schedule
        least = sizes.to_steer(
            schedule.window_of(time), schedule.window_of_output(time), pace.growth * schedule.window
        )
        return Scales(sizes.baselines, least, np.subtract(sizes.high, sizes.low))
