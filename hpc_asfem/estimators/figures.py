"""The numbers that the estimators find. docs/results.md says what each one means."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

#: One line of history.csv, by column.
Row = Mapping[str, Any]
#: This stands before a parameter's name in the row of a steady level.
SENSITIVITY = "sensitivity."


@dataclass(kw_only=True)
class Errors:
    """The estimated errors of one species, and its true ones if the solution is known."""

    estimate: float = 0.0
    boundary_misfit: float | None = None
    l2_estimate: float | None = None
    l2_norm: float = 0.0
    baseline: float | None = None
    accuracy: float | None = None
    space_error: float = 0.0
    time_error: float = 0.0
    l2_error: float | None = None
    energy_error: float | None = None
    energy_error_absolute: float | None = None
    saturation: float | None = None

    @property
    def relative(self) -> float | None:
        """The error that `Adapt.accuracy` is compared with. Older results have no baseline."""
        return self.l2_estimate if self.accuracy is None else self.accuracy

    @property
    def signal(self) -> float:
        """The norm of u less its baseline."""
        return self.l2_norm * ((self.l2_estimate or 0) / self.accuracy if self.accuracy else 1)


@dataclass(kw_only=True)
class GoalResult:
    """The value of the goal, with its error and its derivatives."""

    goal: float | None = None
    goal_estimate: float | None = None
    goal_error: float | None = None
    goal_adjoint: float | None = None
    goal_aim: float = 0.0
    """The `goal_estimate` that `Goal.accuracy` asks for."""
    sensitivities: Mapping[str, float] = field(default_factory=dict)
    """The derivative by each of `Goal.sensitivities`. In time, only the last level has them."""
    sensitivity_errors: Mapping[str, float] = field(default_factory=dict)
    is_settled: bool = True
    """Whether the goal and its sensitivities have been checked against a coarser mesh."""
