"""Solutions within bounds: as functions, with their mass, and no less accurate."""

import math

import numpy as np
import pytest
import ufl
from support import (
    ONE_LEVEL,
    SELF,
    WORLD,
    box,
    case_levels,
    last_level,
    misses_its_aim,
    overshoots,
    summary,
    unit_mesh,
    unresolved,
)

from hpc_asfem import (
    Adapt,
    Boundary,
    Flow,
    FlowBoundary,
    Goal,
    InputError,
    Method,
    Problem,
    Time,
    Well,
    current_time,
    solve,
)
from hpc_asfem.grid import simplex
from hpc_asfem.parallel import largest, smallest

mpi = pytest.mark.mpi
UNIT = (0, 1)


def jump(dim, comm=WORLD, **more):
    domain, x = unit_mesh(dim, 12 if dim == 2 else 4, comm)
    step = ufl.conditional(x[1] > 0.3 + x[0] / 3, 1, 0)
    return Problem(domain, (3, 1, 0)[:dim], boundary=[Boundary(value=step)], exact=step, **more)


def true_range(level):
    """Between the nodes too."""
    u, dim = level.state.solution, level.state.grid.dim
    values = u.values @ simplex.interpolation(dim, u.degree, 9)
    return smallest(WORLD, values), largest(WORLD, values)


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (2, 3), (3, 1), (3, 2)])
@overshoots
@unresolved
@pytest.mark.partition
@pytest.mark.quick("^2-")
def test_a_front_keeps_its_mass_and_its_accuracy(dim, degree):
    free, bounded, alone = (
        last_level(jump(dim, comm), Method(degree=degree, bounds=bounds), Adapt(max_levels=1))
        for bounds, comm in (("none", WORLD), (UNIT, WORLD), (UNIT, SELF))
    )
    assert (free.u_min < -0.03, free.u_max > 1.03) == (True, True)
    assert true_range(bounded) == pytest.approx(UNIT, abs=1e-13)
    assert bounded.u_mean == pytest.approx(free.u_mean, rel=1e-12)
    assert bounded.l2_error < 1.15 * free.l2_error
    assert bounded.l2_error == pytest.approx(alone.l2_error, rel=1e-5)
    assert bounded.balance.fluxes == pytest.approx(free.balance.fluxes)


def test_the_estimates_are_those_of_the_bounded_solution():
    """Degree 2 holds this u, but its Bernstein coefficients are negative."""
    domain, (_, y) = unit_mesh(2, 3)
    u = (y - 0.5) ** 2
    goal = Goal(weight=ufl.conditional(abs(y - 0.5) < 1 / 6, 1, 0), exact=1 / 324)
    problem = Problem(domain, (1, 0), boundary=[Boundary(value=u)], exact=u, goal=goal)
    method = Method(degree=2, bounds=(0, math.inf))
    first, *_, last = solve(problem, method, Adapt(accuracy=1e-3))
    assert first.l2_error > 1e-2
    assert first.l2_estimate == pytest.approx(first.l2_error, rel=0.2)
    assert first.estimate > 1e-4
    assert first.goal_estimate == pytest.approx(2 * first.goal_error / 324, rel=0.2)
    assert (last.finished, last.l2_error < 1e-3) == ("accuracy", True)


@mpi
@misses_its_aim
def test_every_step_in_time_is_within_them_with_its_mass():
    domain, (x, y) = unit_mesh(2, 12)
    stream = 8 * x * (1 - x) * y * (1 - y)
    block = ufl.conditional(ufl.And(abs(x - 0.5) < 1 / 6, y < 0.5), 1, 0)
    time = Time(end=0.4, initial=block, step=0.02)
    problem = Problem(domain, [stream.dx(1), -stream.dx(0)], capacity=1 + x, time=time)
    with pytest.warns(UserWarning, match=r"method\.bounds = \[0, 1\]"):
        last_level(problem, Method(bounds="none"), Adapt(max_levels=1))
    for step in solve(problem, Method(degree=2, bounds=UNIT), Adapt(max_levels=1)):
        low, high = true_range(step)
        assert (low > -1e-13, high < 1 + 1e-13) == (True, True)
        assert step.mass == pytest.approx(0.25, rel=1e-9)


