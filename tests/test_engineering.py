"""Walls, wells, pipes and fluxes, against known answers."""

import math
from dataclasses import replace

import dolfinx
import grids
import numpy as np
import pytest
import ufl
import vtk
from scipy.special import k0
from support import (
    ONE_LEVEL,
    box,
    cli,
    column,
    compresses,
    last_level,
    leaks,
    misses_its_aim,
    slope,
    summary,
    unit_mesh,
    written,
)

from hpc_asfem import (
    Adapt,
    Boundary,
    Curve,
    Dispersion,
    Goal,
    InputError,
    Method,
    Problem,
    Source,
    read_mesh,
    solve,
)
from hpc_asfem.kernels import cache
from hpc_asfem.output.history import read_table

mpi = pytest.mark.mpi


def graetz(axisymmetric, method=None, adapt=None):
    """The Nusselt number from the decay of the mixed-out value between two stations."""
    domain, (x, y) = box([0.8, 1], 4)
    peak = 2 if axisymmetric else 1.5
    sides = [Boundary(on="left", value=1), Boundary(on="top", value=0)]
    problem = Problem(domain, (peak * (1 - y**2), 0), 0, [[0, 0], [0, 1]], 0, sides)
    stations = {str(at): Goal(where=abs(x - at) < 0.1, weight=1 - y**2) for at in (0.5, 0.7)}
    level = last_level(
        replace(problem, axisymmetric=axisymmetric, integrals=stations), method, adapt
    )
    first, second = level.integrals.values()
    return math.log(first / second) * 5 * (1 if axisymmetric else 4)


@pytest.mark.parametrize(("axisymmetric", "nusselt"), [(False, 7.541), (True, 3.657)])
@misses_its_aim
@pytest.mark.slow
def test_graetz(axisymmetric, nusselt):
    assert graetz(axisymmetric, adapt=Adapt(accuracy=1e-4)) == pytest.approx(nusselt, rel=1e-3)


def fin(adapt, method):
    """The root's flux over the one-dimensional formula's."""
    domain, _ = box([0.1, 0.002], [10, 1])
    sides = [
        Boundary(on="left", value=373),
        Boundary(on=["top", "bottom"], transfer=25, ambient=293),
    ]
    goal = Goal(over="boundary", on="left", flux=True)
    level = last_level(Problem(domain, diffusion=200, boundary=sides, goal=goal), method, adapt)
    assert level.balance.fluxes["left"] == pytest.approx(level.goal, rel=1e-9)
    assert level.balance.defect < 1e-7 or method.name == "dg"
    return -level.goal / (80 * math.sqrt(20) * math.tanh(0.1 * math.sqrt(125)))


@mpi
@pytest.mark.parametrize("method", [Method(), Method("dg", 2)])
def test_fin(method):
    assert fin(Adapt("goal", tolerance=0.05), method) == pytest.approx(1, rel=1e-3)


def danckwerts(dim, adapt, method=None):
    """The outlet's value over the formula's."""
    domain, _ = box([3] + [0.5] * (dim - 1), [6] + [1] * (dim - 1))
    outlet = {"outlet": Goal(over="boundary", on="right", mean=True)}
    inlet = [Boundary(on="left", feed=1)]
    problem = Problem(domain, 0.02 * np.eye(dim)[0], 0.01, 0.012, 0, inlet, integrals=outlet)
    level, a = last_level(problem, method, adapt), math.sqrt(1 + 4 * 1.5 / 5)
    assert level.balance.fluxes["left"] == pytest.approx(-0.02 * 0.5 ** (dim - 1))
    below = (1 + a) ** 2 * math.exp(2.5 * a) - (1 - a) ** 2 * math.exp(-2.5 * a)
    return level.integrals["outlet"] * below / (4 * a * math.exp(2.5))


@mpi
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), pytest.param(3, 2, marks=pytest.mark.slow)])
def test_danckwerts(dim, degree):
    assert danckwerts(dim, Adapt(accuracy=2e-4), Method(degree=degree)) == pytest.approx(
        1, rel=1e-3
    )


