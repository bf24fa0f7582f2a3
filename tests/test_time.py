"""Transport in time: orders, accuracy, pulses, mass, files and resuming."""

import math
import shutil
from dataclasses import replace
from pathlib import Path

import dolfinx
import numpy as np
import pytest
import ufl
from support import (
    ROOT,
    SELF,
    WORLD,
    case_levels,
    cli,
    last_level,
    on_call,
    summary,
    unit_mesh,
    written,
)

from hpc_asfem import (
    Adapt,
    Boundary,
    InputError,
    Method,
    Problem,
    Source,
    Time,
    current_time,
    solve,
    time_series,
)
from hpc_asfem.case.tables import read_series
from hpc_asfem.output.files import read_collection
from hpc_asfem.output.history import read_table

mpi = pytest.mark.mpi
COLUMN = str(ROOT / "benchmarks/cases/ogata-banks.toml")
FIXED_MESH = Adapt(max_levels=1)


@mpi
@pytest.mark.parametrize("dim", [2, 3])
def test_fourth_order_with_every_datum_in_time(dim):
    """u is linear in space, so all of the error is the steps'."""
    domain, x = unit_mesh(dim, 2)
    t = current_time(domain.mesh)
    shape, b = 1 + x[0] + 2 * x[1], [1 + t, *[0] * (dim - 1)]
    u, capacity = shape * ufl.sin(3 * t + 1), 2 + t
    source = capacity * shape * 3 * ufl.cos(3 * t + 1) + b[0] * ufl.sin(3 * t + 1)
    problem = Problem(domain, b, 0, 0, source, [Boundary(value=u)], u, capacity=capacity)
    ends = [
        last_level(replace(problem, time=Time(end=1, initial=u, step=step)), adapt=FIXED_MESH)
        for step in (0.05, 0.025)
    ]
    assert [level.steps for level in ends] == [20, 40]
    assert math.log2(ends[0].l2_error / ends[1].l2_error) == pytest.approx(4, abs=0.2)
    row = ends[1].row()
    assert 0.5 < row["time_error"] / row["l2_norm"] / row["l2_error"] < 2
    # u⁺ cannot hold its stages exactly, so its distance from u is more than u's error.
    assert 3 < math.log2(ends[0].l2_estimate / ends[1].l2_estimate) < 4.2
    assert ends[1].balance.defect < 1e-10


@pytest.mark.slow
@pytest.mark.partition
def test_ogata_banks_meets_its_accuracy_on_any_ranks():
    settings = ("method.degree=2", "adapt.accuracy=3e-3")
    (*_, level), (*_, alone) = (case_levels(COLUMN, *settings, comm=c) for c in (WORLD, SELF))
    assert (level.finished, level.time) == ("end", 4e6)
    assert level.l2_error < 3e-3
    assert 0.5 < level.l2_estimate / level.l2_error < 2
    assert level.mass == pytest.approx(5 * (40 + 1), rel=1e-3)
    assert (level.steps, level.dofs) == (alone.steps, alone.dofs)
    assert level.mass == pytest.approx(alone.mass, rel=1e-6)


@pytest.mark.parametrize("kind", ["condition", "smooth", "smooth in space too", "table"])
@pytest.mark.quick("condition", "smooth$", "table")
def test_a_short_pulse_is_not_stepped_over(kind):
    domain, (x, _) = unit_mesh(2, 2)
    t = current_time(domain.mesh)
    pulse, amount = {
        "condition": (ufl.conditional(ufl.And(t > 617.3, t < 617.31), 1, 0), 0.01),
        "smooth": (ufl.exp(-(((t - 617.3) / 0.01) ** 2)), 0.01 * math.sqrt(math.pi)),
        "smooth in space too": (
            ufl.exp(x / 10 - ((t - 617.3) / 0.01) ** 2),
            0.1 * math.sqrt(math.pi) * math.expm1(0.1),
        ),
        "table": (time_series(domain.mesh, [617.3, 617.3, 617.31], [0, 2, 0]), 0.01),
    }[kind]
    level = last_level(Problem(domain, diffusion=1, source=pulse, time=Time(end=1000)))
    assert level.mass == pytest.approx(amount, rel=2e-2)


