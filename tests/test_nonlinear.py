"""Data that depend on u: known answers, Newton's convergence, and honest failure."""

import math
import re
from dataclasses import replace

import dolfinx
import numpy as np
import pytest
import ufl
from support import (
    ONE_LEVEL,
    ROOT,
    SELF,
    WORLD,
    assert_same_run,
    box,
    case_levels,
    case_rows,
    column,
    integrate,
    last_level,
    misses_its_aim,
    slope,
    summary,
    unit_mesh,
)

from hpc_asfem import (
    Adapt,
    Boundary,
    InputError,
    Method,
    Problem,
    ProblemWarning,
    Time,
    current_time,
    solve,
    unknown,
)

mpi = pytest.mark.mpi
BRATU = str(ROOT / "benchmarks/cases/bratu.toml")


def meets(problem, accuracy, method=None):
    level = last_level(problem, method, Adapt(accuracy=accuracy))
    assert level.finished in ("accuracy", "end")
    assert level.l2_error < 1.5 * accuracy
    assert level.balance.defect < 1e-5
    return level


@mpi
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 3), (3, 2)])
def test_every_datum_nonlinear_converges_at_the_full_rate(dim, degree):
    domain, x = unit_mesh(dim, 4 if dim == 2 else 2)
    u, exact, b = unknown(domain.mesh), ufl.sin(3 * x[0] - x[1]), (1, 0.5, 0)[:dim]

    def diffusion(w):
        return 1 + w**2

    source = ufl.dot(ufl.as_vector(b), ufl.grad(exact)) + exact**3 + ufl.exp(exact) - ufl.exp(u)
    source -= ufl.div(diffusion(exact) * ufl.grad(exact))
    slope_x, slope_y = (diffusion(exact) * exact.dx(axis) for axis in (0, 1))
    boundary = [
        Boundary(on="right", transfer=2 + u**2, ambient=exact + slope_x / (2 + exact**2)),
        Boundary(where=x[1] > 1 - 1e-9, flux=slope_y + exact**3 - u**3),
        Boundary(value=exact + (ufl.sin(u) - ufl.sin(exact)) / 10),
    ]
    problem = Problem(domain, b, u**2, diffusion(u), source, boundary, exact)
    levels = solve(problem, Method(degree=degree), Adapt("uniform", max_levels=3 + (degree == 1)))
    rows = [level.row() for level in levels]
    assert math.log2(rows[-2]["l2_error"] / rows[-1]["l2_error"]) > degree + 0.6
    assert rows[0]["newton_steps"] <= 6
    assert rows[-1]["newton_steps"] <= 2
    assert 0.7 < rows[-1]["l2_estimate"] / rows[-1]["l2_error"] < 2


@pytest.mark.partition
def test_bratu_takes_few_steps_and_the_same_on_any_ranks():
    settings = ("method.degree=2", "adapt.accuracy=3e-5")
    *_, level = levels = list(case_levels(BRATU, *settings))
    rows = [each.row() for each in levels]
    assert max(column(rows, "newton_steps")[1:]) <= 3
    assert level.probe([[0.5, 0.5]]) == pytest.approx([0.797109], abs=3e-5)
    assert slope(rows, "l2_estimate") < -1.3
    assert_same_run(rows, case_rows(BRATU, *settings, comm=SELF))


@pytest.mark.parametrize("settings", [["define.lam=7"], ["define.lam=6.85", "adapt.max_levels=1"]])
def test_bratu_past_its_fold_is_a_failure_with_the_residuals(settings, run_main):
    status, output, errors = run_main("run", BRATU, *(w for s in settings for w in ("--set", s)))
    assert (status, summary("results/bratu")["status"], "finished" in output) == (
        1,
        "failed",
        False,
    )
    assert re.search(r"found no solution.*the residual went 1\.0e\+00, \d", errors)


def test_a_guess_picks_the_upper_branch_which_is_unstable():
    guess = "equation.guess=2.3*sin(pi*x)*sin(pi*y)"
    with pytest.warns(ProblemWarning, match=r"unstable.*at the rate 1\d\.\d"):
        *_, level = case_levels(BRATU, "method.degree=2", "adapt.accuracy=3e-4", guess)
    assert level.probe([[0.5, 0.5]]) == pytest.approx([2.24], abs=5e-3)


@mpi
def test_a_root_leaves_a_dead_core():
    domain, (x, _) = box([1, 0.25], [8, 2])
    u, exact = unknown(domain.mesh), ufl.max_value(1 - 2 * x, 0) ** 4
    meets(
        Problem(domain, None, 0, 1, -48 * ufl.sqrt(u), [Boundary(on="left", value=1)], exact), 1e-3
    )


