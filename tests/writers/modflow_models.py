"""Small MODFLOW 6 models. As a script, it writes them anew into tests/data/modflow."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import flopy
import numpy as np
from scipy.spatial import Voronoi

ROOT = Path(__file__).parents[2]
#: What the reader looks at.
KEPT = (".nam", ".tdis", ".oc", ".dis", ".disv", ".grb", ".cbc", ".hds")
#: It also looks at these where cells start partly full, or some steps are not saved.
INPUTS = (".ic", ".npf", ".sto")


def simulation(folder, periods=((1, 1, 1),), flows="ALL", heads="ALL", start=28, **options):
    program = subprocess.check_output([ROOT / "scripts/modflow"], text=True).strip()
    whole = flopy.mf6.MFSimulation(sim_ws=folder, exe_name=program, write_headers=False)
    flopy.mf6.ModflowTdis(whole, nper=len(periods), perioddata=periods)
    flopy.mf6.ModflowIms(
        whole,
        linear_acceleration="bicgstab",
        outer_dvclose=1e-11,
        inner_dvclose=1e-12,
        outer_maximum=500,
        inner_maximum=500,
    )
    model = flopy.mf6.ModflowGwf(whole, modelname="flow", **{"save_flows": True} | options)
    saved = [("HEAD", heads), ("BUDGET", flows)]
    flopy.mf6.ModflowGwfoc(
        model, budget_filerecord="flow.cbc", head_filerecord="flow.hds", saverecord=saved
    )
    flopy.mf6.ModflowGwfic(model, strt=start)
    return model


def layers(folder, newton=True):
    """Uneven and turned, with a hole, and a water table that leaves part of the top layer dry."""
    model = simulation(folder, newtonoptions="newton" if newton else None)
    rows, columns = np.mgrid[:4, :6]
    active = np.ones((3, 4, 6), int)
    active[:, 0, 2], active[2, 3] = 0, 2
    flopy.mf6.ModflowGwfdis(
        model,
        nlay=3,
        nrow=4,
        ncol=6,
        delr=[100, 80, 50, 50, 80, 120],
        delc=[60, 40, 40, 90],
        top=35 + rows,
        botm=[21 + rows + 0.5 * columns, 12 - columns, np.sin(rows + columns)],
        idomain=active,
        xorigin=512_300,
        yorigin=5_403_200,
        angrot=30,
    )
    flopy.mf6.ModflowGwfnpf(model, icelltype=1, k=[10, 2, 20], k33=0.5)
    heads = [((2, row, 0), 29) for row in range(4)]
    flopy.mf6.ModflowGwfchd(model, stress_period_data=heads, pname="west")
    river = [((1, row, 5), 20, 200, 15) for row in range(4)]
    flopy.mf6.ModflowGwfriv(model, stress_period_data=river, pname="river")
    wells = [((1, 1, 1), 30, 2.5), ((2, 2, 4), -100, 0), ((2, 3, 3), -20, 0)]
    flopy.mf6.ModflowGwfwel(model, auxiliary="conc", stress_period_data=wells, pname="wel")
    flopy.mf6.ModflowGwfrcha(model, recharge=5e-4, pname="rch")
    return model


def dry(folder):
    return layers(folder, newton=False)


def periods(folder):
    """One unconfined layer with storage. A well injects, rests and pumps."""
    model = simulation(folder, [(10, 1, 1), (20, 2, 1), (15, 1, 1), (30, 2, 1)])
    flopy.mf6.ModflowGwfdis(model, nrow=5, ncol=7, delr=20, delc=20, top=40, botm=20)
    flopy.mf6.ModflowGwfnpf(model, icelltype=1, k=5)
    flopy.mf6.ModflowGwfsto(
        model, iconvert=1, ss=1e-5, sy=0.2, steady_state={0: True}, transient={1: True}
    )
    heads = [((0, row, column), head) for row in range(5) for column, head in ((0, 28), (6, 27))]
    flopy.mf6.ModflowGwfchd(model, stress_period_data=heads)
    wells = {1: [((0, 2, 2), 60, 1)], 2: [], 3: [((0, 2, 3), -40, 0)]}
    flopy.mf6.ModflowGwfwel(model, auxiliary="c", stress_period_data=wells, pname="wel")
    return model


def _uniform(folder, points, polygons, centres, count, **options):
    """The head falls by 0.01 along x, and the cells of the first and last 20 m have it given."""
    model = simulation(folder)
    cells = [
        (index, *centre, len(corners), *corners)
        for index, (centre, corners) in enumerate(zip(centres, polygons, strict=True))
    ]
    flopy.mf6.ModflowGwfdisv(
        model,
        nlay=count,
        ncpl=len(cells),
        nvert=len(points),
        vertices=[(index, *point) for index, point in enumerate(points)],
        cell2d=cells,
        top=10,
        botm=[7, 0][-count:],
    )
    flopy.mf6.ModflowGwfnpf(model, k=10, **options)
    heads = [
        ((layer, index), 30 - 0.01 * x)
        for layer in range(count)
        for index, (x, _) in enumerate(centres)
        if not 20 < x < 80
    ]
    flopy.mf6.ModflowGwfchd(model, stress_period_data=heads, pname="chd")
    return model


def voronoi(folder):
    lattice = np.mgrid[5:100:10, 5:30:10].reshape(2, -1).T
    centres = lattice + np.random.default_rng(1).uniform(-4, 4, lattice.shape)
    images = [centres * sign + shift for sign, shift in [((-1, 1), 0), ((1, -1), 0)]]
    images += [images[0] + [200, 0], images[1] + [0, 60]]
    diagram = Voronoi(np.vstack([centres, *images]))
    polygons = []
    for centre, region in zip(centres, diagram.point_region, strict=False):
        corners = np.array(diagram.regions[region])
        offsets = diagram.vertices[corners] - centre
        polygons.append(corners[np.argsort(np.arctan2(*offsets.T))])
    used = np.unique(np.concatenate(polygons))
    polygons = [np.searchsorted(used, each).tolist() for each in polygons]
    return _uniform(folder, diagram.vertices[used], polygons, centres, 2)


def quadtree(folder):
    squares = [(x, y, 20) for x in range(0, 100, 20) for y in (0, 20) if (x, y) != (40, 0)]
    squares += [(x, y, 10) for x in (40, 50) for y in (0, 10)]
    rings = [[(x + s * i / 2, y + s * j / 2) for i, j in _CLOCKWISE] for x, y, s in squares]
    points = sorted({point for ring in rings for point in ring[::2]})
    polygons = [[points.index(point) for point in ring if point in points] for ring in rings]
    centres = [(x + s / 2, y + s / 2) for x, y, s in squares]
    return _uniform(folder, points, polygons, centres, 1, xt3doptions=True)


def unsaved(folder):
    model = simulation(folder, save_flows=False)
    flopy.mf6.ModflowGwfdis(model, nrow=1, ncol=3)
    flopy.mf6.ModflowGwfnpf(model, save_flows=True)
    flopy.mf6.ModflowGwfchd(model, stress_period_data=[((0, 0, 0), 2), ((0, 0, 2), 1)])
    return model


def _row(model, count, top=40, botm=20, **options):
    """Cells of 10 by 10 m in a row."""
    layers = np.size(botm) if np.ndim(botm) == 1 else 1
    flopy.mf6.ModflowGwfdis(
        model, nlay=layers, nrow=1, ncol=count, delr=10, delc=10, top=top, botm=botm, **options
    )


def pulse(folder):
    """A well injects 2 a day from t = 10 to 20. Two periods have no length. Few steps are saved."""
    lengths = [(0, 1, 1), (10, 3, 1), (10, 3, 1), (0, 1, 1), (10, 3, 1)]
    model = simulation(folder, lengths, "FIRST", "LAST")
    _row(model, 4)
    flopy.mf6.ModflowGwfnpf(model, icelltype=1)
    flopy.mf6.ModflowGwfchd(model, stress_period_data=[((0, 0, 3), 28)])
    wells = {0: [((0, 0, 0), 7)], 1: [], 2: [((0, 0, 0), 2)], 3: [((0, 0, 0), 7)], 4: []}
    flopy.mf6.ModflowGwfwel(model, stress_period_data=wells, pname="wel")
    return model


def _filling(folder, flows, heads):
    model = simulation(folder, [(100, 4, 1.5)], flows, heads)
    _row(model, 3)
    flopy.mf6.ModflowGwfnpf(model, icelltype=1)
    flopy.mf6.ModflowGwfsto(model, iconvert=1, ss=0, sy=0.2, transient={0: True})
    return model


def rising(folder):
    """Recharge lifts still water from a depth of 8 m to 16 m. Only the last step is saved."""
    model = _filling(folder, "LAST", "LAST")
    flopy.mf6.ModflowGwfrcha(model, recharge=0.016, pname="rch")
    return model


def bank(folder, flows="ALL", heads="ALL"):
    """A river fills its bank, ever more slowly."""
    model = _filling(folder, flows, heads)
    flopy.mf6.ModflowGwfriv(model, stress_period_data=[((0, 0, 0), 31, 5, 25)], pname="river")
    return model


def few_heads(folder):
    return bank(folder, heads="LAST")


def few_flows(folder):
    return bank(folder, flows="LAST")


def thickstrt(folder):
    """Confined cells that are 8 m thick by their starting heads, under a top that is 20 m high."""
    model = simulation(folder)
    _row(model, 3)
    flopy.mf6.ModflowGwfnpf(model, icelltype=-1, thickstrt=True)
    flopy.mf6.ModflowGwfchd(model, stress_period_data=[((0, 0, 0), 33), ((0, 0, 2), 31)])
    return model


def perched(folder):
    """Recharge of 0.6 a day perches on an aquitard, and falls through a dry layer."""
    model = simulation(folder, newtonoptions="newton under_relaxation")
    _row(model, 3, botm=[24, 23, 18, 0])
    flopy.mf6.ModflowGwfnpf(model, icelltype=1, k=[3, 2e-4, 10, 10])
    flopy.mf6.ModflowGwfghb(model, stress_period_data=[((3, 0, 2), 9, 50)], pname="out")
    flopy.mf6.ModflowGwfrcha(model, recharge=2e-3, pname="rch")
    return model


def film(folder):
    """Recharge of 0.6 a day runs down a slope, some centimetres deep and far under the top."""
    bottom = np.array([[[0.0, 3, 6]]])
    model = simulation(folder, start=bottom + 1, newtonoptions="newton under_relaxation")
    _row(model, 3, top=2000, botm=bottom)
    flopy.mf6.ModflowGwfnpf(model, icelltype=1, k=5)
    flopy.mf6.ModflowGwfghb(model, stress_period_data=[((0, 0, 0), 1, 50)], pname="out")
    flopy.mf6.ModflowGwfrcha(model, recharge=2e-3, pname="rch")
    return model


def evaporation(folder):
    """Three quarters of the recharge evaporate, and a drain takes the rest."""
    model = simulation(folder)
    _row(model, 3)
    flopy.mf6.ModflowGwfnpf(model)
    flopy.mf6.ModflowGwfdrn(model, stress_period_data=[((0, 0, 2), 27, 50)], pname="drain")
    flopy.mf6.ModflowGwfrcha(model, recharge=4e-3, pname="rch")
    flopy.mf6.ModflowGwfevta(model, auxiliary="c", aux=0.0, surface=21, rate=3e-3, pname="evt")
    return model


def borehole(folder):
    """An idle well joins two aquifers."""
    model = simulation(folder)
    _row(model, 2, botm=[20, 10, 0], idomain=[1, 0, 1])
    flopy.mf6.ModflowGwfnpf(model)
    flopy.mf6.ModflowGwfchd(model, stress_period_data=[((0, 0, 0), 45), ((2, 0, 0), 42)])
    screens = [(0, index, (2 * index, 0, 1), 40, 0, 1, 1) for index in range(2)]
    flopy.mf6.ModflowGwfmaw(
        model, packagedata=[(0, 0.2, 0, 43, "THIEM", 2)], connectiondata=screens, pname="bore"
    )
    return model


_CLOCKWISE = [(0, 0), (0, 1), (0, 2), (1, 2), (2, 2), (2, 1), (2, 0), (1, 0)]
MODELS = (layers, dry, periods, voronoi, quadtree, unsaved, pulse, perched, film, evaporation)
MODELS += (borehole, *(WITH_INPUTS := (rising, bank, few_heads, few_flows, thickstrt)))


def run(model):
    model.simulation.write_simulation(silent=True)
    assert model.simulation.run_simulation(silent=True)[0]


if __name__ == "__main__":
    for build in MODELS:
        target = ROOT / "tests/data/modflow" / build.__name__
        target.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory() as scratch:
            run(build(scratch))
            kept = KEPT + INPUTS * (build in WITH_INPUTS)
            for file in (each for each in Path(scratch).iterdir() if each.suffix in kept):
                shutil.copy(file, target)
