"""The record of the search for a goal in time. Its fields are stored in checkpoints by name."""

import math
from bisect import bisect_right
from dataclasses import dataclass, field

import numpy as np

from hpc_asfem.adapt.stopping import Trend
from hpc_asfem.advance.controller import rounded_step
from hpc_asfem.model.events import SAME_STOP

#: A pass keeps at most this many states, and on its way forward the second number. The adjoint then
#: recomputes each step once or twice, in about the memory of one set of factors.
SLOTS, FORWARD_SLOTS = 48, 32
# The error in time is taken to fall with this order, as stiff parts have 2 and others 4.
_ORDER = 3
# One pass splits a step into at most six, as its errors say little about much shorter ones.
_MOST_SPLITTING = 6
# Steps have only two lengths in each octave, as equal ones share their factors.
_IN_OCTAVE = 2


@dataclass(kw_only=True)
class Pass:
    """What one pass has found. Errors are absolute."""

    dofs: int
    steps: int
    goal: float
    goal_estimate: float
    space: float
    time: float
    own_time: float
    """The error in time by this pass's half steps alone."""
    rounding: float
    resolved: bool
    """Whether the mesh resolves the features of the data."""
    accuracy: float
    aim: float
    walls: float = 0.0
    """The error that curved walls cause."""
    sensitivities: dict[str, float] = field(default_factory=dict)
    changes: dict[str, float] = field(default_factory=dict)
    """The errors of the sensitivities."""
    slopes_in_space: float = 0.0
    slopes_in_time: float = 0.0
    """The largest errors of any sensitivity, over what is allowed."""


@dataclass
class Search:
    """A pass goes forward through the run on one mesh, and its adjoint comes back."""

    passes: list[Pass] = field(default_factory=list)
    """Each pass is added once it has gone forward."""
    caps: list[list[float]] = field(default_factory=list)
    """Rows of the start, the end and the longest step of some intervals, in order."""
    reduction: float = 1.0
    """The factor by which the caps should have multiplied the error in time."""
    times: list[float] = field(default_factory=list)
    """The ends of this pass's steps, from the start on."""
    kept: list[int] = field(default_factory=list)
    """The places in `times` at which u⁺ is kept, which are every `stride` on the way forward."""
    stride: int = 1
    cursor: int | None = None
    """On the way back, the place that the adjoint has come to."""
    step_errors: list[float] = field(default_factory=list)
    """The goal's error from each step, from the last one back."""
    products: list[float] = field(default_factory=list)
    """The sums that give the roughness, from the last way back."""
    slopes: list[float] = field(default_factory=list)
    """The goal's derivatives, as far as the adjoint has come."""
    defects: list[list[float]] = field(default_factory=list)
    """The sensitivities' changes if u⁺ or the adjoint loses a degree, as in `with_defects`."""
    whole_slopes: list[float] | None = None
    """The derivatives by whole steps, once the adjoint has set out again by half steps."""
    is_over: bool = False
    cure: str | None = None
    """If it has ended short of its aim, what would help; empty if that is a larger mesh."""

    def begin_pass(self, start: float) -> None:
        self.times, self.kept, self.step_errors = [start], [], []
        self.stride, self.cursor, self.whole_slopes = 1, None, None

    def step_from(self, time: float) -> float:
        """The length of the last pass's step from this time."""
        times, place = self.times, bisect_right(self.times, time)
        # The sum of a time and a step may fall short of the pass's own time by rounding.
        if place < len(times) and times[place] - time < time - times[place - 1]:
            place += 1
        return times[min(place, len(times) - 1)] - time

    def time_at(self, place: int) -> float:
        """The time of a place in `kept` or of the `cursor`, which may count half steps."""
        if self.whole_slopes is None:
            return self.times[place]
        last = len(self.times) - 1
        return (self.times[min(place // 2, last)] + self.times[min((place + 1) // 2, last)]) / 2

    def longest_step(self, time: float, step: float) -> float:
        """Shorten a step to what the adjoint allows at this time.

        The step may end where an interval with shorter steps begins.
        """
        first = bisect_right(self.caps, time + SAME_STOP * abs(time), key=lambda row: row[1])
        for index in range(first, len(self.caps)):
            start, _, cap = self.caps[index]
            if start >= time + step:
                break
            step = min(step, max(cap, _rounded(start - time) if start > time else 0))
        return step

    def shorten_steps(self, reduction: float, of_each: float = 1.0) -> None:
        """Plan as few more steps as multiply the sum of the goal's errors by `reduction`.

        The error of every single step is multiplied by `of_each` at the most.
        """
        starts, lengths = np.array(self.times[:-1]), np.diff(self.times)
        shares = (np.array(self.step_errors[::-1]) + 1e-300) ** (1 / (_ORDER + 1))
        shares /= shares.max()
        scale = (reduction * (shares ** (_ORDER + 1)).sum() / shares.sum()) ** (1 / _ORDER)
        factors = np.minimum(scale / shares, of_each ** (1 / _ORDER)).clip(1 / _MOST_SPLITTING, 1)
        self.reduction = float(
            shares ** (_ORDER + 1) @ factors**_ORDER / (shares ** (_ORDER + 1)).sum()
        )
        caps: list[list[float]] = []
        for start, length, factor in zip(
            starts.tolist(), lengths.tolist(), factors.tolist(), strict=True
        ):
            cap = _rounded(factor * length) if factor < 1 else self.longest_step(start, 2 * length)
            if caps and caps[-1][1:] == [start, cap]:
                caps[-1][1] = start + length
            elif cap < 2 * length:
                caps.append([start, start + length, cap])
        self.caps = caps

    def next_to_keep(self) -> int:
        """Choose the next state to recompute from the last stored one, on the way back."""
        assert self.cursor is not None
        gap, free = self.cursor - 1 - self.kept[-1], SLOTS - len(self.kept)
        return self.kept[-1] + (1 if gap <= free else math.ceil(2 * gap / (free + 1)))

    def trend(self) -> Trend:
        return [(each.dofs, each.goal_estimate) for each in self.passes if each.goal_estimate]

    def remark(self) -> str | None:
        """Describe the last pass in one line for the user, if there has been one."""
        if not self.passes:
            return None
        last = self.passes[-1]
        return (
            f"pass {len(self.passes)}: {last.dofs:,} dofs and {last.steps:,} steps give the "
            f"goal as {last.goal:.6g}, with an estimated error of {last.goal_estimate:.1e}"
        )


def _rounded(length: float) -> float:
    return rounded_step(length, _IN_OCTAVE)
