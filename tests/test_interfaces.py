"""Materials that the given mesh does not follow, against resistances in series and dipoles."""

import math
import shutil
from dataclasses import replace

import dolfinx
import numpy as np
import pytest
import ufl
from scipy.integrate import quad
from support import (
    LINEAR,
    ONE_LEVEL,
    ROOT,
    SELF,
    WORLD,
    assert_same_run,
    box,
    case_levels,
    last_level,
    misses_its_aim,
    unresolved,
)
from support import summary as summary_of

import hpc_asfem as asfem
from hpc_asfem import Adapt, Boundary, Fixed, Flow, FlowBoundary, Method, Problem
from hpc_asfem.grid import simplex
from hpc_asfem.output import checkpoint_arrays
from hpc_asfem.parallel import total

ENDS = [Boundary(on="left", value=1), Boundary(on="right", value=0)]
SPELLINGS = {
    "between": lambda s, a, w: ufl.And(s > a, s < a + w),
    "abs": lambda s, a, w: abs(s - a - w / 2) <= w / 2,
    "square": lambda s, a, w: (s - a - w / 2) ** 2 < (w / 2) ** 2,
    "product": lambda s, a, w: (s - a) * (s - a - w) < 0,
    "max": lambda s, a, w: ufl.max_value(a - s, s - a - w) / w < 0,
}


def clip(value, low, high):
    return ufl.min_value(ufl.max_value(value, low), high)


def layer(dim, width, contrast, spelling="between", comm=WORLD):
    """An oblique layer with a unit flux across it."""
    domain, x = box([1] * dim, 4, comm)
    s = sum(a * b for a, b in zip((1, 0.3, -0.2), x, strict=False))
    kappa = ufl.conditional(SPELLINGS[spelling](s, 0.553, width), contrast, 1)
    exact = s + clip(s - 0.553, 0, width) * (1 / contrast - 1)
    return Problem(domain, diffusion=kappa, boundary=[Boundary(value=exact)], exact=exact)


def shell(width, contrast, comm=WORLD):
    """An arc of a pipe's insulation, through which 2π flows all round."""
    domain, (x, y) = box([1, 1], 6, comm)
    r = ufl.sqrt((x + 0.2) ** 2 + (y + 0.1) ** 2)
    kappa = ufl.conditional(ufl.And(r > 0.7, r < 0.7 + width), contrast, 1)
    exact = ufl.ln(r) + (1 / contrast - 1) * ufl.ln(clip(r, 0.7, 0.7 + width) / 0.7)
    return Problem(domain, diffusion=kappa, boundary=[Boundary(value=exact)], exact=exact)


def sphere(comm=WORLD):
    domain, x = box([1, 1, 1], 3, comm)
    r = ufl.sqrt((x[0] - 0.43) ** 2 + (x[1] - 0.52) ** 2 + (x[2] - 0.1) ** 2)
    return Problem(domain, diffusion=ufl.conditional(r < 0.4, 1e-3, 1), boundary=ENDS)


@pytest.mark.mpi
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_flat_layer_is_exact_and_a_thin_one_costs_no_more(dim):
    cells = {}
    for width, contrast in [(0.2, 1e-2), (1e-4, 1e-6), (1e-4, 1e6)]:
        level = last_level(layer(dim, width, contrast), adapt=ONE_LEVEL)
        assert level.l2_error < 1e-5  # The condition number reaches 1e10.
        assert level.balance.fluxes["left"] == pytest.approx(1, rel=1e-4)
        cells[width] = level.cells
    assert cells[1e-4] <= 2 * cells[0.2]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_both_sides_of_a_layer_are_found_however_it_is_written(spelling):
    assert last_level(layer(2, 1e-4, 1e-5, spelling), adapt=ONE_LEVEL).l2_error < 1e-7


