"""What one mesh's goal says about the next one's, steady or in time."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from hpc_asfem.adapt.verdict import goal_rate
from hpc_asfem.estimators.goal import WEIGHT_OF_PREVIOUS
from hpc_asfem.model.parameters import Parameters

#: Of the mesh. Two meshes must differ so much to check each other.
GROWTH = 2.2
_LEAST_GROWTH, _OF_UNCORRECTED = 1.05, 0.03
_ROUGH = 0.5  # From this roughness on, a higher degree converges no faster.
_SENSITIVITY_SLACK = 2  # The change is about the error of the coarser mesh, not of this one.
_WEAK = 0.01  # A parameter with a smaller share in the goal is resolved only to this share.


def aim(accuracy: float, goal: float) -> float:
    """The error that is allowed. A goal of zero has one too."""
    return accuracy * abs(goal) + 1e-300


def corrected_error(
    meshes: Sequence[Mapping[str, Any]], uncorrected: float, roughness: float, degree: int, dim: int
) -> float:
    """Of the goal of u⁺ on the last of these meshes. `uncorrected` is the error of that of u.

    Its change since the mesh before is read as if it fell with h², or where the problem is rough
    with h. That may vanish by chance, so the change before it counts too, and a share of u's error.
    """
    rough = min(roughness / _ROUGH, 1) ** 2
    slowest = (2 - rough) / dim
    fastest = (1 - rough) * goal_rate(degree + 1, dim) + rough * slowest

    def growth(place: int) -> float:
        return float(max(meshes[place]["dofs"] / meshes[place - 1]["dofs"], _LEAST_GROWTH))

    def by_change(place: int) -> float:
        change = meshes[place]["goal"] - meshes[place - 1]["goal"]
        return float(abs(change) / (growth(place) ** slowest - 1))

    earlier = by_change(-2) if len(meshes) > 2 else meshes[0]["goal_estimate"]
    carried = max(WEIGHT_OF_PREVIOUS, rough) * earlier / growth(-1) ** fastest
    return float(max(by_change(-1), carried, max(_OF_UNCORRECTED, roughness) * uncorrected))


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
