"""The picture of a run: solution, adapted mesh and convergence."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from hpc_asfem.errors import InputError
from hpc_asfem.output import drawing
from hpc_asfem.output.history import read_history, read_summary

_LABELS = {
    "estimate": "estimate",
    "energy_error_absolute": "energy error",
    "l2_error": "relative $L^2$ error",
    "l2_estimate": "its estimate",
    "goal_estimate": "goal estimate",
    "goal_error_absolute": "goal error",
}


def plot(folder: Path, target: Path | None = None) -> Path:
    """Draw a results folder. Without fields, only the convergence is drawn."""
    rows, case = read_history(folder), read_summary(folder).get("case", {})
    picture = None
    if (index := folder / "solution.pvtu").exists():
        try:
            picture = drawing.read_picture(index)
        except Exception as error:
            raise InputError(
                f"{index}: it or a file that it lists is missing or damaged ({error!s:.80}). "
                "Run again with --resume to rewrite them."
            ) from None
    figure = Figure(figsize=(15, 4.6) if picture else (6, 4.6), layout="constrained")
    panels: Any = figure.subplots(1, 3 if picture else 1, squeeze=False)[0]
    if picture:
        drawing.draw_solution(panels[0], picture, "solution")
        drawing.draw_mesh(panels[1], picture, "adapted mesh")
    dim = 3 if picture and picture.axes == "xz" else 2
    _draw_convergence(panels[-1], rows, case, dim)
    target = target or folder / "plot.png"
    drawing.save(figure, target)
    return target


def _draw_convergence(axes: Any, rows: drawing.Rows, case: dict[str, Any], dim: int) -> None:
    p = case.get("method", {}).get("degree", 1)
    energy_order = p if case.get("equation", {}).get("diffusion") else p + 0.5
    orders = {"estimate": energy_order, "l2_error": p + 1, "goal_estimate": 2 * energy_order}
    exact_goal = abs(rows[-1].get("goal") or 0)
    rows = [
        {**row, "goal_error_absolute": (row.get("goal_error") or 0) * exact_goal} for row in rows
    ]
    by_goal = case.get("adapt", {}).get("strategy") == "goal"
    for column, label in _LABELS.items():
        if by_goal and not column.startswith("goal"):
            continue
        curve = drawing.draw_curve(axes, rows, column, label)
        if curve and column in orders:
            drawing.draw_slope(axes, curve, orders[column] / dim)
    axes.set_title(f"convergence, p = {p}, {rows[-1]['cells']:,.0f} cells at the end")
    if axes.lines:
        axes.legend(fontsize="small")
