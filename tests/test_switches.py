"""Switches, roots and quotients of the unknowns, and the errors of what stands in for them."""

import math

import dolfinx
import pytest
import ufl
from support import (
    ONE_LEVEL,
    SELF,
    WORLD,
    assert_same_run,
    box,
    last_level,
    misses_its_aim,
)

from hpc_asfem import Adapt, Boundary, Goal, Problem, Species, Time, solve, unknown

THRESHOLD = 0.005


def decay_to_a_threshold(threshold=THRESHOLD, unit=1.0, comm=WORLD, **more):
    """u = 1000 exp(-x/2) until it is the threshold, at which it stays."""
    domain, _ = box([50], [10], comm=comm)
    rate = ufl.conditional(unknown(domain.mesh) > threshold * unit, 0.5, 0)
    return Problem(domain, 1, rate, boundary=[Boundary(on="left", value=1000 * unit)], **more)


def dead_core(threshold=0.0, **more):
    """u = threshold + (1 - x/√0.4)², and the threshold beyond the root of that."""
    domain, (x,) = box([1], [10])
    source = ufl.conditional(unknown(domain.mesh) > threshold, -5, 0)
    exact = threshold + ufl.max_value(1 - x / math.sqrt(0.4), 0) ** 2
    return Problem(domain, None, 0, 1, source, [Boundary(on="left", value=exact)], exact, **more)


@pytest.mark.parametrize(
    ("threshold", "unit", "accuracy"),
    [(0.005, 1, 1e-2), (0.3, 1, 1e-3), (2, 1, 1e-3), (0.005, 1e-40, 1e-2), (0.005, 1e25, 1e-2)],
)
def test_a_goal_at_a_low_threshold_is_within_its_figure(threshold, unit, accuracy):
    level = last_level(decay_to_a_threshold(threshold, unit, goal=Goal(at=[40], accuracy=accuracy)))
    assert abs(level.goal - threshold * unit) <= level.goal_estimate <= accuracy * level.goal


def test_a_probe_at_a_low_threshold_is_right():
    level = last_level(decay_to_a_threshold(), adapt=Adapt(max_dofs=3000))
    assert level.probe([[40]]) == pytest.approx([THRESHOLD], rel=1e-2)


def test_the_figure_shows_a_ramp_that_the_mesh_resolves():
    """A ramp is the only error here: u = 1 in truth, and less by a share of the ramp's width."""
    domain, _ = box([1], [2])
    u = unknown(domain.mesh)
    problem = Problem(domain, None, 1, 1, ufl.conditional(u < 1, 2, 0), exact=1, guess=0.5)
    level = last_level(problem, adapt=Adapt(accuracy=0.1, baseline=0))
    assert level.l2_error > 1e-4
    assert level.l2_estimate == pytest.approx(level.l2_error, rel=0.25)


def test_ramps_narrow_until_a_small_goal_is_met():
    exact = (1 - 0.625 / math.sqrt(0.4)) ** 2
    level = last_level(dead_core(goal=Goal(at=[0.625], accuracy=1e-2)))
    assert abs(level.goal - exact) <= level.goal_estimate <= 1e-2 * exact
    assert level.dofs < 1000


def test_a_solution_that_rests_at_its_threshold_is_found():
    level = last_level(dead_core(0.1), adapt=Adapt(accuracy=1e-4))
    assert level.l2_error < 2 * level.l2_estimate < 2e-4


def test_a_resumed_run_has_the_same_ramps():
    problem = dead_core(goal=Goal(at=[0.625], accuracy=1e-2))
    levels = list(solve(problem))
    resumed = last_level(problem, resume=levels[1])
    assert (resumed.dofs, resumed.goal) == (levels[-1].dofs, pytest.approx(levels[-1].goal, 1e-6))


@pytest.mark.partition
def test_switches_act_alike_on_any_ranks():
    problems = (
        decay_to_a_threshold(comm=comm, goal=Goal(at=[40], accuracy=1e-2)) for comm in (WORLD, SELF)
    )
    assert_same_run(*([level.row() for level in solve(problem)] for problem in problems))


@misses_its_aim
def test_a_faded_solution_stops_at_its_threshold_in_time():
    domain, _ = box([1], [2])
    rate = ufl.conditional(unknown(domain.mesh) > THRESHOLD, 0.5, 0)
    level = last_level(Problem(domain, None, rate, 1, time=Time(end=40, initial=1000)))
    assert abs(level.u_mean - THRESHOLD) <= 3 * level.l2_estimate * level.u_mean


def test_a_switch_stays_off_where_its_species_is_negative():
    """The projection of O's jump undershoots, which must not turn A's decay into growth."""
    domain, (x,) = box([1], [10])
    a, oxygen = unknown(domain.mesh, "A"), unknown(domain.mesh, "O")
    species = {
        "A": Species(source=ufl.conditional(oxygen > 0, -a, 0), diffusion=1e-2, initial=1),
        "O": Species(mobile=False, initial=ufl.conditional(x < 0.5, 1, 0)),
    }
    problem = Problem(domain, species=species, time=Time(end=0.1))
    with pytest.warns(UserWarning, match="accuracy|max_levels"):
        level = last_level(problem, adapt=Adapt(max_levels=1)).species["A"]
    assert level.probe([[0.1]]) == pytest.approx([math.exp(-0.1)], rel=1e-3)
    assert level.u_max < 1.02