def test_a_feed_with_diffusion_is_no_misfit():
    """The inlet's u is not the feed's, and degree 2 has this profile on few cells."""
    adapt = Adapt(accuracy=2e-4, max_dofs=1000)
    assert danckwerts(2, adapt, Method(degree=2)) == pytest.approx(1, rel=1e-4)


def plume(place, adapt, method=None):
    """u at two points over the formula's, and the last level."""
    domain, _ = box([200, 120], [10, 6])
    problem = Problem(
        domain,
        (1e-5, 0),
        1e-7,
        2e-5,
        0,
        [Boundary(on="left", value=0)],
        sources=[Source(place, 2e-3)],
    )
    level, offsets = last_level(problem, method, adapt), np.array([[30, 0], [60, 8]])
    rate = math.sqrt(0.25**2 + 0.005)
    exact = 2e-3 / (4e-5 * math.pi) * np.exp(offsets[:, 0] / 4) * k0(rate * np.hypot(*offsets.T))
    return level.probe(offsets + place) / exact, level


@pytest.mark.parametrize(
    "place", [(60, 60), (70, 60), (63.7, 57.1)], ids=["vertex", "facet", "cell"]
)
@pytest.mark.partition
def test_the_plume_of_a_point_source(place):
    ratios, level = plume(place, Adapt(accuracy=1e-3), Method(degree=2))
    assert level.finished == "accuracy"
    assert ratios == pytest.approx([1, 1], rel=1e-3)
    assert level.balance.source == 2e-3
    assert level.balance.defect < 1e-7


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.slow
def test_a_point_source_in_a_solid(dim):
    """In 2D it lies on the axis. The exact solution is the boundary value."""
    domain, x = box([2] + [1] * (dim - 1), 4) if dim == 2 else box([2, 2, 2], 4)
    place = [1, 0] if dim == 2 else [1, 1, 1]
    exact = 1 / (4 * math.pi * ufl.sqrt(sum((x[i] - place[i]) ** 2 for i in range(dim))))
    sides = [Boundary(on=["left", "right", "top"] if dim == 2 else None, value=exact)]
    problem = Problem(domain, diffusion=1, boundary=sides, exact=exact, sources=[Source(place, 1)])
    level = last_level(
        replace(problem, axisymmetric=dim == 2), Method(degree=2), Adapt(accuracy=0.02)
    )
    assert level.finished == "accuracy"
    assert level.l2_error < 0.04


@pytest.mark.parametrize("degree", [1, 2])
def test_a_wall_flux_converges_at_twice_the_energy_rate(degree):
    domain, (x, y) = unit_mesh(2, 4)
    u = ufl.exp(x) * ufl.sin(1 + y)
    goal = Goal(
        over="boundary",
        on="top",
        weight=(x * (1 - x)) ** 2,
        flux=True,
        exact=-math.cos(2) * (14 * math.e - 38),
    )
    problem = Problem(domain, (1, 0), 0, 1, u, [Boundary(value=u)], goal=goal)
    rows = [
        level.row()
        for level in solve(
            problem, Method(degree=degree), Adapt("uniform", max_levels=5 - degree + 1)
        )
    ]
    assert slope(rows[1:], "goal_error") < 0.9 * 2 * -degree / 2
    ratios = column(rows, "goal_estimate") / (column(rows, "goal_error") * goal.exact)
    assert 1 / 3 < ratios[-1] < 3


@mpi
def test_dispersion_is_the_tensor_of_the_velocity():
    """The flow has a stagnation point on a vertex."""
    domain, (x, y) = unit_mesh(2, 4)
    b = ufl.as_vector([x - 0.5, 0.5 - y])
    speed = ufl.sqrt(ufl.dot(b, b))
    tensor = (1e-2 + 0.02 * speed) * ufl.Identity(2) + 0.18 * ufl.outer(b, b) / speed
    u = ufl.sin(x + 2 * y)
    source = ufl.dot(b, ufl.grad(u)) - ufl.div(tensor * ufl.grad(u))
    problem = Problem(
        domain, b, 0, 1e-2, source, [Boundary(value=u)], u, dispersion=Dispersion(0.2, 0.02)
    )
    level = last_level(problem, adapt=Adapt(accuracy=5e-4))
    assert level.l2_error < 1e-3


