"""MODFLOW 6 results as the mesh. writers/modflow_models.py has the models."""

import shutil

import flopy
import numpy as np
import pytest
from support import ONE_LEVEL, ROOT, WORLD, cli, last_level, summary, unresolved
from writers import modflow_models

import hpc_asfem as asfem
from hpc_asfem import Adapt, Dispersion, Package, Problem, read_mesh
from hpc_asfem.grid.grid import cell_vertices
from hpc_asfem.model.site import posed

DATA = ROOT / "tests/data/modflow"


def waters(name, kind):
    """A package's rates at each saved time, by flopy."""
    return [
        each["q"]
        for each in flopy.utils.CellBudgetFile(DATA / name / "flow.cbc").get_data(text=kind)
    ]


def saturated_volume(name):
    grid = flopy.mf6.utils.MfGrdFile(DATA / name / "flow.dis.grb")
    head = flopy.utils.HeadFile(DATA / name / "flow.hds").get_data()
    levels, is_active = np.append(grid.top, grid.bot).reshape(4, 4, 6), grid.idomain > 0
    depths = np.clip(head - levels[1:], 0, -np.diff(levels, axis=0)) * is_active.reshape(3, 4, 6)
    return (depths * np.outer(grid.delc, grid.delr)).sum()


@unresolved
@pytest.mark.mpi
@pytest.mark.parametrize("name", ["layers", "dry"])
def test_uneven_layers_with_a_water_table_keep_constants_mass_and_volume(name):
    domain, dispersion = read_mesh(DATA / name / "mfsim.nam"), Dispersion(20, 5, 1)
    ones = [Package(name=each, value=1) for each in ("west", "WEL", "rch")]
    level = last_level(Problem(domain, dispersion=dispersion, packages=ones), adapt=ONE_LEVEL)
    assert (level.u_min, level.u_max) == pytest.approx((1, 1), abs=1e-7)
    assert level.volume == pytest.approx(saturated_volume(name))
    for package, kind in [("west", "CHD"), ("river", "RIV"), ("wel", "WEL"), ("rch", "RCHA")]:
        (rates,) = waters(name, kind)
        expected = {"in": rates.clip(0).sum(), "out": -rates.clip(max=0).sum()}
        assert level.balance.exchanges[package] == pytest.approx(expected)

    tracer = [Package(name="wel", auxiliary="conc")]
    for level in asfem.solve(
        Problem(domain, dispersion=dispersion, packages=tracer), adapt=Adapt(max_levels=2)
    ):
        lines = level.balance.exchanges.values()
        assert [sum(each[way] for each in lines) for way in ("in", "out")] == pytest.approx(
            [75, 75]
        )


def test_the_mesh_is_in_the_models_coordinates_with_its_layers_and_zones():
    domain = read_mesh(DATA / "layers", arrays={"n": [0.1, 0.2, 0.3]})
    grid = flopy.mf6.utils.MfGrdFile(DATA / "layers/flow.dis.grb").modelgrid
    x = domain.mesh.geometry.x
    assert [x[:, 0].min(), x[:, 0].max(), x[:, 1].min(), x[:, 1].max()] == pytest.approx(
        grid.extent, abs=1e-6
    )
    assert {*domain.cell_names} == {"layer1", "layer2", "layer3", "zone1", "zone2"}
    integrals = {
        "pores": asfem.Goal(on="layer3", weight=domain.fields["n"], mean=True),
        "zone": asfem.Goal(on="zone2"),
    }
    problem = Problem(domain, reaction=1, source=1, integrals=integrals, diffusion=1)
    ones = [Package(name=each, value=1) for each in ("west", "wel", "rch")]
    level = last_level(asfem.Problem(**vars(problem) | {"packages": ones}), adapt=ONE_LEVEL)
    zone = 90 * grid.delr @ (grid.botm[1, 3] - grid.botm[2, 3])
    assert level.integrals == pytest.approx({"pores": 0.3, "zone": zone})


@pytest.mark.parametrize("name", ["voronoi", "quadtree"])
def test_a_uniform_flow_stays_uniform_in_polygons(name):
    domain = read_mesh(DATA / name / "mfsim.nam")
    x = cell_vertices(domain.mesh)[..., 0].ravel()
    values = domain.flow.velocity.values.reshape(len(x), -1)[(x > 30) & (x < 70)]
    assert len(values) > 20
    np.testing.assert_allclose(values - 0.1 * np.eye(values.shape[1])[0], 0, atol=1e-7)