@mpi
@pytest.mark.slow
def test_mass_is_kept_while_the_mesh_follows_a_blob(monkeypatch, caplog):
    caplog.set_level("INFO", "hpc_asfem")
    monkeypatch.setattr("hpc_asfem.adapt.mesh_in_time._AHEAD", 2)  # For many meshes.
    domain, (x, y) = unit_mesh(2, 4)
    stream = (x * (1 - x) * y * (1 - y)) * 8
    blob = ufl.exp(-((x - 0.5) ** 2 + (y - 0.25) ** 2) / 0.004)
    problem = Problem(
        domain,
        [stream.dx(1), -stream.dx(0)],
        diffusion=2e-4,
        capacity=1 + x,
        time=Time(end=6, initial=blob),
    )
    steps = [level.row() for level in solve(problem, Method(degree=2), Adapt(accuracy=0.1))]
    changes = np.diff([step["cells"] for step in steps])
    assert np.count_nonzero(changes) >= 20
    assert (changes > 0).any()
    assert (changes < 0).any()
    # A run that starts again integrates the initial state anew.
    masses = np.array([step["mass"] for step in steps]) / (1.5 * math.pi * 0.004)
    changes = sorted(np.diff(masses), key=abs, reverse=True)[caplog.text.count("repeating") :]
    assert abs(sum(changes)) < 1e-8
    assert masses == pytest.approx(1, rel=1e-4)


@mpi
def test_a_rod_with_a_convective_wall_and_a_well_that_starts_late():
    """It conducts so well that its mean obeys c V u' = rate - transfer A (u - ambient)."""
    domain, _ = unit_mesh(2, 2)
    rate = ufl.conditional(current_time(domain.mesh) > 1, 4 * math.pi, 0)
    problem = Problem(
        domain,
        diffusion=1e5,
        capacity=4,
        boundary=[Boundary(on="top", transfer=2, ambient=10)],
        sources=[Source((0.3, 0.4), rate)],
        axisymmetric=True,
        time=Time(end=2, initial=30, outputs=[0.3]),
    )
    steps = list(solve(problem, adapt=Adapt(accuracy=1e-4)))
    assert [step.time for step in steps if step.is_output] == [0.3, 2]
    assert steps[-1].u_mean == pytest.approx(11 + 20 * math.exp(-2) - math.exp(-1), rel=2e-4)
    assert steps[-1].balance.storage == pytest.approx(4 * math.pi * (11 - steps[-1].u_mean), 1e-3)


@pytest.mark.partition
def test_the_velocity_follows_the_steps_of_the_mesh_file(shared_path):
    """The speed rises from 0 to 2 and falls to 1, so the profile moves by 2.5."""
    domain, _ = unit_mesh(2, 3)
    flow = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("P", 1, (2,))), name="U")
    with dolfinx.io.XDMFFile(WORLD, shared_path / "flow.xdmf", "w") as file:
        file.write_mesh(domain.mesh)
        for time, speed in enumerate((0, 2, 1)):
            flow.x.array[::2] = speed
            file.write_function(flow, time)
    case = """
        mesh.file = "flow.xdmf"
        equation.velocity = { field = "U" }
        boundary = [{ value = "x - (t^2 if t < 1 else 3*t - t^2/2 - 1.5)" }]
        time = { end = 2, initial = "x", step = 0.3 }
    """
    path = written(shared_path / "case.toml", lambda path: path.write_text(case))
    steps = list(case_levels(path, "mesh.step=all", "adapt.max_levels=1"))
    assert 1 in [step.time for step in steps]
    assert (steps[-1].u_min, steps[-1].u_max) == pytest.approx((-2.5, -1.5), abs=5e-3)
    with pytest.warns(UserWarning, match='mesh.step = "all"'):
        case_levels(path)


