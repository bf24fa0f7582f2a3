"""The figures of the paper's section 5, from the runs of `reproduce`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hpc_asfem.output import drawing
from hpc_asfem.output.drawing import Picture, Rows
from hpc_asfem.output.files import writing

DELTAS = (1e-2, 1e-3, 1e-4)


def draw_figures(folder: Path, histories: Mapping[str, Rows]) -> None:
    _exact_solutions(folder)
    layer = {
        "layer-paper-p1": "residual minimisation",
        "layer-cip-p1": "plain CIP, residual estimator",
    }
    _meshes(folder, "layer-meshes.png", layer, histories)
    _meshes(folder, "goal-meshes.png", {"goal-paper-p1": "bubble", "goal-dg-p1": "dG"}, histories)

    figure, (axes,) = _figure(1)
    for name, label in {
        **layer,
        "layer-default-p1": "residual minimisation, streamline norm",
    }.items():
        curve = drawing.draw_curve(axes, histories[name], "l2_error", label)
    drawing.draw_slope(axes, curve, 1)
    _finish(figure, folder / "l2-error.png", "relative $L^2$ error, p = 1")

    figure, (errors, ratios) = _figure(2)
    for p in (1, 2):
        rows, style = histories[f"layer-paper-p{p}"], {"color": f"C{p - 1}"}
        drawing.draw_curve(errors, rows, "energy_error_absolute", f"error, p = {p}", **style)
        drawing.draw_curve(errors, rows, "estimate", f"estimate, p = {p}", linestyle="--", **style)
        drawing.draw_curve(ratios, rows, "saturation", f"p = {p}", **style)
        rows = histories[f"layer-default-p{p}"]
        drawing.draw_curve(
            ratios, rows, "saturation", f"p = {p}, streamline norm", linestyle=":", **style
        )
    ratios.axhline(1, color="black", linewidth=0.8)
    ratios.set_yscale("linear")
    _finish(figure, folder / "estimate-and-saturation.png", "energy norm", "saturation ratio S")

    figure, panels = _figure(2)
    for p, axes in enumerate(panels, 1):
        for name, label in {
            "paper": "bubble",
            "default": "bubble, streamline norm",
            "dg": "dG",
        }.items():
            curve = drawing.draw_curve(axes, histories[f"goal-{name}-p{p}"], "goal_error", label)
        drawing.draw_slope(axes, curve, p + 0.5)
    _finish(figure, folder / "goal-error.png", *(f"relative goal error, p = {p}" for p in (1, 2)))


def _figure(panels: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(5.2 * panels, 4.6), layout="constrained")
    return figure, figure.subplots(1, panels, squeeze=False)[0]


def _finish(figure: Figure, path: Path, *titles: str) -> None:
    for axes, title in zip(figure.axes, titles, strict=True):
        axes.set_title(title)
        axes.legend(fontsize="small")
    drawing.save(figure, path)


def _exact_solutions(folder: Path) -> None:
    x, y = np.meshgrid(*[np.linspace(0, 1, 501)] * 2)
    r = np.hypot(x, y + 1)
    values = np.array(
        [np.exp(0.1 * r * np.arctan2(y + 1, x)) * np.arctan((r - 1.5) / d) for d in DELTAS]
    )
    figure, panels = _figure(3)
    for axes, delta, u in zip(panels, DELTAS, values, strict=True):
        figure.colorbar(axes.imshow(u, origin="lower", extent=(0, 1, 0, 1)), shrink=0.8)
        axes.set(title=f"exact solution, δ = {delta:g}", xlabel="x", ylabel="y")
    drawing.save(figure, folder / "exact-solutions.png")
    with writing(folder / "exact-solutions.npz"):
        np.savez_compressed(
            folder / "exact-solutions.npz", x=x[0], y=y[:, 0], delta=DELTAS, u=values
        )


def _meshes(
    folder: Path, file: str, runs: Mapping[str, str], histories: Mapping[str, Rows]
) -> None:
    figure, (first, *others) = _figure(3)
    corners = np.stack(np.meshgrid(*[np.arange(10)] * 2), axis=-1).reshape(-1, 1, 1, 2)
    edges = (corners + np.array([[[0, 0], end] for end in ([1, 0], [0, 1], [1, 1])])) / 10
    drawing.draw_mesh(first, Picture(np.empty((0, 3, 3)), edges.reshape(-1, 2, 2)), "start mesh")
    for axes, (name, label) in zip(others, runs.items(), strict=True):
        dofs = next(row["dofs"] for row in histories[name] if row["drawn"])
        picture = drawing.read_picture(folder / name / "solution.pvtu")
        drawing.draw_mesh(axes, picture, f"{label}, {dofs:,} dofs")
    drawing.save(figure, folder / file)
