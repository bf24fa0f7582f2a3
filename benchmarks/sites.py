"""Site models against MODFLOW 6's transport, to 1 % in one concentration at the end."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import meshio
import numpy as np
from common import NO_FILES, command, main, row, table
from scipy.integrate import quad
from site_models import SITES, Modflow, Site, graded

from hpc_asfem.output.history import read_summary

_LONGEST = 60  # Seconds of MODFLOW's, after which no finer grid is tried if ours took fewer.
_LARGE_CASE = """
mesh = { file = "." }
equation = { capacity = 0.3, dispersion = { longitudinal = 10, transverse = 3 } }
package = [{ name = "wel", auxiliary = "c" }]
time = { end = 100 }
adapt = { max_dofs = 1e7 }
"""


def _ours(case: str, accuracy: float, *settings: str) -> tuple[float, float, float]:
    """The goal, its error figure and the seconds."""
    with tempfile.TemporaryDirectory() as folder:
        words = command(case, [*NO_FILES, f"goal.accuracy={accuracy}", *settings], folder)
        subprocess.run(words, check=True, stdout=subprocess.DEVNULL)
        found = read_summary(Path(folder))
    return found["goal"], found["goal_estimate"], found["seconds"]


def _point_source(site: Site, distance: float) -> float:
    """Straight downstream in an endless uniform flow of 1/3, without the well's water."""
    ((_, water, value),), is_layer = site.wells, len(site.widths[0]) == 1
    spreads = np.divide(site.dispersivities[: 3 - is_layer], 3)
    rate = water * value / site.porosity / (site.widths[0][0] if is_layer else 1)

    def puff(t: float) -> float:
        width = np.sqrt(np.prod(4 * np.pi * spreads * t))
        return float(np.exp(-((distance - t / 3) ** 2) / (4 * spreads[0] * t)) / width)

    return rate * quad(puff, 0, site.periods[0])[0]


def _race(name: str, grids: Sequence[int], *settings: str, finer: float = 1e-3) -> None:
    """`finer` is the accuracy of the reference."""
    with tempfile.TemporaryDirectory() as scratch:
        reference, figure, _ = _ours(name, finer, *settings)
        table(name, "value", "off by", "seconds")
        row("reference: ours, finer", f"{reference:.5g} ± {figure:.1g}", "", "")

        def show(label: str, value: float, seconds: float | None = None) -> None:
            row(
                label,
                f"{value:.5g}",
                f"{value / reference - 1:.2%}",
                f"{seconds:.1f}" if seconds else "",
            )

        value, _, own_seconds = _ours(name, 1e-2, *settings)
        show("ours, asked for 1 %", value, own_seconds)
        if distance := {"mt3dms-3": 100, "mt3dms-7": 30}.get(name):
            show("formula: no walls, and no water", _point_source(SITES[name](), distance))
        for parts in grids:
            peer = Modflow(SITES[name](), parts, Path(scratch, f"grid-{parts}"))
            value, seconds = peer.transport()
            show(f"MODFLOW 6, {np.prod(peer.shape):,} cells", value, seconds)
            if name == "voronoi":
                flow = f"mesh.file={scratch}/grid-{parts}/Gwf"
                show("ours, in its flow", *_ours("imported", 1e-2, flow)[::2])
            if seconds > max(_LONGEST, own_seconds) or abs(value / reference - 1) < 0.01:
                break


def planar() -> None:
    """Problems 3, 5 and 9 with our own flow, and 9 without its lens on Voronoi cells.

    Problem 9 ends after 18 months, while its breakthrough curve falls.
    """
    for name in ("mt3dms-3", "mt3dms-5", "mt3dms-9", "voronoi"):
        _race(name, (1, 3, 5, 7, 9, 13, 17))


def well_cells() -> None:
    """Our transport in MODFLOW's flow as the cells of the wells shrink, against our own flow."""
    reference, _, _ = _ours("voronoi", 2e-3)
    table("the wells' cells, m", "cells", "value", "off by")
    for size in (24, 6, 1.5):
        with tempfile.TemporaryDirectory() as scratch:
            shape = Modflow(graded(size), 1, Path(scratch)).shape
            value, _, _ = _ours("imported", 5e-3, f"mesh.file={scratch}/Gwf", "method.degree=1")
        row(size, f"{np.prod(shape):,}", f"{value:.5g}", f"{value / reference - 1:.2%}")


def solid() -> None:
    """Problem 7 with our own flow."""
    _race("mt3dms-7", (1, 3, 5), finer=3e-3)


def _write_grid(site: Site, path: Path) -> None:
    """Its cells as hexahedra with the field `plume`, as far as the middles of the outer ones."""
    layers, rows, columns = (np.cumsum([0.0, *each]) for each in site.widths)
    for edges in rows, columns:
        edges[[0, -1]] = edges[:2].mean(), edges[-2:].mean()
    z, y, x = np.meshgrid(-layers, sum(site.widths[1]) - rows, columns, indexing="ij")
    numbers = np.arange(x.size).reshape(x.shape)
    square = [(1, 0), (1, 1), (0, 1), (0, 0)]
    corners = [
        np.roll(numbers, (-k, -j, -i), (0, 1, 2))[:-1, :-1, :-1].ravel()
        for k in (1, 0)
        for j, i in square
    ]
    meshio.write_points_cells(
        path,
        np.column_stack([x.ravel(), y.ravel(), z.ravel()]),
        [("hexahedron", np.column_stack(corners))],
        cell_data={"plume": [site.initial.ravel()]},
    )


def field_case() -> None:
    """Problem 10 with our own flow, from the published grid."""
    with tempfile.TemporaryDirectory() as scratch:
        _write_grid(SITES["mt3dms-10"](), path := Path(scratch, "grid.vtu"))
        _race("mt3dms-10", (1, 3), f"mesh.file={path}")


def large_model() -> None:
    """Reading and checking 500,000 cells, against flopy's loading. Each is a whole process."""
    table("layers", "cells", "flopy, s", "read_mesh, s", "check, s", "check over flopy")
    loading = (
        "import flopy; flopy.mf6.utils.MfGrdFile('site.dis.grb').modelgrid; "
        "flopy.utils.HeadFile('heads').get_alldata(); "
        "budget = flopy.utils.CellBudgetFile('flows'); "
        "[budget.get_record(i) for i in range(len(budget))]"
    )
    reading = "import hpc_asfem; hpc_asfem.read_mesh('.')"
    for name, parts in ("mt3dms-3", 19), ("mt3dms-7", 6):
        with tempfile.TemporaryDirectory() as scratch:
            shape, folder = Modflow(SITES[name](), parts, Path(scratch)).shape, Path(scratch, "Gwf")
            (folder / "case.toml").write_text(_LARGE_CASE)
            seconds = []
            check = ["-m", "hpc_asfem", "check", "case.toml"]
            for words in (check, ["-c", loading], ["-c", reading], check):  # The first compiles.
                began = time.perf_counter()
                subprocess.run(
                    [sys.executable, *words], cwd=folder, check=True, capture_output=True
                )
                seconds.append(time.perf_counter() - began)
        figures = [*seconds[1:], seconds[3] / seconds[1]]
        row(shape[0], f"{np.prod(shape):,}", *(f"{each:.1f}" for each in figures))


if __name__ == "__main__":
    main(__doc__, [planar, well_cells, solid, field_case, large_model])
