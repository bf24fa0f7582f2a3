"""The part of space in which a condition on the coordinates holds."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpc_asfem.assembly.intervals import Enclosure, Interval
from hpc_asfem.model.levelsets import ON_THE_SURFACE, LevelSet, Range
from hpc_asfem.parallel import Array

#: For each level set, a tuple that begins with its least and its greatest values in some cells.
Ranges = Mapping[LevelSet, Any]


@dataclass(frozen=True)
class Zone:
    """A zone is the part of space in which one condition holds."""

    key: str
    side: Any
    """This symbol is 1 in the zone's cells."""
    levels: list[LevelSet]
    logic: Enclosure
    """The condition as 1 or 0, in the symbols of the `levels`."""

    @property
    def is_flat(self) -> bool:
        return all(level.is_flat for level in self.levels)

    def holds(self, ranges: Ranges) -> Interval:
        """Tell whether the condition must hold in each of some cells, and whether it may."""
        known = {level.symbol: ranges[level][:2] for level in self.levels}
        nowhere = np.zeros((len(ranges[self.levels[0]][0]), 3))
        least, most = self.logic(nowhere, nowhere, lambda symbol, _: known[symbol])
        return least > 0, most > 0

    def is_mixed(self, ranges: Ranges) -> Array:
        """Tell whether the condition may hold in a part of each cell and fail in another."""
        return np.not_equal(*self.holds(ranges))

    def may_hide_in(self, ranges: Mapping[LevelSet, Range]) -> Array:
        """Tell whether each cell may hold an edge of the zone that no linear function follows."""
        own = [ranges[level] for level in self.levels]
        is_bent = np.any([each.is_bent & (each.low < 0) & (each.high > 0) for each in own], axis=0)
        return is_bent & self.is_mixed(ranges)

    def too_thin_at(self, near: Array, size: float, rounding: float) -> Array | None:
        """Find a point of a flat layer that rounding would spoil, in a domain of this size."""
        planes = [level for level in self.levels if level.is_flat]
        for first, second in itertools.combinations(planes, 2):
            point = _where_merged(first, second, near[None], size, rounding)
            if point is not None and self._lies_between(first, second, point):
                return point
        return None

    def _lies_between(self, first: LevelSet, second: LevelSet, point: Array) -> bool:
        """Tell whether the zone or its complement is confined between two parallel planes."""
        turn = np.sign(first.gradient(point[None])[0] @ second.gradient(point[None])[0])
        # The four cases are the two outer sides, and the gap for either order of the planes.
        signs = {first: np.array([1.0, -1, 1, -1]), second: turn * np.array([1.0, -1, -1, 1])}
        either = dict.fromkeys(self.levels, (-np.ones(4), np.ones(4)))
        must, may = self.holds(either | {level: (each, each) for level, each in signs.items()})
        is_layer = may[2:].any() and not may[:2].any()
        return bool(is_layer or (must[:2].all() and not must[2:].all()))


def _where_merged(
    first: LevelSet, second: LevelSet, near: Array, size: float, rounding: float
) -> Array | None:
    """Find a point on two parallel planes, if the gap between them is of the size of rounding."""
    one, other = (level.gradient(near)[0] for level in (first, second))
    lengths = np.linalg.norm([one, other], axis=1)
    if not lengths.all() or abs(one @ other) < (1 - 1e-15) * lengths.prod():
        return None
    point = near - first(near) * one / lengths[0] ** 2
    # A layer of a thousand roundings has its thickness, and so its resistance, to a thousandth.
    share = max(100 * ON_THE_SURFACE, 4 * rounding)
    limit = share * abs(one / lengths[0]) @ abs(point[0]) + 1e-13 * size
    return point[0] if abs(second(point)[0]) < limit * lengths[1] else None