@mpi
@pytest.mark.parametrize("name", ["bubble", "dg", "cip"])
@pytest.mark.parametrize("jumps", [False, True])
@compresses
@leaks
@pytest.mark.slow
def test_the_conservative_form_keeps_the_flux(jumps, name):
    """u = 1/b along x. The other form keeps u = 1, and reports what it makes."""
    domain, (x, _) = unit_mesh(2, 4)
    speed = ufl.conditional(x < 0.5, 1, 2) if jumps else 1 + x
    problem = Problem(domain, (speed, 0), 0, 0.02, 0, [Boundary(on="left", feed=1)])
    plain = last_level(problem, Method(name), ONE_LEVEL).balance
    assert (plain.fluxes["right"], plain.divergence, plain.defect) == pytest.approx(
        (2, 1, 0), abs=1e-8
    )
    level = last_level(replace(problem, conservative=True), Method(name), Adapt(accuracy=3e-3))
    assert level.balance.fluxes["right"] == pytest.approx(1, rel=3e-3)
    assert level.balance.divergence == 0


def disc(path, second_order):
    """Twelve cells round the centre."""
    angles = np.arange(24) * math.pi / 12
    rim = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    points = np.vstack([rim, rim / 2, [[0, 0, 0]]])
    cells = [[48, i, (i + 2) % 24, 24 + i, i + 1, 24 + (i + 2) % 24] for i in range(0, 24, 2)]
    kind, width = (vtk.VTK_QUADRATIC_TRIANGLE, 6) if second_order else (vtk.VTK_TRIANGLE, 3)
    cells = [(kind, cell[:width]) for cell in cells] + [(vtk.VTK_LINE, cell[1:3]) for cell in cells]
    data = grids.grid(points, cells, cell_data={"tags": np.ones(24, int)})
    domain = read_mesh(written(path / "disc.vtu", lambda file: grids.write(data, file)))
    x, y = ufl.SpatialCoordinate(domain.mesh)
    curves = [] if second_order else [Curve(on=1, zero=x**2 + y**2 - 1)]
    return Problem(domain, None, 0, 1, 4, [Boundary(value=0)], 1 - x**2 - y**2, curves=curves)


@mpi
@pytest.mark.parametrize(("second_order", "degree"), [(True, 1), (False, 1), (False, 2)])
def test_a_disc_converges_to_the_true_shape(second_order, degree, shared_path):
    problem = disc(shared_path, second_order)
    levels = list(solve(problem, Method(degree=degree), Adapt("uniform", max_levels=5)))
    assert slope([level.row() for level in levels[1:]], "l2_error") < -0.95
    assert levels[-1].volume == pytest.approx(math.pi, rel=4e-4)
    assert levels[-1].probe([(0.6, 0.8)]) == pytest.approx([0], abs=2e-3)


@pytest.mark.parametrize("degree", [1, 3])
def test_the_estimates_include_the_gap_to_a_curved_wall(degree, shared_path):
    problem = replace(disc(shared_path, False), goal=Goal(exact=math.pi / 2))
    level = last_level(problem, Method(degree=degree), Adapt(accuracy=1e-3))
    assert 0.5 < level.l2_estimate / level.l2_error < 2
    assert 1 < level.goal_estimate / abs(level.goal - math.pi / 2) < 10


