"""The picture of a run: solution, adapted mesh and convergence."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from PIL import Image

from hpc_asfem.errors import InputError
from hpc_asfem.output import drawing
from hpc_asfem.output.curves import draw_columns, draw_in_time
from hpc_asfem.output.files import read_collection, writing
from hpc_asfem.output.history import read_history, read_summary, read_table

#: The axis and the position of each cut through a 3D result.
Slices = Sequence[tuple[int, float | None]]
#: The name and the picture of each field.
Pictures = list[tuple[str, drawing.Picture]]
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
    rows, summary, figure = read_history(folder), read_summary(folder), Figure()
    case, time = summary.get("case", {}), rows[-1].get("time")
    when = "" if time is None else f" at t = {time:g}"
    # The first cut stands with its mesh before the curves, and any others come after them.
    cuts = _cuts(folder / "solution.pvtu", slices)
    for pictures in cuts[:1]:
        _draw_fields(figure, pictures, when)
        drawing.draw_mesh(figure.add_subplot(), pictures[0][1], "adapted mesh" + when)
    if "time" in case:
        draw_in_time(figure, read_table(folder / "steps.csv"), case)
    else:
        dim = 3 if cuts[1:] or slices else summary.get("dimension", 2)
        _draw_convergence(figure.add_subplot(), rows, case, dim)
    for pictures in cuts[1:]:
        _draw_fields(figure, pictures, when)
    labels = {name: name for name in case.get("species") or ["u"]}
    for path in sorted(folder.glob("lines/*.csv")):
        title = f"along '{path.stem}'{when}"
        draw_columns(figure.add_subplot(), read_table(path), "distance", title, labels)
    target = target or folder / "plot.png"
    drawing.save(drawing.tiled(figure), target)
    return target


def animate(folder: Path, target: Path, slices: Slices = ()) -> Path | None:
    """Make a GIF of the written times of a run, if there are several."""
    files = read_collection(folder / "solution.pvd")
    if len(files) < 2:
        return None
    steps, frames = read_table(folder / "steps.csv"), []
    for time, file in files.items():
        fields, figure = drawing.read_fields(folder / file), Figure()
        if "head.u_min" not in steps[0]:
            fields.pop("head", None)
        for name, cells in fields.items():
            axes = figure.add_subplot()
            picture = drawing.picture_of(cells, *(slices or [(1, None)])[0])
            drawing.draw_solution(axes, picture, f"{name} at t = {time:g}")
            # All frames have the range of the whole run.
            prefix = f"{name}." if f"{name}.u_min" in steps[0] else ""
            low = min(row[f"{prefix}u_min"] or 0 for row in steps)
            high = max(row[f"{prefix}u_max"] or 0 for row in steps)
            if picture.profile is not None and low < high:
                axes.set_ylim(low, high)
            for colours in axes.collections:
                colours.set_clim(low, high)
        drawing.draw_mesh(figure.add_subplot(), picture, "adapted mesh")
        drawing.tiled(figure).savefig(image := io.BytesIO(), format="png", dpi=90)
        frames.append(Image.open(image))
    with writing(target):
        frames[0].save(target, save_all=True, append_images=frames[1:], duration=400, loop=0)
    return target


def _cuts(index: Path, slices: Slices) -> list[Pictures]:
    """Give the pictures of all fields on each cut. A result that is not 3D is its own one cut."""
    if not index.exists():
        return []
    fields = drawing.read_fields(index)
    is_solid = drawing.is_solid(next(iter(fields.values())))
    if slices and not is_solid:
        raise InputError("--slice: the result is not 3D. Leave it out, or add an [[output.line]].")
    cuts = slices or [(axis, None) for axis in ((1, 0, 2) if is_solid else (1,))]
    return [[(name, drawing.picture_of(u, *cut)) for name, u in fields.items()] for cut in cuts]


def _draw_fields(figure: Figure, pictures: Pictures, when: str) -> None:
    for name, picture in pictures:
        title = ("solution" if name == "u" else name) + when
        drawing.draw_solution(figure.add_subplot(), picture, title, has_contours=name == "head")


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
