"""Errors of reported numbers, baselines, and budgets in time."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
import ufl
from hypothesis import given
from hypothesis import strategies as st
from support import (
    LINEAR,
    SELF,
    WORLD,
    box,
    column,
    last_level,
    leaks,
    manufactured,
    misses_its_aim,
    summary,
    unit_mesh,
)

import hpc_asfem as asfem
from hpc_asfem import Adapt, Boundary, Goal, Method, Problem, Source, Species, Time, solve
from hpc_asfem.cli.answers import with_error
from hpc_asfem.output.history import read_table

POINTS = np.random.default_rng(5).random((30, 2))
MEMBRANE = """
    mesh = { box = [[0, 0], [1, 0.1]], cells = [10, 1] }
    equation.diffusion = 1
    boundary = [{ on = "left", value = 1 }, { on = "right", value = 0 }]
    time.end = 0.03
    method.degree = 1
    adapt.accuracy = 3e-2
    [output]
    probes = [[0.2, 0.05]]
    integral = [{ name = "inside" }]
    line = [{ name = "across", from = [0, 0.05], to = [1.1, 0.05], points = 12 }]
"""


def assert_covered(found, errors, exact):
    ratios = np.abs(np.subtract(found, exact)) / errors
    assert ratios.max() < 2
    assert np.median(ratios) > 0.15


@pytest.mark.partition
@pytest.mark.quick("1")
@pytest.mark.parametrize("p", [1, 2])
def test_steady_numbers_have_their_errors(p):
    domain, (x, y) = unit_mesh(2, 9)
    u = ufl.exp(2 * x) * ufl.cos(3 * y)
    integrals = {"all": Goal(weight=x), "top": Goal(over="boundary", on="top", flux=True)}
    problem = manufactured(domain, u, (1, 0), 1, 0.3, integrals=integrals)
    level = last_level(problem, Method(degree=p), Adapt(max_levels=1))
    exact = np.exp(2 * POINTS[:, 0]) * np.cos(3 * POINTS[:, 1])
    assert_covered(level.probe(POINTS), level.probe_errors(POINTS), exact)
    top = 0.9 * math.sin(3) * math.expm1(2) / 2
    exact = [(math.e**2 + 1) / 4 * math.sin(3) / 3, top, top, 0.4 * math.e**2 * math.sin(3) / 3]
    found, errors = (
        [*integrals.values(), fluxes["top"], fluxes["right"]]
        for integrals, fluxes in (
            (level.integrals, level.balance.fluxes),
            (level.integral_errors, level.flux_errors),
        )
    )
    assert_covered(found, errors, exact)


@misses_its_aim
def test_numbers_show_the_error_of_long_steps():
    domain, (x, _) = box([1, 0.1], [12, 1])
    walls = [Boundary(on=["left", "right"], value=0)]
    time = Time(end=0.6, initial=ufl.sin(math.pi * x), step=0.2)
    problem = Problem(domain, diffusion=1, boundary=walls, time=time, integrals={"all": Goal()})
    level = last_level(problem, Method(degree=3), Adapt(max_levels=1, accuracy=1e-4))
    assert level.time_error > 10 * level.space_error
    found = [*level.probe([(0.5, 0)]), level.integrals["all"], level.balance.fluxes["left"]]
    errors = [*level.probe_errors([(0.5, 0)]), level.integral_errors["all"]]
    exact = math.exp(-0.6 * math.pi**2) * np.array([1, 0.2 / math.pi, 0.1 * math.pi])
    assert_covered(found, [*errors, level.flux_errors["left"]], exact)


def test_a_probe_on_a_point_source_has_no_bound():
    domain, _ = unit_mesh(2, 4)
    problem = Problem(domain, None, 1, 1, sources=[Source((0.3, 0.3), 1)])
    errors = last_level(problem, adapt=Adapt(max_levels=1)).probe_errors([(0.3, 0.3), (0.9, 0.9)])
    assert np.isinf(errors).tolist() == [True, False]


@given(st.floats(-1e30, 1e30), st.floats(-9, 3))
def test_a_number_is_printed_to_the_digits_of_its_error(value, digits):
    error = max(abs(value), 1e-30) * 10**digits
    texts = with_error(value, error).split(" ± ")
    shown, bound = map(float, texts)
    assert error * (1 - 1e-8) <= bound <= 1.5 * error
    assert abs(shown - value) <= bound / 4 * (1 + 1e-4)
    assert len(texts[1].partition("e")[0].replace(".", "").lstrip("0")) <= 2


def heated(ambient, in_time, is_nonlinear):
    domain, (_, y) = box([0.1, 0.1], 4)
    rise = asfem.unknown(domain.mesh) - ambient
    boundary = [
        Boundary(on="left", flux=1e5 * ufl.exp(-30 * y)),
        Boundary(on="right", value=ambient),
    ]
    time = {"time": Time(end=20, initial=ambient), "capacity": 3.8e6} if in_time else {}
    kappa = 45 * (1 + rise / 200) if is_nonlinear else 45
    return Problem(domain, diffusion=kappa, boundary=boundary, **time)


@pytest.mark.quick("False-False", "True-False")
@pytest.mark.parametrize("is_nonlinear", [False, True])
@pytest.mark.parametrize("in_time", [False, True])
def test_an_offset_changes_nothing(in_time, is_nonlinear):
    adapt = Adapt(accuracy=2e-2 if in_time else 2e-3)
    kelvin, plain = (
        [level.row() for level in solve(heated(ambient, in_time, is_nonlinear), LINEAR, adapt)]
        for ambient in (293.15, 0)
    )
    assert len(set(column(plain, "dofs"))) + in_time > 1
    assert column(kelvin, "dofs").tolist() == column(plain, "dofs").tolist()
    assert column(kelvin, "u_max") - 293.15 == pytest.approx(column(plain, "u_max"), abs=1e-3)
    assert kelvin[-1]["baseline"] - plain[-1]["baseline"] == pytest.approx(293.15, abs=1e-4)
    assert kelvin[-1]["accuracy"] == pytest.approx(plain[-1]["accuracy"], rel=1e-2)
    assert kelvin[-1]["l2_estimate"] < kelvin[-1]["accuracy"] / 5


def cooled(ambient, cold, in_time, end=1e-2):
    domain, _ = box([1], 10)
    ends = [Boundary(on="left", value=cold)] + [Boundary(on="right", value=ambient)] * (not in_time)
    if in_time:
        return Problem(domain, diffusion=1, boundary=ends, time=Time(end=end, initial=ambient))
    return Problem(domain, -10, diffusion=1, boundary=ends)


@pytest.mark.mpi
@pytest.mark.parametrize("in_time", [False, True])
def test_cooling_is_measured_from_the_ambient_as_heating_is(in_time):
    cooling, heating = (
        last_level(cooled(75, other, in_time), adapt=Adapt(accuracy=1e-2)) for other in (35, 115)
    )
    assert [cooling.baseline, heating.baseline] == pytest.approx([75, 75], abs=1e-3)
    assert cooling.dofs == heating.dofs
    assert cooling.accuracy == pytest.approx(heating.accuracy, rel=1e-2)


def test_a_quenched_part_is_measured_from_its_bath():
    level = last_level(cooled(900, 20, True, end=1), adapt=Adapt(accuracy=1e-2))
    assert 20 <= level.baseline <= level.u_min < 21


@pytest.mark.parametrize("in_time", [False, True])
def test_a_given_baseline_holds(in_time):
    level = last_level(heated(293, in_time, False), adapt=Adapt(accuracy=1e-2, baseline=0))
    assert (level.baseline, level.accuracy) == (0, pytest.approx(level.l2_estimate))


def test_a_resumed_run_forgets_a_baseline_that_is_no_longer_given():
    problem = heated(293, True, False)
    levels = solve(problem, adapt=Adapt(accuracy=1e-2, baseline=0))
    first = next(level for level in levels if not level.is_inner_step)
    level = last_level(problem, adapt=Adapt(accuracy=1e-2), resume=first)
    assert level.baseline == pytest.approx(293, abs=1e-3)


def with_budget(kind, comm):
    """Each has a feed that brings in 0.2 in unit time."""
    domain, (x, y) = box([2, 0.2], [6, 1], comm)
    t, u = asfem.current_time(domain.mesh), asfem.unknown(domain.mesh)
    parent = asfem.unknown(domain.mesh, "A")
    more = {
        "sources": {
            "source": ufl.sin(3 * t) * x,
            "sources": [Source((1, 0.1), t / 50)],
            "reaction": u / 100,
        },
        "capacity": {"capacity": 1 + t * x, "reaction": 0.3},
        "sorption": {"storage": u + u / (1 + u), "reaction": u},
        "species": {"species": {"A": Species(reaction=1), "B": Species(source=parent)}},
    }[kind]
    inlet = [Boundary(on="left", feed=1)]
    return Problem(domain, (1 + x * y, 0), diffusion=0.05, boundary=inlet, time=Time(end=1), **more)


@pytest.mark.partition
@pytest.mark.quick("sources")
@pytest.mark.parametrize("kind", ["sources", "capacity", "sorption", "species"])
@leaks
def test_the_budget_closes_across_meshes(kind):
    levels = list(solve(with_budget(kind, WORLD), LINEAR, Adapt(accuracy=1e-2)))
    for level in levels:
        for part, first in zip(level.parts, levels[0].parts, strict=True):
            assert part.budget.defect < (2e-5 if kind == "sorption" else 1e-6)
            assert part.budget.stored == pytest.approx(part.mass - first.mass, abs=1e-14)
            assert part.budget.entered.get("left", 0) == pytest.approx(0.2 * level.time)
    budget = levels[-1].budget
    assert len({level.cells for level in levels}) > 1 or kind != "sources"
    if kind == "sources":
        assert budget.source == pytest.approx(0.4 * (1 - math.cos(3)) / 3 + 0.01, rel=1e-5)
        alone = last_level(with_budget(kind, SELF), LINEAR, Adapt(accuracy=1e-2)).budget
        assert budget.left == pytest.approx(alone.left, rel=1e-5)
    if kind == "species":
        assert levels[-1].species["B"].budget.source == pytest.approx(budget.reaction)


def test_a_run_prints_and_stores_each_error(run_main, tmp_path):
    (tmp_path / "case.toml").write_text(MEMBRANE)
    status, output, _ = run_main("run", "case.toml", "--out", "out")
    assert status == 0
    found, steps = summary("out"), read_table(tmp_path / "out/steps.csv")
    errors = found["errors"]
    assert abs(found["probes"][0] - math.erfc(0.1 / 0.03**0.5)) < 2 * errors["probes"][0] < 0.05
    assert abs(found["balance"]["fluxes"]["right"] - 1.566e-4) < 2 * errors["fluxes"]["right"]
    assert (
        f"inside = {with_error(found['integrals']['inside'], errors['integrals']['inside'])}"
        in output
    )
    assert steps[-1]["probe_0_error"] == errors["probes"][0]
    assert steps[-1]["inside_error"] == errors["integrals"]["inside"]
    assert steps[-1]["flux_right_error"] == errors["fluxes"]["right"]
    assert steps[-1]["budget_stored"] == found["budget"]["stored"] == pytest.approx(found["mass"])
    line = read_table(tmp_path / "out/lines/across.csv")
    assert (line[2]["u_error"], line[-1]["u_error"]) == (pytest.approx(errors["probes"][0]), None)
    assert run_main("plot", "out")[0] == 0

    (advice,) = re.findall(r"ask for it as (goal = .*)", output)
    assert run_main("run", "case.toml", "--out", "goal", "--set", advice)[0] == 0
    assert summary("goal")["goal"] == pytest.approx(1.566e-4, rel=0.01)
    assert run_main("plot", "goal")[0] == 0


@pytest.mark.parametrize(
    "more",
    [
        ["boundary=[{value=293}]"],
        ["time={end=1,initial=293}"],
        ['time={end=0.05,initial="cos(pi*x)"}'],
    ],
    ids=["steady", "at rest", "closed"],
)
def test_a_balance_of_rounding_has_no_defect(more, run_main, tmp_path):
    (tmp_path / "case.toml").write_text("mesh.box = [[0, 0], [1, 1]]\nequation.diffusion = 3")
    _, output, _ = run_main("run", "case.toml", "--out", "out", *(f"--set={s}" for s in more))
    assert "nothing enters, leaves or reacts" in output
    assert summary("out")["balance"]["defect"] < 1e-5


def test_a_miss_because_of_the_goal_says_so(run_main):
    limit = "--set=adapt.max_dofs=6000"
    _, output, errors = run_main("run", "hemker", "--accuracy", "1e-2", limit, "--out", "out")
    assert "because the goal steers" in errors
    assert "adapt.accuracy" in output.partition("finished:")[2].splitlines()[0]


def test_no_absurd_size_is_forecast(run_main):
    limit = "--set=adapt.max_dofs=600"
    _, output, errors = run_main("run", "arc-layer", "--accuracy", "1e-14", limit, "--out", "out")
    assert "too slowly" in errors
    assert not re.search(r"e\+\d+ dofs", output + errors)
    assert summary("out")["needed_dofs"] is None


@pytest.mark.mpi
def test_the_lines_of_the_balance_and_the_budget_have_honest_figures():
    """u = exp(-(π² + μ) t) sin πx loses π² parts through its ends for each μ that decay."""
    domain, (x,) = box([1], 10)
    time = asfem.Time(end=0.2, initial=ufl.sin(math.pi * x))
    ends = [asfem.Boundary(value=0)]
    level = last_level(asfem.Problem(domain, diffusion=1, reaction=3, boundary=ends, time=time))
    rate = math.pi**2 + 3
    mass = 2 / math.pi * math.exp(-rate * 0.2)
    lost = 2 / math.pi - mass
    balance, budget = level.balance_errors, level.budget_errors
    for value, exact, figure in [
        (level.balance.reaction, 3 * mass, balance["reaction"]),
        (level.balance.storage, -rate * mass, balance["storage"]),
        (level.budget.reaction, 3 / rate * lost, budget["reaction"]),
        (level.budget.left["left"], math.pi**2 / 2 / rate * lost, budget["left"]["left"]),
        (level.budget.stored, -lost, budget["stored"]),
    ]:
        assert figure / 5 < abs(value - exact) < 2 * figure


def test_a_flux_through_a_stiff_wall_has_a_figure_near_its_error():
    """The wall makes B of A until they are equal there, so A takes half its value at once."""
    domain, _ = box([10], 10)
    rate = 1e8 * (asfem.unknown(domain.mesh, "A") - asfem.unknown(domain.mesh, "B"))
    species = {
        "A": asfem.Species(initial=1, boundary=[asfem.Boundary(on="left", flux=-rate)]),
        "B": asfem.Species(boundary=[asfem.Boundary(on="left", flux=rate)]),
    }
    problem = asfem.Problem(domain, diffusion=1, species=species, time=asfem.Time(end=1))
    level = last_level(problem).species["A"]
    error = abs(level.balance.fluxes["left"] - 0.5 / math.sqrt(math.pi))
    assert error / 3 < level.flux_errors["left"] < 1e-2


def test_the_output_says_where_the_probes_are_that_it_leaves_out(run_main):
    probes = [[index / 20] for index in range(13)]
    Path("case.toml").write_text(
        f"mesh.box = [[0], [1]]\nequation = {{reaction = 1, source = 2}}\noutput.probes = {probes}"
    )
    _, said, _ = run_main("run", "case.toml", "--out", "out")
    assert "summary.json has 3 more probes" in said
    assert "sources                      2.000000000 ± 0.000000002" in said
