import math
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from support import cli, column, execute, history, summary
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import vtkPolyData
from vtkmodules.vtkFiltersCore import vtkProbeFilter
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

from hpc_asfem.case.casefile import example_names

SMALL = ["--set", "adapt.max_levels=2"]
COLUMNS = """level cells dofs trial_dofs estimate l2_error energy_error goal goal_estimate
goal_error u_min u_max u_mean volume iterations seconds seconds_assemble seconds_solve
seconds_estimate seconds_refine seconds_output"""


def read_with_vtk(path):
    reader = vtkXMLPUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


def test_default_command_on_two_ranks(tmp_path):
    result = cli(*SMALL, "-ksp_view", ranks=2, cwd=tmp_path)
    for phrase in ("type: nest", "type: fieldsplit", "Schur preconditioner, factorization LOWER"):
        assert phrase in result.stdout
    lines = [line for line in result.stdout.splitlines() if re.match(r"level |    \d  ", line)]
    assert len(lines) == 3
    assert len(set(map(len, lines))) == 1
    rows, last = history(tmp_path / "results/arc-layer"), summary(tmp_path / "results/arc-layer")
    assert list(rows[0])[:21] == COLUMNS.split()
    assert {key: last[key] for key in rows[-1]} == rows[-1]
    assert (last["status"], last["ranks"], last["levels"], last["goal"]) == ("finished", 2, 2, None)
    assert last["case"]["method"]["bubble_degree"] == 3
    assert "dolfinx" in last["versions"]


def test_petsc_options_win_over_the_presets(tmp_path):
    (tmp_path / "options").write_text("-ksp_rtol 1e-2\n-ksp_monitor\n")
    result = cli(*SMALL, "--set", "solver.rtol=1e-12", "-options_file", "options", cwd=tmp_path)
    assert "KSP Residual norm" in result.stdout
    assert column(history(tmp_path / "results/arc-layer"), "iterations").max() < 6


@pytest.mark.parametrize(("dim", "degree", "ranks"), [(2, 1, 3), (2, 5, 2), (3, 4, 1)])
@pytest.mark.quick("2-5-2", "3-4-1")
def test_vtk_reads_the_fields_back(dim, degree, ranks, tmp_path):
    overrides = [
        f"mesh.box={[[0] * dim, [1] * dim]}",
        "mesh.cells=1",
        f"equation.velocity={[1] + [0] * (dim - 1)}",
        f"equation.exact=(1 + y - 3*z)^{degree}",
        f"method.degree={degree}",
        "adapt.strategy=uniform",
        "adapt.max_levels=2",
        "output.fields=all",
    ]
    cli(
        "run",
        "two-layers",
        "--set",
        "goal={}",
        "--out",
        tmp_path,
        *(f"--set={o}" for o in overrides),
        ranks=ranks,
    )
    grid = read_with_vtk(tmp_path / "solution.pvtu")
    assert grid.GetNumberOfCells() == summary(tmp_path)["cells"]
    indicator = vtk_to_numpy(grid.GetCellData().GetArray("indicator"))
    assert np.linalg.norm(indicator) == pytest.approx(summary(tmp_path)["estimate"])
    assert read_with_vtk(tmp_path / "fields/level-0000.pvtu").GetNumberOfCells() == math.factorial(
        dim
    )

    x = np.random.default_rng(0).uniform(size=(20, 3)) * (np.arange(3) < dim)
    points, cloud, probe = vtkPoints(), vtkPolyData(), vtkProbeFilter()
    points.SetData(numpy_to_vtk(x))
    cloud.SetPoints(points)
    probe.SetInputData(cloud)
    probe.SetSourceData(grid)
    probe.Update()
    values = vtk_to_numpy(probe.GetOutput().GetPointData().GetArray("u"))
    np.testing.assert_allclose(values, (1 + x[:, 1] - 3 * x[:, 2]) ** degree, atol=1e-6)


