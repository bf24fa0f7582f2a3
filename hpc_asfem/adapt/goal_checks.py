"""What one mesh's goal says about the next one's, steady or in time."""

import math
from collections.abc import Mapping
from typing import Any

from hpc_asfem.adapt.verdict import goal_rate
from hpc_asfem.estimators.goal import WEIGHT_OF_PREVIOUS
from hpc_asfem.model.parameters import Parameters

#: Of the mesh. Two meshes must differ so much to check each other.
GROWTH = 2.2
_LEAST_GROWTH, _OF_UNCORRECTED = 1.05, 0.03
_SENSITIVITY_SLACK = 2  # The change is about the error of the coarser mesh, not of this one.
_WEAK = 0.01  # A parameter with a smaller share in the goal is resolved only to this share.


def corrected_error(
    before: Mapping[str, Any], dofs: float, goal: float, uncorrected: float, degree: int, dim: int
) -> float:
    """Of the goal of u⁺, from its change since a coarser mesh. `uncorrected` is the error of u's.

    The change is read at the slowest usual rate. As it may vanish by chance, the error is at least
    what the best rate leaves of the one before, and a small share of u's.
    """
    growth = max(dofs / before["dofs"], _LEAST_GROWTH)
    by_change = abs(goal - before["goal"]) / (growth ** (2 / dim) - 1)
    carried = WEIGHT_OF_PREVIOUS * before["goal_estimate"] / growth ** goal_rate(degree + 1, dim)
    return float(max(by_change, carried, _OF_UNCORRECTED * uncorrected))


def changes(now: Mapping[str, float], before: Mapping[str, Any]) -> dict[str, float]:
    return {name: abs(value - before.get(name, math.inf)) for name, value in now.items()}


def are_settled(
    slopes: Mapping[str, float],
    errors: Mapping[str, float],
    parameters: Parameters,
    goal: float,
    accuracy: float,
) -> bool:
    for name, value in zip(parameters.names, parameters.values.tolist(), strict=True):
        least = _WEAK * abs(goal / value) if value else 0
        if errors[name] > _SENSITIVITY_SLACK * accuracy * max(abs(slopes[name]), least):
            return False
    return True
