"""Curves in time and along lines, each within a band of its error."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpc_asfem.errors import format_point
from hpc_asfem.output.drawing import Rows, legend
from hpc_asfem.output.history import read_table

Panel = Callable[[Any], None]
_IDLE = 1e-6  # Of the largest entry of a budget.
_BUDGET = {"entered_": "in through ", "left_": "out through ", "source": "sources"}
_BUDGET |= {"reaction": "reacted", "divergence": "made by div b", "stored": "stored"}
_BUDGET |= {"in_": "in by ", "out_": "out by "}


def panels_in_time(steps: Rows, case: Mapping[str, Any]) -> list[Panel]:
    """Species may differ in size by far, so each has panels of its own."""
    points, panels = case.get("output", {}).get("probes", []), []
    for species in case.get("species") or [""]:
        prefix, names = f"{species}." * bool(species), list(steps[0])
        names = names[names.index(f"{prefix}u_max") + 1 : names.index(f"{prefix}source")]
        probes = {f"{prefix}probe_{i}": f"at {format_point(x)}" for i, x in enumerate(points)}
        lead = f"{prefix}flux_"
        fluxes = {name: name.removeprefix(lead) for name in names if name.startswith(lead)}
        lead = f"{prefix}well_"
        wells = {name: name.removeprefix(lead) for name in names if name.startswith(lead)}
        of = f" of {species}" * bool(species)
        panels += [(species or "u", {k: label for k, label in probes.items() if k in names})]
        panels += [(f"{species or 'u'} in the wells", wells)]
        panels += [(name, {name: ""}) for name in names if name not in (*probes, *fluxes, *wells)]
        panels += [(f"mass{of}", {f"{prefix}mass": ""}), (f"outward flux{of}", fluxes)]
        panels += [(f"budget{of} since the start", _budget(steps, f"{prefix}budget_"))]
    panels += [("goal", {"goal": ""})] * ("goal" in case and "goal" in steps[0])
    return [partial(_draw, rows=steps, along="time", title=t, labels=c) for t, c in panels if c]


def _budget(steps: Rows, lead: str) -> dict[str, str]:
    labels = {
        name: label + name.removeprefix(lead + key)
        for key, label in _BUDGET.items()
        for name in steps[0]
        if name.startswith(lead + key)
    }
    sizes = {name: max(abs(row[name] or 0) for row in steps) for name in labels}
    return {name: labels[name] for name in labels if sizes[name] > _IDLE * max(sizes.values())}


def draw_line(axes: Any, path: Path, case: Mapping[str, Any], time: float | None) -> None:
    labels = {name: name for name in case.get("species") or ["u"]}
    title = f"along '{path.stem}'" + ("" if time is None else f" at t = {time:g}")
    _draw(axes, read_table(path), "distance", title, labels)


def _draw(axes: Any, rows: Rows, along: str, title: str, labels: Mapping[str, str]) -> None:
    def column(name: str) -> Any:
        return np.array([row.get(name) for row in rows], float)

    x = column(along)
    lines = {name: axes.plot(x, column(name), label=label)[0] for name, label in labels.items()}
    axes.set(xlabel=along, ylim=axes.get_ylim())  # One wide error must not set it.
    axes.set_title(title, parse_math=False)
    for name, line in lines.items():
        y, error = column(name), column("goal_estimate" if name == "goal" else f"{name}_error")
        axes.fill_between(x, y - error, y + error, color=line.get_color(), alpha=0.25, linewidth=0)
    axes.grid(visible=True, alpha=0.3)
    if any(labels.values()):
        legend(axes, list(lines.values()))
