"""The times in which the matrices of a linear run hold, and its loads in each of those."""

from collections.abc import Callable
from functools import lru_cache
from itertools import groupby, pairwise

import numpy as np

from hpc_asfem.advance.schedule import Schedule
from hpc_asfem.advance.tableau import SDIRK4
from hpc_asfem.model.model import Model
from hpc_asfem.model.separation import factors_in_time
from hpc_asfem.parallel import Array, Comm, largest

# The data are looked at in these shares of each interval between stops, and of the whole run.
_IN_INTERVAL, _IN_RUN = np.array([0.113, 0.529, 0.887]), (np.arange(32) + 0.382) / 32
# A factor is a combination of the others if they give it to the first share of its largest value.
# A weight below the second share is rounding.
_DEPENDENT, _ROUNDING = 1e-10, 1e-14
# The combination of the loads must give another load to this share of their size.
_SAME_LOAD = 1e-7
# The weights are kept for this many steps, as each solution takes the same ones.
_KEPT_STEPS = 4096
# Each stress period has spaces of its own, which cost about five steps, and are all kept.
_MOST_PERIODS = 12


class Forcing:
    """From `start` to `end`, each load is its `weights` times the loads at the `times`."""

    def __init__(
        self, start: float, end: float, factors: Callable[[float], Array], samples: Array
    ) -> None:
        """The loads are linear in the `factors`, which take all their forms at the `samples`."""
        self.start, self.end, self._factors = start, end, factors
        table = np.nan_to_num([factors(time) for time in samples.tolist()])
        scales = np.abs(table).max(axis=0) + 1e-300
        rest, chosen = table / scales, []
        while (sizes := np.linalg.norm(rest, axis=1)).max() > _DEPENDENT:
            chosen.append(int(sizes.argmax()))
            direction = rest[chosen[-1]] / sizes.max()
            rest = rest - np.outer(rest @ direction, direction)
        self.times: list[float] = samples[chosen].tolist()
        inverse = np.linalg.pinv(table[chosen] / scales)
        # Before its sources begin, a solution must be zero and not rounding.
        inverse *= np.abs(inverse) > _ROUNDING * np.abs(inverse).max()
        self._inverse = inverse / scales[:, None]
        weights = np.abs(table @ self._inverse)
        #: The time whose load is the most mixed, and so best tests the combination.
        self.witness = float(samples[np.argmax(weights.sum(axis=1) - weights.max(axis=1))])
        self.at_stages = lru_cache(_KEPT_STEPS)(self._at_stages)

    def weights(self, time: float) -> Array:
        return self._factors(time) @ self._inverse

    def misses(self, loads: Array, of_witness: Array, comm: Comm) -> bool:
        """Whether the loads at the `times` fail to give that at the `witness`. Collective."""
        misfit = np.tensordot(self.weights(self.witness), loads, 1) - of_witness
        return largest(comm, np.abs(misfit)) > _SAME_LOAD * largest(comm, np.abs(loads))

    def _at_stages(self, start: float, end: float) -> Array:
        if len(self._inverse) == 1:
            return np.ones((len(SDIRK4.c), 1))
        return np.array([self.weights(time) for time in SDIRK4.times(start, end)])


def forcings(model: Model, schedule: Schedule) -> list[Forcing]:
    """Divide a run into times in which its matrices hold, or give none if that is not possible.

    With fixed matrices, the data must be sums of f(t) g(x). Otherwise they must all be constant in
    each of a few stress periods.
    """
    stops, span = schedule.stops, schedule.span
    inner = stops[:-1, None] + np.outer(np.diff(stops), _IN_INTERVAL)
    samples = np.append(span.start + _IN_RUN * (span.end - span.start), inner)
    if not model.matrices_vary:
        if (varying := factors_in_time(model.binder, [datum for _, datum in model.timed])) is None:
            return []
        return [Forcing(span.start, span.end, lambda t: np.append(1.0, varying(t)), samples)]
    keys = [model.data_key(time) for time in inner[:, 0].tolist()]
    intervals = np.searchsorted(stops, samples) - 1
    if any(model.data_key(t) != keys[i] for t, i in zip(samples.tolist(), intervals, strict=True)):
        return []
    firsts = [next(same) for _, same in groupby(range(len(keys)), keys.__getitem__)]
    return [
        Forcing(float(stops[first]), float(stops[last]), lambda _: np.ones(1), inner[first, :1])
        for first, last in pairwise([*firsts, len(keys)])
        if len(firsts) <= _MOST_PERIODS
    ]
