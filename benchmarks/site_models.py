"""MT3DMS's problems 3, 5, 7, 9 and 10 for MODFLOW 6, on their grids and on finer ones.

The figures are those in the repository modflow6-examples. So is the plume of problem 10: set
MODFLOW6_EXAMPLES to a checkout of it.
"""

import os
import subprocess
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import flopy
import numpy as np
from flopy import mf6
from scipy.spatial import Voronoi

YEAR = 365 * 86400.0
Cell = tuple[int, int, int]


@dataclass(frozen=True, kw_only=True)
class Site:
    """Arrays broadcast to (layers, rows, columns). The rows go from the largest y."""

    widths: Sequence[Sequence[float]]
    """Of the layers, the rows and the columns."""
    conductivity: Any
    heads: Callable[..., Any]
    """Of x and y, and NaN where it is not given."""
    wells: Sequence[tuple[Cell, float, float]]
    """With their water, and its value in the first period."""
    porosity: float
    dispersivities: Sequence[float]
    periods: Sequence[float]
    steps: int
    observed: Cell
    anisotropy: float = 1
    recharge: float = 0
    initial: Any = 0
    are_wells_screens: bool = False
    is_voronoi: bool = False


def _edges(low: Sequence[float], high: Sequence[float], along: Any) -> Any:
    """Heads in the cells whose middles lie at or beyond these two values."""
    return np.where(
        along <= low[0] + 1e-6, low[1], np.where(along >= high[0] - 1e-6, high[1], np.nan)
    )


def _nine() -> Site:
    conductivity = np.full((18, 14), 1.474e-4)
    conductivity[5:8, 1:8] = 1.474e-7
    return Site(
        widths=([10], [100] * 18, [100] * 14),
        conductivity=conductivity,
        heads=lambda x, y: _edges((50, 20 + 0.025 * (x - 50)), (1750, 250), y),
        wells=[((0, 3, 6), 0.001, 57.87), ((0, 10, 6), -0.0189, 0)],
        porosity=0.3,
        dispersivities=(20, 4, 4),
        periods=(YEAR, YEAR / 2),
        steps=365,
        observed=(0, 10, 6),
    )


def _growing(length: float, first: float, most: float) -> list[float]:
    widths = np.minimum(first * 1.35 ** np.arange(1, 100), most)
    widths = widths[: np.searchsorted(widths.cumsum(), length) + 1]
    return list(widths * length / widths.sum())


def graded(size: float) -> Site:
    """Problem 9 without its lens, on rectangles that shrink to this size at the wells."""

    def between(distance: float, first: float, last: float) -> list[float]:
        half = (distance - first / 2 - last / 2) / 2
        return [*_growing(half, first, 40), *_growing(half, last, 40)[::-1], last]

    left, right = (_growing(side - size / 2, size, 60) for side in (650, 750))
    to_injection = [100, *between(300, 100, size)]
    to_pump = [*to_injection, *between(700, size, size)]
    injection, pump = ((0, len(rows) - 1, len(left)) for rows in (to_injection, to_pump))
    return replace(
        _nine(),
        widths=([10], [*to_pump, *between(700, size, 100)], [*left[::-1], size, *right]),
        conductivity=1.474e-4,
        wells=[(injection, 0.001, 57.87), (pump, -0.0189, 0)],
        observed=pump,
    )


def _ten() -> Site:
    path = Path(os.environ.get("MODFLOW6_EXAMPLES", ""), "data/ex-gwt-mt3dms-p10/p10cinit.dat")
    if not path.is_file():
        raise SystemExit(f"{path} is missing. Set MODFLOW6_EXAMPLES to modflow6-examples' folder.")
    plume = np.array(path.read_text().split(), float).reshape(61, 40)
    outer = [2000, 1600, 800, 400, 200, 100]
    rows, columns = (
        [2000] * 2 + outer + [50] * 45 + outer[::-1] + [2000] * 2,
        outer + [50] * 28 + outer[::-1],
    )
    places = [(11, 29), (19, 26), (26, 23), (33, 20), (40, 17), (48, 14), (48, 9), (52, 17)]
    rates = [19230] * 6 + [15384, 17307]

    def heads(x: Any, y: Any) -> Any:
        """The published ones lie in this plane, to their last digit."""
        is_inside = (abs(x - 5800) < 4800 - 1e-6) & (abs(y - 10225) < 9225 - 1e-6)
        return np.where(is_inside, np.nan, 768.21 + 4.55e-4 * (x - 1000) + 1.04e-3 * (y - 1000))

    return Site(
        widths=([25] * 4, rows, columns),
        conductivity=np.reshape([60, 60, 520, 520], (4, 1, 1)),
        anisotropy=0.1,
        heads=heads,
        wells=[((2, i - 1, j - 1), -rate, 0) for (i, j), rate in zip(places, rates, strict=True)],
        recharge=12.7 / 365 / 30.48,
        porosity=0.3 + 1.7 * 0.176,  # With the sorption.
        dispersivities=(10, 2, 2),
        initial=np.reshape([0, 0.2, 1, 0], (4, 1, 1)) * plume,
        periods=(1000,),
        steps=100,
        observed=(2, 32, 19),
        are_wells_screens=True,
    )


