"""Goals that the adjoint of u⁺ steers, steady and in time, and their sensitivities."""

import itertools
import math
import re
from dataclasses import replace

import dolfinx
import numpy as np
import pytest
import ufl
from scipy.special import erfc
from support import (
    SELF,
    WORLD,
    box,
    cli,
    last_level,
    misses_its_aim,
    on_call,
    summary,
    unit_mesh,
)

import hpc_asfem as asfem
from hpc_asfem import Adapt, Boundary, Goal, Method, Problem, Solver, Source, Species, Time
from hpc_asfem.adapt import search, sweep
from hpc_asfem.adapt.run import Run
from hpc_asfem.estimators import accounts
from hpc_asfem.output import checkpoint
from hpc_asfem.output.history import read_table

ONE_PASS = Adapt(max_levels=1)
DECAY = """
    mesh = { box = [[0, 0], [1, 0.25]], cells = [4, 1] }
    define = { k = "1/10", rate = 2, twice = "2*rate" }
    equation = { diffusion = "k", reaction = "twice/2" }
    boundary = [{ on = ["left", "right"], value = 0 }]
    time = { end = 1, initial = "sin(pi*x)" }
    goal = { at = [0.4, 0.1], accuracy = 1e-3, sensitivities = ["k", "rate"] }
"""


def constants(domain, values):
    return {
        name: dolfinx.fem.Constant(domain.mesh, np.array(x, float)) for name, x in values.items()
    }


def assert_within(level, exact, accuracy, slopes=()):
    assert not level.missed
    assert level.goal_estimate <= accuracy * abs(level.goal) * 1.01
    assert level.goal == pytest.approx(exact, rel=accuracy)
    assert [*level.sensitivities.values()] == pytest.approx([*slopes], rel=3 * accuracy)


@pytest.mark.partition
@pytest.mark.quick("bubble")
@pytest.mark.parametrize("name", ["bubble", "cip", "dg"])
def test_a_steady_point_value_and_its_derivatives(name):
    """u = exp(-x √(μ/κ)), far down its tail."""
    domain, _ = box([4, 0.5], [8, 1])
    given = constants(domain, {"k": 0.25, "rate": 4})
    goal = Goal(at=(2.1, 0.2), accuracy=1e-3, sensitivities=given)
    inlet = [Boundary(on="left", value=1)]
    problem = Problem(domain, None, given["rate"], given["k"], boundary=inlet, goal=goal)
    level, exact = last_level(problem, Method(name)), math.exp(-8.4)
    assert level.finished == "goal"
    assert_within(level, exact, 1e-3, [exact * 4.2 / 0.25, -exact * 4.2 / 4])


def test_a_resumed_run_may_ask_for_derivatives_that_its_history_lacks(tmp_path):
    """u = exp(-x √(μ/κ)), as above."""
    domain, _ = box([4, 0.5], [8, 1], SELF)
    given = constants(domain, {"k": 0.25, "rate": 4})
    goal, inlet = Goal(at=(2.1, 0.2), accuracy=1e-3), [Boundary(on="left", value=1)]
    problem = Problem(domain, None, given["rate"], given["k"], boundary=inlet, goal=goal)
    levels = list(itertools.islice(asfem.solve(problem), 2))
    checkpoint.save(tmp_path, levels[-1].restart, [each.row() for each in levels], {})
    problem = replace(problem, goal=replace(goal, sensitivities=given))
    level, exact = last_level(problem, resume=asfem.load_result(tmp_path, SELF)), math.exp(-8.4)
    assert_within(level, exact, 1e-3, [exact * 4.2 / 0.25, -exact * 4.2 / 4])


def test_a_steady_nonlinear_flux():
    """With κ = exp(a u), the flux is the difference of Kirchhoff's potential."""
    domain, _ = box([1, 0.25], [4, 1])
    given = constants(domain, {"a": 3})
    goal = Goal(over="boundary", on="right", flux=True, accuracy=1e-4, sensitivities=given)
    ends = [Boundary(on="left", value=1), Boundary(on="right", value=0)]
    kappa = ufl.exp(given["a"] * asfem.unknown(domain.mesh))
    level = last_level(Problem(domain, diffusion=kappa, boundary=ends, goal=goal), Method(degree=2))
    exact = math.expm1(3) / 3 / 4
    assert_within(level, exact, 1e-4, [math.exp(3) / 3 / 4 - exact / 3])


