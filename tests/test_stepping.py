"""The scheme, its tables, the minimiser in its stages, and stopping between two steps."""

from pathlib import Path

import numpy as np
import pytest
import ufl
from support import ROOT, cli, column, history, integrate, last_level, on_call, summary, unit_mesh

from hpc_asfem import (
    Adapt,
    Boundary,
    InputError,
    Method,
    Problem,
    Species,
    Time,
    current_time,
    solve,
    time_series,
    unknown,
)
from hpc_asfem.advance.tableau import SDIRK4
from hpc_asfem.model.separation import Separation
from hpc_asfem.output import results
from hpc_asfem.output.history import read_table

COLUMN = str(ROOT / "benchmarks/cases/ogata-banks.toml")


def test_the_tableau_has_its_orders_and_is_l_stable():
    a, c = SDIRK4.a, SDIRK4.c
    trees = np.array([c**0, c, c**2, a @ c, c**3, c * (a @ c), a @ c**2, a @ a @ c])
    exact = 1 / np.array([1, 2, 3, 6, 4, 8, 12, 24])
    np.testing.assert_allclose(trees @ a[-1], exact, atol=1e-14)
    np.testing.assert_allclose(trees[:4] @ SDIRK4.embedded, exact[:4], atol=1e-14)

    def growth(z):
        return abs(np.linalg.solve(np.eye(5) - z * a, np.ones(5))[-1])

    assert max(growth(1j * y) for y in np.geomspace(1e-2, 1e4, 200)) <= 1 + 1e-14
    assert growth(-1e9) < 1e-7


def filled_by(times, values):
    """The steps of u′ = the table."""
    domain, _ = unit_mesh(2, 1)
    source = time_series(domain.mesh, times, values)
    return list(solve(Problem(domain, diffusion=1, source=source, time=Time(end=times[-1]))))


@pytest.mark.parametrize(
    ("shape", "most"), [("smooth", 40), ("noisy", 400), ("spike", 120), ("stairs", 60)]
)
def test_a_long_table_costs_the_steps_that_its_shape_needs(shape, most):
    times, random = np.linspace(0, 1e3, 100_000), np.random.default_rng(3)
    values = 1 + np.sin(times / 100)
    if shape == "noisy":
        values += 0.05 * random.normal(size=len(times))
    if shape == "spike":
        values += 300 * np.exp(-(((times - 617) / 0.3) ** 2))
    if shape == "stairs":
        times, values = np.repeat(times[::2], 2)[1:], np.repeat(values[::2], 2)[:-1]
    steps = filled_by(times, values)
    assert len(steps) < most
    assert steps[-1].mass == pytest.approx(
        np.diff(times) @ (values[1:] + values[:-1]) / 2, rel=3e-3
    )


@pytest.mark.parametrize(
    "method",
    [pytest.param(Method("bubble"), marks=pytest.mark.partition), Method("dg"), Method(norm="cip")],
    ids=["bubble", "dg", "the paper's norm"],
)
@pytest.mark.slow
def test_a_named_minimiser_runs_in_each_stage(method):
    domain, (x, y) = unit_mesh(2, 4)
    front = ufl.tanh(6 * (x + y / 2 - 0.4 - current_time(domain.mesh)))
    problem = Problem(
        domain,
        (1, 0),
        boundary=[Boundary(value=front)],
        exact=front,
        time=Time(end=0.4, initial=front),
    )
    level = last_level(problem, method)
    assert level.dofs > 2 * level.trial_dofs > 50
    assert integrate(level.residual**2 * ufl.dx) > 1e-16
    assert integrate(level.indicator**2 / ufl.CellVolume(level.mesh) * ufl.dx) == pytest.approx(
        level.estimate**2
    )
    assert level.l2_error < 1e-2
    assert 0.5 < level.l2_estimate / level.l2_error < 2


def test_a_stage_of_the_minimiser_is_a_steady_problem_with_more_reaction():
    """From the steady solution a long step changes nothing, and has the same ε."""
    domain, (x, y) = unit_mesh(2, 5)
    data = {
        "velocity": (3, 1),
        "reaction": 1,
        "source": x * y**2,
        "boundary": [Boundary(value=1 + x - y**3)],
    }
    method, adapt = Method(norm="streamline"), Adapt(max_levels=1, accuracy=0.1)
    steady = last_level(Problem(domain, **data), method, adapt)
    late = last_level(Problem(domain, **data, time=Time(end=4e9, step=1e9)), method, adapt)
    assert (late.u_mean, late.estimate) == pytest.approx((steady.u_mean, steady.estimate), rel=1e-6)


@pytest.mark.mpi
def test_data_that_separate_give_what_they_give_whole(monkeypatch):
    domain, (x, y) = unit_mesh(2, 4)
    t = current_time(domain.mesh)
    patch = ufl.And(t < 0.5, ufl.Or(x < 0.25, ufl.Not(t < 0.25)))
    source = ufl.conditional(patch, x * ufl.sin(t), y) + (x + t) * (y - t) / (1 + t)
    wall = ufl.dot(ufl.grad(x * y * ufl.exp(-t)), ufl.as_vector([t, 1]))
    boundary = [Boundary(on="left", value=wall), Boundary(on="top", flux=t * x)]
    problem = Problem(domain, (1, 0), 0, 0.1, source, boundary, time=Time(end=1, step=0.25))
    asked, at = [], Separation.at
    monkeypatch.setattr(Separation, "at", lambda *a: asked.append(a) or at(*a))
    separated = last_level(problem, adapt=Adapt(max_levels=1, accuracy=0.5))
    assert asked
    monkeypatch.setattr(Separation, "of", lambda *_: None)
    whole = last_level(problem, adapt=Adapt(max_levels=1, accuracy=0.5))
    assert separated.solution.x.array == pytest.approx(whole.solution.x.array, abs=1e-9)
    assert separated.l2_estimate == pytest.approx(whole.l2_estimate, rel=1e-6)