SITES: dict[str, Callable[[], Site]] = {
    "mt3dms-3": lambda: Site(
        widths=([10], [10] * 31, [10] * 46),
        conductivity=1,
        heads=lambda x, _: _edges((5, 45), (455, 0), x),
        wells=[((0, 15, 15), 1, 1000)],
        porosity=0.3,
        dispersivities=(10, 3, 3),
        periods=(365,),
        steps=730,
        observed=(0, 15, 25),
    ),
    "mt3dms-5": lambda: Site(
        widths=([1], [10] * 31, [10] * 31),
        conductivity=1,
        heads=lambda x, y: _edges((-1, 0), (150, 0), np.maximum(abs(x - 155), abs(y - 155))),
        wells=[((0, 15, 15), 100, 1)],
        porosity=0.3,
        dispersivities=(10, 10, 10),
        periods=(27,),
        steps=27,
        observed=(0, 15, 21),
    ),
    "mt3dms-7": lambda: Site(
        widths=([10] * 8, [10] * 15, [10] * 21),
        conductivity=0.5,
        heads=lambda x, _: _edges((5, 40 / 3), (205, 0), x),
        wells=[((6, 7, 2), 0.5, 100)],
        porosity=0.2,
        dispersivities=(10, 3, 3),
        periods=(100,),
        steps=10,
        observed=(6, 7, 5),
    ),
    "mt3dms-9": _nine,
    "mt3dms-10": _ten,
    "voronoi": lambda: replace(_nine(), conductivity=1.474e-4, is_voronoi=True),
}


