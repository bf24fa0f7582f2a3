"""Pieces of pictures, drawn with matplotlib from the files of a run."""

import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import meshio
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.spatial import Delaunay

from hpc_asfem.errors import InputError
from hpc_asfem.output.files import writing

_POINTS_A_LINE = 30_000  # Longer lines are drawn in parts, as Agg limits the size of a path.
#: The place and the size of a colour bar beside its panel, in shares of the panel.
COLOUR_BAR = (1.03, 0, 0.04, 1)
#: The edges of a tetrahedron that a plane crosses, in turn, by the number of corners below it.
_CROSSED_EDGES = {
    1: [(0, 1), (0, 2), (0, 3)],
    2: [(0, 2), (0, 3), (1, 3), (1, 2)],
    3: [(0, 3), (1, 3), (2, 3)],
}
Array = NDArray[Any]
Rows = Sequence[Mapping[str, Any]]


class Picture(NamedTuple):
    """Flat triangles as (count, 3, [x, y, u]), and the mesh's edges as (count, 2, [x, y])."""

    triangles: Array
    edges: Array
    axes: str = "xy"
    caption: str = ""
    profile: Array | None = None
    """A 1D result has its points in order, as (count, [x, u]), in place of triangles."""


def read_fields(index: Path) -> dict[str, Array]:
    """Read each field of a .pvtu file, as an array (cells, nodes, [x, y, z, value])."""
    try:
        entries = ElementTree.parse(index).iter("Piece")
        pieces = [meshio.vtu.read(index.parent / each.attrib["Source"]) for each in entries]
        return {
            name: np.concatenate(
                [np.column_stack([p.points, p.point_data[name]])[p.cells[0].data] for p in pieces]
            )
            for name in pieces[0].point_data
        }
    except Exception as error:
        raise InputError(
            f"{index}: it or a file that it lists is missing or damaged ({error!s:.80}). "
            "Run again with --resume to rewrite them."
        ) from None


def is_solid(cells: Array) -> bool:
    return bool(np.ptp(cells[..., 2]) > 0)


def read_picture(index: Path) -> Picture:
    return picture_of(read_fields(index)["u"])


def picture_of(cells: Array, axis: int = 1, plane: float | None = None) -> Picture:
    """Prepare cells for drawing. A solid is cut across an axis, by default through its middle."""
    if is_solid(cells):
        return _cut(cells[:, :4], axis, plane)
    if not np.ptp(cells[..., 1]):
        points, ends = cells[..., [0, 3]].reshape(-1, 2), cells[:, :2, :2]
        return Picture(np.zeros((0, 3, 3)), ends, profile=points[points[:, 0].argsort()])
    cells = cells[..., [0, 1, 3]]
    # The nodes of one cell, in its own coordinates, show how to split all into flat triangles.
    origin = cells[0, 0, :2]
    nodes = (cells[0, :, :2] - origin) @ np.linalg.inv(cells[0, 1:3, :2] - origin)
    parts = Delaunay(np.round(nodes * 6)).simplices
    edges = cells[:, [[0, 1], [1, 2], [2, 0]], :2].reshape(-1, 2, 2)
    return Picture(cells[:, parts].reshape(-1, 3, 3), edges)


def _cut(cells: Array, axis: int, plane: float | None) -> Picture:
    first, second = (other for other in range(3) if other != axis)
    cells = cells[..., [first, axis, second, 3]]
    low, high = cells[..., 1].min(), cells[..., 1].max()
    plane = (low + high) / 2 if plane is None else plane
    caption = f" at {'xyz'[axis]} = {plane:{'.3g' if abs(plane) < 1e3 else '.0f'}}"
    if not low <= plane <= high:
        raise InputError(f"--slice: the mesh has nothing{caption}. Choose {low:g} to {high:g}.")
    # Cells often have faces in the plane, so the cut is moved by an odd amount too small to see.
    plane += (high - low) * (1.23e-5 if plane < high else -1.23e-5)
    cells = np.take_along_axis(cells, cells[..., 1].argsort(axis=1)[..., None], axis=1)
    below = (cells[..., 1] < plane).sum(axis=1)
    triangles, edges = [], []
    for count, pairs in _CROSSED_EDGES.items():
        start, end = cells[below == count][:, np.transpose(pairs)].swapaxes(0, 1)
        share = (plane - start[..., 1:2]) / (end[..., 1:2] - start[..., 1:2])
        polygon = (start + share * (end - start))[..., [0, 2, 3]]
        corners = range(len(pairs))
        triangles += [polygon[:, [0, i, i + 1]] for i in corners[1:-1]]
        edges += [polygon[:, pair, :2] for pair in itertools.pairwise([*corners, 0])]
    names = "xyz"[first] + "xyz"[second]
    return Picture(np.concatenate(triangles), np.concatenate(edges), names, caption)


