"""What each species' accuracy is measured from. Every function here is collective.

By default that is the undisturbed state. It is the value nearest 0 that the species takes, unless
the species stays much closer to another that the data give, as in cooling. An overshoot must not
count, or a problem in kelvin would get other meshes than in degrees above its ambient temperature.
"""

from collections.abc import Sequence

import numpy as np

from hpc_asfem.estimators.estimate import Estimator
from hpc_asfem.estimators.sizes import moments, stays_by
from hpc_asfem.grid.grid import Field
from hpc_asfem.model.model import Model
from hpc_asfem.model.system import System
from hpc_asfem.parallel import Array, largest, smallest
from hpc_asfem.settings import Adapt


class Baselines:
    def __init__(self, model: Model, adapt: Adapt, estimators: Sequence[Estimator]) -> None:
        self._model, self.given = model, adapt.baselines(model.names)
        self._ranges = [each.range for each in estimators]

    def steady(self, index: int, frozen: System, u: Field) -> float:
        if (given := self.given[index]) is not None:
            return float(given)
        low, high = smallest(self._model.comm, u.values), largest(self._model.comm, u.values)
        if low <= 0 <= high:
            return 0.0
        limits = self._ranges[index].unrounded(frozen)
        nearest = float(np.clip(low if low > 0 else high, *limits))
        farthest = limits[1] if low > 0 else limits[0]
        mean = moments(frozen.snapshot, [u])[0, 0]
        return farthest if all(limits) and stays_by(farthest, nearest, mean) else nearest

    def first_limits(self, systems: Sequence[System]) -> Array:
        """In time, the least baselines and the greatest, from the initial data."""
        model, limits = self._model, []
        assert model.span is not None
        at_start = model.binder.values_at(systems[0].grid, model.span.start)
        for given, start, system in zip(self.given, model.starts, systems, strict=True):
            snapshot = system.including(at_start).snapshot
            limits.append(start.range(snapshot) if given is None else (given, given))
        return np.transpose(limits).astype(float)

    def as_given(self, limits: Sequence[Sequence[float]] | None) -> Array:
        """Those of a checkpoint, if it has any, with the baselines that are now given."""
        known = limits or [[-1e300] * len(self.given), [1e300] * len(self.given)]
        return np.where([each is None for each in self.given], known, np.array(self.given, float))

    def widened(self, limits: Array, systems: Sequence[System], u: Sequence[Field]) -> Array:
        """By what the data allow at present. Once they allow 0, that matters no more."""
        limits = np.array(limits)
        for index, (low, high) in enumerate(limits.T):
            if self.given[index] is None and not low <= 0 <= high:
                frozen = self._model.frozen(systems, u)[index]
                limits[:, index] = self._ranges[index].unrounded(frozen, (low, high))
        return np.asarray(np.clip(limits, -1e300, 1e300))