@pytest.mark.parametrize("name", example_names())
@pytest.mark.quick("aquifer", "hemker", "solvents")
def test_each_example_prints_runs_converges_and_plots(name, run_main):
    Path("mine.toml").write_text(run_main("examples", name)[1], "utf-8")
    status, _, errors = run_main("run", "mine.toml", "--set", "adapt.max_dofs=2e4")
    assert status == 0
    assert [line for line in errors.splitlines() if "mesh does not resolve" not in line] == []
    rows = history("results/mine")
    if name == "hemker":
        wake, _, outside = summary("results/mine")["probes"]
        assert [wake, outside] == pytest.approx([1, 0], abs=0.05)
    elif name == "pump-and-treat":
        result = summary("results/mine")
        assert (
            abs(result["wells"]["extraction"] - 7.174) < 3 * result["errors"]["wells"]["extraction"]
        )
    elif name == "spill":
        assert summary("results/mine")["l2_estimate"] < 1e-2
    elif name in ("aquifer", "cooled-pipe", "solvents"):
        result = summary("results/mine")
        assert (result["reason"], len(rows) < 12) == ("accuracy", True)
        assert result["balance"]["defect"] < 1e-6
    else:
        key = "goal_error" if rows[0]["goal"] else "l2_error"
        assert rows[-1][key] < 0.75 * rows[0][key]
    assert run_main("plot", "results/mine")[0] == 0
    assert Path("results/mine/plot.png").stat().st_size > 30_000


def test_check_shows_tags_and_inflow(run_main):
    status, output, _ = run_main("check", "hemker")
    perimeter, area = 256 * math.sin(math.pi / 128), 72 - 64 * math.sin(math.pi / 64)
    assert status == 0
    assert re.search(rf"cylinder = 4 +128 facets, length {perimeter:.10g}", output)
    assert f"area {area:.10g}" in output
    assert re.search(r"inflow: .*'inlet', 'cylinder'", output)


def test_check_copes_with_a_divergence_that_vanishes_only_when_worked_out(run_main):
    settings = ("--set", 'equation.velocity=["y^2", 0]', "--set", "equation.exact=0")
    status, output, _ = run_main("check", "arc-layer", *settings)
    assert (status, "velocity: free of divergence" in output) == (0, True)


def test_results_are_never_overwritten_unasked(run_main):
    run = ["run", "arc-layer", "--set", "adapt.max_levels=1", "--set", "output.checkpoint=false"]
    assert run_main(*run, "--out", "out")[0] == 0
    Path("out/notes.txt").write_text("mine")
    first = Path("out/history.csv").read_text()
    status, _, errors = run_main(*run, "--out", "out")
    assert status == 2
    assert "--overwrite" in errors
    assert run_main(*run, "--out", "out", "--resume")[0] == 0
    assert Path("out/previous-1/history.csv").read_text() == first
    assert run_main(*run, "--out", "out", "--overwrite")[0] == 0
    assert Path("out/notes.txt").read_text() == "mine"
    assert [run_main(*run)[0], run_main(*run)[0]] == [0, 0]
    assert Path("results/arc-layer-2/summary.json").exists()


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["rnu"], "Did you mean 'run'"),
        (["run", "arc-lyer"], "Did you mean 'arc-layer'"),
        (["run", "--bogus"], "--bogus"),
        (["run", "-resume"], "two dashes"),
        (["run", "--wall-time", "soon"], "HH:MM:SS"),
        (["run", "-options_file", "nowhere"], "no file 'nowhere'"),
        (["examples", "spirl"], "Did you mean 'spiral'"),
        (["plot", "nowhere"], "history.csv"),
        (["scaling", "--collect", "nowhere"], "no finished runs"),
    ],
)
def test_bad_arguments(arguments, expected, run_main):
    status, _, errors = run_main(*arguments)
    assert status == 2
    assert expected in errors


def test_bad_input_is_reported_once_on_three_ranks(tmp_path):
    result = cli("--set", "equation.diffusion=x - 0.05", ranks=3, status=2, cwd=tmp_path)
    assert result.stderr.count("equation.diffusion") == 1
    assert "Traceback" not in result.stderr


@pytest.mark.slow
def test_without_dolfinx_the_command_says_how_to_get_it(tmp_path):
    (tmp_path / "dolfinx.py").write_text("raise ImportError('No module named dolfinx')")
    program = [sys.executable, "-m", "hpc_asfem"]
    assert "[binary]" in execute(program, status=1, cwd=tmp_path).stderr
    assert "spiral" in execute([*program, "examples"], cwd=tmp_path).stdout
    assert re.search(
        "DOLFINx +MISSING", execute([*program, "doctor"], status=1, cwd=tmp_path).stdout
    )


def test_doctor_finds_the_whole_stack():
    assert "missing" not in cli("doctor").stdout.lower()
