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


_IN_TIME: list[Column] = [
    ("time", "time", 12, ".6g"),
    ("steps", "steps", 8, ",d"),
    ("time_step", "step", 11, ".3g"),
    ("dofs", "dofs", 12, ",d"),
    ("accuracy", "L2 est.", 11, ".2e"),
    ("mass", "mass", 14, ".7g"),
    ("seconds", "seconds", 9, ".1f"),
    ("seconds_left", "left", 8, ".0f"),
]


def progress(span: Time | None, rows: Sequence[Mapping[str, Any]]) -> dict[str, float | None]:
    """Estimate the seconds that a run in time has left, at the pace of its last windows."""
    first, last = rows[-4:][0], rows[-1]
    if span is None or first is last:
        return {"seconds_left": None}
    pace = (last["seconds"] - first["seconds"]) / (last["time"] - first["time"])
    return {"seconds_left": pace * (span.end - last["time"])}


def columns(problem: Problem, case: Case) -> list[Column]:
    adapt, degree = case.adapt, [("degree", "p", 3, "d")] * (case.method.degree == AUTO)
    if problem.time is not None:
        found = [column for column in _IN_TIME if column[0] != "mass" or not problem.species]
        goal = [("goal", "goal", 14, ".6g")] * (problem.goal is not None)
        return [*found[:3], *degree, *found[3:-2], *goal, *found[-2:]]
    found = [("level", "level", 5, "d"), *degree, ("cells", "cells", 12, ",d")]
    found += [("dofs", "dofs", 13, ",d"), ("estimate", "estimate", 11, ".3e")]
    if adapt.accuracy or adapt.strategy == "l2":
        found.append(("accuracy", "L2 est.", 11, ".3e"))
    if problem.exact is not None or any(s.exact is not None for s in problem.species.values()):
        found.append(("l2_error", "L2 error", 11, ".3e"))
    if problem.goal is not None:
        found += [("goal", "goal", 17, ".9e"), ("goal_estimate", "goal est.", 11, ".2e")]
        if problem.goal.exact is not None:
            found.append(("goal_error", "rel. error", 11, ".2e"))
    found += [("newton_steps", "Newton", 8, "d")] * is_coupled(problem)
    return [*found, ("iterations", "its", 5, "d"), ("seconds", "seconds", 9, ".2f")]


def result(case: Case, summary: Mapping[str, Any]) -> None:
    """From the entries of summary.json."""
    shortfall = f", but {' or '.join(summary['missed'])} is not met" * bool(summary["missed"])
    if summary["needed_dofs"]:
        shortfall += f", which takes about {rounded(summary['needed_dofs'])} dofs"
    say(f"finished: {_REASONS[summary['reason']]}{shortfall}.")
    say_answers(case, summary)
