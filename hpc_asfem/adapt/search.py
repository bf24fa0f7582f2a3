"""The search for a mesh and steps that give a goal in time its accuracy, as plain numbers."""

import math
from bisect import bisect_right
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpc_asfem.adapt.level import Level
from hpc_asfem.adapt.verdict import missed_goal
from hpc_asfem.model.events import SAME_STOP
from hpc_asfem.settings import Adapt

#: The states that are kept at most, and of those on the way forward.
SLOTS, FORWARD_SLOTS = 48, 32
_ORDER = 3  # With which the error in time is taken to fall. Stiff parts have 2, and others 4.
_MOST_SPLITTING = 6
_RUNGS = 2  # Lengths of steps in an octave. Equal steps share their factors.


@dataclass
class Search:
    """A pass goes forward through the run on one mesh, and its adjoint comes back."""

    passes: list[dict[str, Any]] = field(default_factory=list)
    """The figures of each, once it has gone forward."""
    caps: list[list[float]] = field(default_factory=list)
    """Rows of the start, the end and the longest step of some intervals, in order."""
    reduction: float = 1.0
    """By which they should have multiplied the error in time."""
    times: list[float] = field(default_factory=list)
    """The ends of this pass's steps, from the start on."""
    kept: list[int] = field(default_factory=list)
    """The places among those whose u⁺ is kept."""
    stride: int = 1
    cursor: int | None = None
    """On the way back, the place that the adjoint has come to."""
    step_errors: list[float] = field(default_factory=list)
    """The goal's, from the last step back."""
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

    def remark(self) -> str | None:
        """Describe the last pass in one line for the user, if there has been one."""
        if not self.passes:
            return None
        last = self.passes[-1]
        return (
            f"pass {len(self.passes)}: {last['dofs']:,} dofs and {last['steps']:,} steps give the "
            f"goal as {last['goal']:.6g}, with an estimated error of {last['goal_estimate']:.1e}"
        )

    def conclude(self, adapt: Adapt, level: Level) -> None:
        """Give the last level of the run what the search has found."""
        last = self.passes[-1]
        level.goal_estimate = last["goal_estimate"] + abs((level.goal or 0) - last["goal"])
        level.goal_aim, level.sensitivities = last["aim"], last["sensitivities"]
        # A checkpoint of an older release has no figure for a first pass.
        level.sensitivity_errors = {
            k: math.inf if v is None else v for k, v in last["changes"].items()
        }
        if self.cure is not None:
            missed_goal(adapt, level, self.passes, "run it again", self.cure)


def _rounded(length: float) -> float:
    return float(2 ** (math.floor(_RUNGS * math.log2(length) + 1e-3) / _RUNGS))