def draw_solution(axes: Any, picture: Picture, title: str, has_contours: bool = False) -> None:
    if picture.profile is not None:
        axes.plot(*picture.profile.T)
        axes.set(title=title, xlabel="x")
        axes.grid(visible=True, alpha=0.3)
        return
    if len(picture.triangles) == 0:
        axes.set_title(f"nothing{picture.caption}")
        return
    x, y, u = picture.triangles.reshape(-1, 3).T
    triangles = np.arange(len(u)).reshape(-1, 3)
    colours = axes.tripcolor(x, y, triangles, u, shading="gouraud", rasterized=True)
    axes.figure.colorbar(colours, cax=axes.inset_axes(COLOUR_BAR))
    if has_contours:  # Their range leaves out the cones of wells in a head.
        levels = np.unique(np.linspace(np.quantile(u, 0.01), np.quantile(u, 0.99), 15))
        axes.tricontour(x, y, triangles, u, levels, colors="white", linewidths=0.6)
    _frame(axes, picture, title)


def draw_mesh(axes: Any, picture: Picture, title: str) -> None:
    if picture.profile is not None:
        ends = np.unique(picture.edges[..., 0])
        axes.stairs(np.diff(ends), ends, baseline=None, color="black")
        axes.set(title=title, xlabel="x", ylabel="length of a cell", yscale="log")
        return
    width = float(np.clip(25 / math.sqrt(len(picture.edges) + 1), 0.08, 0.6))
    # One line broken by NaNs draws far faster than a collection.
    x, y = np.pad(picture.edges, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2).T
    for start in range(0, len(x), _POINTS_A_LINE):
        part = slice(start, start + _POINTS_A_LINE)
        axes.plot(x[part], y[part], linewidth=width, color="black", rasterized=True)
    _frame(axes, picture, title)


def _frame(axes: Any, picture: Picture, title: str) -> None:
    if len(picture.edges) == 0:
        return
    low, high = picture.edges.min(axis=(0, 1)), picture.edges.max(axis=(0, 1))
    sides = high - low
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), title=title + picture.caption)
    axes.set(xlabel=picture.axes[0], ylabel=picture.axes[1])
    axes.set_aspect("equal" if sides.max() < 8 * sides.min() else "auto")


def legend(axes: Any, lines: Sequence[Any]) -> None:
    """Label the lines as written. Matplotlib would parse $ and hide a leading _."""
    box = axes.legend(lines, ["."] * len(lines), fontsize="small")
    for text, line in zip(box.get_texts(), lines, strict=True):
        text.set(text=line.get_label(), parse_math=False)


def draw_curve(axes: Any, rows: Rows, column: str, label: str, **style: Any) -> Any:
    """Draw a column against the dofs on logarithmic axes, if it has any positive values."""
    points = [(row["dofs"], row[column]) for row in rows if (row.get(column) or 0) > 0]
    if not points:
        return None
    axes.set_xlabel("dofs")
    axes.grid(visible=True, alpha=0.3)
    return axes.loglog(*np.transpose(points), label=label, **{"marker": ".", **style})[0]


def draw_slope(axes: Any, curve: Any, rate: float) -> None:
    """Draw a reference line dofs^-rate just under the end of a curve."""
    dofs, values = curve.get_data()
    if len(dofs) > 2 and dofs[-1] > dofs[0]:
        ends = np.array([math.sqrt(dofs[0] * dofs[-1]), dofs[-1]])
        line = 0.6 * values[-1] * (ends / ends[1]) ** -rate
        label = f"slope -{rate:.3g}"  # Legends show plain text, for the sake of users' names.
        axes.loglog(ends, line, ":", color=curve.get_color(), label=label)


def tiled(figure: Figure, most_columns: int = 3) -> Figure:
    """Lay out in rows the panels that `add_subplot` has added, and size the figure to suit."""
    columns = min(len(figure.axes), most_columns)
    rows = math.ceil(len(figure.axes) / columns)
    places = figure.add_gridspec(rows, columns)
    for index, axes in enumerate(figure.axes):
        axes.set_subplotspec(places[index])
    figure.set(size_inches=(max(5 * columns, 6), 4.6 * rows), layout_engine="constrained")
    return figure


def save(figure: Figure, path: Path) -> None:
    with writing(path):
        figure.savefig(path, dpi=110)
