"""The picture of a run: solution, adapted mesh and convergence."""

import io
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from hpc_asfem.errors import InputError
from hpc_asfem.output import drawing
from hpc_asfem.output.files import read_collection, writing
from hpc_asfem.output.history import read_history, read_summary, read_table

Panel = Callable[[Any], None]
#: The axis and the position of each cut through a 3D result.
Slices = Sequence[tuple[int, float | None]]
_LABELS = {
    "estimate": "estimate",
    "energy_error_absolute": "energy error",
    "l2_error": "relative $L^2$ error",
    "l2_estimate": "estimated $L^2$ error",
    "goal_estimate": "goal estimate",
    "goal_error_absolute": "goal error",
}


def plot(folder: Path, target: Path | None = None, slices: Slices = ()) -> Path:
    """Draw a results folder: what it has of fields, convergence and lines."""
    rows, case = read_history(folder), read_summary(folder).get("case", {})
    first, more = _field_panels(folder, slices)
    dim = 3 if more or slices else read_summary(folder).get("dimension", 2)
    curves: list[Panel] = [partial(_draw_convergence, rows=rows, case=case, dim=dim)]
    if "time" in case:
        curves = _panels_in_time(read_table(folder / "steps.csv"))
    panels: list[Panel] = [*first, *curves, *more]
    panels += [partial(_draw_line, path=path) for path in sorted(folder.glob("lines/*.csv"))]
    columns = min(len(panels), 3)
    height = -(-len(panels) // columns)
    figure = Figure(figsize=(max(5 * columns, 6), 4.6 * height), layout="constrained")
    for place, draw in enumerate(panels, 1):
        draw(figure.add_subplot(height, columns, place))
    target = target or folder / "plot.png"
    drawing.save(figure, target)
    return target


def animate(folder: Path, target: Path, slices: Slices = ()) -> Path | None:
    """The written times of a run as a GIF, if there are several."""
    files = read_collection(folder / "solution.pvd")
    if len(files) < 2:
        return None
    steps, frames = read_table(folder / "steps.csv"), []
    low, high = (
        extreme(row[key] or 0 for row in steps) for extreme, key in ((min, "u_min"), (max, "u_max"))
    )
    for time, file in files.items():
        picture = drawing.picture_of(_read_cells(folder / file), *(slices or [(1, None)])[0])
        figure = Figure(figsize=(10, 4.2), layout="constrained")
        solution, mesh = figure.subplots(1, 2)
        drawing.draw_solution(solution, picture, f"t = {time:g}")
        for colours in solution.collections:
            colours.set_clim(low, high)
        drawing.draw_mesh(mesh, picture, "adapted mesh")
        figure.savefig(image := io.BytesIO(), format="png", dpi=90)
        frames.append(Image.open(image))
    with writing(target):
        frames[0].save(target, save_all=True, append_images=frames[1:], duration=400, loop=0)
    return target


def _panels_in_time(steps: drawing.Rows) -> list[Panel]:
    names = list(steps[0])
    probes, fluxes = ([n for n in names if n.startswith(start)] for start in ("probe_", "flux_"))
    integrals = [n for n in names[5 : names.index("source")] if n not in (*probes, *fluxes)]
    groups = [probes, *([name] for name in integrals), ["mass"], fluxes]
    return [partial(_draw_in_time, steps=steps, names=group) for group in groups if group]


def _draw_in_time(axes: Any, steps: drawing.Rows, names: list[str]) -> None:
    for name in names:
        axes.plot(
            *(np.array([row[key] for row in steps], float) for key in ("time", name)), label=name
        )
    axes.set(xlabel="time")
    axes.grid(visible=True, alpha=0.3)
    axes.legend(fontsize="small")


def _read_cells(index: Path) -> Any:
    try:
        return drawing.read_cells(index)
    except Exception as error:
        raise InputError(
            f"{index}: it or a file that it lists is missing or damaged ({error!s:.80}). "
            "Run again with --resume to rewrite them."
        ) from None


def _field_panels(folder: Path, slices: Slices) -> tuple[list[Panel], list[Panel]]:
    """The solution with its mesh, and in 3D the further slices."""
    if not (index := folder / "solution.pvtu").exists():
        return [], []
    cells = _read_cells(index)
    if slices and not drawing.is_solid(cells):
        raise InputError("--slice: the result is 2D. Leave it out, or add an [[output.line]].")
    cuts = slices or [(axis, None) for axis in ((1, 0, 2) if drawing.is_solid(cells) else (1,))]
    pictures = [drawing.picture_of(cells, *cut) for cut in cuts]
    first, *more = (partial(drawing.draw_solution, picture=p, title="solution") for p in pictures)
    return [first, partial(drawing.draw_mesh, picture=pictures[0], title="adapted mesh")], [*more]


def _draw_line(axes: Any, path: Path) -> None:
    table = read_table(path)
    distances = [row["distance"] for row in table]
    for name in [name for name in table[0] if name not in ("distance", "x", "y", "z")]:
        axes.plot(distances, np.array([row[name] for row in table], float), label=name)
    axes.set(title=f"along '{path.stem}'", xlabel="distance")
    axes.grid(visible=True, alpha=0.3)
    axes.legend()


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
