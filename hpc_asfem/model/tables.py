"""A table of times and values, and what its shape rather than its rows asks of the steps."""

from collections.abc import Sequence

import numpy as np

from hpc_asfem.parallel import Array
from hpc_asfem.problem import SAME_TIME, Time

# A step ends on a jump of more than this share of the range, however close the rows around it are.
_JUMP = 0.05
# A burst is a run of rows that takes less than the first share of the run, and whose gaps at its
# ends are less than the second share of those beside it.
_BURST, _DENSER = 1e-3, 1e-2
# A pulse that is too short to resolve is refused if it holds more than this share of the integral.
_NEGLIGIBLE = 1e-6


class StageTime(float):
    """A stage's time stands for all the times within `reach` of it."""

    reach = 0.0

    @classmethod
    def within(cls, start: float, end: float, share: float) -> "StageTime":
        time = cls(start + share * (end - start))
        time.reach = min(share, 1 - share, 0.25) * (end - start)
        return time


class Table:
    """A table is linear between its rows.

    Errors of its integral are given as the time in which the table's mean would give as much.
    """

    def __init__(self, times: Array, values: Array, span: Time) -> None:
        self._span = span
        inside = (span.start <= times) & (times <= span.end)
        ends = np.interp([span.start, span.end], times, values)
        self._times = np.concatenate([[span.start], times[inside], [span.end]])
        self._values = np.concatenate([ends[:1], values[inside], ends[1:]])
        # Its value nearest to zero is an offset, as that of a temperature is.
        self._offset = np.clip(0, self._values.min(), self._values.max())
        self._gaps = np.diff(self._times)
        means = (self._values[1:] + self._values[:-1]) / 2 - self._offset
        self._sums = np.append(0, np.cumsum(self._gaps * means))
        self._mean = (self._gaps @ np.abs(means)) / (span.end - span.start) or np.inf

    def at(self, time: float) -> float:
        """Give the value at a time. Where rows are dense, a stage gets a mean over its reach.

        The mean is exact for cubics. Without a mean, the stages' weights would amplify the table's
        noise.
        """
        reach = getattr(time, "reach", 0)
        first, last = np.searchsorted(self._times, [time - reach / 2, time + reach / 2])
        if last - first < 4:
            return float(np.interp(time, self._times, self._values))
        near, far = (self._integral(time - r, time + r) / (2 * r) for r in (reach / 2, reach))
        values = self._values[slice(*np.searchsorted(self._times, [time - reach, time + reach]))]
        return float(np.clip(self._offset + (4 * near - far) / 3, values.min(), values.max()))

    def corners(self, allowed: float) -> Array:
        """List the times of the jumps, and of the rows that could not be left out."""
        changes, before, after = np.diff(self._values), self._gaps[:-1], self._gaps[1:]
        areas = np.abs(changes[:-1] * after - changes[1:] * before) / 2
        is_jump = (self._gaps == 0) & (np.abs(changes) > _JUMP * np.ptp(self._values))
        rows = self._times[1:-1][areas > allowed * self._mean]
        return np.concatenate([rows, self._times[1:][is_jump], self._bursts()])

    def _bursts(self) -> Array:
        """List the ends and extremes of short runs of close rows, which no single row shows."""
        times, values, before, after = self._times, self._values, self._gaps[:-1], self._gaps[1:]
        is_edge = np.minimum(before, after) < _DENSER * np.maximum(before, after)
        edges = np.flatnonzero(np.concatenate([[True], is_edge, [True]]))
        lengths = np.diff(times[edges])
        is_short = (lengths > 0) & (lengths < _BURST * (times[-1] - times[0]))
        rows, least = [], _JUMP * np.ptp(values)
        for first, last in zip(edges[:-1][is_short], edges[1:][is_short], strict=True):
            if np.ptp(own := values[first : last + 1]) > least:
                rows += [first, last, first + own.argmin(), first + own.argmax()]
        return times[rows]

    def spike(self) -> float | None:
        """Find the time of the first pulse that is too short for double precision, if any is."""
        times, span = self._times, self._span
        reach = SAME_TIME * span.magnitude(times) * (1 - _DENSER)
        starts, ends = times - reach, times + reach
        before = np.interp(np.where(starts > span.start, starts, ends), times, self._values)
        after = np.interp(np.where(ends < span.end, ends, starts), times, self._values)
        heights = np.abs(self._values - np.clip(self._values, *np.sort([before, after], axis=0)))
        # A value that is left at the very time at which it is taken has no integral.
        lasts = np.append(self._gaps, 0) + np.append(0, self._gaps) > 0
        is_spike = lasts & (heights > np.ptp(self._values) / 2)
        is_spike &= heights * reach > _NEGLIGIBLE * self._mean * (span.end - span.start)
        return float(times[is_spike][0]) if is_spike.any() else None

    def error(self, start: float, end: float, times: Sequence[float], weights: Array) -> float:
        """Give a quadrature rule's error for the table from start to end, over its mean."""
        rule = (end - start) * (weights @ [self.at(time) - self._offset for time in times])
        return float(abs(self._integral(start, end) - rule) / self._mean)

    def _integral(self, start: float, end: float) -> float:
        ends = np.array([start, end])
        rows = np.searchsorted(self._times, ends, side="right") - 1
        means = (self._values[rows] + np.interp(ends, self._times, self._values)) / 2 - self._offset
        return float(np.diff(self._sums[rows] + means * (ends - self._times[rows]))[0])
