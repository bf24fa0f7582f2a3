"""Linear runs in time in Krylov spaces, their curves, and a run's signs of life."""

import math
import os
import pty
import subprocess
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import trust_curves
import trust_time
import ufl
from support import box, cli, column, command, last_level, on_call, summary

from hpc_asfem import (
    Adapt,
    Boundary,
    Goal,
    Method,
    Problem,
    ProblemWarning,
    Species,
    Time,
    current_time,
    load_result,
    solve,
    time_series,
    unknown,
)
from hpc_asfem.output.history import read_table

WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF
PULSE = """
mesh.box = [[0], [100]]
equation = { velocity = 1, diffusion = 0.5 }
boundary = [{ on = "left", value = "1 if t < 5 else 0" }]
time = { end = 80, outputs = [30] }
output = { probes = [[40]], checkpoint_every = 1 }
"""


def is_projected(level):
    return level.control["plan"] is not None


def pulse_at(x, t):
    return trust_curves.step_response(x, t, 1, 0.5) - trust_curves.step_response(x, t - 5, 1, 0.5)


def chain(comm, **time):
    """A parent that is fed by a sine and a step, with an immobile daughter that it trades with."""
    domain, (x, _) = box([1, 0.5], [4, 2], comm)
    t, a, b = current_time(domain.mesh), unknown(domain.mesh, "a"), unknown(domain.mesh, "b")
    inlet = 1 + ufl.sin(5 * t) + ufl.conditional(t > 0.5, 1, 0)
    species = {
        "a": Species(source=2 * (b - a), initial=x, boundary=[Boundary(on="left", feed=inlet)]),
        "b": Species(source=2 * (a - b), mobile=False, reaction=0.5),
    }
    given = {"velocity": (1, 0), "diffusion": 0.05, "species": species}
    return Problem(domain, time=Time(end=1, **time), **given)


@pytest.mark.partition
def test_the_projection_gives_what_short_steps_give_and_closes_its_budget():
    settings = Method(degree=2), Adapt(accuracy=1e-4, max_levels=1)
    with pytest.warns(ProblemWarning, match="is not met"):
        levels, stepped, alone = (
            list(solve(problem, *settings))
            for problem in (chain(WORLD), chain(WORLD, step=1 / 64), chain(SELF))
        )
    assert is_projected(levels[-1])
    assert not is_projected(stepped[-1])
    assert column([each.row() for each in levels], "time") == pytest.approx(
        column([each.row() for each in alone], "time"), rel=1e-12
    )
    points = [[0.1, 0.2], [0.8, 0.4]]
    for name, part in levels[-1].species.items():
        assert part.probe(points) == pytest.approx(
            stepped[-1].species[name].probe(points), rel=3e-5
        )
        assert part.probe(points) == pytest.approx(alone[-1].species[name].probe(points), rel=1e-6)
        assert max(level.species[name].budget.defect for level in levels) < 1e-9
    entered = levels[-1].species["a"].budget.entered["left"]
    assert entered == pytest.approx(0.5 * (1.5 + (1 - math.cos(5)) / 5), rel=1e-6)


@pytest.mark.partition
@pytest.mark.parametrize("index", [0, 2, 4, 6])
@pytest.mark.quick("0", "6")
def test_whole_curves_meet_the_accuracy(index):
    outcome = trust_time.assess(trust_curves.trials()[index], comm=WORLD)
    assert (outcome.verdict, outcome.doubts_curves) == ("claimed", False)
    assert outcome.error_over_accuracy < 1
    assert outcome.lines_over_accuracy < 1
    assert outcome.points_over_figures < 2


def test_the_files_hold_one_smooth_pass_after_a_rough_answer(run_main):
    Path("case.toml").write_text(PULSE + "method.degree = 1")
    status, output, _ = run_main("run", "case.toml", "--out", "out")
    assert (status, "so far: " in output) == (0, True)
    steps = read_table(Path("out/steps.csv"))
    assert len(set(column(steps, "dofs"))) == 1
    times = np.linspace(0, 80, 2000)
    lines, exact = (
        np.interp(times, column(steps, "time"), column(steps, "probe_0")),
        pulse_at(40, times),
    )
    assert np.abs(lines - exact).max() < 1e-2 * exact.max()