@pytest.mark.partition
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("dim", [2, 3])
def test_cuts_keep_the_domain_and_its_tags_and_give_a_zone_its_volume(dim, seed):
    random = np.random.default_rng(seed)
    low, high = random.uniform(0.05, 0.45, dim), random.uniform(0.5, 0.95, dim)
    domain, x = box([1] * dim, 3)
    inside = ufl.conditional(ufl.And(x[0] > low[0], x[0] < high[0]), 1, 0)
    for axis in range(1, dim):
        inside *= ufl.conditional(
            abs(x[axis] - (low + high)[axis] / 2) < (high - low)[axis] / 2, 1, 0
        )
    sides = {side: asfem.Goal(over="boundary", on=side) for side in ("left", "top")}
    problem = Problem(domain, diffusion=1, reaction=1 + inside, source=1 + inside, integrals=sides)
    before = domain.mesh.geometry.x.copy()
    level = last_level(problem, Method("cip"), ONE_LEVEL)
    assert level.balance.source == pytest.approx(1 + np.prod(high - low), rel=1e-12)
    assert level.integrals == pytest.approx({"left": 1, "top": 1}, rel=1e-8)
    grid = level.state.grid
    surface = total(WORLD, simplex.measures(grid.facet_vertices(grid.facets.boundary)))
    assert (level.volume, surface) == pytest.approx((1, 2 * dim), rel=1e-12)
    np.testing.assert_array_equal(domain.mesh.geometry.x, before)


@pytest.mark.partition
@pytest.mark.parametrize(
    "pose",
    [
        lambda comm: replace(layer(2, 1e-3, 1e-3, comm=comm), source=5, exact=None),
        lambda comm: replace(layer(3, 1e-2, 1e2, comm=comm), source=5, exact=None),
        lambda comm: replace(shell(1e-3, 1e-3, comm), exact=None),
        sphere,
    ],
    ids=["plane", "plane 3D", "shell", "sphere"],
)
@pytest.mark.slow
def test_the_meshes_do_not_depend_on_the_ranks(pose):
    rows = [
        [level.row() for level in asfem.solve(pose(comm), Method("cip"), Adapt("l2", max_levels=3))]
        for comm in (WORLD, SELF)
    ]
    assert_same_run(*rows, rtol=1e-5)


@pytest.mark.mpi
@pytest.mark.parametrize(("width", "contrast"), [(0.1, 1e-2), (1e-4, 1e-6), (1e-3, 1e3)])
def test_a_curved_shell_meets_its_accuracy_with_honest_figures(width, contrast):
    level = last_level(shell(width, contrast), LINEAR, Adapt(accuracy=1e-2))
    assert level.l2_error < 2 * level.l2_estimate < 2e-2
    assert level.dofs < 10_000
    radii = np.array([0.5, 0.7 + width / 2, 1.0])
    points = np.outer(radii, [0.8, 0.6]) - [0.2, 0.1]
    exact = np.log(radii) + (1 / contrast - 1) * np.log(radii.clip(0.7, 0.7 + width) / 0.7)
    assert (abs(level.probe(points) - exact) < 3 * np.array(level.probe_errors(points))).all()


@pytest.mark.parametrize("centre", [(0.43, 0.52), (0.503, 0.501)], ids=["inside", "by a vertex"])
def test_a_lens_that_crosses_no_edge_is_found(centre):
    domain, (x, y) = box([1, 1], 4)
    radius, square = 1e-4, (x - centre[0]) ** 2 + (y - centre[1]) ** 2
    kappa = ufl.conditional(ufl.sqrt(square) < radius, 1e-6, 1)
    outside = (x - centre[0]) * (1 + radius**2 / square)
    level = last_level(
        Problem(domain, diffusion=kappa, boundary=[Boundary(value=outside)]),
        adapt=Adapt(accuracy=1e-3),
    )
    # The gradient in an insulating disc is twice that outside it.
    assert level.probe([[centre[0] + radius / 2, centre[1]]]) == pytest.approx([radius], rel=0.1)