def slopes_of(formula, values):
    """The derivatives of an analytic formula, by complex steps."""
    return {
        name: formula(**values | {name: value + 1e-20j}).imag / 1e-20
        for name, value in values.items()
    }


def assert_honest(level, slopes):
    """Each figure covers a third of its error, and is no larger than 100 errors or 1 %."""
    for name, exact in slopes.items():
        error, figure = abs(level.sensitivities[name] - exact), level.sensitivity_errors[name]
        assert error <= 3 * figure + 1e-12, name
        assert figure <= max(100 * error, 1e-2 * abs(exact), 1e-12), name


@misses_its_aim
@pytest.mark.parametrize("kind", ["chosen", "fixed", "one mesh"])
def test_the_figures_of_a_breakthrough_cover_space_and_time(kind):
    """By the solution of Ogata and Banks with decay."""

    def exact(v, d, r, k, inlet):
        speed, width = np.sqrt(v**2 + 4 * k * d), 2 * np.sqrt(d * r * 45)
        return sum(
            inlet / 2 * np.exp((v + s) * 14 / d) * erfc((28 * r + 45 * s) / width)
            for s in (speed, -speed)
        )

    values = {"v": 1.2, "d": 0.7, "r": 1.8, "k": 0.02, "inlet": 2}
    domain, _ = box([80], 10)
    c = constants(domain, values)
    problem = Problem(
        domain,
        c["v"],
        c["k"],
        c["d"],
        capacity=c["r"],
        boundary=[Boundary(on="left", value=c["inlet"])],
        time=Time(end=45, step=4.5 if kind == "fixed" else None),
        goal=Goal(at=[28], sensitivities=c),
    )
    level = last_level(problem, adapt=ONE_PASS if kind == "one mesh" else Adapt())
    assert_honest(level, slopes_of(exact, values))


def test_a_goal_of_zero_has_a_derivative_by_a_source_of_zero():
    """With u = 0 no error shortens the steps, so only the derivative's own error can."""

    def exact(d, f):
        rate = math.pi**2 * d
        swing = rate * math.cos(27) + 9 * math.sin(27) - rate * np.exp(-3 * rate)
        return f * math.sin(0.4 * math.pi) * swing / (rate**2 + 81)

    (domain, (x,)), values = box([1], 10), {"d": 0.1, "f": 0}
    c, t = constants(domain, values), asfem.current_time(domain.mesh)
    problem = Problem(
        domain,
        diffusion=c["d"],
        source=c["f"] * ufl.sin(math.pi * x) * ufl.cos(9 * t),
        boundary=[Boundary(on=["left", "right"], value=0)],
        time=Time(end=3),
        goal=Goal(at=[0.4], sensitivities=c),
    )
    level = last_level(problem)
    assert not level.missed
    assert_honest(level, slopes_of(exact, values))


@pytest.mark.partition
def test_a_solution_that_the_first_mesh_holds_has_finite_figures():
    """u = g (1 - x), and a reaction k changes it by -k g (x/3 - x²/2 + x³/6) / d."""
    domain, _ = box([1, 0.5], [6, 3])
    c = constants(domain, {"k": 0, "d": 2, "g": 3})
    ends = [Boundary(on="left", value=c["g"]), Boundary(on="right", value=0)]
    goal = Goal(at=(0.4, 0.2), sensitivities=c)
    level = last_level(Problem(domain, None, c["k"], c["d"], boundary=ends, goal=goal))
    assert_honest(level, {"k": -1.5 * (0.4 / 3 - 0.4**2 / 2 + 0.4**3 / 6), "d": 0, "g": 0.6})


