"""The numbers that a run ends with, each with its error."""

import json
import math
from collections.abc import Mapping
from itertools import zip_longest
from typing import Any

from hpc_asfem.case.casefile import Output
from hpc_asfem.cli.common import say

_BALANCE_ROWS, _PROBES = 12, 10  # So many lines fit on a screen. The rest are in summary.json.
# A term below this share of the largest is taken for rounding, and is not printed.
_NEGLIGIBLE = 1e-9
_MOST_DIGITS = 10


def with_error(value: float, error: float | None) -> str:
    """Format a value ± its error, both to the same decimal place.

    The error is rounded up to one digit, or to two if it begins with 1.
    """
    if error is None:
        return f"{value:.8g}"
    if not math.isfinite(error):
        return f"{value:.1g} ± inf"
    if error <= abs(value) * 10.0**-_MOST_DIGITS:
        return f"{value:.{_MOST_DIGITS}g} ± {error:.1g}"
    place = math.floor(math.log10(error / 2 + 1e-320))
    unit = 10.0**place
    value, error = round(value / unit) * unit + 0.0, math.ceil(error / unit - 1e-9) * unit
    size = math.floor(math.log10(max(abs(value), error)) + 1e-12)
    if -4 < size < 6 and place <= 0:
        return f"{value:.{-place}f} ± {error:.{-place}f}"
    return " ± ".join(f"{x / 10.0**size:.{size - place}f}e{size:+03d}" for x in (value, error))


def say_answers(output: Output, summary: Mapping[str, Any]) -> None:
    """Print the answers of a run from the entries of its summary.json."""
    for name, own in summary.get("species", {"u": summary}).items():
        if name != "u":
            say(f"\nspecies {name}")
        _say_species(output, name, own)
    if summary["goal"] is not None:
        if "species" in summary:
            say("")
        say(f"goal = {with_error(summary['goal'], summary['goal_estimate'])}")
        if _is_lost(summary["goal"], summary["goal_estimate"]) and not summary["missed"]:
            say("  its error exceeds it. To resolve it, set goal.accuracy = 0.01")
    for name, value in summary["sensitivities"].items():
        say(f"d goal / d {name} = {with_error(value, summary['errors']['sensitivities'][name])}")


def _is_lost(value: float, error: float | None) -> bool:
    return error is not None and error > abs(value)


def _say_species(output: Output, name: str, summary: Mapping[str, Any]) -> None:
    errors = {kind: each or {} for kind, each in summary["errors"].items()}
    if summary["l2_estimate"] is not None:
        baseline, error = summary.get("baseline") or 0, summary.get("accuracy")
        shows = abs(baseline) > _NEGLIGIBLE * (summary["u_max"] - summary["u_min"])
        size = f"{name} {'+' if baseline < 0 else '-'} {abs(baseline):.6g}" if shows else name
        error = summary["l2_estimate"] if error is None else error
        say(
            f"estimated error: {100 * error:.2g} % of {size}, as a root mean square "
            "(relative L2 error)"
        )
    say(f"range of {name}: {summary['u_min']:.6g} to {summary['u_max']:.6g}")
    probes = list(zip_longest(output.probes, summary["probes"], errors["probes"]))
    for point, value, error in probes[:_PROBES]:
        place = ", ".join(map(str, point))
        _say_number(name, f"{name}({place}) =", value, error, {"at": point})
    _say_rest(len(probes) - _PROBES, "probes", "")
    for entry in output.integral:
        label = entry["name"]
        keys = {k: v for k, v in entry.items() if k not in ("name", "exact")}
        value, error = summary["integrals"][label], errors["integrals"].get(label)
        _say_number(name, f"{label} =", value, error, keys)
    for well, value in summary["wells"].items():
        _say_number(name, f"{name} in '{well}' =", value, errors["wells"].get(well), {"well": well})
    _say_balance(name, summary["balance"], errors)
    if budget := summary.get("budget"):
        _say_budget(budget, errors["budget"])