def test_oxygen_that_runs_out_stops_a_decay():
    """Each unit of A takes three of oxygen, so A falls from 1 to 1/2 and stays there."""
    domain, _ = box([10], [10])
    a, oxygen = unknown(domain.mesh, "A"), unknown(domain.mesh, "O")
    rate = ufl.conditional(oxygen > 0, 0.3 * a, 0)
    species = {
        "A": Species(source=-rate, boundary=[Boundary(on="left", value=1)]),
        "O": Species(source=-3 * rate, boundary=[Boundary(on="left", value=1.5)]),
    }
    level = last_level(Problem(domain, 1, species=species), adapt=Adapt(accuracy=1e-3))
    assert level.species["A"].probe([[1], [8]]) == pytest.approx([math.exp(-0.3), 0.5], rel=2e-3)


@pytest.mark.slow
def test_a_solid_dissolves_until_none_is_left():
    """In the end the solute is uniform, and has all the mass."""
    domain, (x,) = box([1], [10])
    c, solid = unknown(domain.mesh, "c"), unknown(domain.mesh, "solid")
    rate = ufl.conditional(solid > 0, 10 * (1 - c), 0)
    species = {
        "c": Species(source=rate, diffusion=1, initial=ufl.conditional(x < 0.2, 1, 0)),
        "solid": Species(source=-rate, mobile=False, initial=ufl.conditional(x < 0.2, 2, 0)),
    }
    level = last_level(
        Problem(domain, species=species, time=Time(end=5)), None, Adapt(accuracy=3e-2)
    )
    assert level.species["c"].probe([[0.1], [0.9]]) == pytest.approx([0.6, 0.6], rel=1e-4)
    assert abs(level.species["solid"].mass) < 1e-6


@pytest.mark.parametrize("unit", [1e-30, 1, 1e28])
@pytest.mark.parametrize("kind", ["Hill", "root of a square", "root of a power", "softplus"])
def test_rate_laws_hold_in_any_units(kind, unit):
    """The source is rate(w) - rate(u), so u = w. The guess sets a typical value of 1000 w."""
    domain, _ = box([1], [2])
    rate = {
        "Hill": lambda u: unit * u**2 / (1e6 * unit**2 + u**2) * 1e6,
        "root of a square": lambda u: ufl.sqrt(u * u),
        "root of a power": lambda u: unit * ((u / unit) ** 4) ** 0.25,
        "softplus": lambda u: unit * ufl.ln(1 + ufl.exp(u / (10 * unit))),
    }[kind]
    source = float(rate(unit)) + unit - rate(unknown(domain.mesh))
    problem = Problem(domain, None, 1, 1, source, guess=1000 * unit)
    assert last_level(problem, adapt=Adapt(max_levels=2)).u_mean / unit == pytest.approx(1, 1e-5)


@pytest.mark.parametrize("unit", [1e-30, 1, 1e28])
@pytest.mark.parametrize("kind", ["Freundlich", "Sips", "peak"])
def test_a_capacity_gives_its_amount_in_any_units(kind, unit):
    """A uniform source fills the amount m(2) - m(0.5)."""
    domain, _ = box([1], [1])
    s = unknown(domain.mesh) / unit
    capacity, amount = {
        "Freundlich": (1 + 0.2 * s**-0.8, lambda s: s + s**0.2),
        "Sips": (1 + 0.3 * s**-0.7 / (1 + s**0.3) ** 2, lambda s: s + s**0.3 / (1 + s**0.3)),
        "peak": (1 + ufl.exp(-((100 * (s - 1)) ** 2)), lambda s: s + (s > 1) * math.pi**0.5 / 100),
    }[kind]
    time = Time(end=1, initial=0.5 * unit)
    source = unit * (amount(2) - amount(0.5))
    problem = Problem(domain, source=source, capacity=capacity, time=time)
    level = last_level(problem, adapt=ONE_LEVEL)
    assert level.u_mean / unit == pytest.approx(2, rel=1e-5)
    assert level.mass / unit == pytest.approx(amount(2), rel=1e-5)


def test_derivatives_follow_a_switch_that_another_species_moves():
    """A decays from 1, and B decays once A is below a, which is from x = -ln(a) / k on."""
    domain, _ = box([10], 10)
    k, a = (dolfinx.fem.Constant(domain.mesh, value) for value in (0.5, 0.2))
    inlet, rate = (
        [Boundary(value=1)],
        ufl.conditional(unknown(domain.mesh, "A") < a, 0.1, 0),
    )
    species = {"A": Species(reaction=k), "B": Species(reaction=rate)}
    goal = Goal(at=[8], species="B", accuracy=1e-2, sensitivities={"k": k, "a": a})
    level = last_level(Problem(domain, 1, boundary=inlet, species=species, goal=goal))
    front = -math.log(0.2) / 0.5
    value = math.exp(-0.1 * (8 - front))
    exact = {"k": -0.1 * value * front / 0.5, "a": -0.1 * value / (0.2 * 0.5)}
    for name, slope in exact.items():
        error = level.sensitivity_errors[name]
        assert abs(level.sensitivities[name] - slope) < 3 * error < 0.1 * abs(slope)


def test_a_steep_tanh_has_a_derivative_far_from_its_step():
    domain, (x,) = box([10], 10)
    place = dolfinx.fem.Constant(domain.mesh, 3.3)
    source = (1 + ufl.tanh((x - place) / 1e-3)) / 2
    goal = Goal(at=[10], accuracy=1e-2, sensitivities={"place": place})
    problem = Problem(domain, 1, source=source, boundary=[Boundary(value=0)], goal=goal)
    assert last_level(problem).sensitivities["place"] == pytest.approx(-1, rel=1e-2)