def test_monod_uptake_does_not_cross_its_pole():
    domain, (x, _) = box([100, 10], [10, 2])
    u, exact = unknown(domain.mesh), ufl.max_value(1e-2 - 2e-4 * x, 0)
    inlet = [Boundary(on="left", value=1e-2)]
    level = meets(Problem(domain, (1e-5, 0), 2e-9 / (1e-6 + u), 0, 0, inlet, exact), 3e-3)
    assert level.balance.reaction == pytest.approx(1e-6, rel=1e-3)


@mpi
def test_radiation_alone_sets_the_temperature():
    """At the guess of 0 K the Jacobian is singular, so this takes the continuation."""
    domain, (x, _) = box([0.1, 0.02], [5, 1])
    u, strength = unknown(domain.mesh), 0.8 * 5.67e-8
    exact = (1e5 / strength + 300**4) ** 0.25 + 1e6 * (0.01 - x**2) / 30
    wall = Boundary(on="right", flux=-strength * (u**4 - 300**4))
    meets(Problem(domain, None, 0, 15, 1e6, [wall], exact), 1e-4)


def test_a_steep_conductivity_does_not_let_go_of_the_boundary():
    domain, (x, _) = box([0.1, 0.02], [5, 1])
    exact = (1500.0**5 + (300.0**5 - 1500.0**5) * x / 0.1) ** 0.2
    ends = [Boundary(on=["left", "right"], value=exact)]
    problem = Problem(domain, None, 0, 1e-9 * unknown(domain.mesh) ** 4, 0, ends, exact)
    assert last_level(problem, adapt=Adapt(max_levels=1)).l2_error < 0.05
    meets(problem, 2e-3)


@pytest.mark.slow
def test_a_wetting_front_enters_where_nothing_diffuses_yet():
    domain, (x, _) = box([1, 0.1], [10, 1])
    u, t = unknown(domain.mesh), current_time(domain.mesh)
    inlet, exact = [Boundary(on="left", value=t)], ufl.max_value(t - x, 0)
    meets(Problem(domain, None, 0, u, 0, inlet, exact, time=Time(end=0.7)), 3e-2)


@mpi
@pytest.mark.parametrize("isotherm", ["Langmuir", "Freundlich", "Freundlich as storage"])
@pytest.mark.slow
@misses_its_aim
def test_sorption_keeps_mass_and_moves_its_front_at_the_shock_speed(isotherm):
    domain, _ = box([1, 0.05], [20, 1])
    u = unknown(domain.mesh)
    given = {
        "Langmuir": {"capacity": 0.3 + 2 * 11 / (1 + 10 * u) ** 2},
        "Freundlich": {"capacity": 0.3 + 2 * 0.6 * u**-0.4},
        "Freundlich as storage": {"storage": 0.3 * u + 2 * u**0.6},
    }[isotherm]
    time = Time(end=1.15e5, step=5e3)
    problem = Problem(
        domain, (1e-5, 0), 0, 2e-7, 0, [Boundary(on="left", feed=1)], time=time, **given
    )
    level = last_level(problem, Method(bounds=(0, 1)), Adapt(max_levels=1))
    assert level.mass == pytest.approx(0.05 * 1.15, rel=1e-5)
    behind, ahead = level.probe([[0.4, 0], [0.6, 0]])
    assert (behind > 0.75, ahead < 0.05, level.u_min >= 0) == (True, True, True)


@misses_its_aim
def test_a_nonlinear_capacity_keeps_fourth_order():
    domain, _ = unit_mesh(2, 1)
    u, t = unknown(domain.mesh), current_time(domain.mesh)
    problem = Problem(domain, None, 0, 0, -(u**3), exact=1 / (1 + t), capacity=u)
    first, second = (
        last_level(
            replace(problem, time=Time(end=1, initial=1, step=step)),
            adapt=Adapt(accuracy=1e-6, max_levels=1),
        )
        for step in (0.1, 0.05)
    )
    assert math.log2(first.l2_error / second.l2_error) == pytest.approx(4, abs=0.2)


@pytest.mark.parametrize("kind", ["peak", "box", "by place", "storage", "jump"])
@pytest.mark.slow
def test_latent_heat_is_kept_however_it_is_written(kind):
    domain, (x, _) = unit_mesh(2, 1)
    u = unknown(domain.mesh)
    peak = 40 / (0.01 * math.sqrt(math.pi)) * ufl.exp(-(((u - 280) / 0.01) ** 2))
    given = {
        "peak": {"capacity": 1 + peak},
        "box": {"capacity": ufl.conditional(abs(u - 280) < 0.1, 201, 1)},
        "by place": {"capacity": (1 + x) * (1 + peak), "source": 70 * (1 + x)},
        "storage": {"storage": u + 20 * ufl.erf(u - 280)},
        "jump": {"storage": u + ufl.conditional(u > 280, 40, 0)},
    }[kind]
    problem = Problem(domain, time=Time(end=1, initial=270), **{"source": 70} | given)
    assert last_level(problem, adapt=ONE_LEVEL).u_mean == pytest.approx(300, rel=1e-6)


