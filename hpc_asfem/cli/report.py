"""What `run` prints: a row for each level, and the answer."""

from collections.abc import Mapping, Sequence
from typing import Any

from hpc_asfem.adapt.verdict import rounded
from hpc_asfem.case.casefile import Case
from hpc_asfem.cli.common import Column, say
from hpc_asfem.model.species import is_coupled
from hpc_asfem.problem import Problem, Time
from hpc_asfem.settings import AUTO

_BALANCE_ROWS = 12
_REASONS = {
    "accuracy": "the estimated error is below adapt.accuracy",
    "tolerance": "the estimate is below adapt.tolerance",
    "max_dofs": "adapt.max_dofs is reached",
    "max_levels": "adapt.max_levels is reached",
    "end": "time.end is reached",
    "exact": "the estimate is zero to rounding",
}


_IN_TIME: list[Column] = [
    ("time", "time", 12, ".6g"),
    ("steps", "steps", 8, ",d"),
    ("time_step", "step", 11, ".3g"),
    ("dofs", "dofs", 12, ",d"),
    ("l2_estimate", "L2 est.", 11, ".2e"),
    ("mass", "mass", 14, ".7g"),
    ("seconds", "seconds", 9, ".1f"),
    ("seconds_left", "left", 8, ".0f"),
]


def progress(span: Time | None, rows: Sequence[Mapping[str, Any]]) -> dict[str, float | None]:
    """In time, the seconds that are left at the pace of the last windows."""
    first, last = rows[-4:][0], rows[-1]
    if span is None or first is last:
        return {"seconds_left": None}
    pace = (last["seconds"] - first["seconds"]) / (last["time"] - first["time"])
    return {"seconds_left": pace * (span.end - last["time"])}


def columns(problem: Problem, case: Case) -> list[Column]:
    adapt, degree = case.adapt, [("degree", "p", 3, "d")] * (case.method.degree == AUTO)
    if problem.time is not None:
        found = [column for column in _IN_TIME if column[0] != "mass" or not problem.species]
        return [*found[:3], *degree, *found[3:]]
    found = [("level", "level", 5, "d"), *degree, ("cells", "cells", 12, ",d")]
    found += [("dofs", "dofs", 13, ",d"), ("estimate", "estimate", 11, ".3e")]
    if adapt.accuracy or adapt.strategy == "l2":
        found.append(("l2_estimate", "L2 est.", 11, ".3e"))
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
    shortfall = ""
    if summary["needed_dofs"]:
        asked = [f"adapt.{key}" for key in ("accuracy", "tolerance") if getattr(case.adapt, key)]
        missed = " or ".join(key for key in asked if key != f"adapt.{summary['reason']}")
        shortfall = (
            f", but {missed} is not met, which takes about {rounded(summary['needed_dofs'])} dofs"
        )
    say(f"finished: {_REASONS[summary['reason']]}{shortfall}.")
    for name, own in summary.get("species", {"u": summary}).items():
        _answers(case, name, own)


def _answers(case: Case, name: str, summary: Mapping[str, Any]) -> None:
    if name != "u":
        say(f"\nspecies {name}")
    if (error := summary["l2_estimate"]) is not None:
        meaning = "as a root mean square (relative L2 error)"
        say(f"estimated error: {100 * error:.2g} % of {name}, {meaning}")
    say(f"range of {name}: {summary['u_min']:.6g} to {summary['u_max']:.6g}")
    if summary["goal"] is not None:
        estimate = summary["goal_estimate"]
        say(f"goal = {summary['goal']:.10g}" + ("" if estimate is None else f" +- {estimate:.1e}"))
    for point, value in list(zip(case.output.probes, summary["probes"], strict=True))[:10]:
        say(f"{name}{tuple(point)} = {value:.8g}")
    for label, value in summary["integrals"].items():
        say(f"{label} = {value:.8g}")
    _balance(summary["balance"])


def _balance(balance: Mapping[str, Any]) -> None:
    rows = {f"out through {name}": flux for name, flux in balance["fluxes"].items()}
    rows |= {"reaction": balance["reaction"], "sources": balance["source"]}
    rows["made by div b"] = balance["divergence"]
    rows["stored"] = balance["storage"]
    size = max(map(abs, rows.values()))
    shown = sorted(rows, key=lambda name: -abs(rows[name]))[:_BALANCE_ROWS]
    say(f"balance (relative defect {balance['defect']:.1e}):")
    for name, value in rows.items():
        if name in shown and abs(value) > 1e-9 * size:
            say(f"  {name:<28}{value:>15.7g}")
