"""Curves in time and along lines, each within a band of its error."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hpc_asfem.errors import format_point
from hpc_asfem.output.drawing import Rows, legend

_IDLE = 1e-6  # A line of a budget below this share of the largest would not show in the plot.
#: The label for each prefix of a budget's columns.
_BUDGET = {
    "entered_": "in through ",
    "left_": "out through ",
    "source": "sources",
    "reaction": "reacted",
    "divergence": "made by div b",
    "stored": "stored",
    "in_": "in by ",
    "out_": "out by ",
}


def draw_in_time(figure: Figure, steps: Rows, case: Mapping[str, Any]) -> None:
    """Add the panels of curves in time. Each species has its own, as their sizes may differ."""
    points, panels = case.get("output", {}).get("probes", []), []
    for species in case.get("species") or [""]:
        prefix, of = (f"{species}.", f" of {species}") if species else ("", "")
        names = list(steps[0])
        names = names[names.index(f"{prefix}u_max") + 1 : names.index(f"{prefix}source")]
        probes = {f"{prefix}probe_{i}": f"at {format_point(x)}" for i, x in enumerate(points)}
        fluxes, wells = _labels(names, f"{prefix}flux_"), _labels(names, f"{prefix}well_")
        panels += [
            (species or "u", {k: label for k, label in probes.items() if k in names}),
            (f"{species or 'u'} in the wells", wells),
            *((name, {name: ""}) for name in names if name not in (*probes, *fluxes, *wells)),
            (f"mass{of}", {f"{prefix}mass": ""}),
            (f"outward flux{of}", fluxes),
            (f"budget{of} since the start", _budget(steps, f"{prefix}budget_")),
        ]
    if "goal" in case and "goal" in steps[0]:
        panels.append(("goal", {"goal": ""}))
    for title, labels in panels:
        if labels:
            draw_columns(figure.add_subplot(), steps, "time", title, labels)


def _labels(names: Iterable[str], prefix: str, label: str = "") -> dict[str, str]:
    """Label the columns whose names have a prefix, by putting `label` in its place."""
    return {name: label + name.removeprefix(prefix) for name in names if name.startswith(prefix)}


def _budget(steps: Rows, prefix: str) -> dict[str, str]:
    labels: dict[str, str] = {}
    for key, label in _BUDGET.items():
        labels |= _labels(steps[0], prefix + key, label)
    sizes = {name: max(abs(row[name] or 0) for row in steps) for name in labels}
    return {name: labels[name] for name in labels if sizes[name] > _IDLE * max(sizes.values())}


def draw_columns(axes: Any, rows: Rows, along: str, title: str, labels: Mapping[str, str]) -> None:
    """Draw the labelled columns of a table against the column `along`."""

    def column(name: str) -> Any:
        return np.array([row.get(name) for row in rows], float)

    x = column(along)
    lines = {name: axes.plot(x, column(name), label=label)[0] for name, label in labels.items()}
    axes.set(xlabel=along, ylim=axes.get_ylim())  # One wide error must not set the range.
    axes.set_title(title, parse_math=False)
    for name, line in lines.items():
        y, error = column(name), column("goal_estimate" if name == "goal" else f"{name}_error")
        axes.fill_between(x, y - error, y + error, color=line.get_color(), alpha=0.25, linewidth=0)
    axes.grid(visible=True, alpha=0.3)
    if any(labels.values()):
        legend(axes, list(lines.values()))