def test_a_curve_that_a_limit_keeps_from_its_accuracy_is_named():
    """The pulse has left by the end, so only the curve shows that the mesh is too coarse."""
    domain, _ = box([100], [10])
    inlet = [Boundary(on="left", value=time_series(domain.mesh, [5, 5], [1, 0]))]
    time = Time(end=3000, probes=[[40]])
    problem = Problem(domain, velocity=[1], diffusion=0.5, boundary=inlet, time=time)
    with pytest.warns(ProblemWarning, match="not met along the curve probe_0"):
        level = last_level(problem, Method(degree=2), Adapt(max_levels=1))
    assert level.missed == ["adapt.accuracy"]


def test_a_front_that_needs_too_many_solves_takes_steps(monkeypatch, run_main):
    monkeypatch.setattr("hpc_asfem.adapt.leg.MOST_SOLVES", 8)
    Path("case.toml").write_text(PULSE)
    assert run_main("run", "case.toml", "--out", "out")[0] == 0
    steps = read_table(Path("out/steps.csv"))
    exact = pulse_at(40, np.array(column(steps, "time")))
    assert not is_projected(load_result("out"))
    assert column(steps, "probe_0") == pytest.approx(exact, abs=3e-2 * exact.max())


@pytest.mark.parametrize("weight", ["1 if t > 40 else 0", "x - 50"])
def test_an_integral_whose_weight_changes_or_cancels_has_its_curve(weight, run_main):
    """A cosine about the middle decays, so its moment stays at zero and its mean at one."""
    Path("case.toml").write_text(f"""
        mesh.box = [[0], [100]]
        equation.diffusion = 5
        time = {{ end = 80, initial = "1 + cos(2*pi*x/100)" }}
        output.integral = [{{ name = "I", weight = "{weight}" }}]
    """)
    status, output, errors = run_main("run", "case.toml", "--out", "out")
    assert (status, "warning" in output + errors) == (0, False)
    steps = read_table(Path("out/steps.csv"))
    exact = 100 * (column(steps, "time") > 40) * ("t" in weight)
    assert column(steps, "I") == pytest.approx(exact, abs=1e-3)
    assert summary("out")["dofs"] < 100


def test_a_resume_replaces_the_rows_that_have_missed_the_accuracy(run_main):
    Path("case.toml").write_text(PULSE + "method.degree = 1")
    words = "run", "case.toml", "--out", "out", "--resume"
    assert (
        "is not met" in run_main(*words, "--set", "adapt.max_levels=1", "--set", "time.end=50")[2]
    )
    assert run_main(*words)[::2] == (0, "")
    steps = read_table(Path("out/steps.csv"))
    exact = pulse_at(40, column(steps, "time"))
    assert column(steps, "probe_0") == pytest.approx(exact, abs=1e-2 * exact.max())


def test_a_nonlinear_run_has_rows_enough_for_straight_lines():
    """u′ = -u² is solved within the accuracy by far fewer steps than its curve needs."""
    domain, _ = box([1], [2])
    problem = Problem(
        domain, diffusion=1, source=-(unknown(domain.mesh) ** 2), time=Time(end=50, initial=1)
    )
    rows = [level.row() for level in solve(problem, adapt=Adapt(accuracy=2e-3))]
    times = np.linspace(0.5, 50, 2000)
    lines = np.interp(times, column(rows, "time"), column(rows, "mass"))
    assert lines == pytest.approx(1 / (1 + times), abs=2e-3)


