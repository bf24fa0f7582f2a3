"""Where steps must end: at outputs, and where the data jump, bend or pulse."""

import math

import numpy as np
from ufl.algorithms import extract_coefficients

from hpc_asfem.advance.tableau import SDIRK4
from hpc_asfem.model.events import SAME_STOP, events, joined, too_short
from hpc_asfem.model.model import Model
from hpc_asfem.parallel import Array

#: A run has at least this many windows, and no step is longer than one. So a miss is seen, and a
#: checkpoint can be written, after each tenth of the run.
WINDOWS = 10
# The first step tried is this share of a window, from which two growths by 4 reach the longest.
_FIRST_STEP = 1 / 16
# A step may be stretched by this factor to land on a time, as that spares a tiny one after it.
_STRETCH = 1.01


class Schedule:
    """The windows of a run, and the stops at which its steps must end."""

    def __init__(self, model: Model, tolerance: float) -> None:
        """Rows of a table that change its integral by less than `tolerance` are no stops."""
        assert model.span is not None
        self.span = span = model.span
        self.window = (span.end - span.start) / WINDOWS
        self.first_step = _FIRST_STEP * self.window
        self.outputs = np.unique([*span.outputs, span.end])
        self._tables = list(model.binder.tables.values())
        for key, datum in model.timed:
            for table in filter(None, map(model.binder.tables.get, extract_coefficients(datum))):
                if (when := table.spike()) is not None:
                    raise too_short(key, when, span)
        rows = [table.corners(tolerance * self.window) for table in self._tables]
        rows += [s.table[0] for s in model.binder.series.values() if s.functions and s.table]
        found = events(model.binder, model.timed, model.given.bounds, span)
        fixed = joined(np.union1d(span.start, self.outputs), rows, span)
        self.stops: Array = joined(fixed, [found], span)

    def window_of(self, time: float) -> int:
        """Give the number of the window in which a step from this time begins."""
        return min(int((time - self.span.start) / self.window + 1e-6), WINDOWS - 1)

    def ends_window(self, start: float, end: float) -> bool:
        """Whether a step reaches a tenth of the run, or an output."""
        return self.window_of(end) > self.window_of(start) or end in self.outputs

    def window_of_output(self, time: float) -> int:
        """Give the number of the window that holds the next output after this time."""
        output = self.outputs[
            min(int(np.searchsorted(self.outputs, time, side="right")), len(self.outputs) - 1)
        ]
        return max(self.window_of(output - 2e-6 * self.window), self.window_of(time))

    def add_stop(self, time: float) -> None:
        self.stops = np.union1d(self.stops, time)

    def next_stop(self, time: float) -> float:
        return self.around(time)[1]

    def around(self, time: float) -> tuple[float, float]:
        """Give the stops between which a step from this time lies."""
        place = int(np.searchsorted(self.stops, time, side="right"))
        return float(self.stops[place - 1]), float(self.stops[place])

    def fixed_end(self, time: float, step: float) -> float:
        stop = self.next_stop(time)
        return stop if stop - time <= _STRETCH * step else time + step

    def end(self, time: float, step: float, stop: float, tolerance: float | None) -> float:
        """Choose the end of a step, so that equal steps reach `stop` and resolve the tables."""
        while True:
            count = max(math.ceil((stop - time) / step / _STRETCH**0.01 - _STRETCH + 1), 1)
            end = stop if count == 1 else time + (stop - time) / count
            if (
                not self._tables
                or tolerance is None
                or step < SAME_STOP * self.span.magnitude(time)
            ):
                return end
            errors = (
                t.error(time, end, SDIRK4.times(time, end), SDIRK4.a[-1]) for t in self._tables
            )
            if max(errors) <= tolerance * self.window:
                return end
            step = (end - time) / 2
