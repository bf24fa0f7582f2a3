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
    ones = [Package(name=each, value=1) for each in ("west", "river", "WEL", "rch")]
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
    ones = [Package(name=each, value=1) for each in ("west", "river", "wel", "rch")]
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


@pytest.mark.writers
@pytest.mark.parametrize("name", ["layers", "voronoi"])
def test_todays_modflow_gives_the_flow_of_the_stored_results(tmp_path, name):
    modflow_models.run(getattr(modflow_models, name)(tmp_path))
    new, stored = (read_mesh(each).flow.velocity.values for each in (tmp_path, DATA / name))
    np.testing.assert_allclose(new, stored, atol=1e-7)
