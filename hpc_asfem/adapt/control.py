"""The local tolerances of a run in time, and their correction by its global errors.

Pairs are for space and for time. All of this is in each checkpoint.
"""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from hpc_asfem.advance.controller import Controller
from hpc_asfem.advance.integrator import Pace
from hpc_asfem.advance.schedule import WINDOWS
from hpc_asfem.estimators.accounts import Sums
from hpc_asfem.estimators.sizes import Sizes
from hpc_asfem.parallel import Array

FIRST_TOLERANCES = np.array([0.6, 0.5])  # Of the accuracy.
_BUDGETS = np.array([0.75, 0.5])  # Of the global errors, which add up about as squares do.
#: How much larger than the accuracy the mean error of a window may be.
WITHIN = 3
# An error falls with the fourth power of the steps' cost, but only with about that of the mesh.
_HEADROOM, _MOST_TIGHTENING = np.array([1, 4]), np.array([8, 100])
_LEAST_TOLERANCE = 1e-11
_AIM = 0.9  # What the error in time leaves of this goes to that in space.
_LOOSENING = 1.5  # In a window.
_MOST_PASSES = 6
_TREND = 2  # Windows. A front makes the errors of single ones jitter.


@dataclass
class Control:
    accuracy: float
    end: float
    sizes: Sizes
    reported_until: float
    """A pass that has started again is silent up to this time."""
    planned_until: float
    ceilings: list[float]
    """The tolerances with which this pass began."""
    tolerances: list[float]
    pace: Pace = field(default_factory=Pace)
    window: list[list[float]] = field(default_factory=list)
    """By species, in this window: ∫ dt of the errors that `add` takes; its size."""
    elapsed: float = 0.0
    means: list[list[float]] = field(default_factory=list)
    """The relative errors that had built up in the last few windows."""
    is_mesh_limited: bool = False
    misses: list[list[float]] = field(default_factory=list)
    """The time and the excess at which each earlier pass has ended."""
    has_given_up: bool = False
    missed: tuple[float, float] | None = None
    """The first output that misses the accuracy, and its error."""
    overshoots: dict[str, tuple[float, str]] = field(default_factory=dict)
    """The largest of each species, and its warning."""
    sums: Sums = field(default_factory=Sums)
    search: dict[str, Any] | None = None
    """Where a goal steers, the `Search` for the mesh and the steps."""

    baselines: list[float | None] | None = None
    """The baselines that the user has given, by species."""

    def stored(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Control":
        pace = Pace(**stored["pace"] | {"controller": Controller(**stored["pace"]["controller"])})
        sizes, sums = Sizes(**stored["sizes"]), Sums.restored(stored.get("sums", {}))
        return replace(cls(**stored), sizes=sizes, pace=pace, sums=sums)

    def add(self, errors: Array, length: float) -> None:
        """A step's absolute errors by species: in space, in time, in all, and built up in space."""
        window = np.array(self.window or np.zeros((len(errors), 5)))
        window[:, :4] += length * errors
        window[:, 4] = np.maximum(window[:, 4], self.sizes.present)
        self.window, self.elapsed = window.tolist(), self.elapsed + length

    def mean_errors(self, sizes: Array, length: float) -> Array:
        """Give the mean errors of the worst species so far in the window.

        The window counts as at least `length` long.
        """
        window = np.array(self.window)
        return worst(window[:, :4] / max(self.elapsed, length), np.maximum(window[:, 4], sizes))

    def next_window(self, means: Array, ended: int) -> None:
        """Tighten a tolerance if its error, growing as it has, would pass its budget by the end."""
        if self.means and not self.has_given_up:
            growth = (means[[3, 1]] - self.means[0]) / len(self.means) * (WINDOWS - 1 - ended)
            budgets = _BUDGETS * self.accuracy
            in_time = min(means[1] + max(growth[1], 0), budgets[1])
            budgets[0] = np.sqrt((_AIM * self.accuracy) ** 2 - in_time**2)
            room = np.maximum(budgets - means[:2], 0)
            factors = np.clip(
                room / np.maximum(growth, 1e-300), _MOST_TIGHTENING**-0.35, _LOOSENING
            )
            factors[growth <= 0] = _LOOSENING
            wanted, least = factors * self.tolerances, np.array(self.ceilings) / _MOST_TIGHTENING
            if factors[0] < 1:  # From what the mesh gives, which may not have followed it yet.
                on_mesh = max(means[0] - means[3], self.tolerances[0])
                wanted[0] = min(factors[0] * on_mesh, self.tolerances[0])
            self.tolerances = np.clip(wanted, least, self.ceilings).tolist()
        self.means = [*self.means, means[[3, 1]].tolist()][-_TREND:]
        self.window, self.elapsed = [], 0.0

    def tightened(self, errors: Array, time: float, is_step_fixed: bool) -> list[float] | None:
        """The tolerances for a new pass after a miss, or None if that would not help.

        `errors` are over what is allowed.
        """
        is_stuck = np.array([self.is_mesh_limited, is_step_fixed])
        if self.has_given_up or errors[:2] @ is_stuck > 0.9:
            return None
        if self.misses:
            # Where the solution is chaotic, each pass gets only a little further.
            (before, excess), passes_left = self.misses[-1], _MOST_PASSES - 1 - len(self.misses)
            gets_there = time + passes_left * max(time - before, 0) * 2 >= self.end
            if not passes_left or not (gets_there or errors[2] < excess / 1.5):
                self.has_given_up = True
                self.tolerances = (FIRST_TOLERANCES * self.accuracy).tolist()
                return None
        budgets = _BUDGETS * (1 - errors[:2] @ is_stuck)
        factors = np.where(
            errors[:2] > budgets, budgets / _HEADROOM / np.maximum(errors[:2], 1e-300), 1
        )
        factors = np.where(is_stuck, 1, np.maximum(factors, 1 / _MOST_TIGHTENING))
        used = np.sqrt(np.multiply(self.ceilings, self.tolerances))
        return [
            *np.maximum(
                np.where(factors < 1, factors * used, self.ceilings), _LEAST_TOLERANCE
            ).tolist()
        ]


def worst(errors: Array, sizes: Array) -> Array:
    """The row of the species whose whole error is the largest, relative to its size."""
    relative = errors / np.where(sizes > 0, sizes, np.inf)[:, None]
    return np.asarray(relative[relative[:, 2].argmax()])
