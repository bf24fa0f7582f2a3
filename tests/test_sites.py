"""Wells, Darcy flow, thickness and fixed zones, against formulas."""

import math
from dataclasses import replace

import dolfinx
import numpy as np
import pytest
import ufl
from scipy.special import erfc
from support import LINEAR, ONE_LEVEL, WORLD, box, last_level, slope, unresolved

import hpc_asfem as asfem
from hpc_asfem import Adapt, Boundary, Fixed, Flow, FlowBoundary, Method, Problem, Well
from hpc_asfem.case.box import box_domain

HEADS = [FlowBoundary(on="left", head=1035), FlowBoundary(on="right", head=1030)]


def site(dim=2, **changes):
    """A layered aquifer with recharge, a river and two wells, in metres and days."""
    domain, x = box([1000, 600, 30][:dim], [10, 6, 2][:dim])
    conductivity = 10 * ufl.exp(ufl.sin(x[0] / 200) * ufl.cos(x[1] / 150))
    river = FlowBoundary(on="top", transfer=0.02, ambient=1032)
    flow = Flow(
        conductivity=conductivity, boundary=[*HEADS, river], recharge=1e-4 / 30 ** (dim - 2)
    )
    screens = [{}, {}] if dim == 2 else [{"to": [300, 300, 30]}, {"to": [720, 310, 25]}]
    wells = [
        Well(name="in", at=[300, 300, 0][:dim], water=100, value=1, **screens[0]),
        Well(name="out", at=[713, 322, 4][:dim], water=-400, **screens[1]),
    ]
    given = {
        "flow": flow,
        "wells": wells,
        "thickness": 20 + x[0] / 100 if dim == 2 else None,
        "dispersion": asfem.Dispersion(50, 10),
    }
    return Problem(domain, **given | changes)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("dim", "method"), [(2, Method()), (2, Method(degree=2)), (2, Method("bubble")), (3, Method())]
)
def test_a_constant_stays_constant_and_mass_is_kept_on_every_mesh(dim, method):
    problem = site(dim)
    for level in asfem.solve(problem, method, Adapt(max_levels=2)):
        balance = level.balance
        assert balance.exchanges["in"] == {"in": pytest.approx(100), "out": 0}
        assert balance.exchanges["out"]["out"] == pytest.approx(400 * balance.wells["out"])
        assert balance.outflow + balance.exchanges["out"]["out"] == pytest.approx(100, rel=1e-6)
        assert abs(balance.divergence) < 1e-6 * 100
    ones = replace(problem, flow=replace(problem.flow, value=1), boundary=[Boundary(feed=1)])
    level = last_level(ones, method, ONE_LEVEL)
    assert (level.u_min, level.u_max) == pytest.approx((1, 1), abs=1e-7)
    assert level.balance.exchanges["recharge"]["in"] == pytest.approx(60)


@unresolved
@pytest.mark.mpi
@pytest.mark.parametrize(("takes", "exact"), [(True, 1), (False, 2)])
def test_a_negative_recharge_may_leave_the_solute_behind(takes, exact):
    """Half of the water evaporates on its way, so without diffusion u doubles."""
    domain, _ = box([10, 1], [40, 1])
    ends = [FlowBoundary(on="left", inflow=1), FlowBoundary(on="right", head=0)]
    flow = Flow(conductivity=1, boundary=ends, recharge=-0.05, takes=takes)
    problem = Problem(domain, flow=flow, boundary=[Boundary(on="left", feed=1)])
    level = last_level(problem, Method(degree=2), ONE_LEVEL)
    assert level.u_max == pytest.approx(exact, rel=1e-3)
    assert level.balance.exchanges["recharge"]["out"] == pytest.approx(0.5 * takes)
    assert level.balance.outflow == pytest.approx(-0.5 * takes, abs=1e-8)
    with pytest.raises(asfem.InputError, match=r"flow\.takes: it has no effect"):
        asfem.solve(replace(problem, flow=replace(flow, recharge=0, takes=False)))


