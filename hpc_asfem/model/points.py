"""Point sources."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpc_asfem.assembly.spaces import Chunks
from hpc_asfem.errors import InputError
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Grid
from hpc_asfem.grid.probes import Located, locate_all
from hpc_asfem.model.binding import Binder
from hpc_asfem.parallel import Array
from hpc_asfem.problem import Source
from hpc_asfem.settings import checked_number

_SAME_PLACE = 1e-9


class PointSources:
    """One on a facet or a vertex is shared evenly by the cells around it."""

    def __init__(self, binder: Binder, sources: Sequence[Source], reach: float) -> None:
        self._places: list[list[float]] = []
        self._reach = reach
        for index, source in enumerate(sources):
            if not isinstance(source.at, list | tuple | np.ndarray):
                raise InputError(f"source[{index}].at: give a point, as [100, 50].")
            self._places.append(
                [checked_number(f"source[{index}].at", x, -1e300) for x in source.at]
            )
        keyed = {f"source[{index}].rate": source.rate for index, source in enumerate(sources)}
        self.expressions = [binder.coefficient(key, rate, [()]) for key, rate in keyed.items()]
        for key, rate in zip(keyed, self.expressions, strict=True):
            if not binder.is_uniform(rate):
                raise InputError(
                    f"{key}: it is one number, so it cannot use x, y, z or fields. Remove them."
                )
        self._rates = list(map(binder.function_of_time, self.expressions))

    def __len__(self) -> int:
        return len(self._places)

    def rates(self, time: float | None) -> Array:
        return np.array([rate(time) for rate in self._rates])

    def coincide(self, points: Array, size: float) -> Array:
        """Whether each point lies on one of them, in a mesh of this size. There u is infinite."""
        distances = np.abs(points[:, None] - np.reshape(self._places, (-1, points.shape[1])))
        return np.asarray((distances.max(axis=2) <= _SAME_PLACE * size).any(axis=1))

    def locate(self, grid: Grid) -> Located | None:
        """Collective."""
        return locate_all(grid, "source.at", self._places, self._reach) if self._places else None

    def load(self, found: Located | None, element: Any, time: float | None) -> Chunks:
        """Element vectors of rate times v at the point."""
        if found is None:
            return []
        shares = (self.rates(time) / found.hits)[found.points]
        slots = found.cells[:, None] * found.weights.shape[1]
        return [(slots, shares[:, None] * simplex.basis_at(element, found.weights))]
