"""What the user must know at the end of a run: the aims that it has missed, and why."""

import math
from collections.abc import Sequence
from functools import partial

from hpc_asfem.adapt import stopping
from hpc_asfem.adapt.level import Level
from hpc_asfem.adapt.progress import Progress
from hpc_asfem.adapt.search import Search
from hpc_asfem.adapt.stopping import EXACT, UNRELIABLE, Trend
from hpc_asfem.errors import notify, warn
from hpc_asfem.estimators.figures import Row
from hpc_asfem.estimators.goal_errors import goal_rate
from hpc_asfem.estimators.sizes import FADED
from hpc_asfem.model.model import Model
from hpc_asfem.settings import USUAL_DOFS, Adapt

#: The cure for a miss that a fixed step has caused.
SHORTER_STEPS = "Shorten time.step, or leave it out"
# An overshoot of more than this share of the allowed range shows in a picture, and gets a warning.
_OVERSHOOT = 0.05
# A flow may make or lose the accuracy's share of the balance. That is at least what the solvers
# leave, and 1 % in a run that asks for no accuracy.
_LEAST_LEAK, _USUAL_LEAK = 1e-6, 1e-2
# A forecast beyond this says only that the error does not fall as it should.
_MOST_DOFS = 1e10
_MET = ("exact", "goal")
_MESH_LIMITS = ("adapt.max_dofs", "adapt.max_levels")


def conclude_steady(adapt: Adapt, level: Level, rows: Sequence[Row]) -> None:
    """Warn of all that is doubtful in a last level. `rows` are the levels up to it."""
    dim, error, outcome = level.state.grid.dim, level.errors.relative or 0, level.outcome
    by_goal = adapt.strategy == "goal"
    if level.coarse_cells:
        _warn_of_coarse_cells(level)
    elif error > UNRELIABLE and not by_goal:
        warn(
            f"the mesh does not resolve the solution: its estimated error is {error:.0%}, and that "
            "figure is unreliable too. "
            + ("Allow more levels and dofs." if adapt.accuracy else "Set adapt.accuracy.")
        )
    if error >= adapt.accuracy > 0 and by_goal:
        _missed_for_the_goal(adapt, level)
    elif error >= adapt.accuracy > 0:
        figures = stopping.trend(rows, stopping.accuracy_figure)
        _missed(adapt, level, "accuracy", figures, (level.degree + 1) / dim)
    figure = partial(stopping.tolerance_figure, adapt)
    if figure(rows[-1]) >= adapt.tolerance > 0 and level.finished not in _MET:
        order = (level.degree + 0.5) * (2 if by_goal else 1)
        _missed(adapt, level, "tolerance", stopping.trend(rows, figure), order / dim)
    if level.goal_aim and level.finished not in (*_MET, "tolerance"):
        _missed_goal(adapt, level, stopping.goal_trend(rows), "resume the run")
    if outcome.missed and level.finished in ("max_dofs", "max_levels", "tolerance"):
        outcome.held_by = [f"adapt.{level.finished}"]
    elif level.finished == "out_of_reach":
        outcome.held_by = ["adapt.max_dofs"]
    for _, message in filter(None, map(overshoot, level.parts)):
        warn(message)


def conclude_in_time(model: Model, adapt: Adapt, whole: Level, progress: Progress) -> None:
    """Warn of all that is doubtful at the end of a run in time."""
    if progress.search:
        _add_search(adapt, whole, progress.search)
    for _, message in progress.overshoots.values():
        warn(message)
    if progress.doubtful_curve:
        name, error = progress.doubtful_curve
        warn(
            f"the curve {name} may be off by {100 * error:.2g} % of its range at some times, as "
            f"{name}_error in steps.csv shows. If those matter, lower adapt.accuracy."
        )
    if whole.coarse_cells:
        _warn_of_coarse_cells(whole)
    if not progress.search:
        _judge_accuracy(adapt, whole, progress, is_step_fixed=bool(model.span and model.span.step))
    elif (whole.errors.relative or 0) > adapt.accuracy > 0:
        _missed_for_the_goal(adapt, whole)
    warn_of_divergence(model, adapt, whole)


def _add_search(adapt: Adapt, level: Level, search: Search) -> None:
    """Give the last level of a run what the search for its goal has found."""
    last, result = search.passes[-1], level.goal_result
    result.goal_estimate = last.goal_estimate + abs(level.goal - last.goal)
    result.goal_aim, result.sensitivities = last.aim, last.sensitivities
    # A checkpoint of an older release has no figure for a first pass.
    result.sensitivity_errors = {k: math.inf if v is None else v for k, v in last.changes.items()}
    if search.cure is not None:
        _missed_goal(adapt, level, search.trend(), "run it again", search.cure)