@pytest.mark.mpi
def test_recharge_lands_where_it_falls_on_a_large_mesh():
    """Kernels run on a mesh of this size in several batches."""
    domain, (x, _) = box([1000, 600], [160, 150])
    flow = Flow(conductivity=10, boundary=HEADS, recharge=6e-7 * x, value=1)
    problem = Problem(domain, flow=flow, boundary=[Boundary(feed=1)], diffusion=1)
    level = last_level(problem, adapt=ONE_LEVEL)
    exact = 1035 - x / 200 + 1e-8 * x * (1000**2 - x**2)
    error = dolfinx.fem.form((level.head - exact) ** 2 * ufl.dx)
    assert WORLD.allreduce(dolfinx.fem.assemble_scalar(error)) < 1e-3**2 * 1000 * 600


def radial(cells=8, **changes):
    """A well that injects into a layer, with the head of Thiem's formula all round."""
    domain = box_domain(WORLD, [[-155, -155], [155, 155]], cells)
    x = ufl.SpatialCoordinate(domain.mesh)
    head = -100 / (2 * math.pi * 5 * 2) * ufl.ln(ufl.dot(x, x)) / 2
    given = {
        "flow": Flow(conductivity=5, boundary=[FlowBoundary(head=head)]),
        "wells": [Well(name="well", at=[0, 0], water=100, value=1)],
        "thickness": 2,
    }
    return Problem(domain, **given | changes), x


@pytest.mark.mpi
def test_the_head_round_a_well_is_thiems_and_the_error_figure_holds():
    """Without dispersion, u decays with the age of the water."""
    problem, x = radial(reaction=2e-3)
    problem = replace(problem, exact=ufl.exp(-2e-3 * math.pi * 2 * ufl.dot(x, x) / 100))
    level = last_level(problem, Method(degree=2), Adapt(accuracy=1e-3))
    assert level.l2_estimate / 3 < level.l2_error < 1.5 * level.l2_estimate < 1.5e-3
    heads = level.head.x.array
    radii = np.hypot(*level.head.function_space.tabulate_dof_coordinates().T[:2])
    exact = -100 / (2 * math.pi * 10) * np.log(radii[radii > 30])
    np.testing.assert_allclose(heads[radii > 30], exact, atol=2e-3)


def test_the_error_of_the_flow_is_in_the_figure():
    """u is the same across a column whose flow depends on a conductivity far upstream of it."""
    domain, (x, _) = box([100, 10], [5, 1])
    conductivity = 1 / (1 + 20 * ufl.exp(-(((x - 10) / 6) ** 2)))
    speed = 5 / (100 + 20 * 6 * math.sqrt(math.pi) * (1 - erfc(10 / 6) / 2))
    problem = Problem(
        domain,
        flow=Flow(conductivity=conductivity, boundary=HEADS),
        source=ufl.conditional(x > 60, 1, 0),
        boundary=[Boundary(on="left", value=0)],
        exact=ufl.max_value(x - 60, 0) / speed,
    )
    levels = list(asfem.solve(problem, LINEAR, Adapt(accuracy=2e-3)))
    assert levels[1].l2_error > 0.1
    assert all(0.5 < level.l2_error / level.l2_estimate < 2 for level in levels[1:])
    assert levels[-1].finished == "accuracy"


@pytest.mark.mpi
def test_a_closed_flow_must_balance_and_then_returns_all_that_is_injected():
    problem = site(flow=Flow(conductivity=10))
    with pytest.raises(asfem.InputError, match="300 more water leaves than enters"):
        asfem.solve(problem)
    wells = [problem.wells[0], replace(problem.wells[1], water=-100)]
    level = last_level(replace(problem, wells=wells), adapt=ONE_LEVEL)
    assert level.balance.wells["out"] == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("as_source", [False, True])
def test_injection_into_a_flow_that_is_given_as_a_formula(as_source):
    """The values are from the Laplace transform of the radial problem."""
    problem, x = radial(
        flow=None, capacity=0.3, dispersion=asfem.Dispersion(10, 10), thickness=None
    )
    problem = replace(
        problem, velocity=100 / (2 * math.pi) * x / ufl.dot(x, x), time=asfem.Time(end=27)
    )
    if as_source:
        problem = replace(problem, wells=[], sources=[asfem.Source([0, 0], 100)], conservative=True)
    level = last_level(problem)
    assert level.mass == pytest.approx(2700, rel=1e-5)
    assert level.budget.defect < 1e-7
    assert -0.01 < level.u_min < level.u_max <= 1
    assert level.probe([[20, 0], [40, 0], [60, 0]]) == pytest.approx(
        [0.931, 0.707, 0.312], abs=6e-3
    )


