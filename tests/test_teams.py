"""A run in time that starts on few of its ranks, and one that goes on after a stop."""

import warnings

import numpy as np
import pytest
import ufl
from support import cli, column, history, on_call, summary, unit_mesh

from hpc_asfem import Adapt, Boundary, Method, Problem, Solver, Time, current_time, solve
from hpc_asfem.adapt.run import Run
from hpc_asfem.output.history import read_table

SHARPENING = """
    mesh = { box = [[0, 0], [1, 1]], cells = 2 }
    equation = { diffusion = 1, source = "1 + (9 * sin(9 * x) if t > 0.5 else 0)", reaction = 2 }
    time = { end = 1, initial = 1 }
    adapt.accuracy = 1e-3
    method.degree = 1
    output.probes = [[0.3, 0.3]]
"""


def work_of_a_rank(work):
    return f"""
import hpc_asfem.cli.stack as stack; stack.start_stack([])
import hpc_asfem.grid.partition as partition; partition.WORK_OF_A_PART = {work}
"""


@pytest.fixture
def case(tmp_path):
    (tmp_path / "case.toml").write_text(SHARPENING)
    return tmp_path / "case.toml"


@pytest.mark.parametrize(("step", "is_late"), [(0.02, True), (0.1, False)])
@pytest.mark.slow
def test_more_ranks_join_as_the_mesh_grows(step, is_late, case, run_main):
    """With long steps it sees the change ahead, and they join before the first."""
    run = ["run", case, "--set", f"time.step={step}"]
    run_main(*run, "--out", "alone")
    output = cli(*run, "--out", "team", ranks=3, before=work_of_a_rank(50)).stdout
    before = output[output.index("on 1 of the 3") : output.index("on 3 of the 3")]
    assert (" 0.1 " in before) == is_late
    assert (summary("team")["ranks"], summary("team")["ranks_at_work"]) == (3, 3)
    assert summary("team")["notices"] == summary("alone")["notices"]
    assert (np.diff(column(history("team"), "seconds")) > 0).all()
    for name in ("history.csv", "steps.csv"):
        found, expected = (read_table(case.parent / out / name) for out in ("team", "alone"))
        for key in ("time", "dofs", "mass", "u_max"):
            assert column(found, key) == pytest.approx(column(expected, key), rel=1e-6)


@pytest.mark.slow
def test_more_ranks_join_a_resumed_run_before_its_first_window(case, run_main):
    """The source sets in just after the checkpoint, so the mesh grows at once."""
    run = ["run", case, "--set", "time.step=0.02", "--accuracy", "2e-2"]
    for out in ("alone", "team"):
        run_main(*run, "--out", out, "--set", "time.end=0.4")
    run_main(*run, "--out", "alone", "--resume")
    words = [*run, "--out", "team", "--resume"]
    output = cli(*words, ranks=3, before=work_of_a_rank(50)).stdout
    before = output[output.index("on 1 of the 3") : output.index("on 3 of the 3")]
    assert before.count("\n") == 2  # Only the headings stand between the two.
    found, expected = (read_table(case.parent / out / "steps.csv") for out in ("team", "alone"))
    assert column(found, "mass") == pytest.approx(column(expected, "mass"), rel=1e-6)


@pytest.mark.slow
def test_a_signal_to_a_sleeping_rank_stops_the_run(case):
    send = on_call("hpc_asfem.cli.team:collectively", 1, "os.kill(os.getpid(), 15)", rank=1)
    run = ["run", case, "--out", case.parent / "out", "--set", "time.step=1e-4"]
    assert "by SIGTERM" in cli(*run, ranks=2, before=work_of_a_rank(1e9) + send, status=75).stdout


@pytest.mark.slow
def test_a_failure_of_the_team_ends_the_sleeping_ranks_too(case):
    run = ["run", case, "--out", case.parent / "out", "--set", "equation.source=9*u^2"]
    assert cli(*run, ranks=2, status=1).stderr.count("blows up") == 1


@pytest.mark.slow
def test_a_stop_just_after_refining_changes_no_step():
    domain, (x, _) = unit_mesh(2, 2)
    source = ufl.sin(9 * x) * 30 * current_time(domain.mesh) ** 4
    problem = Problem(domain, diffusion=1, source=source, time=Time(end=1, initial=1, step=0.02))
    adapt = Adapt(accuracy=1e-3)
    expected = [level.row() for level in solve(problem, adapt=adapt)]
    run = Run(problem, Method(), adapt, Solver())
    levels = []
    run.should_stop = lambda: bool(levels) and run.cells > levels[-1].cells
    for level in run.levels():
        levels.append(level)
    assert 0 < levels[-1].time < 1
    rows = [level.row() for level in [*levels, *solve(problem, adapt=adapt, resume=levels[-1])]]
    assert column(rows, "dofs").tolist() == column(expected, "dofs").tolist()
    assert column(rows, "mass") == pytest.approx(column(expected, "mass"), rel=1e-7)


def test_a_resumed_run_still_warns_of_what_came_before():
    domain, _ = unit_mesh(2, 3)
    time = Time(end=9, outputs=[0.2])
    problem = Problem(domain, (1, 0), boundary=[Boundary(value=1)], time=time)

    def ending(**options):
        with warnings.catch_warnings(record=True, action="always") as given:
            levels = list(solve(problem, Method(bounds="none"), Adapt(max_levels=1), **options))
        return levels, [str(each.message) for each in given]

    levels, expected = ending()
    assert "overshoots" in expected[0]
    assert "not met at t = 0.2" in expected[1]
    assert ending(resume=[each for each in levels if each.control][-2])[1] == expected