@mpi
@pytest.mark.slow
def test_stretched_cells_follow_a_thin_layer_and_keep_its_mass():
    domain, (x, y) = unit_mesh(2, 6)
    t = current_time(domain.mesh)
    front = 2 + ufl.tanh((y - x / 3 - 0.3 - t / 100) / 3e-3)
    problem = Problem(domain, (3, 1.01), boundary=[Boundary(value=front)], exact=front)
    problem = replace(problem, time=Time(end=3, initial=front, step=0.1))
    steps = [s.row() for s in solve(problem, adapt=Adapt(accuracy=2e-3, refinement="anisotropic"))]
    assert steps[-1]["l2_error"] < 2e-3
    assert max(step["dofs"] for step in steps) < 3000
    assert len({step["cells"] for step in steps}) > 2
    assert steps[-1]["mass"] - steps[0]["mass"] == pytest.approx(-0.06, rel=2e-2)


def test_a_flow_that_turns_needs_a_value_where_it_then_enters():
    domain, _ = unit_mesh(2, 2)
    flow = [1 - current_time(domain.mesh), 0]
    problem = Problem(domain, flow, boundary=[Boundary(on="left", value=0)], time=Time(end=2))
    with pytest.raises(InputError, match="'right'"):
        list(solve(problem))


def test_a_fixed_step_that_is_too_long_is_named():
    domain, _ = unit_mesh(2, 2)
    problem = Problem(domain, reaction=1, time=Time(end=2, initial=1, step=0.5))
    with pytest.warns(UserWarning, match=r"Shorten time\.step"):
        level = last_level(problem, adapt=Adapt(accuracy=1e-5))
    assert level.l2_estimate == pytest.approx(abs(level.u_mean * math.exp(2) - 1), rel=0.3)


RUN = ["run", COLUMN, "--set", "output.probes=[[20, 1]]", "--set", "time.outputs=[0, 1e6]"]
RUN += ["--set", "method.degree=2", "--accuracy", "3e-3"]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    cli(*RUN, "--out", folder)
    return folder


def test_the_files_hold_the_breakthrough_curve(unbroken, run_main):
    steps = read_table(unbroken / "steps.csv")
    times, curve, outflow = (
        np.array([step[key] for step in steps[1:]]) for key in ("time", "probe_0", "flux_left")
    )
    erfc, root = np.vectorize(math.erfc), 2 * np.sqrt(1e-5 * times)
    exact = (erfc((20 - 1e-5 * times) / root) + math.exp(20) * erfc((20 + 1e-5 * times) / root)) / 2
    assert np.abs(curve - exact).max() < 1e-2
    assert outflow[-1] == pytest.approx(-5e-5, rel=1e-3)
    assert (summary(unbroken)["time"], summary(unbroken)["probes"]) == (4e6, [curve[-1]])
    files = read_collection(unbroken / "solution.pvd")
    assert list(files) == [0, 1e6, 4e6]
    assert run_main("plot", str(unbroken), "--out", "picture.png")[0] == 0
    assert Path("picture.gif").stat().st_size > 10_000


@pytest.mark.slow
def test_a_killed_run_resumes_on_other_ranks_with_every_row_once(unbroken, tmp_path):
    kill = on_call("hpc_asfem.output.checkpoint:save", 9, "os.kill(os.getpid(), 9)")
    every = ["--out", tmp_path, "--set", "output.checkpoint_every=1"]
    cli(*RUN, *every, before=kill, status=-9)
    assert "resuming after t =" in cli(*RUN, *every, "--resume", "--all-ranks", ranks=3).stdout
    steps, expected = (read_table(folder / "steps.csv") for folder in (tmp_path, unbroken))
    for key in ("time", "dofs", "mass", "probe_0"):
        assert [s[key] for s in steps] == pytest.approx([s[key] for s in expected], 1e-5, 1e-7)


