"""Input that is easily misread, dropped or died of."""

import unicodedata
from pathlib import Path

import meshio
import numpy as np
import pytest
from matplotlib.figure import Figure
from support import ONE_LEVEL, SELF, WORLD, box, cli, last_level, summary, written
from test_flow_files import deviation, measure

import hpc_asfem as asfem
from hpc_asfem import InputError, Problem, Time, read_mesh
from hpc_asfem.grid import partition
from hpc_asfem.meshfiles import isolated
from hpc_asfem.output import drawing
from hpc_asfem.output.history import read_table

SQUARE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], float)
HALVES = ("triangle", [[0, 1, 2], [0, 2, 3]])


def prism(ring, count):
    """Its faces, which turn either way."""
    top = [node + count for node in ring]
    sides = [[a, b, b + count, a + count] for a, b in zip(ring, [*ring[1:], ring[0]], strict=True)]
    return [np.array(face) for face in (ring, top, *sides)]


@pytest.mark.parametrize("seed", range(6))
def test_an_l_shaped_cell_with_warped_faces_is_split_with_its_volume_and_data(seed, tmp_path):
    random = np.random.default_rng(seed)
    arm = random.uniform(0.08, 0.2)
    plan = np.array([[0, 0], [1, 0], [1, arm], [arm, arm], [arm, 1], [0, 1], [1, 1]])
    points = np.vstack([np.column_stack([plan, np.full(7, z)]) for z in (0, 1)])
    points[10, :2] += random.uniform(-0.03, 0.1, 2)
    cells = [
        ("polyhedron12", [prism([0, 1, 2, 3, 4, 5], 7)]),
        ("polyhedron8", [prism([3, 2, 6, 4], 7)]),
    ]
    meshio.Mesh(points, cells, {"U": points}).write(tmp_path / "mesh.vtu")
    domain = read_mesh(tmp_path / "mesh.vtu")
    assert measure(domain) == pytest.approx((1, 6))
    assert deviation(domain, "U", lambda x: x) < 1e-12


def test_a_fracture_is_refused_unless_its_loss_is_accepted_and_a_boundary_is_not(tmp_path):
    def write(line):
        data = {"k": [[1.0, 1.0], [1e3]]}
        meshio.Mesh(SQUARE, [HALVES, ("line", [line])], cell_data=data).write(tmp_path / "m.vtu")
        return tmp_path / "m.vtu"

    assert measure(read_mesh(write([0, 1]))) == pytest.approx((1, 4))
    with pytest.raises(InputError, match=r"1 cells of a lower dimension.*'k'.*mesh\.without"):
        read_mesh(write([0, 2]))
    assert measure(read_mesh(write([0, 2]), without="fractures")) == pytest.approx((1, 4))


def test_a_reader_that_dies_ends_all_ranks_with_one_error(tmp_path):
    meshio.Mesh(SQUARE, [HALVES]).write(tmp_path / "m.vtu")
    (tmp_path / "case.toml").write_text('mesh.file = "m.vtu"\nequation.reaction = 1')
    dies = f"import {isolated.__name__} as i; i._PROGRAM = 'import os; os.kill(os.getpid(), 11)'"
    said = cli("check", tmp_path / "case.toml", ranks=2, before=dies, status=2).stderr
    assert said.count("VTK's reader died of it (Segmentation fault)") == 1
    assert "Traceback" not in said


def test_a_large_mesh_on_one_rank_is_the_same_without_its_dual_graph(monkeypatch):
    def solved():
        domain, (x, y, _) = box([3, 2, 1], [4, 3, 2], SELF)
        problem = Problem(domain, [1, 0, 0], 1, 0.1, x * y, [asfem.Boundary(on="left", value=1)])
        level = last_level(problem, adapt=asfem.Adapt(max_levels=2))
        return [level.dofs, level.u_mean, *level.balance.fluxes.values()]

    expected = solved()
    monkeypatch.setattr(partition, "_LARGE", 0)
    assert solved() == pytest.approx(expected, rel=1e-6, abs=1e-12)


def test_no_two_results_share_a_column(run_main):
    lines = ("line", [[3, 0], [1, 2]])
    tags = {f"gmsh:{kind}": [[9, 9], [1, 2]] for kind in ("physical", "geometrical")}
    mesh = meshio.Mesh(SQUARE, [HALVES, lines], cell_data=tags, field_data={"2": [1, 1]})
    written(Path("m.msh"), lambda path: meshio.gmsh.write(path, mesh, "2.2", binary=False))
    Path("case.toml").write_text(
        'mesh.file = "m.msh"\nequation.diffusion = 1\ntime.end = 1\nadapt.max_levels = 1\n'
        "boundary = [{ on = 1, flux = 2 }, { on = 2, flux = 3 }]\n"
        'output.integral = [{ name = "mass", weight = 2 }, { name = "integral_mass", weight = 3 }]'
    )
    assert run_main("run", "case.toml")[0] == 0
    last = read_table(Path("results/case/steps.csv"))[-1]
    names = ("mass", "integral_mass_", "integral_mass", "flux_2", "flux_2_")
    assert [last[name] for name in names] == pytest.approx([5, 10, 15, -2, -3])


def test_a_label_is_drawn_as_it_is_written(tmp_path):
    labels, axes = ["drain_$1_$2", "_inner"], Figure().add_subplot()
    drawing.legend(axes, [axes.plot([0, 1], label=label)[0] for label in labels])
    drawing.save(axes.figure, tmp_path / "plot.png")
    assert [text.get_text() for text in axes.get_legend().get_texts()] == labels


def test_times_that_differ_by_rounding_are_one():
    time = Time(end=0.9, outputs=[0.3, 0.1 * 3, 0.3 * 2, 0.3 * 3, 0.1 * 9 + 1e-16])
    levels = list(
        asfem.solve(Problem(box([1], 2)[0], diffusion=1, source=1, time=time), adapt=ONE_LEVEL)
    )
    assert [level.time for level in levels if level.is_output] == [0.3, 0.6, 0.9]
    assert levels[-1].mass == pytest.approx(0.9)


@pytest.mark.parametrize("name", [unicodedata.normalize("NFD", "débit"), "मात्रा"])
def test_a_name_may_have_combining_marks(name, run_main):
    Path("case.toml").write_text(
        f'mesh.box = [[0], [1]]\nequation = {{ reaction = 1, source = "{name}" }}\n'
        f'output.integral = [{{ name = "{name}" }}]\n[define]\n"{name}" = 3',
        "utf-8",
    )
    assert run_main("run", "case.toml")[0] == 0
    assert summary("results/case")["integrals"] == pytest.approx({name: 3})


def test_too_many_steps_or_species_are_refused_at_once():
    with pytest.raises(InputError, match=r"5e\+08 steps, and the limit is 10,000,000"):
        Time(end=500, step=1e-6)
    species = {f"S{index}": asfem.Species() for index in range(201)}
    with pytest.raises(InputError, match="there are 201, and the limit is 200"):
        asfem.solve(Problem(box([1], 2, WORLD)[0], reaction=1, species=species))