@pytest.mark.mpi
def test_stress_periods_with_storage_close_the_budget():
    domain = read_mesh(DATA / "periods/mfsim.nam")
    problem = Problem(
        domain,
        capacity=0.2,
        dispersion=Dispersion(10, 3),
        packages=[Package(name="wel", auxiliary="c")],
        time=asfem.Time(end=75),
    )
    levels = list(asfem.solve(problem, adapt=Adapt(accuracy=0.05)))
    assert {10, 20, 30, 45, 60, 75} <= {level.time for level in levels}
    budget = levels[-1].budget
    assert budget.exchanges["wel"]["in"] == pytest.approx(20 * 60)
    assert 100 < budget.exchanges["wel"]["out"] < 1200
    assert budget.defect < 1e-6
    assert abs(budget.divergence) < 1e-6 * 1200
    # The porosity is the specific yield, so storage takes what the rise of the table adds.
    stored = budget.exchanges["storage"]
    assert budget.capacity == pytest.approx(stored["out"] - stored["in"], abs=0.02 * 1200)


@pytest.mark.slow
def test_one_well_of_a_package_as_the_goal(tmp_path):
    (tmp_path / "porosity.txt").write_text("# by cell\n20*0.2 15*2D-1\n")
    (tmp_path / "case.toml").write_text(
        f"""
        mesh = {{ file = '{DATA / "periods"}', step = 2, arrays = {{ n = "porosity.txt" }} }}
        equation = {{ diffusion = {{ field = "n" }} }}
        package = [{{ name = "wel", value = 1 }}]
        goal = {{ well = "chd_0", where = "x > 100", accuracy = 0.02 }}
        output = {{ checkpoint = false }}
        """.replace("        ", "")
    )
    assert "wel " in cli("check", tmp_path / "case.toml").stdout
    cli("run", tmp_path / "case.toml", "--out", tmp_path / "out")
    found = summary(tmp_path / "out")
    assert found["reason"] == "goal"
    assert 0 < found["goal"] < 1
    assert found["balance"]["exchanges"]["wel"]["in"] == pytest.approx(60)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("flow.nam", "DIS6", "DISU6", "DISU, which is not supported"),
        ("mfsim.nam", "END models", "gwf6 b.nam b\nEND models", "2 GWF models"),
        ("mfsim.nam", "END exchanges", "GWF6-GWF6 a flow flow\nEND exchanges", "GWF-GWF"),
        ("flow.oc", "BUDGET  FILEOUT", "# ", "BUDGET FILEOUT"),
        ("flow.oc", "flow.cbc", "other.cbc", "other.cbc is missing. Run MODFLOW first"),
        ("flow.oc", "HEAD  FILEOUT", "# ", "water table, and saves no heads"),
        ("sim.tdis", "NPER  1", "NPER 2", "lacks stress period 2"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(tmp_path, file, old, new, message):
    path = shutil.copytree(DATA / "layers", tmp_path / "model") / file
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(asfem.InputError, match=message):
        read_mesh(path.with_name("mfsim.nam"))


def test_a_missing_save_flows_says_what_to_add():
    with pytest.raises(
        asfem.InputError, match=r"CHD package\. Add SAVE_FLOWS to the OPTIONS block of flow"
    ):
        read_mesh(DATA / "unsaved/mfsim.nam")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"velocity": [1, 0]}, "does not go with equation.velocity"),
        ({"packages": [Package(name="chf", value=1)]}, r"package\[0\].name.*chd"),
        ({"packages": [Package(name="chd", auxiliary="c")]}, "saved none for 'chd'"),
    ],
)
def test_what_does_not_go_with_a_model_is_refused(changes, message):
    with pytest.raises(asfem.InputError, match=message):
        asfem.solve(Problem(read_mesh(DATA / "quadtree", WORLD), **changes))


def test_stretched_cells_are_refused():
    with pytest.raises(asfem.InputError, match="only bisection keeps"):
        asfem.solve(Problem(read_mesh(DATA / "quadtree")), adapt=Adapt(refinement="anisotropic"))


def in_time(name, end, initial=0, outputs=(), **terms):
    """The levels of a run in a model's flow, with a porosity of 0.2."""
    terms = terms if "storage" in terms else terms | {"capacity": 0.2}
    time = asfem.Time(end=end, initial=initial, outputs=outputs)
    problem = Problem(read_mesh(DATA / name), diffusion=1, time=time, **terms)
    return list(asfem.solve(problem, adapt=Adapt(accuracy=0.01)))


def steady(path, *packages):
    problem = Problem(read_mesh(DATA / path), diffusion=0.1, packages=packages)
    return last_level(problem, adapt=ONE_LEVEL)


@pytest.mark.mpi
def test_a_saved_flow_holds_in_its_own_stress_period_alone():
    levels = in_time("pulse", 30, packages=[Package(name="wel", value=1)])
    brought = {level.time: level.budget.exchanges["wel"]["in"] for level in levels if level.time}
    assert [brought[time] for time in (10, 20, 30)] == pytest.approx([0, 20, 20])


@pytest.mark.mpi
def test_clean_recharge_dilutes_as_the_water_table_rises():
    """The mass is kept, so u is the first depth over the present one, 8 / (8 + 0.08 t)."""
    levels = {level.time: level for level in in_time("rising", 100, initial=1, outputs=[25])}
    for time, exact in [(25, 0.8), (100, 0.5)]:
        assert (levels[time].u_min, levels[time].u_max) == pytest.approx((exact, exact), rel=1e-3)


