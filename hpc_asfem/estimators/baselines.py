"""What each species' accuracy is measured from. Every function here is collective.

By default that is the undisturbed state. It is the value nearest 0 that the species takes, unless
the species stays much closer to another that the data give, as in cooling. An overshoot must not
count, or a problem in kelvin would get other meshes than in degrees above its ambient temperature.
"""

from collections.abc import Sequence

import numpy as np

from hpc_asfem.estimators.sizes import moments, stays_by
from hpc_asfem.grid.grid import Field
from hpc_asfem.model.model import Model
from hpc_asfem.model.ranges import Range
from hpc_asfem.model.system import System
from hpc_asfem.parallel import Array
from hpc_asfem.settings import Adapt


class Baselines:
    """The baselines that are given, and the limits of those that are not."""

    def __init__(self, model: Model, adapt: Adapt) -> None:
        self._model, self.given = model, adapt.baselines(model.names)

    def steady(self, index: int, systems: Sequence[System], u: Field) -> float:
        """The baseline of one species in a steady solution."""
        limits = self.limits(systems)[:, index]
        mean, _, low, high = moments(systems[index].snapshot, [u])[:, 0]
        nearest = float(np.clip(np.clip(0, low, high), *limits))
        # A range that ends at 0 is that of a solute, whose small values matter.
        ambients = [end for end in limits.tolist() if limits.all() and stays_by(end, nearest, mean)]
        return min(ambients, key=lambda end: abs(end - mean), default=nearest)

    def limits(self, systems: Sequence[System]) -> Array:
        """The least baseline of each species, and the greatest: the range that the data prove."""
        return self._unless_given(self._model.bounds.allowed(systems))

    def starts(self, systems: Sequence[System]) -> Array:
        """The least and the greatest baseline that the initial state alone allows."""
        return self._unless_given(self._model.initial_ranges(systems))

    def _unless_given(self, ranges: Sequence[Range]) -> Array:
        pairs = zip(self.given, ranges, strict=True)
        ends = [own if given is None else (given, given) for given, own in pairs]
        return np.clip(np.transpose(ends), -1e300, 1e300)  # JSON has no infinity.
