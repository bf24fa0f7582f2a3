"""No silent wrong answer: the error figure, and the kinds of problem that used to fool it."""

import logging
import math
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import trust
import trust_problems
import ufl
from support import (
    DEGREE_1,
    ONE_LEVEL,
    SELF,
    WORLD,
    assert_same_run,
    box,
    case_rows,
    column,
    cuts_its_goal,
    history,
    last_level,
    misses_its_aim,
    reference_problem,
    summary,
    unit_mesh,
    unresolved,
)

from hpc_asfem import Adapt, Boundary, Goal, InputError, Method, Problem, Solver, solve
from hpc_asfem import normal_velocity as bn
from hpc_asfem.case import casefile
from hpc_asfem.linalg import saddle

SAMPLE = [
    "change of condition",
    "channel of aspect 1,000",
    "layer along a wall",
    "outflow layer, Pe 4e+05",
    "vortex, Pe 1e+03",
    "κ jumps 7e+03 times inside cells",
    "singular edge in 3D",
]


@pytest.mark.parametrize("name", SAMPLE)
@pytest.mark.quick("channel", "layer", "change")
def test_a_sample_of_the_trust_benchmark(name):
    trial = next(trial for trial in trust_problems.trials() if trial.name == name)
    outcome = trust.assess(trial, quick=True)
    assert outcome.reason == "accuracy"
    assert outcome.error_over_accuracy <= 2
    assert 0.5 <= outcome.effectivities[0] <= 2


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 3), (3, 1)])
@misses_its_aim
@pytest.mark.quick("2-")
def test_a_profile_along_the_mesh_is_not_finished_at_once(dim, degree):
    domain, x = box([3] + [1] * (dim - 1), 3)
    profile = ufl.exp(-(((x[1] - 0.58) / 0.12) ** 2))
    problem = Problem(domain, np.eye(dim)[0], boundary=[Boundary(value=profile)], exact=profile)
    levels = list(
        solve(
            problem,
            Method(degree=degree),
            Adapt(tolerance=1e-7, max_dofs=12_000 if dim == 2 else 70_000),
        )
    )
    assert levels[0].estimate < 1e-10 < levels[0].boundary_misfit
    assert levels[-1].l2_error < levels[0].l2_error / 5
    assert 0.5 < levels[-1].l2_estimate / levels[-1].l2_error < 2


@pytest.mark.mpi
@pytest.mark.parametrize(("dim", "smooth"), [(2, False), (2, True), (3, True)])
@pytest.mark.slow
def test_a_source_far_smaller_than_a_cell_leaves_downstream(dim, smooth):
    domain, x = box([900, 500, 300][:dim], 5)
    squared = sum((x[i] - centre) ** 2 for i, centre in enumerate([311.3, 204.7, 99.1][:dim]))
    source = ufl.exp(-squared / 0.09) if smooth else ufl.conditional(squared < 0.09, 1, 0)
    rate = (0.09 * math.pi) ** (dim / 2)
    goal = Goal(over="boundary", on="right", weight=bn(domain.mesh))
    inlet = Boundary(on="left", value=0)
    problem = Problem(domain, 2e-5 * np.eye(dim)[0], 0, 1e-4, source, [inlet], goal=goal)
    adapt = Adapt("goal", tolerance=10 * rate, max_levels=30 if dim == 2 else 1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        levels = list(solve(problem, adapt=adapt))
    assert levels[0].coarse_cells > 0
    assert levels[0].finished != "tolerance"
    assert levels[-1].goal == pytest.approx(rate, rel=2e-3 if dim == 2 else 0.05)
    assert levels[-1].finished == ("tolerance" if dim == 2 else "max_levels")
    assert any("unreliable" in str(warning.message) for warning in caught) == (dim == 3)


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["value", "flux"])
@unresolved
def test_a_strip_narrower_than_a_facet_counts_in_full(kind):
    domain, (x, y) = box([2, 1], 4)
    strip = Boundary(on="left", where=abs(y - 0.6137) < 1e-4, value=3)
    if kind == "flux":
        strip = Boundary(on="top", where=abs(x - 1.3137) < 1e-4, flux=3)
    goal = Goal(over="boundary", on="right", weight=bn(domain.mesh))
    diffusion = 1e-3 * (kind == "flux")
    problem = Problem(
        domain, (1, 0), 0, diffusion, 0, [strip, Boundary(on="left", value=0)], goal=goal
    )
    level = last_level(problem, adapt=Adapt(tolerance=1e3))
    assert level.goal == pytest.approx(6e-4, rel=1e-3)
    assert (level.finished, level.coarse_cells) == ("tolerance", 0)
    assert level.level > 2