def test_a_narrow_source_of_zero_is_resolved_for_its_derivative():
    """The derivative is the source's integral times Green's function, 0.6 (1 - 0.8)."""
    domain, (x,) = box([1], 10)
    c = constants(domain, {"f": 0})
    ends = [Boundary(on="left", value=0), Boundary(on="right", value=1)]
    source = c["f"] * ufl.exp(-(((x - 0.8) / 0.005) ** 2))
    goal = Goal(at=[0.6], accuracy=1e-3, sensitivities=c)
    level = last_level(Problem(domain, diffusion=1, source=source, boundary=ends, goal=goal))
    assert_honest(level, {"f": 0.12 * 0.005 * math.sqrt(math.pi)})


def everything(kind, values, comm=WORLD, step=0.05):
    """A problem in which each parameter acts in another way."""
    domain, (x, y) = box([1, 0.5], [4, 2], comm)
    c, in_time = constants(domain, values), "steady" not in kind
    t = asfem.current_time(domain.mesh) if in_time else 1
    u, a, b = (asfem.unknown(domain.mesh, name) for name in (None, "A", "B"))
    boundary = [
        Boundary(on="left", value=c["value"] * (1 + t * y)),
        Boundary(on="bottom", feed=0.5),
        Boundary(on="top", transfer=c["transfer"], ambient=0.3),
    ]
    data = {
        "reaction": c["rate"],
        "source": c["shape"] * x,
        "sources": [Source((0.4, 0.2), c["well"] * t)],
    }
    data |= {"capacity": c["store"] * (1 + t * x if "turning" in kind else 1)} if in_time else {}
    if "nonlinear" in kind:
        data |= {"reaction": c["rate"] * u ** c["shape"], "source": 0}
        data |= {"capacity": 1, "storage": u + c["store"] * u**2} if in_time else {}
    if "species" in kind:
        made = c["rate"] * a * (b if "coupled" in kind else 1)
        first = Species(source=-made, sources=data.pop("sources"))
        data |= {"reaction": 0, "species": {"A": first, "B": Species(source=c["shape"] * made)}}
    place = (
        {"over": "boundary", "on": "left", "flux": True} if "flux" in kind else {"at": (0.7, 0.3)}
    )
    goal = Goal(
        **place,
        weight=c["value"] * t,
        species="B" if "species" in kind else None,
        when="total" if "total" in kind else None,
        accuracy=1e-5,
        sensitivities=c,
    )
    velocity = c["flow"] * (1 + t if "turning" in kind else 1)
    time = Time(end=0.4, initial=1 + c["start"] * x**2, step=step) if in_time else None
    return Problem(
        domain, velocity, diffusion=c["k"], boundary=boundary, goal=goal, time=time, **data
    )


def parameters(kind):
    values = {
        "flow": (1, 0.2),
        "k": 0.5,
        "rate": 2,
        "shape": 1.5,
        "value": 1,
        "transfer": 3,
        "well": 0.1,
    }
    return values if "steady" in kind else values | {"store": 0.8, "start": 0.5}


@pytest.mark.partition
@misses_its_aim
@pytest.mark.quick("^total species$")
@pytest.mark.parametrize(
    "kind",
    [
        *("steady flux", "steady nonlinear", "steady coupled species", "end flux"),
        *("total species", "total turning flux", "end nonlinear", "end turning coupled species"),
    ],
)
def test_sensitivities_are_the_derivatives_of_the_goal(kind, monkeypatch):
    """On one mesh, by a central difference in a random direction of all the parameters.

    In time they are those of the goal by half steps.
    """

    def without_half_steps(goal, sums, state, systems):
        value = sums.goals[1] if goal.is_total else goal.enriched(systems, state.fields["richer"])
        return accounts.GoalErrors(value, 1, 0, 0)

    monkeypatch.setattr(accounts.GoalInTime, "__call__", without_half_steps)
    values, random = parameters(kind), np.random.default_rng(1)
    slopes = last_level(everything(kind, values), Method(degree=2), ONE_PASS).sensitivities
    direction = {name: random.uniform(0.5, 1.5, np.shape(x)) for name, x in values.items()}
    goals = [
        last_level(
            everything(
                kind, {name: values[name] + step * x for name, x in direction.items()}, step=0.025
            ),
            Method(degree=2),
            ONE_PASS,
        ).goal
        for step in (1e-3, -1e-3)
    ]
    terms = np.multiply([*slopes.values()], np.hstack([*direction.values()]))
    assert list(slopes)[:3] == ["flow[0]", "flow[1]", "k"]
    assert (goals[0] - goals[1]) / 2e-3 == pytest.approx(terms.sum(), abs=2e-4 * abs(terms).sum())