def test_a_pumping_source_in_a_formula_takes_what_is_there():
    domain, x = box([500, 400], [10, 8])
    offset = x - ufl.as_vector([303, 207])
    velocity = ufl.as_vector([0.1, 0]) - 10 / (2 * math.pi) * offset / ufl.dot(offset, offset)
    source = asfem.Source([303, 207], -10 * asfem.unknown(domain.mesh))
    problem = Problem(
        domain, velocity, 0, 1, 0, [Boundary(feed=1)], sources=[source], conservative=True
    )
    level = last_level(problem, adapt=ONE_LEVEL)
    assert (level.u_min, level.u_max, level.balance.source) == pytest.approx((1, 1, -10))
    with pytest.raises(asfem.InputError, match=r"source\[0\].*water = -10.*\[\[well\]\]"):
        asfem.solve(replace(problem, sources=[replace(source, rate=-10)]))


@unresolved
def test_a_formula_that_lacks_the_water_of_a_well_says_so():
    problem = site(flow=None, velocity=[0.1, 0], thickness=20, boundary=[Boundary(feed=0)])
    with pytest.warns(asfem.ProblemWarning, match="does not carry the water of the wells: 300"):
        levels = asfem.solve(problem, adapt=ONE_LEVEL)
    (level,) = levels
    assert abs(level.balance.divergence) < 1e-6


def test_a_velocity_that_loses_mass_says_how_much():
    domain, (x, _) = box([100, 10], [10, 1])
    problem = Problem(
        domain, [2 - x / 100, 0], boundary=[Boundary(on="left", value=1)], reaction=1e-9
    )
    with pytest.warns(asfem.ProblemWarning, match="divergence loses 10 of u in unit time, 50 %"):
        last_level(problem, adapt=ONE_LEVEL)


@pytest.mark.mpi
def test_a_rate_that_changes_in_time_changes_the_flow():
    """Push and pull: what is injected until t = 5 is pumped back."""
    problem, _ = radial(capacity=0.3, dispersion=asfem.Dispersion(2, 2))
    mesh = problem.domain.mesh
    water = asfem.time_series(mesh, [0, 5, 5, 10], [100, 100, -100, -100])
    problem = replace(
        problem,
        flow=Flow(conductivity=5, boundary=[FlowBoundary(head=0)]),
        wells=[replace(problem.wells[0], water=water)],
        time=asfem.Time(end=10),
    )
    budget = last_level(problem, adapt=Adapt(accuracy=0.05, baseline=0)).budget
    assert budget.exchanges["well"] == pytest.approx(
        {"in": 500, "out": 500 - budget.stored}, rel=1e-4
    )
    assert 0 < budget.stored < 500 / 2
    assert budget.defect < 1e-6
    assert abs(budget.divergence) < 1e-6 * 500


def test_a_flow_that_is_only_scaled_has_the_heads_of_each_time():
    """The well's drawdown is its rate times that of a unit rate, below a river that rises."""
    problem, _ = radial(capacity=0.3, dispersion=asfem.Dispersion(2, 2))
    t, settings = asfem.current_time(problem.domain.mesh), (asfem.Method(degree=1), ONE_LEVEL)

    def heads(water, river, time):
        flow = Flow(conductivity=5, boundary=[FlowBoundary(head=river)])
        wells = [replace(problem.wells[0], water=water, value=0)]
        levels = asfem.solve(replace(problem, flow=flow, wells=wells, time=time), *settings)
        return {level.time: level.head_values.values for level in levels}

    unit = heads(1, 0, asfem.Time(end=1, step=1))[1]
    for time, head in heads(100 * ufl.sin(t), 3 + t**2, asfem.Time(end=4, step=1)).items():
        assert head == pytest.approx(100 * math.sin(time) * unit + 3 + time**2, abs=1e-6)


def test_the_pumped_concentration_as_a_goal():
    """The well catches all of the plume, and dilutes it with its own water."""
    flow = Flow(conductivity=10, boundary=HEADS)
    wells = [
        replace(well, water=water) for well, water in zip(site().wells, (2, -300), strict=True)
    ]
    problem = site(flow=flow, wells=wells, dispersion=asfem.Dispersion(5, 0.5))
    level = last_level(replace(problem, goal=asfem.Goal(well="out", accuracy=0.01)))
    assert level.finished == "goal"
    assert level.goal == pytest.approx(2 / 300, rel=0.01)
    assert abs(level.balance.wells["out"] - 2 / 300) < 3 * level.well_errors["out"]


