import json
import shlex
import shutil
import signal
from pathlib import Path

from mpi4py import MPI

import meshes
import numpy as np
import pytest
import ufl
from support import (
    ROOT,
    WORLD,
    assert_same_run,
    cli,
    column,
    execute,
    history,
    integrate,
    on_call,
    summary,
)

from hpc_asfem import load_result
from hpc_asfem.output import checkpoint, checkpoint_arrays
from hpc_asfem.output.history import read_table

FIXTURE = ROOT / "tests/data/version-1"
RUN = ["run", "arc-layer", "--set", "adapt.max_levels=6", "--set", "output.checkpoint_every=1"]
# Either layout calls this once for each checkpoint, when its folder is there but not yet whole.
WRITER = "hpc_asfem.output.checkpoint_arrays:_writer"
# The tests' meshes are small, and would otherwise be written by one rank.
SPREAD = "from hpc_asfem.grid import partition; partition.WORK_OF_A_PART = 1e-9\n"
IN_PARTS = "import hpc_asfem.output.checkpoint_arrays as a; a.collective_writer = lambda: None\n"


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    cli(*RUN, "--out", folder)
    return folder


@pytest.fixture
def finished(unbroken, tmp_path):
    return shutil.copytree(unbroken, tmp_path / "finished")


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.slow
def test_write_on_two_ranks_and_resume_on_others(ranks, tmp_path):
    """With tags, names, a nodal field, a goal and p = 3, past the size of a full solve."""
    meshes.gmsh(tmp_path / "mesh.msh", "4.1", False)
    (tmp_path / "case.toml").write_text(meshes.CASE.format(file="mesh.msh"))
    overrides = [
        "equation.source=1",
        "method.degree=3",
        "adapt.strategy=goal",
        "adapt.fraction=0.8",
        "goal.on=rock",
        "output.probes=[[0.3, 0.4]]",
    ]
    run = ["run", "case.toml", *(f"--set={text}" for text in overrides)]
    cli(*run, "--out", "whole", "--set", "adapt.max_levels=6", cwd=tmp_path)
    cli(
        *run, "--out", "broken", "--set", "adapt.max_levels=3", ranks=2, before=SPREAD, cwd=tmp_path
    )
    result = cli(
        *run,
        "--out",
        "broken",
        "--set",
        "adapt.max_levels=6",
        "--resume",
        ranks=ranks,
        cwd=tmp_path,
    )
    assert "resuming after level 2" in result.stdout
    rows = history(tmp_path / "broken")
    assert_same_run(rows, history(tmp_path / "whole"))
    assert (np.diff(column(rows, "seconds")) > 0).all()
    assert summary(tmp_path / "broken")["probes"] == pytest.approx(
        summary(tmp_path / "whole")["probes"]
    )


@pytest.mark.parametrize(
    ("target", "call"),
    [
        (WRITER, 1),
        (WRITER, 6),
        ("hpc_asfem.output.checkpoint_store:_hidden", 6),
        ("hpc_asfem.output.results:write_table", 3),
        ("hpc_asfem.adapt.run:planned_growth", 4),
        ("hpc_asfem.output.results:write_fields", 1),
    ],
    ids=["before any", "mid-write", "just published", "before the row", "refining", "at the end"],
)
@pytest.mark.quick("mid-write")
def test_sigkill_loses_nothing(target, call, unbroken, tmp_path):
    kill = on_call(target, call, "os.kill(os.getpid(), signal.SIGKILL)")
    assert cli(*RUN, "--out", tmp_path, ranks=2, before=kill, status=None).returncode not in (
        0,
        1,
        2,
    )
    result = cli(*RUN, "--out", tmp_path, "--resume")
    assert result.stderr == ""
    assert ("resuming" in result.stdout) == ((target, call) != (WRITER, 1))
    assert_same_run(history(tmp_path), history(unbroken))
    assert summary(tmp_path)["status"] == "finished"
    assert (tmp_path / "solution.pvtu").exists()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2])
@pytest.mark.slow
def test_a_signal_to_one_rank_stops_all_and_the_printed_command_resumes(number, unbroken, tmp_path):
    send = on_call(
        "hpc_asfem.adapt.run:planned_growth", 2, f"os.kill(os.getpid(), {int(number)})", rank=1
    )
    folder = tmp_path / "it's $HOME"
    result = cli(*RUN, "--out", folder, ranks=2, before=send, status=75)
    assert (summary(folder)["status"], summary(folder)["levels"]) == ("stopped", 3)
    execute(shlex.split(result.stdout.strip().splitlines()[-1]))
    assert_same_run(history(folder), history(unbroken))