def logistic(when, comm=WORLD, step=None):
    domain, _ = unit_mesh(2, 1, comm)
    given, u = constants(domain, {"rate": 9, "seed": 1e-2}), asfem.unknown(domain.mesh)
    goal = Goal(when=when, accuracy=1e-4, sensitivities=given)
    time = Time(end=0.6, initial=given["seed"], step=step)
    return Problem(domain, source=given["rate"] * u * (1 - u), time=time, goal=goal)


@pytest.mark.parametrize("when", ["end", "total"])
@pytest.mark.slow
def test_the_adjoint_steers_the_steps(when):
    def exact(rate, seed):
        grown = 1 + seed * (np.exp(0.6 * rate) - 1)
        return np.log(grown) / rate if when == "total" else seed * np.exp(0.6 * rate) / grown

    slopes = [exact(9 + 1e-9j, 1e-2).imag / 1e-9, exact(9, 1e-2 + 1e-9j).imag / 1e-9]
    assert_within(last_level(logistic(when)), exact(9, 1e-2), 1e-4, slopes)


def test_a_goal_that_does_not_steer_is_reported_with_its_error():
    problem = logistic("total")
    level = last_level(replace(problem, goal=Goal(when="total")))
    error = abs(level.goal - math.log(1 + 1e-2 * math.expm1(5.4)) / 9)
    assert error < level.goal_estimate < 10 * error


def test_a_fixed_step_that_is_too_long_is_named():
    with pytest.warns(asfem.ProblemWarning, match="goal.accuracy is not met.*Shorten time.step"):
        assert last_level(logistic("end", step=0.2)).missed == ["goal.accuracy"]


def test_a_goal_that_nothing_reaches_ends_soon():
    domain, _ = box([10, 0.5], [20, 1])
    inlet, goal = [Boundary(on="left", value=1)], Goal(at=(9.9, 0.2), accuracy=1e-2)
    problem = Problem(domain, (1, 0), 0, 0.05, boundary=inlet, time=Time(end=1), goal=goal)
    with pytest.warns(asfem.ProblemWarning, match="take it for zero"):
        level = last_level(problem)
    assert level.dofs < 2000


def test_ten_thousand_steps_come_back_within_the_slots():
    plan, memory, state = search.Search(), sweep.Memory([], [], None, None, None), type("", (), {})
    state.fields = {"richer": []}
    for place in range(10_001):
        plan.times.append(place)
        memory.keep(plan, state)
    most, repeated = len(plan.kept), 0
    for plan.cursor in range(10_000, 0, -1):
        plan.kept = [place for place in plan.kept if place < plan.cursor]
        while plan.kept[-1] < plan.cursor - 1:
            plan.kept.append(plan.next_to_keep())
            most, repeated = max(most, len(plan.kept)), repeated + plan.kept[-1] - plan.kept[-2]
        assert plan.kept[-1] == plan.cursor - 1
    assert most <= search.SLOTS
    assert repeated < 3 * 10_000


