"""The errors of a goal and of its sensitivities, from their changes between meshes."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from hpc_asfem.estimators.calibration import ROUGH_GOAL, WEIGHT_OF_CORRECTION, WEIGHT_OF_PREVIOUS
from hpc_asfem.model.model import Model

#: Each mesh has this many times the cells of the last, as two must differ much to check each other.
GROWTH = 2.2
# Meshes count as at least this much apart, so that a mesh of the same size has a finite figure.
_LEAST_GROWTH = 1.05
# A sensitivity may have this many times the goal's accuracy, as its figure is about the error of
# the coarser mesh.
_SENSITIVITY_SLACK = 2
# The linear solves for u⁺ and its adjoint may leave this share of a sensitivity.
_SOLVED = 1e-7
# A parameter that makes less than this share of the goal is resolved only to this share.
_WEAK = 0.01


class GoalOnMesh(NamedTuple):
    """What one mesh has given for the goal."""

    dofs: int
    goal: float
    error: float = 0.0
    sensitivities: Mapping[str, float] = {}


def goal_rate(degree: int, dim: int) -> float:
    """Give the power of the dofs with which a goal's error falls at best."""
    return (2 * degree + 1) / dim


def aim(accuracy: float, goal: float) -> float:
    """The error that is allowed. A goal of zero has one too."""
    return accuracy * abs(goal) + 1e-300


def _rough_share(roughness: float) -> float:
    """Map the roughness to 0 where a higher degree has its full rate, and 1 where it is no help."""
    return min(roughness / ROUGH_GOAL, 1) ** 2


def corrected_error(
    model: Model, meshes: Sequence[GoalOnMesh], uncorrected: float, roughness: float
) -> float:
    """Estimate the last mesh's error in the goal of u⁺.

    With q_k the goal on mesh k and g_k that mesh's dofs over those of the one before, an error
    that falls with the power -s of the dofs is

        e_k = |q_k - q_(k-1)| / (g_k^s - 1).

    s is 2/d, or 1/d where the problem is rough. A change may vanish by chance, so the result is at
    least a share of e_(k-1), and a share of `uncorrected`, the error in the goal of u.
    """
    rough = _rough_share(roughness)
    slowest = (2 - rough) / model.dim
    fastest = (1 - rough) * goal_rate(model.method.p + 1, model.dim) + rough * slowest
    errors = [meshes[0].error]
    for before, mesh in pairwise(meshes):
        growth = max(mesh.dofs / before.dofs, _LEAST_GROWTH)
        errors.append(abs(mesh.goal - before.goal) / (growth**slowest - 1))
    carried = max(WEIGHT_OF_PREVIOUS, rough) * errors[-2] / growth**fastest
    return float(max(errors[-1], carried, max(WEIGHT_OF_CORRECTION, roughness) * uncorrected))


def sensitivity_errors(
    model: Model,
    meshes: Sequence[GoalOnMesh],
    defects: Sequence[Sequence[float]],
    roughness: float,
    is_steered: bool = True,
) -> dict[str, float]:
    """Estimate the errors in space of the sensitivities on the last of these meshes.

    `defects` are the changes from `with_defects`. From the second mesh on, each sensitivity is
    judged as the goal is. Meshes that are not refined for the goal may leave its error as it was,
    so they are read at the slowest rate.
    """
    last, parameters, errors = meshes[-1], model.binder.parameters, {}
    rows = zip(parameters.names, parameters.values.tolist(), *defects, strict=True)
    for name, value, of_u, of_z, on_facets in rows:
        size = abs(last.sensitivities[name])
        # Interpolation is blind to an error that is carried in from afar, but the goal shows it.
        carried = _like_the_goal(size, value, abs(last.goal), last.error)
        if len(meshes) > 1:
            # The facets are left out, as the adjoint's slope at a wall is far worse than its flux.
            defect = abs(of_u) + abs(of_z)
            series = [GoalOnMesh(each.dofs, each.sensitivities[name]) for each in meshes]
            rough = roughness if is_steered else 1
            error = corrected_error(model, series, _from_defect(size, defect), rough)
        else:
            defect = abs(of_u) + abs(of_z + on_facets)
            error = _from_defect(size, max(defect, carried))
        errors[name] = max(error, _rough_share(roughness) * max(defect, carried), _SOLVED * size)
    return errors


def _like_the_goal(size: float, parameter: float, goal: float, error: float) -> float:
    """Apply the goal's relative error to a derivative. A goal of zero has an absolute one."""
    if error < goal:
        return size * error / goal
    return min(size, error / abs(parameter)) if parameter else 0.0


def _from_defect(size: float, defect: float) -> float:
    """The error of a sensitivity of u⁺, from the change that one degree less makes in it.

    Interpolation errs with h^(p+1), and a functional of u⁺ with h^(2p+2). So the relative error is
    at best the square of the relative defect, and at worst that defect. This takes the power 3/2.
    """
    return defect * math.sqrt(defect / size) if defect < size else defect


def allowed_errors(
    model: Model, mesh: GoalOnMesh, errors: Mapping[str, float], accuracy: float
) -> dict[str, float]:
    """The error with which each sensitivity counts as settled.

    A parameter of zero gives its derivative no scale. So if that derivative cannot be told from
    zero, no accuracy could be reached, and any error is allowed.
    """
    allowed, parameters = {}, model.binder.parameters
    for name, value in zip(parameters.names, parameters.values.tolist(), strict=True):
        size, least = abs(mesh.sensitivities[name]), _WEAK * abs(mesh.goal / value) if value else 0
        is_zero = not least and size <= _SENSITIVITY_SLACK * errors[name]
        allowed[name] = math.inf if is_zero else _SENSITIVITY_SLACK * accuracy * max(size, least)
    return allowed
