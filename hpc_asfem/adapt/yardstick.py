"""What the errors of a projected run are relative to, at each of its rows."""

from typing import NamedTuple

import numpy as np

from hpc_asfem.advance.schedule import Schedule
from hpc_asfem.advance.trace import INSTANTS_IF_ASKED
from hpc_asfem.estimators.curves import Curves, steepness
from hpc_asfem.estimators.sizes import judged
from hpc_asfem.parallel import Array

# A curve jumps at a stop if it changes by this share of its range in the first instants.
_JUMP = 0.05


class Rows(NamedTuple):
    """The start of a run and the end of each step. Arrays have a row for each."""

    times: list[float]
    sizes: Array
    """The distance of each species from its baseline."""
    values: Array
    """The curves."""

    def then(self, later: "Rows") -> "Rows":
        """Append some rows, of which the first is the last of these."""
        sizes, values = (np.vstack([self[i], later[i][1:]]) for i in (1, 2))
        return Rows(self.times + later.times[1:], sizes, values)


class Yardstick:
    """Has the sizes and the ranges by which to judge the errors after each step."""

    def __init__(self, rows: Rows, least: Array, schedule: Schedule, curves: Curves) -> None:
        """No species' size counts as less than its `least`."""
        self.rows, self.sizes = rows, np.maximum(judged(rows.sizes), np.maximum(least, 1e-300))[1:]
        floors = curves.floors(self.sizes.max(axis=0))
        #: The range of each curve.
        self.ranges = np.maximum(np.ptp(rows.values, axis=0), floors)
        times, stops = np.array(rows.times), schedule.stops
        after = np.searchsorted(stops, times[:-1], side="right")
        ages, intervals = times[1:] - stops[after - 1], stops[after] - stops[after - 1]
        slopes = np.diff(rows.values, axis=0) / np.diff(times)[:, None]
        changes = rows.values[1:] - rows.values[np.searchsorted(times, stops[after - 1])]
        is_early = (ages <= INSTANTS_IF_ASKED * intervals)[:, None]
        ranges = np.maximum(self.ranges, steepness(slopes, ages[:, None]))
        #: The same after each step. A steep curve has more, and one that jumps at a stop no limit.
        self.ranges_by_step = np.where(
            is_early & (abs(changes) > _JUMP * self.ranges), np.inf, ranges
        )