def test_a_finished_run_goes_on_to_a_later_end(unbroken, run_main):
    shutil.copytree(unbroken, "more")
    before = read_table(unbroken / "steps.csv")
    assert run_main(*RUN, "--out", "more", "--resume")[0] == 0
    assert read_table(Path("more/steps.csv")) == before
    assert run_main(*RUN, "--out", "more", "--resume", "--set", "time.end=5e6")[0] == 0
    assert read_table(Path("more/steps.csv"))[: len(before)] == before
    assert (summary("more")["time"], summary("more")["l2_error"] < 3e-3) == (5e6, True)
    assert list(read_collection(Path("more/solution.pvd"))) == [0, 1e6, 4e6, 5e6]


@pytest.mark.parametrize(
    ("text", "encoding", "column"),
    [
        ("0,1.5\n10,-2e-1", "ascii", None),
        ("Zeit;T (°C);p\r\ns;K;Pa\r\n0;1,5;9\r\n10;-0,2;9\r\n;;\r\n", "cp1252", 1),
        ('"time","note","c, mg/l"\n"0","a","1.5"\n"10","","-.2"\n', "utf-8-sig", "c, mg/l"),
        ("t\tc\t\n0\t1,5\t\n10\t−0,2\t\n", "utf-16", "c"),
        ("# logger 7\n  0   1.5\n\n 1e1  -0.2\n", "utf-8", None),
    ],
)
def test_tables_as_people_save_them(text, encoding, column, tmp_path):
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    series = read_series("key", tmp_path / "t.csv", {"column": column})
    assert (series.times, series.values) == ([0, 10], [1.5, -0.2])


def test_a_first_row_without_a_time_is_not_taken_for_a_heading(tmp_path):
    (tmp_path / "t.csv").write_text("day,rate\nn/a,3\n1,4\n")
    with pytest.raises(InputError, match="line 2"):
        read_series("key", tmp_path / "t.csv", {})


def test_a_table_drives_a_case(run_main):
    Path("pump.csv").write_text("day,rate\n0,0\n1,4\n1,0\n3,0\n")
    case = "mesh = { box = [[0, 0], [1, 1]], cells = 2 }\ntime.end = 3\n"
    case += 'equation.source = { table = "pump.csv" }'
    Path("case.toml").write_text(case)
    assert run_main("run", "case.toml")[::2] == (0, "")
    assert summary("results/case")["mass"] == pytest.approx(2, rel=1e-7)
    Path("pump.csv").write_text("day,rate\n0,0\n1,4\n1,0\n3,0\n4,2\n")
    assert run_main("run", "case.toml", "--resume", "--set", "time.end=4")[::2] == (0, "")
    assert summary("results/case")["mass"] == pytest.approx(3, rel=1e-7)
    Path("pump.csv").write_text("day,rate\n0,0\n1,5\n1,0\n3,0\n4,2\n")
    assert "a table differs" in run_main("run", "case.toml", "--resume", "--set", "time.end=4")[2]


@pytest.mark.parametrize(
    ("case", "override", "message"),
    [
        (COLUMN, "time.end=-1", "is not after time.start"),
        (COLUMN, "time.outputs=[5e6]", "time.outputs: 5000000.0 is out of range"),
        (COLUMN, "equation.capacity=x - 1", "equation.capacity: it must be positive"),
        (COLUMN, "method.saturation=true", "does not go with method.saturation"),
        (COLUMN, "adapt.refinement=all-edges", "does not go with adapt.refinement"),
        (COLUMN, "equation.source={table='none.csv'}", "cannot read"),
        ("corner", "equation.source=t", "the case is steady"),
    ],
)
def test_nonsense_is_named(case, override, message, run_main):
    status, _, errors = run_main("check", case, "--set", override)
    assert (status, message in errors) == (2, True)


def test_a_case_may_define_its_own_t(run_main):
    settings = ["--set", "define.t=0", "--set", "equation.source=t"]
    assert run_main("check", "corner", *settings)[0] == 0
