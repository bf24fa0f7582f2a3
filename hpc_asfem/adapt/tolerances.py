"""The local tolerances of a run in time, and their correction by its global errors."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hpc_asfem.parallel import Array

# Pairs are for space and for time. These shares of the accuracy are the first local tolerances, and
# the budgets of the global errors. The two errors add up about as squares do, to 0.9 of it.
FIRST_TOLERANCES, _BUDGETS, _AIM = np.array([0.6, 0.5]), np.array([0.75, 0.5]), 0.9
#: Between outputs, the mean error of a window may be this many times the accuracy. The error
#: after a jump is large only briefly, and resolving it would cost most of the run.
WITHIN = 3
# An error falls with the fourth power of the steps' cost, but only with about that of the mesh. So
# a new pass leaves more room in time, and may tighten that tolerance further.
_HEADROOM, _MOST_TIGHTENING = np.array([1, 4]), np.array([8, 100])
# Below this local tolerance, Newton's method would have to solve beyond rounding.
_LEAST_TOLERANCE = 1e-11
# A tolerance loosens by at most this factor in a window, so that one quiet window cannot undo much.
_LOOSENING = 1.5
# Six passes tighten the steps by up to ten digits. A problem that needs more is chaotic.
_MOST_PASSES = 6
# If the mesh has less than this share in the error in space, u and u⁺ have drifted apart by what
# their steps have left, as they do in chaos.
_NO_SHARE = 1e-4
# The errors' growth is averaged over two windows, because a front makes single ones noisy.
_TREND = 2


class GlobalErrors(NamedTuple):
    """The errors that a species has gathered since the start."""

    space: float
    time: float
    whole: float
    built_up: float
    """The error in space, without the part that the present mesh causes."""

    @property
    def lasting(self) -> float:
        """What even an exact mesh would leave from now on, if errors add up as squares."""
        return math.sqrt(max(self.space**2 - (self.space - self.built_up) ** 2, 0) + self.time**2)


def worst(errors: Array, sizes: Array) -> GlobalErrors:
    """Divide each species' row of `GlobalErrors` by its size, and give the row that is worst."""
    relative = errors / np.where(sizes > 0, sizes, np.inf)[:, None]
    return max(map(GlobalErrors._make, relative.tolist()), key=lambda each: each.whole)


@dataclass
class ToleranceControl:
    """The local tolerances of one pass through a run. All of this is in each checkpoint."""

    accuracy: float
    ceilings: list[float]
    """The tolerances with which this pass began."""
    tolerances: list[float]
    window: list[list[float]] = field(default_factory=list)
    """For each species in this window, ∫ dt of its `GlobalErrors`, and then its largest size."""
    elapsed: float = 0.0
    means: list[list[float]] = field(default_factory=list)
    """The relative errors that had built up in the last few windows."""
    is_mesh_limited: bool = False
    misses: list[list[float]] = field(default_factory=list)
    """The time at which each earlier pass has ended, and its error over what was allowed."""
    has_given_up: bool = False

    @property
    def in_space(self) -> float:
        return self.tolerances[0]

    @property
    def in_time(self) -> float:
        return self.tolerances[1]

    def add(self, errors: Array, sizes: list[float], length: float) -> None:
        """Add a step to the window, with each species' absolute `GlobalErrors` and its size."""
        window = np.array(self.window or np.zeros((len(errors), 5)))
        window[:, :-1] += length * errors
        window[:, -1] = np.maximum(window[:, -1], sizes)
        self.window, self.elapsed = window.tolist(), self.elapsed + length

    def mean_errors(self, sizes: Array, length: float) -> GlobalErrors:
        """Give the mean errors of the worst species so far in the window.

        The window counts as at least `length` long.
        """
        window = np.array(self.window)
        return worst(window[:, :-1] / max(self.elapsed, length), np.maximum(window[:, -1], sizes))

    def next_window(self, means: GlobalErrors, windows_left: int) -> None:
        """Tighten a tolerance if its error, growing as it has, would pass its budget by the end."""
        built_up = [means.built_up, means.time]
        if self.means and not self.has_given_up:
            growth = np.subtract(built_up, self.means[0]) / len(self.means) * windows_left
            budgets = _BUDGETS * self.accuracy
            # What the error in time will leave of its budget goes to that in space.
            in_time = min(means.time + max(growth[1], 0), budgets[1])
            budgets[0] = np.sqrt((_AIM * self.accuracy) ** 2 - in_time**2)
            room = np.maximum(budgets - [means.space, means.time], 0)
            factors = room / np.maximum(growth, 1e-300)
            factors = np.clip(factors, _MOST_TIGHTENING**-0.35, _LOOSENING)
            factors[growth <= 0] = _LOOSENING
            wanted = factors * self.tolerances
            if factors[0] < 1:  # The mesh may not have followed the last tolerance yet.
                on_mesh = max(means.space - means.built_up, self.in_space)
                wanted[0] = min(factors[0] * on_mesh, self.in_space)
            least = self.ceilings / _MOST_TIGHTENING
            self.tolerances = np.clip(wanted, least, self.ceilings).tolist()
        self.means = [*self.means, built_up][-_TREND:]
        self.window, self.elapsed = [], 0.0

    def tighten_in_space(self, excess: float) -> None:
        """Ask for a finer mesh from here on. Much of the error stays, so the factor is squared."""
        factor = max((_BUDGETS[0] / excess) ** 2, 1 / _MOST_TIGHTENING[0])
        self.ceilings = [factor * self.in_space, self.ceilings[1]]
        self.tolerances = [self.ceilings[0], self.in_time]

    def for_another_pass(
        self, excess: GlobalErrors, time: float, end: float, is_step_fixed: bool
    ) -> "ToleranceControl | None":
        """Give tighter tolerances after a miss at this time, or None if they would not help.

        `excess` has the errors over what is allowed.
        """
        errors = np.array([excess.space, excess.time])
        if excess.built_up > (1 - _NO_SHARE) * excess.space:
            errors = np.array([0, errors.max()])
        is_stuck = np.array([self.is_mesh_limited, is_step_fixed])
        if self.has_given_up or errors @ is_stuck > 0.9:
            return None
        if self.misses:
            # Where the solution is chaotic, each pass gets only a little further.
            (before, old_excess), passes_left = self.misses[-1], _MOST_PASSES - 1 - len(self.misses)
            gets_there = time + passes_left * max(time - before, 0) * 2 >= end
            if not passes_left or not (gets_there or excess.whole < old_excess / 1.5):
                self.has_given_up = True
                self.tolerances = (FIRST_TOLERANCES * self.accuracy).tolist()
                return None
        budgets = _BUDGETS * (1 - errors @ is_stuck)
        factors = np.maximum(budgets / _HEADROOM / np.maximum(errors, 1e-300), 1 / _MOST_TIGHTENING)
        used = np.sqrt(np.multiply(self.ceilings, self.tolerances))
        wanted = np.where((errors > budgets) & ~is_stuck, factors * used, self.ceilings)
        tolerances = np.maximum(wanted, _LEAST_TOLERANCE).tolist()
        misses = [*self.misses, [time, excess.whole]]
        return ToleranceControl(self.accuracy, tolerances, tolerances, misses=misses)
