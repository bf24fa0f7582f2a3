import math

import numpy as np
import pytest
import ufl
from support import ONE_LEVEL, case_rows, column, unit_mesh, unresolved

from hpc_asfem import Adapt, Boundary, Goal, InputError, Problem, normal_velocity, solve
from hpc_asfem.advance.steady import SteadySolver


def linear_problem(domain, goal):
    """u = x + 2y, which the trial space holds, so a goal's error is all quadrature."""
    x, y = ufl.SpatialCoordinate(domain.mesh)
    return Problem(domain, (1, 2), source=5, boundary=[Boundary(value=x + 2 * y)], goal=goal)


def diffusive_case():
    kappa = 1e-2
    r1, r2 = ((1 + sign * math.hypot(1, 2 * math.pi * kappa)) / (2 * kappa) for sign in (1, -1))
    along = -math.expm1(-0.2 * r2) / r2 + math.expm1(-0.2 * r1) / r1
    exact = math.cos(0.3 * math.pi) / math.pi * along / (math.exp(-r2) - math.exp(-r1))
    goal = ["goal.where=0.8 < x and 0.3 < y < 0.5", f"goal.exact={exact}", "adapt.strategy=goal"]
    return ["eriksson-johnson", *goal]


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["bubble", "dg"])
def test_primal_and_adjoint_values_agree(name):
    rows = case_rows("two-layers", f"method.name={name}", "solver.rtol=1e-11", "adapt.max_levels=4")
    np.testing.assert_allclose(column(rows, "goal"), column(rows, "goal_adjoint"), rtol=1e-9)


@pytest.mark.parametrize(
    ("overrides", "dofs", "error"),
    [(["method.degree=1"], 70_000, 5e-5), (["method.degree=2"], 40_000, 2e-6)],
)
@pytest.mark.quick("overrides1")
def test_two_layers_reaches_its_accuracy(overrides, dofs, error):
    rows = case_rows("two-layers", *overrides, f"adapt.max_dofs={0.75 * dofs}")
    assert rows[-1]["dofs"] <= dofs
    assert rows[-1]["goal_error"] <= error


@pytest.mark.parametrize(
    "case", [["two-layers"], ["outflow-flux"], diffusive_case()], ids=lambda c: c[0]
)
def test_goal_estimate_is_seldom_below_the_error(case):
    rows = case_rows(*case, "method.degree=1", "adapt.max_dofs=12000")
    errors = column(rows, "goal_error") * abs(rows[-1]["goal"])
    effectivity = column(rows, "goal_estimate") / errors
    assert effectivity.min() > 1
    assert (effectivity < 10).mean() > 0.9


def test_tolerance_applies_to_the_goal_estimate():
    rows = case_rows("two-layers", "adapt.tolerance=3e-3")
    assert rows[-1]["goal_estimate"] < 3e-3 <= rows[-2]["goal_estimate"]
    assert rows[-1]["estimate"] > 3e-3


@unresolved
@pytest.mark.partition
def test_a_region_that_the_mesh_does_not_follow():
    domain, (x, y) = unit_mesh(2, 3)
    disc = ufl.lt((x - 0.4) ** 2 + (y - 0.45) ** 2, 0.1**2)
    with pytest.warns(UserWarning, match="does not follow"):
        (level,) = solve(linear_problem(domain, Goal(where=disc)), adapt=ONE_LEVEL)
    exact = math.pi * 0.1**2 * (0.4 + 2 * 0.45)
    assert abs(level.goal - exact) < level.goal_estimate < 1e-3 * exact


@pytest.mark.mpi
def test_flux_through_part_of_a_side():
    domain, (x, _) = unit_mesh(2, 3)
    goal = Goal(
        over="boundary", on="top", where=ufl.lt(x, 0.4), weight=normal_velocity(domain.mesh)
    )
    (level,) = solve(linear_problem(domain, goal), adapt=ONE_LEVEL)
    assert level.goal == pytest.approx(2 * (0.4**2 / 2 + 2 * 0.4), rel=1e-8)


@pytest.mark.mpi
def test_a_ufl_functional_follows_the_refinement():
    domain, (x, _) = unit_mesh(2, 3)
    outer = ufl.ds(subdomain_data=domain.facet_tags)
    goal = Goal(functional=lambda u: x * u * ufl.dx + u.dx(1) * outer(4))
    levels = solve(linear_problem(domain, goal), adapt=Adapt("uniform", max_levels=3))
    assert [level.goal for level in levels] == pytest.approx([1 / 3 + 1 / 2 + 2] * 3, rel=1e-10)


def test_a_resumed_level_is_not_solved_again(monkeypatch):
    domain, _ = unit_mesh(2, 4)
    problem = Problem(domain, (1, 2), 1, boundary=[Boundary(value=1)], goal=Goal())
    adapt = Adapt(strategy="goal", max_levels=2)
    first, second = solve(problem, adapt=adapt)
    calls, original = [], SteadySolver.solve_enriched
    monkeypatch.setattr(SteadySolver, "solve_enriched", lambda *a: calls.append(1) or original(*a))
    (resumed,) = solve(problem, adapt=adapt, resume=first)
    assert (len(calls), resumed.goal) == (1, pytest.approx(second.goal))


def test_a_nonlinear_functional_is_refused():
    domain, _ = unit_mesh(2, 3)
    with pytest.raises(InputError, match="linear in u"):
        solve(linear_problem(domain, Goal(functional=lambda u: u * u * ufl.dx)))
