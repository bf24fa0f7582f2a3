"""Whether a window is accurate enough, and how long the next steps are.

Errors add up in time, so each kind has a share of the accuracy that grows from start to end.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpc_asfem.parallel import Array, total
from hpc_asfem.transient.window import Window

_SPACE, _TIME = (0.4, 0.35), (0.12, 0.18)  # Of the accuracy: at the start, and added by the end.
_FADED = 0.1  # Once u has fallen below this share of its largest norm, errors are held to that.
_WITHIN = 2  # How much larger errors may be inside a window, in the mean.
_RESOLVED, _NEARLY_RESOLVED = (
    0.04,
    0.3,
)  # Of the accuracy, in the part that a finer mesh would cure.
_GAIN = 0.15  # A retry that cures less of the excess than this has met an inherited error.


@dataclass
class Control:
    """For one species, in the attempts at one window."""

    accuracy: float
    start: float
    end: float
    previous: Mapping[str, Any] | None
    """The row of the window before."""
    peak: float
    _space_excess: float = math.inf
    _time_excess: float = math.inf

    def _scale(self, norm: float) -> float:
        return self.accuracy * max(norm, _FADED * self.peak) or 1e-300

    def _share(self, shares: tuple[float, float], time: float) -> float:
        return shares[0] + shares[1] * (time - self.start) / (self.end - self.start)

    def _errors(self, window: Window, at_end: float, mean: float) -> float:
        within = mean / self._scale(window.largest_norm) / _WITHIN
        return max(
            at_end / self._scale(max(window.space.norm, _FADED * window.largest_norm)), within
        )

    def space_excess(self, window: Window) -> float:
        """The error in space over what is allowed; at most 1 if a finer mesh would not help."""
        error = self._errors(
            window, window.space.relative * window.space.norm, window.mean_space_error
        )
        ratio = error / self._share(_SPACE, window.times[-1])
        local = math.sqrt(total(window.system.stage.grid.comm, window.indicator))
        local /= self._scale(window.largest_norm)
        is_stuck = ratio - 1 > (1 - _GAIN) * self._space_excess
        self._space_excess = ratio - 1 if ratio > 1 else math.inf
        return min(ratio, 1) if local < (_NEARLY_RESOLVED if is_stuck else _RESOLVED) else ratio

    def indicator(self, window: Window) -> Array:
        """The window's, relative to what is allowed."""
        scale = self._scale(window.largest_norm)
        return np.asarray(window.indicator / scale / scale)

    def step_factor(self, window: Window) -> tuple[bool, float]:
        """Whether the steps were short enough, and the factor for their next length."""
        error = self._errors(window, window.time_error, window.mean_time_error)
        before = 0.0
        if self.previous:
            before = self.previous["time_error"] / self._scale(self.previous["l2_norm"])
        first, last = (self._share(_TIME, time) for time in window.times[[0, -1]])
        excess, growth = error - max(last, before + last - first), max(error - before, 1e-12)
        is_stuck = (1 - _GAIN) * self._time_excess < excess < self._share(_TIME, self.end)
        self._time_excess = excess if excess > 0 else math.inf
        if excess > 0 and not is_stuck:
            return False, min(max(math.sqrt(0.7 * max(1 - excess / growth, 0)), 1 / 8), 0.75)
        room = max(last - error, 0) + last - first
        factor = min(
            math.sqrt(0.7 * room / growth), max(math.sqrt(0.7 * last / (error or 1e-12)), 1)
        )
        return True, 1.0 if is_stuck and excess > 0 else min(max(factor, 0.6), 3)