@pytest.mark.parametrize("term", ["source", "flux", "exchange"])
def test_a_slope_that_changes_in_time_is_followed(term):
    """Each has the mean exp(-5 t²)."""
    domain, _ = unit_mesh(2, 1)
    rate, time = 10 * current_time(domain.mesh), Time(end=1, step=0.05)
    u, v = (unknown(domain.mesh, name) for name in "AB")
    species = {
        "source": {"A": Species(source=-rate * u, initial=1)},
        "flux": {"A": Species(boundary=[Boundary(on="top", flux=-rate * u)], initial=1)},
        "exchange": {
            "A": Species(source=rate * (v - u) / 2, initial=1),
            "B": Species(source=rate * (u - v) / 2, initial=-1),
        },
    }[term]
    level = last_level(Problem(domain, diffusion=1e5, species=species, time=time))
    assert level.species["A"].u_mean == pytest.approx(np.exp(-5), rel=2e-4)


def test_a_factor_in_time_that_is_not_finite_is_named():
    domain, (x, _) = unit_mesh(2, 2)
    source = x * ufl.sqrt(1 - current_time(domain.mesh))
    with pytest.raises(InputError, match="source"):
        last_level(Problem(domain, diffusion=1, source=source, time=Time(end=2)))


def test_the_summary_says_what_ran_and_what_was_said(run_main):
    short = [COLUMN, "--overwrite", "--set", "adapt.max_levels=1", "--set", "time.step=2e6"]
    for more, method in (([], "cip"), (["--set", "method.name=bubble"], "bubble")):
        _, output, errors = run_main("run", *short, *more)
        result = summary("results/ogata-banks")
        assert (result["method"], result["degree"], result["refinement"]) == (
            method,
            1,
            "longest-edge",
        )
        assert f"2D, {method}, p = 1" in output.splitlines()[0]
        assert "is not met" in errors
        assert [f"warning: {notice}" for notice in result["notices"]] == errors.splitlines()


def test_history_is_written_whole_only_once(run_main, monkeypatch):
    calls, write = [], results.write_table
    monkeypatch.setattr(results, "write_table", lambda *a: calls.append(a) or write(*a))
    assert run_main("run", COLUMN, "--set", "method.degree=2", "--accuracy", "1e-2")[0] == 0
    assert len(calls) == 1
    assert column(history("results/ogata-banks"), "level").tolist() == list(
        range(summary("results/ogata-banks")["levels"])
    )


@pytest.mark.parametrize("cause", ["signal", "wall time"])
@pytest.mark.slow
def test_a_run_stops_within_a_step_of_a_long_window(cause, tmp_path):
    """A window has 50 steps, and the cause comes in the tenth."""
    run = [
        "run",
        COLUMN,
        "--out",
        tmp_path,
        "--set",
        "time={end=2e6, step=4e3}",
        "--set",
        "adapt.max_levels=1",
    ]
    action = {
        "signal": "os.kill(os.getpid(), signal.SIGTERM)",
        "wall time": "import hpc_asfem.cli.stopping as s; s.STARTED -= 1e6",
    }[cause]
    fault = on_call("hpc_asfem.adapt.transient:worst", 10, action)
    cli(*run, "--all-ranks", "--wall-time", "100000", ranks=2, before=fault, status=75)
    assert (summary(tmp_path)["status"], summary(tmp_path)["steps"]) == ("stopped", 10)
    assert "resuming after t = 40000" in cli(*run, "--resume", "--wall-time", "0", status=75).stdout
    steps = read_table(tmp_path / "steps.csv")
    assert column(steps, "time") == pytest.approx(4e3 * np.arange(51))


@pytest.mark.slow
def test_a_run_that_repeats_its_steps_keeps_only_the_last_pass_even_if_killed(run_main):
    Path("case.toml").write_text("""
        mesh = { box = [[0, 0], [1, 1]], cells = 1 }
        equation = { diffusion = 1, source = "u^2" }
        time = { end = 0.999, initial = 1, outputs = [0.5] }
        output.checkpoint_every = 1
    """)
    assert "repeating the steps" in run_main("run", "case.toml", "--out", "whole")[1]
    expected = read_table(Path("whole/steps.csv"))
    times = np.array(column(expected, "time"))
    assert (np.diff(times) > 0).all()
    assert column(expected, "mass") == pytest.approx(1 / (1 - times), rel=1e-2)
    assert len(list(Path("whole/fields").glob("*.pvtu"))) == 2
    saves = summary("whole")["levels"] + 3
    kill = on_call("hpc_asfem.output.checkpoint:save", saves, "os.kill(os.getpid(), 9)")
    killed = cli("run", "case.toml", "--out", "killed", before=kill, status=-9)
    assert "repeating the steps" in killed.stdout
    assert "resuming after" in run_main("run", "case.toml", "--out", "killed", "--resume")[1]
    steps = read_table(Path("killed/steps.csv"))
    for key in ("time", "mass"):
        assert column(steps, key) == pytest.approx(column(expected, key), rel=1e-4)
    assert summary("killed")["notices"] == summary("whole")["notices"]