@cuts_its_goal
@unresolved
def test_a_goal_region_far_smaller_than_a_cell():
    domain, (x, y) = unit_mesh(2, 3)
    goal = Goal(where=(x - 0.71) ** 2 + (y - 0.29) ** 2 < 1e-8, mean=True)
    problem = Problem(domain, (1, 2), source=5, boundary=[Boundary(value=x + 2 * y)], goal=goal)
    assert last_level(problem, adapt=ONE_LEVEL).goal == pytest.approx(0.71 + 2 * 0.29, rel=1e-6)


def test_what_selects_nothing_is_named():
    domain, (x, y) = unit_mesh(2, 3)
    plain = Problem(domain, (1, 0), boundary=[Boundary(value=1)])
    nowhere = ufl.lt((x - 3) ** 2 + y**2, 1)
    for key, change in {
        "equation.source": {"source": ufl.conditional(nowhere, 1, 0)},
        r"boundary\[0\].where": {"boundary": [Boundary(where=nowhere, value=0), *plain.boundary]},
        "goal": {"goal": Goal(where=nowhere)},
    }.items():
        with pytest.raises(InputError, match=key):
            solve(replace(plain, **change))


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (3, 1)])
def test_an_unresolved_outflow_layer_leaves_the_flow_upstream_alone(dim, degree):
    domain, _ = unit_mesh(dim, 24 if dim == 2 else 8)
    sides = [Boundary(on="left", value=1), Boundary(on="right", value=0)]
    problem = Problem(domain, np.eye(dim)[0], diffusion=1e-3, boundary=sides)
    level = last_level(problem, Method(degree=degree), ONE_LEVEL)
    assert level.probe([[0.05] + [0.5] * (dim - 1)]) == pytest.approx([1], abs=1e-3)