@pytest.mark.mpi
def test_a_cutoff_wall_holds_back_the_water():
    domain, (x, _) = box([100, 50], 10)
    heads = [FlowBoundary(on="left", head=11), FlowBoundary(on="right", head=10)]
    flow = Flow(conductivity=ufl.conditional(abs(x - 43.5) < 0.5, 1e-5, 10), boundary=heads)
    level = last_level(Problem(domain, flow=flow, boundary=[Boundary(feed=1)]), adapt=ONE_LEVEL)
    assert level.balance.fluxes["right"] == pytest.approx(50 / (1e5 + 9.9), rel=1e-6)


@pytest.mark.parametrize("in_flow", [False, True], ids=["diffusion", "flow"])
def test_a_smooth_barrier_shows_in_the_figures_and_draws_refinement(in_flow):
    domain, (x,) = box([1], 10)
    kappa = ufl.exp(-10 * ufl.exp(-(((x - 0.43) / 1e-3) ** 2)))
    flux = 1 / (0.98 + quad(lambda s: math.exp(10 * math.exp(-((s / 1e-3) ** 2))), -0.01, 0.01)[0])
    problem = Problem(domain, diffusion=kappa, boundary=ENDS)
    if in_flow:
        heads = [FlowBoundary(on="left", head=1), FlowBoundary(on="right", head=0)]
        flow = Flow(conductivity=kappa, boundary=heads)
        problem = Problem(domain, flow=flow, reaction=0.05, boundary=[Boundary(feed=1)])
    levels = list(asfem.solve(problem, adapt=Adapt(accuracy=1e-3)))
    for level in levels:
        assert abs(level.balance.fluxes["left"] + flux) < 3 * level.flux_errors["left"]
    assert levels[-1].balance.fluxes["left"] == pytest.approx(-flux, rel=1e-2)
    assert levels[-1].cells < 10_000  # A uniform mesh would need several times as many.


@misses_its_aim
@unresolved
def test_a_barrier_that_moves_shows_in_the_figures():
    """With so small a capacity, u is steady at each instant."""
    domain, (x,) = box([1], 10)
    place = 0.43 + 0.01 * asfem.current_time(domain.mesh)
    kappa = ufl.conditional(abs(x - place) < 2.5e-3, 1e-3, 1)
    time = asfem.Time(end=1.5, step=0.5)
    problem = Problem(domain, diffusion=kappa, capacity=1e-9, boundary=ENDS, time=time)
    level = last_level(problem, adapt=ONE_LEVEL)
    error = abs(level.balance.fluxes["right"] - 1 / 5.995)
    assert error / 3 < level.flux_errors["right"] < 3 * error


@pytest.mark.mpi
@pytest.mark.parametrize("degree", [1, 2])
def test_a_round_source_zone_has_the_flux_of_its_circle(degree):
    domain, (x, y) = box([1, 1], 6)
    r = ufl.sqrt((x - 0.47) ** 2 + (y - 0.51) ** 2)
    zone = Fixed(where=r < 0.05, value=1, name="zone")
    around = [Boundary(value=1 - ufl.ln(r / 0.05))]
    problem = Problem(domain, diffusion=1, boundary=around, fixed=[zone])
    level = last_level(problem, Method(degree=degree), Adapt(accuracy=1e-3))
    error = abs(level.balance.exchanges["zone"]["in"] - 2 * math.pi)
    assert error < 3 * level.balance_errors["exchanges"]["zone"]["in"] < 0.1


@pytest.mark.mpi
def test_a_run_in_time_keeps_its_mass_while_a_curved_interface_is_cut_anew():
    domain, (x, y) = box([1, 1], 5)
    inside = (x - 0.47) ** 2 + (y - 0.51) ** 2 < 0.2**2
    kappa, capacity, source = (
        ufl.conditional(inside, *pair) for pair in [(0.1, 1), (3, 1), (1, 0)]
    )
    time = asfem.Time(end=0.05)
    problem = Problem(domain, diffusion=kappa, capacity=capacity, source=source, time=time)
    level = last_level(problem, LINEAR, Adapt(accuracy=2e-2))
    error = abs(level.budget.stored - 0.05 * math.pi * 0.2**2)
    assert error < 3 * level.budget_errors["stored"] < 0.05 * level.budget.stored
    assert level.budget.defect < 1e-4