def test_wall_time_stops_with_a_checkpoint(run_main, unbroken):
    status, output, _ = run_main(*RUN, "--wall-time", "0")
    assert status == 75
    assert "--resume" in output
    assert run_main(*RUN, "--resume")[0] == 0
    assert_same_run(history("results/arc-layer"), history(unbroken))


@pytest.mark.parametrize("damage", ["flip a bit", "truncate", "delete", "edit the manifest"])
def test_a_damaged_checkpoint_falls_back(damage, finished, unbroken, run_main):
    newest = finished / "checkpoints/level-0005"
    path = max(newest.glob("manifest.json" if "manifest" in damage else "*.bp/data.0"))
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= damage == "flip a bit"
    content = content.replace(b'"level": 3', b'"level": 4')
    path.unlink() if damage == "delete" else path.write_bytes(
        content[: 99 if damage == "truncate" else None]
    )
    status, output, errors = run_main(*RUN, "--out", finished, "--resume")
    assert status == 0
    assert "level-0005 is damaged" in errors
    assert "resuming after level 4" in output
    assert_same_run(history(finished), history(unbroken))
    assert load_result(finished).level == 5


@pytest.mark.parametrize(
    "change", ["define.delta=0.02", "method.degree=2", "mesh.cells=[9, 9]", "boundary[0].value=1"]
)
def test_a_changed_problem_is_refused_by_name(change, finished, unbroken, run_main):
    status, _, errors = run_main(*RUN, "--out", finished, "--resume", "--set", change)
    assert status == 2
    assert f"{change.partition('=')[0]} was" in errors
    assert summary(finished) == summary(unbroken)


def test_a_changed_mesh_file_is_refused(run_main):
    Path("case.toml").write_text(meshes.CASE.format(file="mesh.vtu"))
    meshes.with_meshio(Path("mesh.vtu"))
    assert run_main("run", "case.toml")[0] == 0
    meshes.with_meshio(Path("mesh.vtu"), meshes.POINTS * [1, 1.001, 1])
    status, _, errors = run_main("run", "case.toml", "--resume")
    assert status == 2
    assert "the mesh file differs in its cells" in errors


def test_a_newer_format_is_refused(finished, run_main):
    (finished / "checkpoints/level-0005/manifest.json").write_text(
        json.dumps({"format_version": 99})
    )
    status, _, errors = run_main(*RUN, "--out", finished, "--resume")
    assert status == 2
    assert "Upgrade" in errors


@pytest.mark.partition
def test_the_version_1_fixture_loads_whole():
    """It is meshes.CASE on two levels: u is 4x, then 1.5 + x."""
    level = load_result(FIXTURE / "results", WORLD)
    x, domain = ufl.SpatialCoordinate(level.mesh), level.domain
    assert (level.level, level.cells, len(level.history)) == (1, 128, 2)
    assert integrate((level.solution - ufl.min_value(4 * x[0], 1.5 + x[0])) ** 2 * ufl.dx) < 1e-20
    assert integrate(level.residual**2 * ufl.dx) < 1e-20
    assert integrate(
        domain.fields["U"][1] * ufl.dx(11, subdomain_data=domain.cell_tags)
    ) == pytest.approx(1 / 8)
    ends = ufl.ds(tuple(domain.facet_names["ends"]), subdomain_data=domain.facet_tags)
    assert integrate((1 + x[0]) * ends) == pytest.approx(3)


def test_the_version_1_fixture_resumes(run_main):
    shutil.copytree(FIXTURE, "copy")
    status, output, _ = run_main("run", "copy/case.toml", "--out", "copy/results", "--resume")
    assert status == 0
    assert "resuming after level 1" in output
    assert column(history("copy/results"), "cells").tolist() == [32, 128, 512]
    assert summary("copy/results")["l2_error"] < 1e-10


def test_without_adios2(run_main, monkeypatch):
    monkeypatch.setattr("hpc_asfem.output.checkpoint_arrays.library", lambda: None)
    status, _, errors = run_main("run", "arc-layer", "--set", "adapt.max_levels=3")
    assert status == 0
    assert errors.count("checkpoints are off") == 1
    status, _, errors = run_main(
        "run", "arc-layer", "--out", "asked", "--set", "output.checkpoint=true"
    )
    assert status == 2
    assert "pip install adios2" in errors
    assert not Path("asked").exists()