@pytest.mark.parametrize("degree", [1, 2])
@unresolved
@pytest.mark.slow
def test_closed_streamlines_are_as_right_as_plain_cip(degree):
    trial = trust_problems.vortex(np.random.default_rng(5), 2)
    problem = trial.problem(box(trial.box[1], 32 // degree)[0], with_exact=True)
    default, plain = (last_level(problem, Method(n, degree), ONE_LEVEL) for n in ("bubble", "cip"))
    direct = last_level(problem, Method(degree=degree), ONE_LEVEL, Solver("direct"))
    assert default.l2_error <= 1.5 * plain.l2_error
    assert default.l2_error == pytest.approx(direct.l2_error, rel=0.1)


def test_a_long_thin_channel_meets_the_graetz_series():
    domain, (_, y) = box([10, 0.01], 10)
    sides = [Boundary(on="left", value=293), Boundary(on=["top", "bottom"], value=353)]
    goal = Goal(over="boundary", on="right", weight=1e3 * bn(domain.mesh))
    problem = Problem(domain, (60 * y * (1 - 100 * y), 0), 0, 1.4e-7, 0, sides, goal=goal)
    level = last_level(problem, adapt=Adapt(max_dofs=15_000))
    assert abs(level.goal - 333.995) < level.goal_estimate < 1


@pytest.mark.mpi
def test_a_stalled_field_split_gives_way_to_the_direct_solver(monkeypatch, caplog):
    expected = last_level(reference_problem(), adapt=ONE_LEVEL, solver=Solver("direct"))
    monkeypatch.setattr(saddle, "_PATIENCE", 1)
    with caplog.at_level(logging.INFO, "hpc_asfem"):
        level = last_level(reference_problem(), adapt=ONE_LEVEL)
    assert "solving the whole system directly" in caplog.text
    assert level.estimate == pytest.approx(expected.estimate, rel=1e-8)


@pytest.mark.parametrize("strategy", ["energy", "goal", "l2"])
def test_every_level_grows_beside_a_jump_in_the_value(strategy):
    domain, _ = unit_mesh(2, 8)
    sides = [Boundary(on="top", value=1), Boundary(value=0)]
    problem = Problem(domain, (0, 0), diffusion=1, boundary=sides, goal=Goal(mean=True))
    levels = list(solve(problem, adapt=Adapt(strategy, max_dofs=6000)))
    cells = np.array([level.cells for level in levels])
    assert (cells[1:] >= 1.1 * cells[:-1]).all()
    assert levels[-1].goal == pytest.approx(0.25, abs=5e-4)


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize(
    "case",
    [["arc-layer", "adapt.accuracy=4e-3"], ["corner", "adapt.accuracy=1e-4", "method.degree=2"]],
)
@pytest.mark.partition
def test_runs_to_an_accuracy_do_not_depend_on_the_ranks(case):
    rows = case_rows(*case)
    serial = WORLD.bcast(case_rows(*case, comm=SELF) if WORLD.rank == 0 else None)
    assert_same_run(rows, serial)
    np.testing.assert_allclose(
        column(rows, "l2_estimate"), column(serial, "l2_estimate"), rtol=1e-5
    )


def test_the_command_line_stops_at_the_accuracy_and_says_so(run_main):
    status, output, errors = run_main("run", "corner", "--accuracy", "1e-3", *DEGREE_1)
    result = summary("results/corner")
    assert (status, errors, result["reason"]) == (0, "", "accuracy")
    assert result["l2_error"] < 2e-3
    assert result["l2_estimate"] < 1e-3 < history("results/corner")[-2]["l2_estimate"]
    assert "estimated error: 0.0" in output
    assert "range of u" in output


def test_a_limit_says_how_many_dofs_the_accuracy_needs(run_main):
    run = ["run", "corner", "--accuracy", "5e-5"]
    _, output, errors = run_main(*run, "--set", "adapt.max_dofs=3000")
    assert "adapt.accuracy is not met" in output
    assert "adapt.accuracy = 5e-05 is not met" in errors
    predicted = summary("results/corner")["needed_dofs"]
    assert run_main(*run, "--resume")[0] == 0
    assert summary("results/corner")["reason"] == "accuracy"
    assert 0.5 < summary("results/corner")["dofs"] / predicted < 2


def test_a_default_run_can_go_on_to_an_accuracy(run_main):
    run_main("run", "corner", "--set", "adapt.max_levels=3")
    assert summary("results/corner")["l2_estimate"] > 3e-4
    assert "resuming" in run_main("run", "corner", "--accuracy", "3e-4", "--resume")[1]
    assert summary("results/corner")["reason"] == "accuracy"


@pytest.mark.parametrize(
    ("overrides", "allowed"),
    [
        ([], [0, 1]),
        (["equation.reaction=2", "equation.source=-1"], [-0.5, 1]),
        (["equation.source=1e-3"], [0, None]),
    ],
)
def test_overshoot_is_measured_against_the_data(overrides, allowed, run_main):
    words = [f"--set={text}" for text in ("adapt.max_levels=2", "method.bounds=none", *overrides)]
    errors = run_main("run", "rotating-front", *words)[2]
    assert summary("results/rotating-front")["allowed_range"] == pytest.approx(allowed)
    assert overrides or "overshoots by" in errors


@pytest.mark.parametrize("degree", [1, 3])
def test_a_condition_that_changes_inside_a_facet(degree):
    trial = next(trial for trial in trust_problems.trials(0) if trial.name == "change of condition")
    outcome = trust.assess(replace(trial, cells=7, degree=degree, accuracy=3e-3), quick=True)
    assert outcome.reason == "accuracy"
    assert outcome.error_over_accuracy < 2
    assert outcome.effectivities[0] > 0.5


@pytest.mark.parametrize(
    ("given", "held_by", "status"),
    [
        ("adapt.max_dofs=100", "adapt.max_dofs", 0),
        ("adapt.max_dofs=1e6", "adapt.max_levels", 3),
        ("adapt.max_levels=2", "adapt.max_levels", 0),
    ],
)
def test_a_missed_accuracy_is_status_3_unless_the_user_set_the_limit(
    given, held_by, status, run_main, monkeypatch
):
    monkeypatch.setitem(casefile._SETTINGS, "adapt", partial(Adapt, max_levels=6))
    assert run_main("run", "corner", "--accuracy", "1e-6", "--set", given, *DEGREE_1)[0] == status
    assert summary("results/corner")["held_by"] == [held_by]