def test_a_branch_may_have_no_value_beyond_its_curved_interface():
    domain, (x, y) = box([1, 1], 5)
    square = (x - 0.47) ** 2 + (y - 0.51) ** 2
    kappa = ufl.conditional(square > 0.09, 1 + ufl.sqrt(square - 0.09), 1)
    problem = Problem(domain, diffusion=kappa, reaction=1, source=1)
    assert last_level(problem, adapt=ONE_LEVEL).u_min == pytest.approx(1)


def test_a_layer_that_double_precision_cannot_hold_is_refused(tmp_path):
    def run(condition):
        case = tmp_path / "case.toml"
        case.write_text(
            f'mesh.box = [[0, 0], [1, 1]]\nequation.diffusion = "1e-14 if {condition} else 1"\n'
            "equation.reaction = 1\nequation.source = 1\nadapt.max_levels = 1"
        )
        return next(case_levels(case))

    for condition in ["0.4 < x < 0.4 + 1e-14", "abs(x + y - 0.4) < 1e-12"]:
        with pytest.raises(asfem.InputError, match=r"equation\.diffusion: .* too thin"):
            run(condition)
    # These planes are as close, but nothing lies between them alone.
    assert run("(x < 0.43 and y < 0.2) or (x > 0.43 and y < 0.6)").u_min == pytest.approx(1)


@pytest.mark.parametrize("name", ["steady", "in-time"])
def test_a_checkpoint_whose_mesh_was_never_cut_goes_on_to_the_right_answer(name, run_main):
    if checkpoint_arrays.library() is None:
        pytest.skip("needs ADIOS2")
    shutil.copytree(ROOT / "tests/data/version-3-uncut" / name, "copy")
    status, _, errors = run_main("run", "copy/case.toml", "--out", "copy/results", "--resume")
    assert status == 0, errors
    assert summary_of("copy/results")["balance"]["fluxes"]["right"] == pytest.approx(
        1 / 5.995, 1e-3
    )


def test_a_comparison_may_have_a_constant_branch():
    domain, (x,) = box([1], 3)
    kappa = ufl.conditional(ufl.max_value(x, 0.1) < 0.5, 1, 2)
    level = last_level(Problem(domain, diffusion=kappa, boundary=ENDS), adapt=ONE_LEVEL)
    assert level.balance.fluxes["right"] == pytest.approx(1 / 0.75)


def test_a_tag_that_ends_on_an_edge_of_the_domain_keeps_its_area():
    domain, (_, _, z) = box([1, 1, 1], 4)
    mesh = domain.mesh
    low = dolfinx.mesh.locate_entities_boundary(mesh, 2, lambda x: (x[0] < 1e-9) & (x[2] < 0.51))
    tagged = asfem.Domain(mesh, facet_tags=dolfinx.mesh.meshtags(mesh, 2, low, 1))
    kappa, area = ufl.conditional(z < 0.52, 1, 2), {"area": asfem.Goal(over="boundary", on=1)}
    problem = Problem(tagged, diffusion=kappa, reaction=1, source=1, integrals=area)
    assert last_level(problem, adapt=ONE_LEVEL).integrals["area"] == pytest.approx(0.5)


def test_a_curved_surface_has_one_shape_in_all_coefficients(tmp_path):
    """The source fills just what the reaction leaves, so u = 1 only if the two agree."""
    case = tmp_path / "case.toml"
    case.write_text(
        'mesh.box = [[0, 0], [1, 1]]\ndefine.r = "hypot(x - 0.4, y - 0.5)"\nadapt.max_levels = 1\n'
        '[equation]\ndiffusion = "1e-3 if r < 0.3 else 1"\nreaction = "1 if r < 0.3 else 2"\n'
        'source = "2 if r > 0.3 and x > -1 else 1"'
    )
    level = next(case_levels(case))
    assert (level.u_min, level.u_max) == pytest.approx((1, 1), abs=1e-9)
