"""What `run` prints: a row for each level, and the answer."""

from collections.abc import Mapping, Sequence
from typing import Any

from hpc_asfem.adapt.conclusions import rounded
from hpc_asfem.case.casefile import Case
from hpc_asfem.cli.answers import say_answers
from hpc_asfem.cli.common import Column, say
from hpc_asfem.model.species import is_coupled
from hpc_asfem.problem import Problem, Time
from hpc_asfem.settings import AUTO

_REASONS = {
    "accuracy": "the estimated error is below adapt.accuracy",
    "goal": "the goal's estimated error is below goal.accuracy",
    "tolerance": "the estimate is below adapt.tolerance",
    "max_dofs": "adapt.max_dofs is reached",
    "out_of_reach": "more dofs would not help enough",
    "max_levels": "adapt.max_levels is reached",
    "end": "time.end is reached",
    "exact": "the estimate is zero to rounding",
}

_STEADY: list[Column] = [
    ("level", "level", 5, "d"),
    ("degree", "p", 3, "d"),
    ("cells", "cells", 12, ",d"),
    ("dofs", "dofs", 13, ",d"),
    ("estimate", "estimate", 11, ".3e"),
    ("accuracy", "L2 est.", 11, ".3e"),
    ("l2_error", "L2 error", 11, ".3e"),
    ("goal", "goal", 17, ".9e"),
    ("goal_estimate", "goal est.", 11, ".2e"),
    ("goal_error", "rel. error", 11, ".2e"),
    ("newton_steps", "Newton", 8, "d"),
    ("iterations", "its", 5, "d"),
    ("seconds", "seconds", 9, ".2f"),
]
_IN_TIME: list[Column] = [
    ("time", "time", 12, ".6g"),
    ("steps", "steps", 8, ",d"),
    ("time_step", "step", 11, ".3g"),
    ("degree", "p", 3, "d"),
    ("dofs", "dofs", 12, ",d"),
    ("accuracy", "L2 est.", 11, ".2e"),
    ("mass", "mass", 14, ".7g"),
    ("goal", "goal", 14, ".6g"),
    ("seconds", "seconds", 9, ".1f"),
    ("seconds_left", "left", 8, ".0f"),
]


def seconds_left(span: Time | None, rows: Sequence[Mapping[str, Any]]) -> float | None:
    """Estimate the seconds that a run in time has left, at the pace of its last windows."""
    first, last = rows[-4:][0], rows[-1]
    if span is None or first is last:
        return None
    pace = (last["seconds"] - first["seconds"]) / (last["time"] - first["time"])
    return pace * (span.end - last["time"])


def columns(problem: Problem, case: Case) -> list[Column]:
    """Choose the columns that this case has figures for."""
    adapt, goal = case.adapt, problem.goal
    exact = [problem.exact, *(each.exact for each in problem.species.values())]
    is_shown = {
        "degree": case.method.degree == AUTO,
        "accuracy": problem.time or adapt.accuracy or adapt.strategy == "l2",
        "l2_error": any(each is not None for each in exact),
        "mass": not problem.species,
        "goal": goal,
        "goal_estimate": goal,
        "goal_error": goal and goal.exact is not None,
        "newton_steps": is_coupled(problem),
    }
    return [each for each in (_IN_TIME if problem.time else _STEADY) if is_shown.get(each[0], True)]


def result(case: Case, summary: Mapping[str, Any]) -> None:
    """Print why the run has ended and its answers, from the entries of summary.json."""
    shortfall = f", but {' or '.join(summary['missed'])} is not met" * bool(summary["missed"])
    if summary["needed_dofs"]:
        shortfall += f", which takes about {rounded(summary['needed_dofs'])} dofs"
    say(f"finished: {_REASONS[summary['reason']]}{shortfall}.")
    say_answers(case.output, summary)
