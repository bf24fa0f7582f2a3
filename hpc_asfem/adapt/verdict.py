"""When a run ends, and what its user must know then."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpc_asfem.adapt.control import Control
from hpc_asfem.adapt.level import Level
from hpc_asfem.errors import notify, warn
from hpc_asfem.estimators.sizes import FADED
from hpc_asfem.model.model import Model
from hpc_asfem.settings import USUAL_DOFS, Adapt

_EXACT = 1e-9  # The relative error that rounding may leave.
_UNRELIABLE = 0.3  # Above this, u⁺ is too wrong itself to measure u against.
_OVERSHOOT = 0.05  # Of the allowed range.
_SHORTEST_STEP, _LONGEST_STEP, _MARGIN = 1.25, 2.5, 1.1
# Of the balance: what solvers may leave, and what a run that asks for no accuracy is allowed.
_LEAST_LEAK, _USUAL_LEAK = 1e-6, 1e-2
_MET = ("exact", "goal")
_MOST_DOFS = 1e10  # A forecast beyond this says only that the error does not fall as it should.
_MESH_LIMITS = ("adapt.max_dofs", "adapt.max_levels")
SHORTER_STEPS = "Shorten time.step, or leave it out"
Rows = Sequence[Mapping[str, Any]]


def tolerance_figure(adapt: Adapt, row: Mapping[str, Any]) -> float:
    """What `adapt.tolerance` is compared with."""
    if adapt.strategy == "goal":
        return float(row["goal_estimate"])
    return float(max(row["estimate"], row.get("boundary_misfit") or 0))


def meets_its_aim(adapt: Adapt, level: Level) -> str | None:
    """Which of them. With a `Goal.accuracy`, `adapt.accuracy` does not end the run."""
    if level.goal_aim:
        if level.is_settled and (level.goal_estimate or 0) <= level.goal_aim:
            return "goal"
    elif level.error is not None and level.error < min(adapt.accuracy, _UNRELIABLE):
        return "accuracy"
    return "tolerance" if tolerance_figure(adapt, level.row()) < adapt.tolerance else None


def why_finished(adapt: Adapt, level: Level, is_zero: bool, rows: Rows) -> str | None:
    """The stopping rule that the level meets, if any. On unresolved data, only a limit.

    `is_zero` says that its `estimate` is rounding, and `rows` are of the levels before it.
    """
    if not level.coarse_cells and (aim := meets_its_aim(adapt, level)):
        return aim
    if level.dofs >= adapt.max_dofs:
        return "max_dofs"
    if level.level + 1 >= adapt.max_levels:
        return "max_levels"
    if not level.coarse_cells and adapt.is_out_of_reach(
        level.dofs, lambda: _dofs_for_the_aim(adapt, level, [*rows, level.row()])
    ):
        return "out_of_reach"
    exact = is_zero and level.l2_estimate is not None and level.l2_estimate <= _EXACT
    exact &= level.is_settled or not level.sensitivities
    return "exact" if exact and not level.coarse_cells and adapt.strategy != "uniform" else None


def _dofs_for_the_aim(adapt: Adapt, level: Level, rows: Rows) -> float:
    degree, dim = level.degree or 1, level.state.grid.dim
    if level.goal_aim and level.goal_estimate:
        return dofs_for_goal(rows, level.goal_aim, degree, dim)
    return level.dofs * remaining_growth(adapt, rows, degree, dim)


def dofs_for_goal(rows: Rows, aim: float, degree: int, dim: int) -> float:
    """Where the goal's estimates on these meshes would reach its aim."""
    figures = [row["goal_estimate"] for row in rows]
    return needed_dofs(rows, figures, aim, goal_rate(degree + 1, dim))


