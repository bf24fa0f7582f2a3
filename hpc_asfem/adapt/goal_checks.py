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
_SOLVED = 1e-7  # Of a sensitivity: what the linear solves for u⁺ and its adjoint may leave.
_WEAK = 0.01  # A parameter with a smaller share in the goal is resolved only to this share.


def aim(accuracy: float, goal: float) -> float:
    """The error that is allowed. A goal of zero has one too."""
    return accuracy * abs(goal) + 1e-300


def _rough_share(roughness: float) -> float:
    """Map the roughness to 0 where a higher degree has its full rate, and 1 where it is no help."""
    return min(roughness / _ROUGH, 1) ** 2


def corrected_error(
    meshes: Sequence[Mapping[str, Any]], uncorrected: float, roughness: float, degree: int, dim: int
) -> float:
    """Estimate the last mesh's error in the goal of u⁺.

    With q_k the goal on mesh k and g_k that mesh's dofs over those of the one before, an error
    that falls with the power -s of the dofs is

        e_k = |q_k - q_(k-1)| / (g_k^s - 1).

    s is 2/d, or 1/d where the problem is rough. A change may vanish by chance, so the result is at
    least a share of e_(k-1), and a share of `uncorrected`, the error in the goal of u.
    """
    rough = _rough_share(roughness)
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


def slope_errors(
    meshes: Sequence[Mapping[str, Any]],
    defects: Sequence[Sequence[float]],
    parameters: Parameters,
    roughness: float,
    orders: tuple[int, int],
    is_steered: bool = True,
) -> dict[str, float]:
    """The errors in space of the sensitivities on the last of these meshes.

    Each mesh has `dofs` and `sensitivities`, and the last has `goal` and its error in `space`.
    `defects` are the changes from `with_defects`, and `orders` the degree and the dimension. From
    the second mesh on, each sensitivity is judged as the goal is. Meshes that are not refined for
    the goal may leave its error as it was, so they are read at the slowest rate.
    """
    last, errors = meshes[-1], {}
    rows = zip(parameters.names, parameters.values.tolist(), *defects, strict=True)
    for name, value, of_u, of_z, on_facets in rows:
        slope = abs(last["sensitivities"][name])
        # Interpolation is blind to an error that is carried in from afar, but the goal shows it.
        carried = _like_the_goal(slope, value, abs(last["goal"]), last["space"])
        if len(meshes) > 1:
            # The facets are left out, as the adjoint's slope at a wall is far worse than its flux.
            defect = abs(of_u) + abs(of_z)
            series = [
                {"dofs": each["dofs"], "goal": each["sensitivities"][name], "goal_estimate": 0}
                for each in meshes
            ]
            rough = roughness if is_steered else 1
            error = corrected_error(series, _from_defect(slope, defect), rough, *orders)
        else:
            defect = abs(of_u) + abs(of_z + on_facets)
            error = _from_defect(slope, max(defect, carried))
        errors[name] = max(error, _rough_share(roughness) * max(defect, carried), _SOLVED * slope)
    return errors


def _like_the_goal(slope: float, parameter: float, goal: float, error: float) -> float:
    """The goal's relative error, applied to a derivative. A goal of zero has an absolute one."""
    if error < goal:
        return slope * error / goal
    return min(slope, error / abs(parameter)) if parameter else 0.0


def _from_defect(slope: float, defect: float) -> float:
    """The error of a sensitivity of u⁺, from the change that one degree less makes in it.

    Interpolation errs with h^(p+1), and a functional of u⁺ with h^(2p+2). So the relative error is
    at best the square of the relative defect, and at worst that defect. This takes the power 3/2.
    """
    return defect * math.sqrt(defect / slope) if defect < slope else defect


def allowed_errors(
    slopes: Mapping[str, float],
    errors: Mapping[str, float],
    parameters: Parameters,
    goal: float,
    accuracy: float,
) -> dict[str, float]:
    """The error with which each sensitivity counts as settled.

    A parameter of zero gives its derivative no scale. So if that derivative cannot be told from
    zero, no accuracy could be reached, and any error is allowed.
    """
    allowed = {}
    for name, value in zip(parameters.names, parameters.values.tolist(), strict=True):
        slope, least = abs(slopes[name]), _WEAK * abs(goal / value) if value else 0
        is_zero = not least and slope <= _SENSITIVITY_SLACK * errors[name]
        allowed[name] = math.inf if is_zero else _SENSITIVITY_SLACK * accuracy * max(slope, least)
    return allowed


def are_settled(errors: Mapping[str, float], allowed: Mapping[str, float]) -> bool:
    return all(errors[name] <= allowed[name] for name in errors)