@pytest.mark.mpi
def test_a_screen_shares_its_water_as_the_layers_conduct():
    domain, x = box([100, 100, 10], [4, 4, 2])
    flow = Flow(
        conductivity=ufl.conditional(x[2] < 5, 9, 1),
        boundary=[FlowBoundary(on=["left", "right", "bottom", "top"], head=0)],
    )
    well = Well(name="w", at=[50, 50, 0], to=[50, 50, 10], water=10, value=1)
    lower = asfem.Goal(over="boundary", where=x[2] < 5, flux=True)
    problem = Problem(
        domain, flow=flow, wells=[well], boundary=[Boundary(feed=1)], integrals={"lower": lower}
    )
    assert last_level(problem, Method(degree=2), ONE_LEVEL).integrals["lower"] == pytest.approx(
        9, rel=0.02
    )


@pytest.mark.parametrize("degree", [1, 2])
def test_a_thickness_that_varies_keeps_the_rate_of_convergence(degree):
    domain, (x, y) = box([1, 1], 4)
    u, thickness = ufl.sin(2 * x + y), ufl.exp(x * y)
    velocity = ufl.as_vector([1, 0.5]) / thickness
    source = ufl.dot(velocity, ufl.grad(u)) - ufl.div(thickness * 0.1 * ufl.grad(u)) / thickness
    problem = Problem(domain, velocity, 0, 0.1, source, [Boundary(value=u)], u, thickness=thickness)
    levels = list(asfem.solve(problem, Method(degree=degree), Adapt("uniform", max_levels=4)))
    assert slope([level.row() for level in levels[1:]], "l2_error") < -0.95 * (degree + 1) / 2
    assert levels[-1].balance.defect < 1e-7


def test_a_step_in_the_thickness_bends_u_and_keeps_the_flux():
    domain, (x, _) = box([2, 1], [4, 2])
    ends = [Boundary(on="left", value=0), Boundary(on="right", value=4)]
    problem = Problem(domain, diffusion=1, boundary=ends, thickness=ufl.conditional(x < 1, 1, 3))
    level = last_level(problem, adapt=ONE_LEVEL)
    assert level.probe([[1, 0.5]]) == pytest.approx([3])
    assert (level.balance.fluxes["left"], level.volume) == pytest.approx((3, 4))


@unresolved
def test_a_diffusion_that_jumps_within_cells_is_integrated_beside_a_dispersion():
    """u = y is exact: it does not vary along the flow, and κ does not along y."""
    domain, (x, y) = box([1, 1], 3)
    problem = Problem(
        domain,
        diffusion=ufl.conditional(x < 0.41, 100, 1),
        dispersion=asfem.Dispersion(0.2, 0.1),
        flow=Flow(conductivity=1, boundary=HEADS),
        boundary=[Boundary(value=y)],
    )
    level = last_level(problem, adapt=ONE_LEVEL)
    assert level.balance.fluxes["bottom"] == pytest.approx(41 + 0.59 + 0.5, rel=1e-3)
    assert level.probe([[0.4, 0.3]]) == pytest.approx([0.3], rel=1e-3)


@pytest.mark.mpi
@pytest.mark.parametrize("edge", [20, 23.7])
def test_a_fixed_zone_gives_what_decays_beyond_it(edge):
    domain, (x, _) = box([100, 10], [10, 1])
    exact = 5 * ufl.exp(-ufl.max_value(x - edge, 0) / 10)
    zone = Fixed(where=x < edge, value=5, name="spill")
    end = Boundary(on="right", value=exact)
    problem = Problem(domain, None, 0.01, 1, 0, [end], exact, fixed=[zone])
    level = last_level(problem, Method(degree=2), Adapt(accuracy=1e-2))
    assert level.l2_error < 1.5 * level.l2_estimate < 1.5e-2
    supplied = 10 * 5 * (0.1 + 0.01 * edge)
    assert level.balance.exchanges["spill"] == pytest.approx({"in": supplied, "out": 0}, rel=0.02)
    assert level.balance.defect < 1e-6