def conclude(adapt: Adapt, level: Level, rows: Rows, degree: int) -> None:
    """Warn of all that is doubtful in a last level. `rows` are the levels up to it."""
    dim, error = level.state.grid.dim, level.error
    if level.coarse_cells:
        warn_of_coarse_cells(level)
    elif error is not None and error > _UNRELIABLE and adapt.strategy != "goal":
        warn(
            f"the mesh does not resolve the solution: its estimated error is {error:.0%}, and that "
            "figure is unreliable too. "
            + ("Allow more levels and dofs." if adapt.accuracy else "Set adapt.accuracy.")
        )
    if error is not None and error >= adapt.accuracy > 0 and adapt.strategy == "goal":
        _missed_for_the_goal(adapt, level)
    elif error is not None and error >= adapt.accuracy > 0:
        _missed(adapt, level, "accuracy", rows, _errors(rows), (degree + 1) / dim)
    if tolerance_figure(adapt, rows[-1]) >= adapt.tolerance > 0 and level.finished not in _MET:
        figures = [tolerance_figure(adapt, row) for row in rows]
        order = (degree + 0.5) * (2 if adapt.strategy == "goal" else 1)
        _missed(adapt, level, "tolerance", rows, figures, order / dim)
    if level.goal_aim and level.finished not in (*_MET, "tolerance"):
        missed_goal(adapt, level, rows, "resume the run")
    if level.missed and level.finished in ("max_dofs", "max_levels", "tolerance"):
        level.held_by = [f"adapt.{level.finished}"]
    elif level.finished == "out_of_reach":
        level.held_by = ["adapt.max_dofs"]
    for _, message in filter(None, map(overshoot, level.parts)):
        warn(message)


def warn_of_divergence(model: Model, adapt: Adapt, whole: Level) -> None:
    """If the flow has made or lost more than the accuracy allows. Collective."""
    goal = model.problem.goal
    aims = [goal.accuracy if goal else 0, adapt.accuracy]
    allowed = max(min(filter(None, aims), default=_USUAL_LEAK), _LEAST_LEAK)
    for scheme, level in zip(model.schemes, whole.parts, strict=True):
        data = scheme.data
        # With an exact answer, a formula's divergence is meant.
        is_known = data.exact is not None or bool(goal and goal.exact is not None)
        is_meant = is_known and not (data.flow or data.binder.has_field(data.velocity))
        if not data.flows or data.is_conservative or is_meant:
            continue
        sums = level.budget or level.balance
        if sums and abs(sums.divergence) > allowed * sums.size:
            when = "since the start" if level.budget else "in unit time"
            warn(
                f"the velocity's divergence {'makes' if sums.divergence > 0 else 'loses'} "
                f"{abs(sums.divergence):.3g} of {level.state.name} {when}, "
                f"{100 * abs(sums.divergence) / sums.size:.2g} % of the balance, and the error "
                "estimate leaves that out. Flow that runs into a `wall` counts too, so check "
                "those. If the true flow has no divergence, set "
                "equation.incompressible = true. If it has wells or recharge, give [flow] with a "
                "[[well]] for each well, or the mfsim.nam of a MODFLOW model as mesh.file. If the "
                "fluid expands and u is an amount in a volume, set equation.conservative = true."
            )


def _missed_for_the_goal(adapt: Adapt, level: Level) -> None:
    level.missed = [*level.missed, "adapt.accuracy"]
    warn(
        f"adapt.accuracy = {adapt.accuracy:g} is not met{by_whom(level)}, because the goal steers "
        f"the mesh and refines only what matters to it: the estimate is {level.error:.1e}. To "
        'resolve u everywhere, set adapt.strategy = "l2" and give no goal.accuracy.'
    )


def missed_goal(adapt: Adapt, level: Level, rows: Rows, then: str, cure: str = "") -> None:
    """Warn of a missed goal. `rows` are of the meshes, and without a `cure` they were the limit."""
    goal, estimate, dim = level.goal or 0, level.goal_estimate or 0, level.state.grid.dim
    level.missed = [*level.missed, "goal.accuracy"]
    level.held_by = {"": _MESH_LIMITS, SHORTER_STEPS: ("time.step",)}.get(cure, ())
    is_mesh_limited, cure = not cure, cure or f"{_more_room(adapt, level)}, and {then}"
    state = f"the goal is {goal:.3g}, with an estimated error of {estimate:.1e}"
    if estimate <= level.goal_aim:
        what = "its sensitivities still change" if level.sensitivities else "that is unconfirmed"
        state += f", but {what} from mesh to mesh" if len(rows) > 1 else ", from one mesh alone"
    elif estimate > abs(goal) and is_mesh_limited:
        cure += ". If it may be zero, give an absolute adapt.tolerance"
    elif is_mesh_limited:
        cure = _forecast(level, dofs_for_goal(rows, level.goal_aim, level.degree or 1, dim), cure)
    warn(f"goal.accuracy is not met: {state}. {cure}.")