def test_a_latent_heat_that_moves_needs_storage():
    domain, (x, _) = unit_mesh(2, 1)
    peak = 40 / math.sqrt(math.pi) * ufl.exp(-((unknown(domain.mesh) - 280 - x) ** 2))
    with pytest.raises(InputError, match="`storage`"):
        last_level(Problem(domain, source=70, capacity=1 + peak, time=Time(end=1, initial=270)))


@pytest.mark.parametrize("kind", ["number", "Constant", "by cell"])
def test_a_whole_power_keeps_its_sign_however_it_is_given(kind):
    """u = -1 + 0.1 u^2."""
    domain, _ = unit_mesh(2, 2)
    field = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("DG", 0)))
    field.x.array[:] = 2
    power = {"number": 2, "Constant": dolfinx.fem.Constant(domain.mesh, 3.0) - 1, "by cell": field}
    problem = Problem(domain, None, 1, 1, -1 + 0.1 * unknown(domain.mesh) ** power[kind])
    assert last_level(problem, adapt=ONE_LEVEL).u_mean == pytest.approx(5 - math.sqrt(35), rel=1e-9)


@pytest.mark.parametrize(
    "method", [Method("bubble"), Method("dg"), Method(norm="streamline")], ids=repr
)
def test_a_named_minimiser_runs_in_each_newton_step(method):
    """A rate that is linear in disguise must give the linear minimiser's u and ε."""
    domain, (x, y) = unit_mesh(2, 6)
    u, data = unknown(domain.mesh), {"velocity": (3, 1), "boundary": [Boundary(value=2 + x - y**3)]}
    disguised, linear = (
        last_level(Problem(domain, source=x * y**2 - rate, reaction=0, **data), method, ONE_LEVEL)
        for rate in (1e-9 * ufl.sin(u), 0)
    )
    assert disguised.newton_steps > 0
    assert (disguised.dofs, disguised.u_mean) == (linear.dofs, pytest.approx(linear.u_mean, 1e-8))
    assert disguised.estimate == pytest.approx(linear.estimate, rel=1e-6)
    assert integrate(disguised.residual**2 * ufl.dx) == pytest.approx(
        integrate(linear.residual**2 * ufl.dx), 1e-5
    )


@mpi
@pytest.mark.parametrize("time", [None, Time(end=100, initial=300, step=5)])
def test_a_conductivity_fit_that_turns_negative_is_warned_of(time):
    """Heated to about 300 + 50 source, where the fit ends at 800."""
    domain, _ = unit_mesh(2, 4)
    fit = 2e-4 * (1 - (unknown(domain.mesh) - 300) / 500)
    inlet = [Boundary(on="left", value=300)]
    problem = Problem(domain, (2e-2, 0), diffusion=fit, source=9, boundary=inlet, time=time)
    assert last_level(problem, adapt=Adapt(max_levels=1)).u_max == pytest.approx(750, abs=10)
    with pytest.warns(UserWarning, match=r"equation\.diffusion: it falls to -\d") as caught:
        last_level(replace(problem, source=11), adapt=Adapt(max_levels=1))
    assert len(caught) == 1


def test_negative_data_are_not_clipped():
    domain, (x, _) = unit_mesh(2, 4, WORLD)
    u = unknown(domain.mesh)
    meets(Problem(domain, (1, 0), 0, 0, u**2, [Boundary(value=-2)], -2 / (1 + 2 * x)), 1e-3)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("equation.velocity=['u', 0]", "equation.velocity: it cannot depend on the solution"),
        ("boundary[0].where=u > 0", "boundary[0].where: it cannot depend"),
        ("equation.guess=u", "equation.guess: it cannot depend"),
        ("equation.exact=u", "equation.exact: it cannot depend"),
        ("method.saturation=true", "a nonlinear term does not go with method.saturation"),
    ],
)
def test_nonsense_is_named(override, message, run_main):
    status, _, errors = run_main("check", BRATU, "--set", override)
    assert (status, message in errors) == (2, True)


@misses_its_aim
def test_a_case_may_define_its_own_u():
    (row,) = case_rows(BRATU, "define.u=0", "adapt.max_levels=1", "method.degree=3")
    assert (row["newton_steps"], np.round(row["u_max"] / 6, 5)) == (0, 0.07367)
