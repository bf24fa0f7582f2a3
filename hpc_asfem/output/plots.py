"""The picture of a run: solution, adapted mesh and convergence."""

import io
import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from PIL import Image

from hpc_asfem.errors import InputError
from hpc_asfem.output import drawing
from hpc_asfem.output.curves import Panel, draw_line, panels_in_time
from hpc_asfem.output.files import read_collection, writing
from hpc_asfem.output.history import read_history, read_summary, read_table

#: The axis and the position of each cut through a 3D result.
Slices = Sequence[tuple[int, float | None]]
_LABELS = {
    "estimate": "estimate",
    "energy_error_absolute": "energy error",
    "l2_error": "relative L² error",
    "l2_estimate": "estimated L² error",
    "goal_estimate": "goal estimate",
    "goal_error_absolute": "goal error",
}


def plot(folder: Path, target: Path | None = None, slices: Slices = ()) -> Path:
    """Draw a results folder: what it has of fields, convergence and lines."""
    rows, summary = read_history(folder), read_summary(folder)
    case = summary.get("case", {})
    time = rows[-1].get("time")
    first, more = _field_panels(folder, slices, "" if time is None else f" at t = {time:g}")
    dim = 3 if more or slices else summary.get("dimension", 2)
    curves: list[Panel] = [partial(_draw_convergence, rows=rows, case=case, dim=dim)]
    if "time" in case:
        curves = panels_in_time(read_table(folder / "steps.csv"), case)
    panels: list[Panel] = [*first, *curves, *more]
    panels += [
        partial(draw_line, path=path, case=case, time=time)
        for path in sorted(folder.glob("lines/*.csv"))
    ]
    figure, places = _figure(len(panels))
    for draw, axes in zip(panels, places, strict=True):
        draw(axes)
    target = target or folder / "plot.png"
    drawing.save(figure, target)
    return target


def _figure(count: int) -> tuple[Figure, list[Any]]:
    columns = min(count, 3)
    height = math.ceil(count / columns)
    figure = Figure(figsize=(max(5 * columns, 6), 4.6 * height), layout="constrained")
    return figure, [figure.add_subplot(height, columns, place + 1) for place in range(count)]


def animate(folder: Path, target: Path, slices: Slices = ()) -> Path | None:
    """Make a GIF of the written times of a run, if there are several."""
    files = read_collection(folder / "solution.pvd")
    if len(files) < 2:
        return None
    steps, frames = read_table(folder / "steps.csv"), []
    for time, file in files.items():
        fields = _read_fields(folder / file)
        if "head.u_min" not in steps[0]:
            fields.pop("head", None)
        figure, panels = _figure(len(fields) + 1)
        for (name, cells), axes in zip(fields.items(), panels, strict=False):
            picture = drawing.picture_of(cells, *(slices or [(1, None)])[0])
            drawing.draw_solution(axes, picture, f"{name} at t = {time:g}")
            prefix = f"{name}." if f"{name}.u_min" in steps[0] else ""
            low, high = ([row[prefix + key] or 0 for row in steps] for key in ("u_min", "u_max"))
            if picture.profile is not None and min(low) < max(high):
                axes.set_ylim(min(low), max(high))
            for colours in axes.collections:
                colours.set_clim(min(low), max(high))
        drawing.draw_mesh(panels[-1], picture, "adapted mesh")
        figure.savefig(image := io.BytesIO(), format="png", dpi=90)
        frames.append(Image.open(image))
    with writing(target):
        frames[0].save(target, save_all=True, append_images=frames[1:], duration=400, loop=0)
    return target


def _read_fields(index: Path) -> dict[str, Any]:
    try:
        return drawing.read_fields(index)
    except Exception as error:
        raise InputError(
            f"{index}: it or a file that it lists is missing or damaged ({error!s:.80}). "
            "Run again with --resume to rewrite them."
        ) from None


def _field_panels(folder: Path, slices: Slices, when: str) -> tuple[list[Panel], list[Panel]]:
    """Give the panels of the solution and its mesh, and apart from them any further slices."""
    if not (index := folder / "solution.pvtu").exists():
        return [], []
    fields = _read_fields(index)
    cells = next(iter(fields.values()))
    if slices and not drawing.is_solid(cells):
        raise InputError("--slice: the result is not 3D. Leave it out, or add an [[output.line]].")
    cuts = slices or [(axis, None) for axis in ((1, 0, 2) if drawing.is_solid(cells) else (1,))]
    pictures = [
        ("solution" if name == "u" else name, drawing.picture_of(values, *cut))
        for cut in cuts
        for name, values in fields.items()
    ]
    panels: list[Panel] = [
        partial(
            drawing.draw_head if title == "head" else drawing.draw_solution,
            picture=p,
            title=title + when,
        )
        for title, p in pictures
    ]
    mesh = partial(drawing.draw_mesh, picture=pictures[0][1], title="adapted mesh" + when)
    return [*panels[: len(fields)], mesh], panels[len(fields) :]


def _draw_convergence(axes: Any, rows: drawing.Rows, case: dict[str, Any], dim: int) -> None:
    p = int(rows[-1].get("degree") or case.get("method", {}).get("degree", 1))
    energy_order = p if case.get("equation", {}).get("diffusion") else p + 0.5
    orders = {"estimate": energy_order, "l2_error": p + 1, "goal_estimate": 2 * energy_order}
    exact_goal = abs(rows[-1].get("goal") or 0)
    rows = [
        {**row, "goal_error_absolute": (row.get("goal_error") or 0) * exact_goal} for row in rows
    ]
    by_goal = case.get("adapt", {}).get("strategy") == "goal" or case.get("goal", {}).get(
        "accuracy"
    )
    labels = _LABELS | {f"{s}.l2_estimate": f"that of {s}" for s in case.get("species", ())}
    for column, label in labels.items():
        if by_goal and not column.startswith("goal"):
            continue
        curve = drawing.draw_curve(axes, rows, column, label)
        if curve and column in orders:
            drawing.draw_slope(axes, curve, orders[column] / dim)
    axes.set_title(f"convergence, p = {p}, {rows[-1]['cells']:,.0f} cells at the end")
    if axes.lines:
        drawing.legend(axes, axes.get_legend_handles_labels()[0])
