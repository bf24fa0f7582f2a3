"""How well straight lines between the steps follow the curves that a run reports."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hpc_asfem.parallel import Array

#: A curve may jump where the data do. So the lines need not follow it in the first step after a
#: stop, if that takes at most this share of the time to the next stop.
FIRST_INSTANTS = 1e-2
#: The share is smaller for a probe, a well or an integral, which the user has asked for.
INSTANTS_IF_ASKED = 1e-3
# It may jump at a shock too, so it never shortens a step below this share of the time since a stop.
_SHORTEST = 1e-4
# The lines may be off by this share of the accuracy.
_OF_LINES = 0.7


class Lines(NamedTuple):
    """What is asked of the straight lines between the steps. Arrays are by curve."""

    accuracy: float
    floors: Array
    """The least range of each curve."""
    is_asked: Array


@dataclass(frozen=True)
class Trace:
    """The curves so far. Its lists are by curve, and a checkpoint has them."""

    low: list[float] = field(default_factory=list)
    high: list[float] = field(default_factory=list)
    times: list[float] = field(default_factory=list)
    values: list[list[float]] = field(default_factory=list)
    """The values at the `times`: the middle and the end of the last step, or only its end."""

    errors: list[float] = field(default_factory=list)
    """The last error figures. Bends within those are the mesh's, and not worth following."""

    def ranges(self, floors: Array) -> Array:
        return np.maximum(np.subtract(self.high, self.low), floors) if self.low else floors

    def after(self, start: float, end: float, values: Sequence[Array], is_stop: bool) -> "Trace":
        """Add a step, with the `values` at its middle and its end. A curve may bend at a stop."""
        low = np.min([*values, self.low or values[1]], axis=0).tolist()
        high = np.max([*values, self.high or values[1]], axis=0).tolist()
        times = [(start + end) / 2, end]
        return Trace(low, high, times[is_stop:], [each.tolist() for each in values[is_stop:]])

    def excess(
        self,
        end: float,
        values: Sequence[Array],
        stops: tuple[float, float],
        lines: Lines,
    ) -> float:
        """Give the next step's distance from its lines over what is allowed, as a local error.

        The step ends at `end`, and lies between two `stops`.
        """
        if not self.times:
            return 0.0
        start, (middle, last), first = self.times[-1], values, np.array(self.values[-1])
        age, interval = start - stops[0], stops[1] - stops[0]
        shortest = (
            _SHORTEST * age
            or np.where(lines.is_asked, INSTANTS_IF_ASKED, FIRST_INSTANTS) * interval
        )
        distances = np.abs(middle - (first + last) / 2)
        if len(self.times) == 2:
            # A curve that turns in the middle of a step shows nothing there, but does at its start.
            before, half = start - self.times[0], (end - start) / 2
            turn = (middle - first) / half - (first - self.values[0]) / before
            distances = np.maximum(distances, np.abs(turn) * half**2 / (before + half))
        ranges = self.after(start, end, values, False).ranges(lines.floors)
        ranges = np.maximum(ranges, np.divide(self.errors or 0, lines.accuracy))
        worst = np.max(distances / ranges * (end - start > shortest))
        # The distance goes with the square of the step, and a local error with its fourth power.
        return float((worst / (_OF_LINES * lines.accuracy)) ** 2)