class Modflow:
    """A site with each cell cut into an odd number of parts along each axis that has several."""

    def __init__(self, site: Site, parts: int, folder: Path) -> None:
        self._site, self._folder, self._parts = site, folder, parts
        self._cuts = [parts if len(each) > 1 else 1 for each in site.widths]
        self._widths = [
            np.repeat(np.divide(w, n), n) for w, n in zip(site.widths, self._cuts, strict=True)
        ]
        self.shape = tuple(map(len, self._widths))
        _, rows, columns = self._widths
        self._x, self._y = np.meshgrid(
            columns.cumsum() - columns / 2, rows.sum() - rows.cumsum() + rows / 2
        )
        self._grid = self._voronoi() if site.is_voronoi else {"delr": columns, "delc": rows}
        self._run(self._flow())

    def finer(self, values: Any) -> Any:
        coarse = np.broadcast_to(values, tuple(map(len, self._site.widths)))
        return np.kron(coarse, np.ones(self._cuts)).reshape(self.shape[0], *self._plan)

    @property
    def _plan(self) -> tuple[int, ...]:
        return (self._x.size,) if self._site.is_voronoi else self.shape[1:]

    def _cells(self, cell: Cell) -> list[tuple[int, ...]]:
        """Its middle part, or with those over and under it."""
        first, (depth, *middle) = np.multiply(cell, self._cuts), np.floor_divide(self._cuts, 2)
        depths = range(self._cuts[0]) if self._site.are_wells_screens else [depth]
        return [self._named(first + np.array([k, *middle])) for k in depths]

    def _named(self, cell: Any) -> tuple[int, ...]:
        layer, row, column = map(int, cell)
        return (
            (layer, row * self.shape[2] + column) if self._site.is_voronoi else (layer, row, column)
        )

    def _voronoi(self) -> dict[str, Any]:
        """The middles are moved at random, but for those of wells and given heads."""
        is_free = np.isnan(self._site.heads(self._x, self._y)).ravel()
        is_free[[self._cells(cell)[0][1] for cell, *_ in self._site.wells]] = False
        centres, size = np.column_stack([self._x.ravel(), self._y.ravel()]), self._widths[1][0]
        centres += (
            is_free[:, None] * np.random.default_rng(0).uniform(-0.35, 0.35, centres.shape) * size
        )
        far = [self._widths[2].sum(), self._widths[1].sum()]
        flips = [
            (np.where(axis, -1, 1), np.multiply(axis, far) * n)
            for axis in np.eye(2)
            for n in (0, 2)
        ]
        diagram = Voronoi(np.vstack([centres, *(centres * sign + shift for sign, shift in flips)]))
        cells = []
        for index, centre in enumerate(centres):
            corners = np.array(diagram.regions[diagram.point_region[index]])
            corners = corners[np.argsort(np.arctan2(*(diagram.vertices[corners] - centre).T))]
            cells.append((index, *centre, len(corners), *corners.tolist()))
        vertices = [(index, *point) for index, point in enumerate(diagram.vertices)]
        return {"ncpl": len(cells), "nvert": len(vertices), "vertices": vertices, "cell2d": cells}

    def _model(self, kind: str, steps: int, **solver: Any) -> Any:
        program = subprocess.check_output(
            [Path(__file__).parents[1] / "scripts/modflow"], text=True
        )
        whole = mf6.MFSimulation(
            sim_ws=self._folder / kind, exe_name=program.strip(), verbosity_level=0
        )
        periods = [(length, steps, 1) for length in self._site.periods]
        mf6.ModflowTdis(whole, nper=len(periods), perioddata=periods)
        mf6.ModflowIms(whole, outer_maximum=100, inner_maximum=2000, **solver)
        model = getattr(mf6, f"Modflow{kind}")(whole, modelname="site", save_flows=kind == "Gwf")
        grid = self._grid | {"nlay": self.shape[0], "top": 0, "botm": -self._widths[0].cumsum()}
        if self._site.is_voronoi:
            getattr(mf6, f"Modflow{kind}disv")(model, **grid)
        else:
            getattr(mf6, f"Modflow{kind}dis")(model, nrow=self.shape[1], ncol=self.shape[2], **grid)
        return model

    def _flow(self) -> Any:
        site, model = self._site, self._model("Gwf", 1, outer_dvclose=1e-8, inner_dvclose=1e-9)
        heads = np.broadcast_to(site.heads(self._x, self._y), self.shape)
        mf6.ModflowGwfic(model, strt=np.nanmean(heads))
        k = self.finer(site.conductivity)
        mf6.ModflowGwfnpf(
            model, k=k, k33=k * site.anisotropy, save_specific_discharge=True, save_saturation=True
        )
        held = [(self._named(cell), heads[*cell]) for cell in np.argwhere(np.isfinite(heads))]
        mf6.ModflowGwfchd(model, stress_period_data=held)
        wells = {
            period: [
                (part, water / len(self._cells(cell)), value * (period == 0))
                for cell, water, value in site.wells
                for part in self._cells(cell)
            ]
            for period in range(len(site.periods))
        }
        mf6.ModflowGwfwel(model, auxiliary="c", stress_period_data=wells, pname="wel")
        if site.recharge:
            mf6.ModflowGwfrcha(model, recharge=site.recharge)
        saved = [("HEAD", "ALL"), ("BUDGET", "ALL")]
        mf6.ModflowGwfoc(
            model, head_filerecord="heads", budget_filerecord="flows", saverecord=saved
        )
        return model

    @staticmethod
    def _run(model: Any) -> float:
        model.simulation.write_simulation(silent=True)
        began = time.perf_counter()
        assert model.simulation.run_simulation(silent=True)[0], "MODFLOW 6 has failed."
        return time.perf_counter() - began

    def transport(self) -> tuple[float, float]:
        """The observed value at the end, and the seconds. Central differences, shorter steps."""
        site = self._site
        # A linear scheme needs no second outer iteration.
        limits = {"outer_dvclose": 1e9, "inner_dvclose": 1e-6, "linear_acceleration": "bicgstab"}
        model = self._model("Gwt", site.steps * self._parts, **limits)
        mf6.ModflowGwtic(model, strt=self.finer(site.initial))
        mf6.ModflowGwtadv(model, scheme="central")
        along, across, vertical = site.dispersivities
        mf6.ModflowGwtdsp(model, alh=along, ath1=across, ath2=vertical)
        mf6.ModflowGwtmst(model, porosity=site.porosity)
        mf6.ModflowGwtssm(model, sources=[("wel", "aux", "c")])
        mf6.ModflowGwtfmi(
            model, packagedata=[("GWFHEAD", "../Gwf/heads"), ("GWFBUDGET", "../Gwf/flows")]
        )
        mf6.ModflowGwtoc(
            model, concentration_filerecord="values", saverecord=[("CONCENTRATION", "LAST")]
        )
        seconds = self._run(model)
        values = flopy.utils.HeadFile(self._folder / "Gwt/values", text="concentration").get_data()
        values = values.reshape(self.shape[0], *self._plan)
        return float(np.mean([values[cell] for cell in self._cells(site.observed)])), seconds
