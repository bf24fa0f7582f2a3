"""What errors in time are relative to. Lists are by species, and sizes are root mean squares.

A size is the distance from a baseline, which `baselines.py` explains.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np

from hpc_asfem.estimators.l2 import NOISE
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Field
from hpc_asfem.model.snapshot import Snapshot
from hpc_asfem.parallel import Array, reduce_array

#: Once u has fallen below this share of its largest size, errors are relative to that share.
#: Otherwise a run would spend most of its work on a remainder that nobody sees.
FADED = 0.1
#: For the same reason, errors are relative to no less than this share of the largest size to come.
NEGLIGIBLE = 0.01


def moments(snapshot: Snapshot, u: Sequence[Field]) -> Array:
    """Rows of the means, the deviations from them, and the extremes. Collective."""
    grid, volumes = snapshot.grid, snapshot.volumes
    ends = [(-each.values.min(initial=np.inf), each.values.max(initial=-np.inf)) for each in u]
    negated_low, high = reduce_array(grid.comm, ends, MPI.MAX).T
    root = simplex.mass_root(grid.dim, u[0].degree)
    units = np.maximum(np.maximum(negated_low, high), 1e-300)
    modes = [each.values[: grid.owned] @ (root / unit) for each, unit in zip(u, units, strict=True)]
    sums = [(volumes @ m @ root.sum(axis=0), (volumes @ m**2).sum(), volumes.sum()) for m in modes]
    mean, square, volume = reduce_array(grid.comm, sums).T
    deviation = np.sqrt(np.maximum(square / volume - (mean / volume) ** 2, 0))
    return np.array([units * mean / volume, units * deviation, -negated_low, high])


def judged(sizes: Array) -> Array:
    """Give what errors are relative to, from the sizes at all steps of a run as rows."""
    faded = FADED * np.maximum.accumulate(sizes)
    return np.maximum(np.maximum(sizes, faded), NEGLIGIBLE * sizes.max(axis=0))


def stays_by(value: Any, other: Any, mean: Any) -> Any:
    """Whether a mean is closer to `value` by a margin, as symmetric problems lie just halfway."""
    return abs(mean - value) < abs(mean - other) / 2


@dataclass(frozen=True)
class Sizes:
    """The range and the size of each species so far, and those that are forecast."""

    low: list[float]
    high: list[float]
    forecast: list[list[float]]
    """The largest size in each window."""
    present: list[float]
    peaks: list[float]
    noise: list[float]
    limits: list[list[float]] | None = None
    """The least baselines, and the greatest. Overshoots beyond them do not count."""
    is_provisional: bool = False
    """Whether the forecast is from a mesh too coarse for the data, and so may be far too large."""
    undisturbed: list[float | None] | None = None
    """Where a species stays by its uniform initial value, that is its baseline."""

    @classmethod
    def forecast_from(
        cls, samples: Iterable[tuple[int, Array]], windows: int, limits: Array, starts: Array
    ) -> "Sizes":
        """Forecast from the `moments` of a rough run by window, and from the initial range."""
        places, table = map(np.array, zip(*samples, strict=True))
        low, high = table[:, 2].min(axis=0).tolist(), table[:, 3].max(axis=0).tolist()
        zeros, forecast = [0.0] * len(low), np.zeros((windows, len(low)))
        sizes = cls(low, high, [], zeros, zeros, zeros, limits.tolist())
        # If the data lead to 0, that is the absence of a solute, and small values matter.
        is_kept = (starts[0] == starts[1]) & limits.all(axis=0)
        is_kept &= stays_by(starts[0], sizes.baselines, table[-1, 0])
        undisturbed = [u if k else None for u, k in zip(starts[0].tolist(), is_kept, strict=True)]
        sizes = replace(sizes, undisturbed=undisturbed)
        np.maximum.at(forecast, places, np.hypot(table[:, 0] - sizes.baselines, table[:, 1]))
        forecast[places[-1] :] = forecast[places[-1]]
        return replace(sizes, forecast=forecast.tolist())

    @property
    def baselines(self) -> Array:
        """Each species' undisturbed value, or else its value nearest to 0, within the limits."""
        known = np.array(self.undisturbed or [None], float)
        found = np.where(np.isnan(known), np.clip(0.0, self.low, self.high), known)
        return np.clip(found, self.limits[0], self.limits[1]) if self.limits else found

    @property
    def faded(self) -> list[float]:
        return [FADED * peak for peak in self.peaks]

    @property
    def largest(self) -> Array:
        """The largest size of each species, past or forecast."""
        return np.max([*self.forecast, self.peaks], axis=0)

    def restarted(self) -> "Sizes":
        """The sizes for a run that starts again, and keeps only what it has learnt of its range."""
        zeros = [0.0] * len(self.peaks)
        return replace(self, present=zeros, peaks=zeros)

    def within(self, limits: Array) -> "Sizes":
        return replace(self, limits=limits.tolist())

    def after(self, found: Array, accuracy: float) -> "Sizes":
        """Update the sizes with the `moments` of a new state."""
        mean, deviation, low, high = found
        low, high = np.minimum(self.low, low).tolist(), np.maximum(self.high, high).tolist()
        wider = replace(self, low=low, high=high)
        baselines = wider.baselines
        present = np.hypot(mean - baselines, deviation)
        earlier = self.peaks + np.abs(baselines - self.baselines)
        return replace(
            wider,
            present=present.tolist(),
            peaks=np.maximum(earlier, present).tolist(),
            noise=(min(NOISE / accuracy, 1) * np.hypot(mean, deviation)).tolist(),
        )

    def to_judge(self, window: int, amplification: float) -> Array:
        """Give the sizes by which the errors at an output are judged.

        Later sizes count for less if errors grow by exp(`amplification`) in each window.
        """
        future = NEGLIGIBLE * self._largest(window, len(self.forecast), amplification)
        return np.max([self.present, self.faded, future, self.noise], axis=0)

    def to_steer(self, window: int, output: int, amplification: float) -> Array:
        """Give the sizes by which the errors are steered.

        A u that rises towards an output in a later window is measured by the size that it rises to.
        """
        rise = self._largest(window, output + 1, amplification)
        return np.maximum(self.to_judge(window, amplification), rise * (rise > self.peaks))

    def _largest(self, first: int, end: int, amplification: float) -> Array:
        discounts = np.exp(-amplification * np.arange(1.0, end - first + 1))
        return (discounts[:, None] * self.forecast[first:end]).max(axis=0)