def test_a_fixed_zone_in_time_is_a_half_space_with_a_value():
    domain, (x, _) = box([100, 10], [10, 1])
    problem = Problem(
        domain, diffusion=1, fixed=[Fixed(where=x < 20, value=1)], time=asfem.Time(end=100)
    )
    level = last_level(problem)
    assert level.probe([[30, 5], [45, 5]]) == pytest.approx(erfc([0.5, 1.25]), abs=5e-3)
    assert level.budget.exchanges["fixed_0"]["in"] == pytest.approx(
        200 + 200 / math.sqrt(math.pi), rel=0.01
    )
    assert level.budget.defect < 1e-6


@unresolved
def test_species_share_the_flow_and_have_values_of_their_own():
    problem = site()
    mesh = problem.domain.mesh
    decay = 1e-4 * asfem.unknown(mesh, "A")
    species = {"A": asfem.Species(source=-decay), "B": asfem.Species(source=decay)}
    wells = [replace(problem.wells[0], value={"A": 1}), problem.wells[1]]
    both = last_level(replace(problem, species=species, wells=wells), adapt=ONE_LEVEL).species
    alone = last_level(problem, adapt=ONE_LEVEL)
    assert both["B"].balance.exchanges["in"]["in"] == 0
    assert both["B"].balance.wells["out"] > 0.01
    assert sum(each.balance.wells["out"] for each in both.values()) == pytest.approx(
        alone.balance.wells["out"], rel=1e-6
    )


def test_the_vertical_dispersivity_acts_across_z_alone():
    domain, (x, y, z) = box([10, 1, 1], [2, 2, 2])
    u = y**2 + 3 * z**2 + (2 * 0.5 + 6 * 0.01) * x
    dispersion = asfem.Dispersion(10, 0.5, 0.01)
    problem = Problem(
        domain, [2, 0, 0], boundary=[Boundary(value=u)], exact=u, dispersion=dispersion
    )
    assert last_level(problem, Method("cip", 2), ONE_LEVEL).l2_error < 1e-8


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"velocity": [1, 0]}, "flow: it does not go with equation.velocity"),
        ({"flow": None}, r"well\[0\]: its water needs a flow"),
        ({"flow": Flow(conductivity=-1, boundary=HEADS)}, "flow.conductivity: it is negative"),
        ({"flow": Flow(conductivity=0, boundary=HEADS)}, "flow.conductivity: it is zero"),
        (
            {"flow": Flow(conductivity=1, boundary=[FlowBoundary(on="lft", head=1)])},
            r"flow.boundary\[0\].on",
        ),
        ({"wells": [Well(name="w", at=[-1, 0], water=1)]}, r"well\[0\].at: .* outside"),
        ({"wells": [Well(name="w", at=[1, 1], water=1)] * 2}, "'w' names two lines"),
        ({"thickness": -1}, "mesh.thickness: it must be positive"),
        ({"goal": asfem.Goal(well="none")}, "goal.well"),
        ({"packages": [asfem.Package(name="wel", value=1)]}, "not a MODFLOW model's"),
    ],
)
def test_bad_sites_are_refused_by_name(changes, message):
    with pytest.raises(asfem.InputError, match=message):
        asfem.solve(site(**changes))


@pytest.mark.mpi
def test_a_screen_on_the_axis_shares_its_water_as_the_layers_conduct():
    """The head is the same in all layers, so each passes its share of the transmissivity."""
    domain, (z, _) = box([10, 50], [7, 5])
    is_gravel = abs(z - 6.15) < 0.15
    heads = [FlowBoundary(on="top", head=0)]
    flow = Flow(conductivity=ufl.conditional(is_gravel, 200, 2), boundary=heads)
    water = asfem.Goal(over="boundary", on="top", weight=asfem.normal_velocity(domain.mesh))
    problem = Problem(
        domain,
        axisymmetric=True,
        flow=flow,
        wells=[Well(name="in", at=[0, 0], to=[10, 0], water=100, value=1)],
        integrals={"all": water, "gravel": replace(water, where=is_gravel)},
    )
    level = last_level(problem, adapt=ONE_LEVEL)
    assert level.integrals["all"] == pytest.approx(100)
    error = abs(level.integrals["gravel"] - 100 * 60 / (60 + 19.4))
    assert error / 3 < level.integral_errors["gravel"] < 1