def _say_number(
    species: str, lead: str, value: float, error: float | None, keys: dict[str, Any]
) -> None:
    """Print a number. If its error exceeds it, suggest a goal with these `keys`."""
    say(f"{lead} {with_error(value, error)}")
    if error == math.inf:
        say("    it lies on a point source, where the true value is infinite. Move it.")
    elif keys and _is_lost(value, error):
        goal = keys | ({} if species == "u" else {"species": species}) | {"accuracy": 0.01}
        table = ", ".join(f"{key} = {_as_toml(each)}" for key, each in goal.items())
        say(f"    its error exceeds it. To resolve it, ask for it as goal = {{ {table} }}")


def _say_balance(species: str, balance: Mapping[str, Any], errors: Mapping[str, Any]) -> None:
    fluxes, least = balance["fluxes"], _NEGLIGIBLE * balance["size"]
    rates = {k: rate for k, rate in _rates(balance).items() if abs(rate) > 1e3 * least}
    sizes = {tag: max(abs(flux), errors["fluxes"].get(tag, 0)) for tag, flux in fluxes.items()}
    sizes = {tag: size for tag, size in sizes.items() if size > least}
    if not rates and all(size < 1e3 * least for size in sizes.values()):
        say("balance: nothing enters, leaves or reacts, beyond rounding.")
        return
    say(f"balance (relative defect {balance['defect']:.1e}):")
    for tag in _largest(sizes):
        # No goal can select the facets without a tag.
        keys = {} if tag == "untagged" else {"over": "boundary", "on": tag, "flux": True}
        lead = f"  {'out through ' + tag:<28}"
        _say_number(species, lead, fluxes[tag], errors["fluxes"].get(tag), keys)
    _say_rest(len(sizes) - _BALANCE_ROWS, "smaller fluxes", "  ")
    _say_lines(rates, errors["balance"] and _rates(errors["balance"]))


def _say_budget(budget: Mapping[str, Any], errors: dict[str, Any]) -> None:
    least = 1e3 * _NEGLIGIBLE * budget["size"]
    rows = {name: amount for name, amount in _amounts(budget).items() if abs(amount) > least}
    if rows:
        say(f"budget since t = {budget['since']:g} (relative defect {budget['defect']:.1e}):")
    _say_lines(_largest(rows), errors and _amounts(errors))
    _say_rest(len(rows) - _BALANCE_ROWS, "smaller lines", "  ")


def _largest(values: Mapping[str, float]) -> dict[str, float]:
    """Keep as many of the largest values as are printed, in their given order."""
    kept = sorted(values, key=lambda name: -abs(values[name]))[:_BALANCE_ROWS]
    return {name: value for name, value in values.items() if name in kept}


def _say_lines(values: Mapping[str, float], errors: Mapping[str, float]) -> None:
    for label, value in values.items():
        say(f"  {label:<28} {with_error(value, errors.get(label))}")


def _say_rest(count: int, what: str, indent: str) -> None:
    if count > 0:
        say(f"{indent}summary.json has {count} more {what}, with their errors.")


def _rates(balance: Mapping[str, Any]) -> dict[str, float]:
    """Label the lines of a balance, or of its errors, besides the fluxes."""
    return _exchanges(balance) | {
        "reaction": balance["reaction"],
        "sources": balance["source"],
        "made by div b": balance["divergence"],
        "stored": balance["storage"],
    }


def _amounts(budget: Mapping[str, Any]) -> dict[str, float]:
    """Label the lines of a budget, or of its errors."""
    return {
        **{f"in through {name}": amount for name, amount in budget["entered"].items()},
        **{f"out through {name}": amount for name, amount in budget["left"].items()},
        **_exchanges(budget),
        "reacted": budget["reaction"],
        "sources": budget["source"],
        "made by div b": budget["divergence"],
        "made by the capacity": budget["capacity"],
        "stored": budget["stored"],
    }


def _exchanges(sums: Mapping[str, Any]) -> dict[str, float]:
    lines = sums["exchanges"].items()
    return {f"{way} by {name}": amount for name, ways in lines for way, amount in ways.items()}


def _as_toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{json.dumps(k)} = {_as_toml(v)}" for k, v in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)