@pytest.mark.partition
@pytest.mark.parametrize("when", ["end", "total"])
@pytest.mark.quick("total")
def test_a_goal_through_stress_periods(when):
    """A sine decays by one diffusion and then by another."""
    domain, (x,) = box([1], [2])
    diffusion = time_series(domain.mesh, [0.5, 0.5], [0.1, 0.3])
    time, goal = Time(end=1, initial=ufl.sin(math.pi * x)), Goal(at=[0.3], when=when, accuracy=1e-4)
    problem = Problem(
        domain, diffusion=diffusion, boundary=[Boundary(value=0)], time=time, goal=goal
    )
    first, second = 0.1 * math.pi**2, 0.3 * math.pi**2
    left = math.exp(-first / 2), math.exp(-second / 2)
    exact = {
        "end": left[0] * left[1],
        "total": (1 - left[0]) / first + left[0] * (1 - left[1]) / second,
    }
    level = last_level(problem, Method(degree=1))
    assert is_projected(level)
    assert abs(level.goal - exact[when] * math.sin(0.3 * math.pi)) < level.goal_estimate
    assert level.goal_estimate < 1.1e-4 * level.goal


def test_a_state_that_no_load_disturbs_stays_as_it_is():
    domain, _ = box([1, 1], [2, 2])
    for initial in (7, 0):
        walls, time = [Boundary(value=initial)], Time(end=1, initial=initial)
        level = last_level(Problem(domain, velocity=(1, 0), diffusion=1, boundary=walls, time=time))
        assert is_projected(level)
        assert (level.u_min, level.u_max) == pytest.approx((initial, initial), abs=1e-11)
        assert level.cells == 8


@pytest.mark.slow
@pytest.mark.parametrize("saves", [2, 9])
def test_a_killed_run_resumes_to_the_same_rows_on_other_ranks(saves, run_main):
    """The second checkpoint is among the passes, and the ninth among the windows."""
    Path("case.toml").write_text(PULSE + "method.degree = 1")
    assert run_main("run", "case.toml", "--out", "whole")[0] == 0
    kill = on_call("hpc_asfem.output.checkpoint:save", saves, "os.kill(os.getpid(), 9)")
    cli("run", "case.toml", "--out", "killed", before=kill, status=-9)
    assert bool(summary("killed")["levels"]) == (saves > 2)
    cli("run", "case.toml", "--out", "killed", "--resume", "--all-ranks", ranks=2)
    steps, expected = (read_table(Path(folder, "steps.csv")) for folder in ("killed", "whole"))
    for key in ("time", "mass", "probe_0", "budget_entered_left"):
        assert column(steps, key) == pytest.approx(column(expected, key), rel=1e-5, abs=1e-6)


#: The run waits until its watcher has spoken, so no test depends on the machine's speed.
WAIT = """
import threading, hpc_asfem.cli.screen as screen
screen._SILENCE_IN_A_LOG = screen._SILENCE_ON_A_TERMINAL = 0
shown, show = threading.Semaphore(0), screen.SCREEN.show
def noted(*arguments):
    show(*arguments)
    shown.release()
screen.SCREEN.show = noted
def wait():
    while shown.acquire(blocking=False): pass
    shown.acquire(); shown.acquire()
""" + on_call("hpc_asfem.adapt.window:within_given_bounds", 1, "wait()")


def test_a_log_gets_lines_of_progress_and_a_terminal_a_bar(tmp_path):
    (case := tmp_path / "case.toml").write_text(PULSE)
    words = ("run", case, "--out", tmp_path / "out", "--overwrite")
    log = cli(*words, before=WAIT).stdout
    assert "working: estimating the errors at t = " in log
    assert "\r" not in log
    reader, writer = pty.openpty()
    with subprocess.Popen(command(*words, before=WAIT), stdout=writer) as process:
        os.close(writer)
        shown = b""
        with pytest.raises(OSError, match="Input/output"):
            while True:
                shown += os.read(reader, 4096)
    assert process.returncode == 0
    assert b".] estimating the errors at t = " in shown
    assert b"working" not in shown


def test_a_signal_ends_a_run_that_is_still_compiling(tmp_path):
    (case := tmp_path / "case.toml").write_text(PULSE)
    signal = on_call("hpc_asfem.kernels.cache:_publish", 1, "os.kill(os.getpid(), signal.SIGTERM)")
    cache = {"HPC_ASFEM_CACHE": str(tmp_path / "cache")}
    result = cli("run", case, "--out", tmp_path / "out", before=signal, status=75, env=cache)
    assert "stopped by SIGTERM before the first step" in result.stdout
    assert len(list((tmp_path / "cache/kernels").glob("*.so"))) == 1
