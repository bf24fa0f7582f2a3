"""No run deletes or replaces a file that no run has written."""

import shutil
from pathlib import Path

import pytest
from support import ROOT, summary

from hpc_asfem.output import checkpoint_arrays

CASE = """
mesh.box = [[0], [100]]
equation = { velocity = 1, diffusion = 1 }
boundary = [{ on = "left", value = 1 }]
time.end = 30
[output]
probes = [[20], [25]]
line = [{ name = "axis", from = [0], to = [100] }]
integral = [{ name = "near", where = "x < 10" }]
"""
MINE = ["fields/survey.csv", "lines/measured.csv", "checkpoints/notes.txt", "levels.pvd"]
needs_checkpoints = pytest.mark.skipif(checkpoint_arrays.library() is None, reason="needs ADIOS2")


def plant(folder, names):
    for name in names:
        (path := Path(folder, name)).parent.mkdir(parents=True, exist_ok=True)
        path.write_text("mine")


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file() and path.name != ".lock")
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


@pytest.fixture
def run(run_main):
    Path("case.toml").write_text(CASE)
    return lambda *words: run_main("run", "case.toml", "--out", "out", *words)


def test_folders_with_a_users_files_hold_no_results_and_keep_them(run):
    plant("out", MINE)
    assert run()[0] == 0
    (piece,) = Path("out/fields").glob("level-*-of-1")
    plant("out", later := [f"fields/{piece.name}/note.txt", "plot.png"])
    plain = ["--set", "output.line=[]", "--set", "output.fields=none"]
    assert run("--overwrite", *plain, "--set", "output.checkpoint=false")[0] == 0
    found = contents("out")
    assert all(found.pop(name) == b"mine" for name in MINE + later)
    assert set(found) == {".written", "history.csv", "steps.csv", "summary.json"}


@pytest.mark.parametrize("name", ["summary.json", "history.csv", "lines/axis.csv"])
@pytest.mark.parametrize("option", [[], ["--overwrite"], ["--resume"]])
def test_a_users_file_with_the_name_of_a_result_is_not_replaced(run, name, option):
    plant("out", [name])
    status, _, errors = run(*option)
    assert (status, f"{name} would be replaced" in errors) == (2, True)
    assert contents("out") == {name: b"mine"}


def test_plot_does_not_replace_a_users_picture(run, run_main):
    assert run()[0] == 0
    plant("out", ["plot.png"])
    assert run_main("plot", "out")[0] == 2
    assert Path("out/plot.png").read_text() == "mine"


@pytest.mark.parametrize("version", ["version-1", "version-2", "version-3"])
def test_the_folders_of_released_versions_are_recognised(run, version):
    shutil.copytree(ROOT / "tests/data" / version / "results", "out")
    plant("out", MINE[:3])
    assert "already holds results" in run()[2]
    assert run("--overwrite", "--set", "output.checkpoint=false")[0] == 0
    assert not list(Path("out/checkpoints").glob("level-*"))
    assert all(contents("out")[name] == b"mine" for name in MINE[:3])


@needs_checkpoints
def test_a_refused_resume_leaves_the_results_as_they_were(run):
    assert run()[0] == 0
    before = contents("out")
    for change, cause in [
        ("output.probes=[[20],[26]]", "output.probes"),
        ("output.probes=[[20],[25],[30]]", "output.probes"),
        ('output.integral=[{name="near",where="x < 11"}]', "output.integral"),
        ("time.end=20", "has reached 30"),
        ("equation.velocity=2", "has changed"),
    ]:
        status, _, errors = run("--resume", "--set", "time.end=40", "--set", change)
        assert (status, cause in errors) == (2, True)
        assert contents("out") == before
    assert run("--resume", "--set", "time.end=40")[0] == 0
    assert summary("out")["time"] == 40
