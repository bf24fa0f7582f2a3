"""Point sources."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpc_asfem.assembly.spaces import Chunks
from hpc_asfem.errors import InputError
from hpc_asfem.grid.grid import Grid
from hpc_asfem.grid.probes import Located, locate_all
from hpc_asfem.model.binding import Binder
from hpc_asfem.model.keys import Keys
from hpc_asfem.model.weighted_points import WeightedPoints
from hpc_asfem.parallel import Array
from hpc_asfem.problem import Source
from hpc_asfem.settings import checked_number

# Points that differ by less than this share of the mesh's size differ only by rounding.
_SAME_PLACE = 1e-9


def checked_point(key: str, given: Any) -> list[float]:
    if not isinstance(given, list | tuple | np.ndarray):
        raise InputError(f"{key}: give a point, as [100, 50].")
    return [checked_number(key, x, -1e300) for x in given]


def uniform_rate(binder: Binder, key: str, given: Any) -> Any:
    """Bind a number that may depend on the time, but not on the place."""
    if not binder.is_uniform(rate := binder.datum(key, given)):
        raise InputError(
            f"{key}: it is one number, so it cannot use x, y, z or fields. Remove them."
        )
    return rate


class PointSources:
    """One species' point sources. One on a facet or a vertex is shared by the cells round it."""

    def __init__(self, binder: Binder, keys: Keys, sources: Sequence[Source], reach: float) -> None:
        self._reach, self._key = reach, keys("source.at")
        keyed = {keys(f"source[{index}]"): source for index, source in enumerate(sources)}
        self._places = [checked_point(f"{key}.at", each.at) for key, each in keyed.items()]
        self.expressions = [uniform_rate(binder, f"{k}.rate", s.rate) for k, s in keyed.items()]
        #: This gives the rates at a time.
        self.rates = binder.functions_of_time(self.expressions)

    def __len__(self) -> int:
        return len(self._places)

    def coincide(self, points: Array, size: float) -> Array:
        """Whether each point lies on one of them, in a mesh of this size. There u is infinite."""
        if points.shape[1] == 1:  # In a column it has only a kink.
            return np.zeros(len(points), bool)
        distances = np.abs(points[:, None] - np.reshape(self._places, (-1, points.shape[1])))
        return (distances.max(axis=2) <= _SAME_PLACE * size).any(axis=1)

    def locate(self, grid: Grid) -> Located | None:
        """Collective."""
        return locate_all(grid, self._key, self._places, self._reach) if self._places else None

    def load(self, found: Located | None, element: Any, time: float | None) -> Chunks:
        """Element vectors of rate times v at the point."""
        if found is None:
            return []
        return WeightedPoints.at(found).vectors(element, self.rates(time))