@pytest.mark.partition
def test_the_version_2_fixture_loads_whole():
    """It is in time, with u = x + t."""
    level = load_result(ROOT / "tests/data/version-2/results", WORLD)
    x = ufl.SpatialCoordinate(level.mesh)
    assert (level.time, level.steps, level.finished) == (1, 2, "end")
    assert integrate((level.solution - x[0] - 1) ** 2 * ufl.dx) < 1e-16


@pytest.mark.parametrize("version", ["version-2-midway", "version-3"])
def test_a_fixture_from_the_middle_of_a_run_in_time_resumes(version, run_main):
    shutil.copytree(ROOT / "tests/data" / version, "copy")
    before = Path("copy/results/steps.csv").read_text()
    status, output, errors = run_main("run", "copy/case.toml", "--out", "copy/results", "--resume")
    assert (status, errors, "resuming after t = 0.3" in output) == (0, "", True)
    lines = Path("copy/results/steps.csv").read_text().splitlines()
    assert all(map(str.startswith, lines, (line + "," for line in before.splitlines())))
    steps, result = read_table(Path("copy/results/steps.csv")), summary("copy/results")
    times = column(steps, "time")
    assert (np.diff(times) > 0).all()
    assert column(steps, "A.probe_0") == pytest.approx(1 / (1.5 + times), rel=1e-2)
    assert result["budget"]["since"] == times[before.count("\n") - 2]
    assert result["budget"]["defect"] < 1e-4
    assert (result["time"], result["steps"] + 1, result["l2_error"] < 1e-2) == (2, len(steps), True)


def test_the_version_4_fixture_resumes_with_its_cuts_and_the_errors_of_its_budget(run_main):
    shutil.copytree(ROOT / "tests/data/version-4", "copy")
    status, _, errors = run_main("run", "copy/case.toml", "--out", "copy/results", "--resume")
    assert (status, errors) == (0, "")
    result = summary("copy/results")
    error = abs(result["budget"]["stored"] - 0.1 * np.pi * 0.3**2)
    assert error < 3 * result["errors"]["budget"]["stored"] < 0.1 * result["budget"]["stored"]


def test_the_version_2_fixture_resumes(run_main):
    shutil.copytree(ROOT / "tests/data/version-2", "copy")
    words = ["copy/case.toml", "--out", "copy/results", "--resume", "--set", "time.end=2"]
    assert run_main("run", *words)[0] == 0
    assert summary("copy/results")["mass"] == pytest.approx(2.5)
    assert len(Path("copy/results/steps.csv").read_text().splitlines()) == 6


def resumed(fixture, ranks, folder):
    """The summary of a copy of the fixture that has run to its end."""
    shutil.copytree(ROOT / "tests/data" / fixture, folder, dirs_exist_ok=True)
    words = ["run", "case.toml", "--out", "results", "--resume"]
    assert "resuming" in cli(*words, ranks=ranks, before=SPREAD, cwd=folder).stdout
    return summary(folder / "results")


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.quick("1")
def test_a_fixture_from_the_middle_of_a_goals_passes_resumes(ranks, tmp_path):
    """The case file derives the exact goal."""
    result = resumed("version-3-goal", ranks, tmp_path)
    assert (result["status"], result["time"]) == ("finished", 1)
    exact = np.exp(-0.1 * np.pi**2) * np.sin(0.4 * np.pi)
    assert result["goal"] == pytest.approx(exact, rel=1e-3)


def test_a_goals_passes_resume_as_a_run_to_an_accuracy(run_main):
    shutil.copytree(ROOT / "tests/data/version-3-goal", ".", dirs_exist_ok=True)
    case = Path("case.toml")
    case.write_text(case.read_text().replace(", accuracy = 1e-3 }", " }\nadapt.accuracy = 1e-3"))
    assert run_main("run", case, "--out", "results", "--resume")[0] == 0
    exact = np.exp(-0.1 * np.pi**2) * np.sin(0.4 * np.pi)
    assert summary(Path("results"))["goal"] == pytest.approx(exact, rel=3e-3)