def goal_rate(degree: int, dim: int) -> float:
    """Give the power of the dofs with which a goal's error falls at best."""
    return (2 * degree + 1) / dim


def conclude_in_time(
    adapt: Adapt,
    whole: Level,
    control: Control,
    is_step_fixed: bool,
) -> None:
    """Warn of all that is doubtful at the end of a run in time."""
    if whole.coarse_cells:
        warn_of_coarse_cells(whole)
    if adapt.strategy == "goal":
        if (whole.error or 0) > adapt.accuracy > 0:
            _missed_for_the_goal(adapt, whole)
        return
    peaks = [peak * math.sqrt(whole.volume) for peak in control.sizes.peaks]
    left = [
        (p, peak) for p, peak in zip(whole.parts, peaks, strict=True) if p.l2_norm >= _EXACT * peak
    ]
    for part in whole.parts:
        if all(part is not p for p, _ in left):
            notify(
                f"{part.state.name} is used up, so its error is relative to the size that it had."
            )
    level, peak = max(left, key=lambda pair: pair[0].error or 0, default=(whole, 0.0))
    time, error = level.time, (level.error or 0) * bool(left)
    by = f" by {level.state.name}" if whole.species else ""
    if error > adapt.accuracy > error * level.signal / (FADED * peak or 1):
        warn(
            f"{level.state.name} has fallen to {level.signal / peak:.1e} of its largest norm. The "
            f"accuracy holds beside that norm, but the error is {error:.1e} of what is left. If "
            "that remainder matters, make it the goal."
        )
        error = 0
    if error <= adapt.accuracy and control.missed:
        (time, error), by = control.missed, ""
    if error <= adapt.accuracy:
        return
    whole.missed = ["adapt.accuracy"]
    advice, whole.held_by = f"{_more_room(adapt, whole)}, and rerun", _MESH_LIMITS
    if control.has_given_up:
        whole.held_by = ()
        advice = (
            "Tighter tolerances have not cured that: small errors grow too fast, as in chaos. "
            "Trust only earlier times, or means over time"
        )
    elif is_step_fixed and (level.time_error > level.space_error or not control.is_mesh_limited):
        advice, whole.held_by = SHORTER_STEPS, ["time.step"]
    when = "the end" if time == level.time else f"t = {time:g}"
    warn(
        f"adapt.accuracy = {adapt.accuracy:g} is not met{by} at {when}: the estimate is "
        f"{error:.1e}{', and unreliable itself' * (error > _UNRELIABLE)}. {advice}."
    )


def next_growth(adapt: Adapt, rows: Rows, degree: int, dim: int) -> float | None:
    """The factor by which the "l2" strategy enlarges the mesh, to land just past its accuracy."""
    if adapt.fraction is not None:
        return None
    if not (adapt.accuracy and rows[-1].get("l2_estimate")):
        return _LONGEST_STEP
    return first_step(remaining_growth(adapt, rows, degree, dim))


def remaining_growth(adapt: Adapt, rows: Rows, degree: int, dim: int) -> float:
    """Forecast the factor by which the dofs will grow until the accuracy is met.

    A run without an accuracy grows until its limit.
    """
    figures, dofs = _errors(rows), rows[-1]["dofs"]
    if not (adapt.accuracy and figures[-1]):
        return float(adapt.max_dofs / dofs)
    return float(needed_dofs(rows, figures, adapt.accuracy, (degree + 1) / dim) / dofs)


def _errors(rows: Rows) -> list[float | None]:
    return [row.get("accuracy") or row.get("l2_estimate") for row in rows]


def first_step(growth: float) -> float:
    """Split a growth, with a margin, into equal factors of a useful size, and return one."""
    remaining = max(_MARGIN * growth, _SHORTEST_STEP)
    steps = math.ceil(math.log(remaining) / math.log(_LONGEST_STEP))
    return float(remaining ** (1 / steps))


