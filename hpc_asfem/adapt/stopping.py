"""When a steady run stops, and how many dofs a run would need to meet its aim."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from hpc_asfem.adapt.level import Level
from hpc_asfem.estimators.figures import Row
from hpc_asfem.estimators.goal_errors import goal_rate
from hpc_asfem.settings import Adapt

#: A relative error below this is what rounding and the solves leave of an exact solution.
EXACT = 1e-9
#: Above this relative error, u⁺ is too wrong itself to measure u against.
UNRELIABLE = 0.3
# Each mesh has 1.25 to 2.5 times the cells of the last. With less, the levels before the last cost
# several times what it does; with more, cells are refined by indicators that no longer hold.
_SHORTEST_STEP, _LONGEST_STEP = 1.25, 2.5
# The last mesh aims at a tenth more cells than are forecast, as a near miss costs another level.
_MARGIN = 1.1
#: The dofs of some meshes, each with a figure that falls as they grow.
Trend = Sequence[tuple[int, float]]


def tolerance_figure(adapt: Adapt, row: Row) -> float:
    """The figure that `adapt.tolerance` is compared with."""
    if adapt.strategy == "goal":
        return float(row["goal_estimate"])
    return float(max(row["estimate"], row.get("boundary_misfit") or 0))


def accuracy_figure(row: Row) -> float | None:
    """The figure that `adapt.accuracy` is compared with. Older results have no baseline."""
    return row.get("accuracy") or row.get("l2_estimate")


def meets_its_aim(adapt: Adapt, level: Level) -> str | None:
    """The aim that a level meets. With a `Goal.accuracy`, `adapt.accuracy` does not end the run."""
    error = level.errors.relative
    if level.goal_aim:
        if level.is_settled and level.goal_estimate <= level.goal_aim:
            return "goal"
    elif error is not None and error < min(adapt.accuracy, UNRELIABLE):
        return "accuracy"
    return "tolerance" if tolerance_figure(adapt, level.row()) < adapt.tolerance else None


def why_finished(adapt: Adapt, level: Level, is_zero: bool, rows: Sequence[Row]) -> str | None:
    """The stopping rule that the level meets, if any. On unresolved data, only a limit counts.

    `is_zero` says that its `estimate` is rounding, and `rows` are of the levels before it.
    """
    if not level.coarse_cells and (aim := meets_its_aim(adapt, level)):
        return aim
    if level.dofs >= adapt.max_dofs:
        return "max_dofs"
    if level.level + 1 >= adapt.max_levels:
        return "max_levels"
    if level.coarse_cells:
        return None
    if adapt.is_out_of_reach(level.dofs, lambda: _dofs_for_the_aim(adapt, level, rows)):
        return "out_of_reach"
    is_exact = is_zero and level.l2_estimate <= EXACT
    is_exact &= level.is_settled or not level.sensitivities
    return "exact" if is_exact and adapt.strategy != "uniform" else None


def _dofs_for_the_aim(adapt: Adapt, level: Level, before: Sequence[Row]) -> float:
    rows, dim = [*before, level.row()], level.state.grid.dim
    if level.goal_aim and level.goal_estimate:
        return needed_dofs(goal_trend(rows), level.goal_aim, goal_rate(level.degree + 1, dim))
    return float(level.dofs * remaining_growth(adapt, rows, dim))


def trend(rows: Sequence[Row], figure: Callable[[Row], float | None]) -> Trend:
    """Give a figure on the levels that have the last one's degree. Older rows name none."""
    alike = [row for row in rows if row.get("degree") in (None, rows[-1]["degree"])]
    return [(row["dofs"], value) for row in alike if (value := figure(row))]


def goal_trend(rows: Sequence[Row]) -> Trend:
    return trend(rows, lambda row: row["goal_estimate"])


def needed_dofs(figures: Trend, target: float, best_rate: float) -> float:
    """The dofs at which a figure that falls as a power of them would reach the target.

    The power is fitted over the last factor of 8 in the dofs, if that spans enough to show it.
    """
    if not figures:
        return 0.0
    points = np.log(figures)
    recent = points[points[:, 0] >= points[-1, 0] - math.log(8)]
    rate = best_rate
    if np.ptp(recent[:, 0]) > 0.3:
        fitted = -np.polyfit(recent[:, 0], recent[:, 1], 1)[0]
        rate = float(np.clip(fitted, best_rate / 8, 1.2 * best_rate))
    dofs, last = figures[-1]
    return dofs * math.exp(min(math.log(last / target) / rate, 100))


def remaining_growth(adapt: Adapt, rows: Sequence[Row], dim: int) -> float:
    """Forecast the factor by which the dofs will grow until the accuracy is met.

    A run without an accuracy grows until its limit.
    """
    last, needed = rows[-1], float(adapt.max_dofs)
    if adapt.accuracy and accuracy_figure(last):
        rate = (last["degree"] + 1) / dim
        needed = needed_dofs(trend(rows, accuracy_figure), adapt.accuracy, rate)
    return float(needed / last["dofs"])


def next_growth(adapt: Adapt, rows: Sequence[Row], dim: int) -> float | None:
    """The factor by which the "l2" strategy enlarges the mesh, to land just past its accuracy."""
    if adapt.fraction is not None:
        return None
    if not (adapt.accuracy and accuracy_figure(rows[-1])):
        return _LONGEST_STEP
    return first_step(remaining_growth(adapt, rows, dim))


def first_step(growth: float) -> float:
    """Split a growth, with a margin, into equal factors of a useful size, and return one."""
    remaining = max(_MARGIN * growth, _SHORTEST_STEP)
    steps = math.ceil(math.log(remaining) / math.log(_LONGEST_STEP))
    return float(remaining ** (1 / steps))