def test_the_warning_names_the_key_and_the_key_ends_it(run_main):
    case = ["run", "rotating-front", "--overwrite", "--set", "adapt.max_levels=3"]
    assert "set method.bounds = [0, 1]" in run_main(*case, "--set", "method.bounds=none")[2]
    assert run_main(*case, "--set", "method.bounds=[0, inf]")[0] == 0
    before = summary("results/rotating-front")
    assert (before["u_min"], before["u_max"] > 1) == (0, True)
    case[2] = "--resume"
    assert run_main(*case, "--set", "method.bounds=[0, inf]")[0] == 0
    assert summary("results/rotating-front")["balance"]["fluxes"] == pytest.approx(
        before["balance"]["fluxes"]
    )


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ("[0, 0.9]", "the boundary values run from 0 to 1"),
        ("[1, 0]", "is not below"),
        ("[0]", "Give two numbers"),
        ("[0, nan]", "not a finite number"),
        ("['0', 1]", "not a finite number"),
    ],
)
def test_bounds_that_cannot_hold_are_refused(bounds, message):
    with pytest.raises(InputError, match=message):
        case_levels("rotating-front", f"method.bounds={bounds}")


@mpi
@pytest.mark.parametrize(
    "cause",
    ["source", pytest.param("source in time", marks=pytest.mark.slow), "initial", "later value"],
)
def test_data_that_drive_it_out_are_an_error(cause):
    domain, _ = unit_mesh(2, 4)
    value = current_time(domain.mesh) if cause == "later value" else 0
    time = None if cause == "source" else Time(end=2, initial=-0.1 * (cause == "initial"))
    source = 1.3 * cause.startswith("source")
    problem = Problem(domain, (1, 0), 0, 0, source, [Boundary(value=value)], time=time)
    with pytest.raises(InputError, match=r"the data contradict \[0, 1\]"):
        last_level(problem, Method(bounds=UNIT), Adapt(accuracy=1e-2))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_bernstein_polynomials_share_out_one_and_keep_linear_functions(dim, degree):
    basis, nodes = simplex.bernstein(dim, degree), simplex.nodes(dim, degree)
    assert (basis.T @ simplex.interpolation(dim, degree, 9)).min() > -1e-13
    np.testing.assert_allclose(basis @ nodes, nodes, atol=1e-14)


@pytest.mark.mpi
def test_solute_that_piles_up_before_a_wall_has_no_upper_limit():
    """No flux passes, so u = exp(b x / κ)."""
    domain, _ = box([1], 10)
    ends = [Boundary(on="left", value=1), Boundary(on="right", wall=True)]
    problem = Problem(domain, 2, diffusion=1, boundary=ends, conservative=True)
    level = last_level(problem, adapt=Adapt(accuracy=1e-3))
    assert level.u_max == pytest.approx(np.exp(2), rel=1e-2)
    assert level.allowed_range == (1, np.inf)


@misses_its_aim
def test_u_in_a_well_is_the_bounded_one():
    domain, _ = box([400, 200], [20, 10])
    heads = [FlowBoundary(on="left", head=22), FlowBoundary(on="right", head=20)]
    wells = [Well(name="in", at=[60, 100], water=1, value=10)]
    wells.append(Well(name="watch", at=[160, 100], water=0))
    flow, time = Flow(conductivity=8, boundary=heads), Time(end=2000)
    problem = Problem(domain, diffusion=0.01, flow=flow, wells=wells, time=time)
    lowest = 0
    for level in solve(problem, Method(bounds=(0, np.inf)), ONE_LEVEL):
        assert [level.balance.wells["watch"]] == pytest.approx(level.probe([[160, 100]]))
        lowest = min(lowest, level.state.unbounded.values.min())
    assert lowest < -1e-3