def test_unsaved_heads_follow_from_the_water_that_is_stored():
    rebuilt, saved = (read_mesh(DATA / name).flow.thickness for name in ("few_heads", "bank"))
    assert len(saved.functions) == 5
    for found, expected in zip(rebuilt.functions, saved.functions, strict=True):
        np.testing.assert_allclose(found.values, expected.values, rtol=1e-9)


def test_a_transient_flow_with_too_few_saved_steps_is_refused():
    with pytest.raises(asfem.InputError, match=r"period 1, which is transient.*SAVE BUDGET ALL"):
        read_mesh(DATA / "few_flows")
    assert read_mesh(DATA / "few_flows", step=-1).flow


def test_unsaved_steps_under_a_time_series_are_refused(tmp_path):
    model = shutil.copytree(DATA / "pulse", tmp_path / "model")
    (model / "flow.wel").write_text("BEGIN OPTIONS\n TS6 FILEIN rates.ts\nEND OPTIONS\n")
    with pytest.raises(asfem.InputError, match="time series may change the flow"):
        read_mesh(model)


def test_thickstrt_takes_the_thickness_from_the_starting_heads():
    np.testing.assert_allclose(read_mesh(DATA / "thickstrt").flow.thickness.values, 8)


@unresolved
@pytest.mark.mpi
@pytest.mark.parametrize("name", ["perched", "film"])
def test_water_passes_through_dry_cells_and_thin_films(name):
    level = steady(name, Package(name="rch", value=1))
    assert (level.u_min, level.u_max) == pytest.approx((1, 1), abs=1e-6)
    assert level.balance.exchanges["out"]["out"] == pytest.approx(0.6)


@unresolved
@pytest.mark.mpi
@pytest.mark.parametrize(("takes", "exact"), [(True, 1), (False, 4)])
def test_evaporation_may_leave_the_solute_behind(takes, exact):
    level = steady("evaporation", Package(name="rch", value=1), Package(name="evt", takes=takes))
    assert (level.u_min, level.u_max) == pytest.approx((exact, exact))
    assert level.balance.exchanges["evt"]["out"] == pytest.approx(0.9 * takes)
    assert level.balance.defect < 1e-8


def test_evaporation_does_by_default_what_the_transport_model_says(tmp_path):
    def takes(path):
        return {each.name: each.takes for each in read_mesh(path).flow.exchanges}

    model = shutil.copytree(DATA / "evaporation", tmp_path / "model")
    assert takes(model) == {"rch": True, "drain": True, "evt": True}
    names = model / "mfsim.nam"
    names.write_text(names.read_text().replace("END models", "gwt6 salt.nam salt\nEND models"))
    (model / "salt.nam").write_text("BEGIN packages\n SSM6 salt.ssm\nEND packages\n")
    (model / "salt.ssm").write_text("BEGIN sources\n EVT AUXMIXED C\nEND sources\n")
    assert takes(model) == {"rch": True, "drain": True, "evt": False}


def test_a_steady_case_needs_a_way_out_for_its_solute():
    with pytest.raises(asfem.InputError, match="no steady state"):
        steady("evaporation", *(Package(name=name, takes=False) for name in ("evt", "drain")))


def test_entries_without_an_effect_do_not_pass_in_silence():
    for name in ("evt", "drain"):
        with pytest.raises(asfem.InputError, match=r"no effect.*takes = false"):
            steady("evaporation", Package(name=name, value=1))
    domain = read_mesh(DATA / "layers")
    for package in (Package(name="river", value=1), Package(name="rch", takes=False)):
        with pytest.warns(asfem.ProblemWarning, match="no effect.*in this flow"):
            posed(Problem(domain, packages=[package]))


def test_water_that_passes_through_a_well_is_warned_of():
    with pytest.warns(asfem.ProblemWarning, match="'bore', a multi-aquifer well"):
        read_mesh(DATA / "borehole")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("END packages", "END packages\nDRN6 spare.drn\nchecked"),
        ("DIS6  flow.dis", 'dis6,"flow.dis", # the modeller\'s grid\n#'),
    ],
)
def test_a_name_file_is_read_as_modflow_reads_it(tmp_path, old, new):
    path = shutil.copytree(DATA / "layers", tmp_path / "model") / "flow.nam"
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
    found, plain = (read_mesh(each).flow.velocity.values for each in (path.parent, DATA / "layers"))
    np.testing.assert_array_equal(found, plain)


@pytest.mark.writers
@pytest.mark.parametrize("name", ["layers", "voronoi"])
def test_todays_modflow_gives_the_flow_of_the_stored_results(tmp_path, name):
    modflow_models.run(getattr(modflow_models, name)(tmp_path))
    new, stored = (read_mesh(each).flow.velocity.values for each in (tmp_path, DATA / name))
    np.testing.assert_allclose(new, stored, atol=1e-7)