def _judge_accuracy(adapt: Adapt, whole: Level, progress: Progress, is_step_fixed: bool) -> None:
    """Warn if the end of a run in time, or an output before it, misses the accuracy."""
    level, peak, error = whole, 0.0, 0.0
    for part, size in zip(whole.parts, progress.sizes.peaks, strict=True):
        norm = size * math.sqrt(whole.volume)
        if part.l2_norm < EXACT * norm:
            name = part.state.name
            notify(f"{name} is used up, so its error is relative to the size that it had.")
        elif (part.errors.relative or 0) > error:
            level, peak, error = part, norm, part.errors.relative or 0
    if error > adapt.accuracy > error * level.errors.signal / (FADED * peak or 1):
        warn(
            f"{level.state.name} has fallen to {level.errors.signal / peak:.1e} of its largest "
            f"norm. The accuracy holds beside that norm, but the error is {error:.1e} of what is "
            "left. If that remainder matters, make it the goal."
        )
        error = 0
    place = f" by {level.state.name} at the end" if whole.species else " at the end"
    if error <= adapt.accuracy and progress.missed:
        time, error = progress.missed
        place = " at the end" if time == whole.time else f" at t = {time:g}"
    if error <= adapt.accuracy and progress.missed_curve:
        name, error = progress.missed_curve
        place = f" along the curve {name}, beside its range"
    if error <= adapt.accuracy:
        return
    control, outcome = progress.control, whole.outcome
    outcome.missed = ["adapt.accuracy"]
    if control.has_given_up:
        advice = (
            "Tighter tolerances have not cured that: small errors grow too fast, as in chaos. "
            "Trust only earlier times, or means over time"
        )
    elif is_step_fixed and (level.time_error > level.space_error or not control.is_mesh_limited):
        advice, outcome.held_by = SHORTER_STEPS, ["time.step"]
    else:
        advice, outcome.held_by = f"{_more_room(adapt, whole)}, and rerun", _MESH_LIMITS
    doubt = ", and unreliable itself" if error > UNRELIABLE else ""
    warn(
        f"adapt.accuracy = {adapt.accuracy:g} is not met{place}: the estimate is "
        f"{error:.1e}{doubt}. {advice}."
    )


def warn_of_divergence(model: Model, adapt: Adapt, whole: Level) -> None:
    """Warn if the flow has made or lost more than the accuracy allows. Collective."""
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
    level.outcome.missed = [*level.missed, "adapt.accuracy"]
    warn(
        f"adapt.accuracy = {adapt.accuracy:g} is not met{_by_whom(level)}, because the goal steers "
        f"the mesh and refines only what matters to it: the estimate is "
        f'{level.errors.relative:.1e}. To resolve u everywhere, set adapt.strategy = "l2" and give '
        "no goal.accuracy."
    )


def _missed_goal(adapt: Adapt, level: Level, figures: Trend, then: str, cure: str = "") -> None:
    """Warn of a missed goal. Without a `cure`, a limit of the mesh was the cause."""
    goal, estimate, outcome = level.goal, level.goal_estimate, level.outcome
    outcome.missed = [*outcome.missed, "goal.accuracy"]
    outcome.held_by = {"": _MESH_LIMITS, SHORTER_STEPS: ("time.step",)}.get(cure, ())
    is_mesh_limited, cure = not cure, cure or f"{_more_room(adapt, level)}, and {then}"
    state = f"the goal is {goal:.3g}, with an estimated error of {estimate:.1e}"
    if estimate <= level.goal_aim:
        what = "its sensitivities still change" if level.sensitivities else "that is unconfirmed"
        state += f", but {what} from mesh to mesh" if len(figures) > 1 else ", from one mesh alone"
    elif estimate > abs(goal) and is_mesh_limited:
        cure += ". If it may be zero, give an absolute adapt.tolerance"
    elif is_mesh_limited:
        rate = goal_rate(level.degree + 1, level.state.grid.dim)
        cure = _forecast(level, stopping.needed_dofs(figures, level.goal_aim, rate), cure)
    warn(f"goal.accuracy is not met: {state}. {cure}.")


def _missed(adapt: Adapt, level: Level, aim: str, figures: Trend, best_rate: float) -> None:
    """Warn that `aim`, the accuracy or the tolerance, is not met."""
    key, target = f"adapt.{aim}", getattr(adapt, aim)
    level.outcome.missed = [*level.missed, key]
    is_limited = level.finished in ("max_dofs", "max_levels", "out_of_reach")
    cure = _more_room(adapt, level) if is_limited else "Remove the other stopping rule"
    needed = stopping.needed_dofs(figures, target, best_rate)
    advice = _forecast(level, needed, f"{cure}, and resume the run")
    warn(
        f"{key} = {target:g} is not met{_by_whom(level)}: the estimate is {figures[-1][1]:.1e}. "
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
    """Name the dofs that are needed and the cure, unless no number of them would do."""
    if needed >= _MOST_DOFS:
        return (
            "It falls too slowly for any mesh to get there at this rate, as with a singularity, a "
            "jump, or a layer that is not yet resolved. Ask for less, or try stretched cells"
        )
    level.outcome.needed_dofs = max(level.needed_dofs or 0, needed)
    return f"At the present rate that takes about {rounded(needed)} dofs. {cure}"


def _by_whom(level: Level) -> str:
    """Words that name the species with the largest error, if there are species."""
    worst = max(level.parts, key=lambda part: part.errors.relative or 0)
    return f" by {worst.state.name}" * bool(level.species)


def rounded(count: float) -> str:
    """Write a count to two digits."""
    return f"{float(f'{count:.2g}'):,.0f}"


def _warn_of_coarse_cells(level: Level) -> None:
    warn(
        f"the data or the goal have features much smaller than {level.coarse_cells} of the "
        "cells. The result and its estimates are unreliable: allow more levels and dofs."
    )


def overshoot(level: Level) -> tuple[float, str] | None:
    """If u leaves the range that the data allow, give the share by which, and the warning."""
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