@mpi
@pytest.mark.slow
def test_a_curved_pipe_keeps_its_ends_flat_and_its_thin_cells_sound():
    """A quarter of a tube's wall, whose cells are far thinner than the facets' bulge."""
    domain, x = unit_mesh(3, 2)
    points = domain.mesh.geometry.x
    radius, angle = 1 + 0.05 * points[:, 0], points[:, 1] * math.pi / 2
    points[:, 0], points[:, 1] = radius * np.cos(angle), radius * np.sin(angle)
    r = ufl.sqrt(x[0] ** 2 + x[1] ** 2)
    curves = [Curve(on="left", zero=r - 1), Curve(on="right", zero=r - 1.05)]
    problem = Problem(domain, diffusion=1, boundary=[Boundary(value=x[2])], curves=curves)
    for level in solve(problem, adapt=Adapt("uniform", max_levels=4)):
        assert (level.u_min, level.u_max) == pytest.approx((0, 1), abs=1e-7)
    assert level.volume == pytest.approx(math.pi / 4 * (1.05**2 - 1), rel=1e-2)


@mpi
def test_a_velocity_computed_on_each_level():
    domain, (x, y) = unit_mesh(2, 3)
    sizes = []

    def velocity(current):
        flow = dolfinx.fem.Function(dolfinx.fem.functionspace(current.mesh, ("P", 1, (2,))))
        flow.interpolate(lambda x: [np.exp(x[1]), 0 * x[0]])
        sizes.append(current.mesh.topology.index_map(2).size_global)
        return flow

    problem = Problem(domain, velocity, 0, 0, 1, [Boundary(value=x * ufl.exp(-y))], x * ufl.exp(-y))
    levels = list(solve(problem, Method(degree=2), Adapt("uniform", max_levels=3)))
    assert sizes[-2:] == [72, 288]
    assert levels[-1].l2_error < levels[0].l2_error / 12


def test_a_sweep_over_a_float_compiles_nothing_new():
    domain, (_, y) = unit_mesh(2, 3)

    def mean(k):
        problem = Problem(domain, (1, 0), boundary=[Boundary(value=ufl.sin(k * y) + 0.125)])
        return last_level(problem, adapt=ONE_LEVEL).u_mean

    mean(1.7)
    loaded = set(cache._loaded)
    assert mean(2.3) == pytest.approx((1 - math.cos(2.3)) / 2.3 + 0.125, rel=1e-4)
    assert set(cache._loaded) == loaded


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"boundary": [Boundary(transfer=-1, ambient=0)]},
            r"boundary\[0\].transfer: it is negative",
        ),
        ({"sources": [Source((2, 0), 1)]}, r"source.at: \(2, 0\) is outside"),
        ({"axisymmetric": True}, "radius y falls to -1"),
    ],
)
def test_nonsense_is_refused(change, message):
    domain, _ = unit_mesh(2, 3)
    domain.mesh.geometry.x[:, 1] -= 0.0 if "sources" in change else 1
    with pytest.raises(InputError, match=message):
        solve(replace(Problem(domain, diffusion=1, boundary=[Boundary(value=0)]), **change))


@pytest.mark.slow
def test_the_pipe_resumes_on_other_ranks_with_its_lines_and_balance(tmp_path):
    cli("run", "cooled-pipe", "--out", tmp_path / "whole")
    cli("run", "cooled-pipe", "--out", tmp_path / "broken", "--set", "adapt.max_levels=2", ranks=2)
    cli("run", "cooled-pipe", "--out", tmp_path / "broken", "--resume", ranks=3)
    whole, broken = (summary(tmp_path / name) for name in ("whole", "broken"))
    assert broken["cells"] == whole["cells"]
    assert broken["balance"]["fluxes"] == pytest.approx(whole["balance"]["fluxes"], rel=1e-7)
    heat = 4.18e6 * 0.05 * math.pi * 0.005**2 * (80 - broken["integrals"]["outlet_temperature"])
    assert broken["goal"] == pytest.approx(heat, rel=1e-6)
    line = read_table(tmp_path / "broken/lines/axis.csv")
    assert (len(line), line[-1]["distance"], line[0]["u"]) == pytest.approx((200, 5, 80), rel=1e-3)
    assert "velocity: free of divergence" in cli("check", "cooled-pipe").stdout