@pytest.mark.partition
@misses_its_aim
@pytest.mark.slow
def test_few_slots_and_stops_change_nothing(monkeypatch):
    def problem(comm):
        return everything("total species", parameters("total"), comm)

    adapt = Adapt(max_levels=2)
    expected = last_level(problem(SELF), adapt=adapt)
    monkeypatch.setattr(search, "SLOTS", 4)
    monkeypatch.setattr(sweep, "FORWARD_SLOTS", 3)
    event, places, posed = None, set(), problem(WORLD)
    while not getattr(event, "finished", None):
        run, calls = Run(posed, Method(), adapt, Solver()), itertools.count(-10 * (not event))
        run.should_stop = lambda calls=calls: next(calls) == 13
        *_, event = run.events(getattr(event, "restart", event))
        places.add((len(event.control["search"]["passes"]), event.control["search"]["cursor"]))
    level = event
    assert len(places) > 3
    assert level.cells == expected.cells
    assert level.goal == pytest.approx(expected.goal, rel=1e-6)
    assert level.sensitivities == pytest.approx(expected.sensitivities, rel=1e-5)


@pytest.mark.slow
def test_a_search_that_is_killed_goes_on_with_other_ranks(tmp_path):
    (case := tmp_path / "case.toml").write_text(DECAY)
    often = "import hpc_asfem.adapt.goal_search as search; search._SECONDS_BETWEEN = -1\n"
    run = ["run", case, "--set", "output.checkpoint_every=1", "--out"]
    # The first pass takes its steps back, and then twice as many half steps.
    steps = int(re.search(r"pass 1: .* and (\d+) steps", cli(*run, tmp_path / "whole").stdout)[1])
    kill = on_call("hpc_asfem.adapt.sweep:step_back", 3 * steps + 7, "os.kill(os.getpid(), 9)")
    assert cli(*run, tmp_path / "cut", before=often + kill, status=None).returncode
    output = cli(*run, tmp_path / "cut", "--resume", "--all-ranks", ranks=2).stdout
    assert "resuming" in output
    assert "pass 1:" not in output
    found, expected = summary(tmp_path / "cut"), summary(tmp_path / "whole")
    assert found["sensitivities"] == pytest.approx(expected["sensitivities"], rel=1e-6)
    assert len(read_table(tmp_path / "cut/steps.csv")) == expected["steps"] + 1


def test_defined_numbers_have_their_derivatives(run_main, tmp_path):
    (tmp_path / "case.toml").write_text(DECAY)
    status, output, _ = run_main("run", "case.toml", "--out", "out")
    found, exact = summary("out"), math.sin(0.4 * math.pi) * math.exp(-2 - math.pi**2 / 10)
    assert (status, found["goal"]) == (0, pytest.approx(exact, rel=1e-3))
    slopes = {"k": -(math.pi**2) * exact, "rate": -exact}
    assert found["sensitivities"] == pytest.approx(slopes, rel=3e-3)
    assert "d goal / d rate = -0.04" in output
    assert run_main("run", "case.toml", "--out", "out", "--resume")[0] == 0
    assert summary("out")["sensitivities"] == found["sensitivities"]


@pytest.mark.parametrize(
    ("setting", "reason"),
    [
        ("source=[{at=[0.4,0.1],rate=1}]", "on a point source"),
        ("goal.at=[2,0]", "goal.at.*outside"),
        ("goal.at=[0.4]", "2 coordinates"),
        ("goal.mean=true", "does not go with `mean`"),
        ("goal.weight=x", "one number"),
        ("goal.when=never", "goal.when"),
        ("goal.species=B", "has no species"),
        ("species={A={},B={}}", "names no species"),
        ("goal.accuracy=2", "no relative error"),
        ("adapt.strategy=energy", "does not go with adapt.strategy"),
        ('goal.sensitivities=["kk"]', "Did you mean 'k'"),
        ("goal.sensitivities=k", "give a list"),
        ('goal.sensitivities=["rate","twice"]', "not a number of its own"),
        ("equation.reaction=0", "by rate, as neither"),
        ("equation.source=1 if x < k else 0", "by k, as it moves a jump"),
        ("equation.capacity=1 + k*u", "as `storage`"),
        ("adapt.baseline={B=1}", "adapt.baseline"),
    ],
)
def test_a_goal_that_cannot_be_had_is_refused(setting, reason, run_main, tmp_path):
    (tmp_path / "case.toml").write_text(DECAY)
    status, _, errors = run_main("check", "case.toml", "--set", setting)
    assert status == 2
    assert re.search(reason, errors)