def needed_dofs(rows: Rows, figures: Sequence[Any], target: float, best_rate: float) -> float:
    """Where the figures of the last levels, falling as a power of the dofs, reach the target."""
    alike = [row.get("degree") in (None, rows[-1].get("degree")) for row in rows]
    points = np.log(
        [(r["dofs"], f) for r, f, a in zip(rows, figures, alike, strict=True) if f and a]
    )
    recent = points[points[:, 0] >= points[-1, 0] - math.log(8)]
    rate = best_rate
    if np.ptp(recent[:, 0]) > 0.3:
        slope = np.polyfit(recent[:, 0], recent[:, 1], 1)[0]
        rate = float(np.clip(-slope, best_rate / 8, 1.2 * best_rate))
    return float(rows[-1]["dofs"] * math.exp(min(math.log(figures[-1] / target) / rate, 100)))


def _missed(
    adapt: Adapt, level: Level, aim: str, rows: Rows, figures: Sequence[Any], best_rate: float
) -> None:
    """Warn that `aim`, the accuracy or the tolerance, is not met."""
    key, target = f"adapt.{aim}", getattr(adapt, aim)
    level.missed = [*level.missed, key]
    is_limited = level.finished in ("max_dofs", "max_levels", "out_of_reach")
    cure = _more_room(adapt, level) if is_limited else "Remove the other stopping rule"
    cure += ", and resume the run"
    advice = _forecast(level, needed_dofs(rows, figures, target, best_rate), cure)
    warn(
        f"{key} = {target:g} is not met{by_whom(level)}: the estimate is {figures[-1]:.1e}. "
        f"{advice}."
    )


def _more_room(adapt: Adapt, level: Level) -> str:
    """How to lift the limit that has held the mesh back."""
    if level.finished == "max_levels" or adapt.max_levels == 1:
        return "Raise adapt.max_levels"
    if adapt.is_limit_given or adapt.max_dofs == USUAL_DOFS:
        return "Raise adapt.max_dofs" + " or adapt.max_levels" * (level.time is not None)
    return (
        f"The memory of this job is safe up to about {adapt.max_dofs:,} dofs. Ask for less, use "
        "more nodes or set adapt.max_dofs yourself"
    )


def _forecast(level: Level, needed: float, cure: str) -> str:
    """The dofs that are needed and the cure, unless no number of them would do."""
    if needed >= _MOST_DOFS:
        return (
            "It falls too slowly for any mesh to get there at this rate, as with a singularity, a "
            "jump, or a layer that is not yet resolved. Ask for less, or try stretched cells"
        )
    level.needed_dofs = max(level.needed_dofs or 0, needed)
    return f"At the present rate that takes about {rounded(needed)} dofs. {cure}"


def by_whom(level: Level) -> str:
    """Words that name the species with the largest error, if there are species."""
    worst = max(level.parts, key=lambda part: part.error or 0)
    return f" by {worst.state.name}" * bool(level.species)


def rounded(count: float) -> str:
    """To two digits."""
    return f"{float(f'{count:.2g}'):,.0f}"


def warn_of_coarse_cells(level: Level) -> None:
    warn(
        f"the data or the goal have features much smaller than {level.coarse_cells} of the "
        "cells. The result and its estimates are unreliable: allow more levels and dofs."
    )


def overshoot(level: Level) -> tuple[float, str] | None:
    """If u leaves what the data allow: by what share of that, and the warning."""
    if level.allowed_range is None:
        return None
    low, high = level.allowed_range
    ends = [end for end in (low, high) if math.isfinite(end)]
    span = high - low if len(ends) == 2 else level.u_max - level.u_min
    excess = max(low - level.u_min, level.u_max - high)
    if not (span > 0 and excess > _OVERSHOOT * span + 1e-4 * max(map(abs, ends), default=0)):
        return None
    when = "" if level.time is None else f" at t = {level.time:g}"
    much = f"{excess / span:.0%}" if excess < 10 * span else "many times that"
    return excess / span, (
        f"{level.state.name} runs from {level.u_min:.4g} to {level.u_max:.4g}{when}, but the data "
        f"allow only {low:.4g} to {high:.4g}: it overshoots by {much} beside a jump "
        "or a layer that the mesh does not resolve. To keep it within them, set "
        f"method.bounds = [{low:.10g}, {high:.10g}]."
    )
