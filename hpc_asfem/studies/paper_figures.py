"""The figures of the paper's section 5, from the runs of `reproduce`."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from hpc_asfem.output.drawing import (
    COLOUR_BAR,
    Picture,
    Rows,
    draw_curve,
    draw_mesh,
    draw_slope,
    read_picture,
    save,
    tiled,
)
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

    figure = Figure()
    axes = figure.add_subplot(title="relative $L^2$ error, p = 1")
    layer["layer-default-p1"] = "residual minimisation, streamline norm"
    for name, label in layer.items():
        curve = draw_curve(axes, histories[name], "l2_error", label)
    draw_slope(axes, curve, 1)
    _save_with_legends(figure, folder / "l2-error.png")

    figure = Figure()
    errors = figure.add_subplot(title="energy norm")
    ratios = figure.add_subplot(title="saturation ratio S")
    for p, colour in ((1, "C0"), (2, "C1")):
        rows, streamline = histories[f"layer-paper-p{p}"], histories[f"layer-default-p{p}"]
        draw_curve(errors, rows, "energy_error_absolute", f"error, p = {p}", color=colour)
        draw_curve(errors, rows, "estimate", f"estimate, p = {p}", color=colour, linestyle="--")
        draw_curve(ratios, rows, "saturation", f"p = {p}", color=colour)
        draw_curve(
            ratios,
            streamline,
            "saturation",
            f"p = {p}, streamline norm",
            color=colour,
            linestyle=":",
        )
    ratios.axhline(1, color="black", linewidth=0.8)
    ratios.set_yscale("linear")
    _save_with_legends(figure, folder / "estimate-and-saturation.png")

    figure = Figure()
    methods = {"paper": "bubble", "default": "bubble, streamline norm", "dg": "dG"}
    for p in (1, 2):
        axes = figure.add_subplot(title=f"relative goal error, p = {p}")
        for name, label in methods.items():
            curve = draw_curve(axes, histories[f"goal-{name}-p{p}"], "goal_error", label)
        draw_slope(axes, curve, p + 0.5)
    _save_with_legends(figure, folder / "goal-error.png")


def _save_with_legends(figure: Figure, path: Path) -> None:
    for axes in figure.axes:
        axes.legend(fontsize="small")
    save(tiled(figure), path)


def _exact_solutions(folder: Path) -> None:
    x, y = np.meshgrid(*[np.linspace(0, 1, 501)] * 2)
    r = np.hypot(x, y + 1)
    values = [np.exp(0.1 * r * np.arctan2(y + 1, x)) * np.arctan((r - 1.5) / d) for d in DELTAS]
    figure = Figure()
    for delta, u in zip(DELTAS, values, strict=True):
        axes = figure.add_subplot(title=f"exact solution, δ = {delta:g}", xlabel="x", ylabel="y")
        image = axes.imshow(u, origin="lower", extent=(0, 1, 0, 1))
        figure.colorbar(image, cax=axes.inset_axes(COLOUR_BAR))
    save(tiled(figure), folder / "exact-solutions.png")
    with writing(path := folder / "exact-solutions.npz"):
        np.savez_compressed(path, x=x[0], y=y[:, 0], delta=DELTAS, u=values)


def _meshes(
    folder: Path, file: str, runs: Mapping[str, str], histories: Mapping[str, Rows]
) -> None:
    figure, corners = Figure(), np.mgrid[:10, :10].T.reshape(-1, 1, 1, 2)
    edges = (corners + np.array([[[0, 0], end] for end in ([1, 0], [0, 1], [1, 1])])) / 10
    draw_mesh(
        figure.add_subplot(), Picture(np.empty((0, 3, 3)), edges.reshape(-1, 2, 2)), "start mesh"
    )
    for name, label in runs.items():
        dofs = next(row["dofs"] for row in histories[name] if row["drawn"])
        picture = read_picture(folder / name / "solution.pvtu")
        draw_mesh(figure.add_subplot(), picture, f"{label}, {dofs:,} dofs")
    save(tiled(figure), folder / file)