@pytest.mark.parametrize("fixture", ["version-3-flow", "version-4-parts"])
@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.quick("1")
def test_a_fixture_with_a_darcy_flow_resumes(fixture, ranks, tmp_path):
    """The case file derives the exact solution."""
    result, peclet = resumed(fixture, ranks, tmp_path), 2 / np.log(2)
    assert result["status"] == "finished"
    assert result["probes"] == pytest.approx([np.expm1(0.6 * peclet) / np.expm1(peclet)], rel=2e-3)


def contents(level):
    """Each cell's vertices, solution, markers and indicator, whatever the partition."""
    grid = level.state.grid
    parts = [
        grid.vertices,
        level.state.solution.values,
        grid.facet_markers,
        level.cell_data.squares,
    ]
    own = [
        each[: grid.owned].reshape(grid.owned, np.prod(each.shape[1:], dtype=int)) for each in parts
    ]
    return sorted(np.vstack(grid.comm.allgather(np.hstack(own))).tolist())


@pytest.mark.partition
@pytest.mark.parametrize("layout", ["installed", "parts"])
@pytest.mark.parametrize(
    "fixture",
    sorted(path.parent for path in ROOT.glob("tests/data/version-*/**/results")),
    ids=lambda path: path.name,
)
def test_every_fixture_survives_a_round_trip(fixture, layout, shared_path, monkeypatch):
    if layout == "parts":
        monkeypatch.setattr(checkpoint_arrays, "collective_writer", lambda: None)
    expected = contents(load_result(fixture / "results", MPI.COMM_SELF))
    level = load_result(fixture / "results", WORLD)
    assert contents(level) == expected
    checkpoint.save(shared_path, level.restart, level.history, {})
    is_shared = checkpoint_arrays.collective_writer() is not None
    assert any(shared_path.glob("checkpoints/*/state.bp")) == is_shared
    for comm in (WORLD, MPI.COMM_SELF):
        np.testing.assert_allclose(
            contents(load_result(shared_path, comm)), expected, atol=1e-14, rtol=0
        )


@pytest.mark.slow
def test_fewer_cells_than_ranks(tmp_path):
    """Both the writers and the readers include ranks without cells. u is x."""
    (tmp_path / "case.toml").write_text(
        "mesh = { box = [[0], [1]], cells = 2 }\nequation.diffusion = 1\n"
        'boundary = [{ on = ["left", "right"], value = "x" }]\n'
        'method.degree = 3\nadapt.strategy = "uniform"\noutput.probes = [[0.3]]\n'
    )
    for levels in (1, 2):
        words = ["run", "case.toml", "--out", "out", "--resume", f"--set=adapt.max_levels={levels}"]
        result = cli(*words, ranks=3, before=SPREAD, cwd=tmp_path)
    assert "resuming after level 0" in result.stdout
    assert summary(tmp_path / "out")["probes"] == pytest.approx([0.3])


@pytest.mark.slow
def test_one_rank_that_cannot_write_its_file_ends_all(unbroken, tmp_path):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))"
    fault = SPREAD + IN_PARTS + on_call(WRITER, 3, limit, rank=1)
    result = cli(*RUN, "--out", tmp_path, ranks=2, before=fault, status=1)
    assert result.stderr.count("cannot write a checkpoint") == 1
    assert summary(tmp_path)["status"] == "failed"
    assert "resuming after level 1" in cli(*RUN, "--out", tmp_path, "--resume").stdout
    assert_same_run(history(tmp_path), history(unbroken))


@pytest.mark.slow
def test_the_nodes_on_edges_and_faces_keep_their_order(tmp_path):
    """With p = 4 a face has three nodes, and the solution is this quartic exactly."""
    (tmp_path / "case.toml").write_text(
        "mesh = { box = [[0, 0, 0], [1, 1, 1]], cells = 2 }\n"
        'equation = { diffusion = 1, source = "-6*x*y - 2" }\n'
        'boundary = [{ value = "x^3*y + z^2" }]\n'
        'method = { name = "cip", degree = 4 }\nadapt.max_levels = 2\n'
    )
    cli("run", "case.toml", "--out", "out", ranks=2, before=SPREAD, cwd=tmp_path)
    level = load_result(tmp_path / "out")
    x, y, z = ufl.SpatialCoordinate(level.mesh)
    assert integrate((level.solution - x**3 * y - z**2) ** 2 * ufl.dx) < 1e-12
