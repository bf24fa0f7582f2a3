"""Cases from OpenFOAM's own tools."""

import gzip
import logging
import math
import shutil

import numpy as np
import pytest
import ufl
from support import ONE_LEVEL, integrate, last_level
from test_flow_files import measure
from writers.foam_cases import Case

import hpc_asfem as asfem
from hpc_asfem import Boundary, Problem, read_mesh

pytestmark = pytest.mark.writers


@pytest.mark.parametrize(
    ("shape", "cells", "levels", "has_layers", "quality"),
    [
        ("sphere", 4, (1, 1), False, "1e-15"),
        ("sphere", 6, (1, 2), True, "1e-15"),
        ("block", 5, (1, 2), False, "1e-15"),
        ("block", 7, (1, 2), True, "1e-15"),
        ("block", 6, (2, 2), True, "-1e30"),
        ("rod", 5, (1, 2), False, "1e-15"),
        ("rod", 8, (1, 2), True, "1e-15"),
        ("rod", 6, (1, 3), True, "-1e30"),
        ("cone", 4, (1, 3), False, "-1e30"),
        ("cone", 7, (1, 2), True, "1e-15"),
        ("cone", 9, (0, 1), False, "1e-15"),
    ],
)
def test_a_snapped_mesh_keeps_its_volume_and_its_patches(
    tmp_path, shape, cells, levels, has_layers, quality
):
    case = Case(tmp_path, cells=(cells,) * 3, form="binary" if has_layers else "ascii")
    case.snap(shape, levels, has_layers, quality)
    domain = read_mesh(tmp_path)
    assert measure(domain)[0] == pytest.approx(case.volume(), rel=1e-6)
    x = ufl.SpatialCoordinate(domain.mesh)
    problem = Problem(domain, diffusion=1, boundary=[Boundary(value=x[0])], exact=x[0])
    level = last_level(problem, asfem.Method("cip"), ONE_LEVEL)
    assert level.l2_error < 1e-6
    assert {*level.balance.fluxes} == {"left", "right", "walls", "body"}


@pytest.mark.parametrize("form", ["ascii", "binary"])
@pytest.mark.parametrize("handler", ["collated", "uncollated"])
def test_the_newest_time_of_a_decomposed_case_with_a_zone(tmp_path, form, handler):
    case = Case(tmp_path, form=form)
    case.zone("cell", "filter", "boxToCell; box (0 0 0) (0.25 1 1)")
    case.velocity(0, [1, 0, 0])
    case.velocity(5, np.outer(np.arange(64), [1, 0, 0]))
    case.decompose("-time", "0,5", "-fileHandler", handler)
    shutil.rmtree(tmp_path / "5")
    for fields in (["U"], None):
        domain = read_mesh(tmp_path, fields=fields and ["U (cells)"])
        assert integrate(domain.fields["U (cells)"][0] * ufl.dx) == pytest.approx(31.5)
    assert domain.times[-1] == 5
    dx = ufl.dx(domain.mesh, subdomain_data=domain.cell_tags)
    assert integrate(1 * dx(tuple(domain.cell_names["filter"]))) == pytest.approx(0.25)
    assert measure(domain) == pytest.approx((1, 6))


def test_a_field_that_cannot_be_read_matters_only_if_it_is_used(tmp_path):
    case = Case(tmp_path)
    case.velocity(0, [1, 0, 0])
    case.write(
        "0/T",
        "dimensions [0 0 0 1 0 0 0]; internalField #codeStream { code #{ #}; };",
        "volScalarField",
    )
    assert "U" in read_mesh(tmp_path).fields
    assert "U" in read_mesh(tmp_path, fields=["U"]).fields
    with pytest.raises(asfem.InputError, match="codeStream"):
        read_mesh(tmp_path, fields=["T"])


@pytest.mark.parametrize("kind", ["whole", "split", "decomposed", "partial"])
def test_each_side_of_a_baffle_is_a_boundary_of_its_own(tmp_path, kind):
    case, height = Case(tmp_path), 0.5 if kind == "partial" else 1
    case.zone("face", "plate", f"boxToFace; box (0.49 0 0) (0.51 {height} 1)")
    patches = "master { name a; type wall; } slave { name b; type wall; }"
    plate = f"plate {{ type faceZone; zoneName plate; patches {{ {patches} }} }}"
    case.write("system/createBafflesDict", f"internalFacesOnly true; baffles {{ {plate} }}")
    case.run("createBaffles", "-overwrite")
    if kind == "split":
        case.run("mergeOrSplitBaffles", "-split", "-overwrite")
    if kind == "decomposed":
        case.decompose()
        shutil.rmtree(tmp_path / "constant")
    domain = read_mesh(tmp_path)
    assert measure(domain) == pytest.approx((1, 6 + 2 * height))
    ds = ufl.ds(domain.mesh, subdomain_data=domain.facet_tags)
    facing = [
        integrate(ufl.FacetNormal(domain.mesh)[0] * ds(tuple(domain.facet_names[n]))) for n in "ab"
    ]
    assert facing == pytest.approx([height, -height])


def test_cyclic_patches_are_refused_unless_their_loss_is_accepted(tmp_path):
    Case(tmp_path, ends=("cyclic; neighbourPatch right;", "cyclic; neighbourPatch left;"))
    with pytest.raises(
        asfem.InputError, match=r"'left', 'right' are of type cyclic.*mesh\.without"
    ):
        read_mesh(tmp_path)
    assert measure(read_mesh(tmp_path, without="cyclic")) == pytest.approx((1, 6))


def test_a_wedge_about_z_is_a_half_section(tmp_path):
    c, s = math.cos(0.04), math.sin(0.04)
    mesh = f"""
        vertices ((0 0 0) ({c} {-s} 0) ({c} {s} 0) (0 0 3) ({c} {-s} 3) ({c} {s} 3));
        blocks (hex (0 1 2 0 3 4 5 3) (4 1 5) simpleGrading (1 1 1));
        defaultPatch {{ name ends; type wall; }}
        boundary (
            pipe {{ type wall; faces ((1 2 5 4)); }}
            front {{ type wedge; faces ((0 1 4 3)); }}
            back {{ type wedge; faces ((0 3 5 2)); }}
        );"""
    Case(tmp_path, mesh).velocity(0, [0.5, 0, 2], '"(front|back)" { type wedge; }')
    domain = read_mesh(tmp_path, flatten=True)
    assert domain.fields["U (cells)"].x.array[:2] == pytest.approx([2, 0.5])
    problem = Problem(domain, diffusion=1, source=4, boundary=[Boundary(on="pipe", value=0)])
    level = last_level(problem, asfem.Method(degree=2), ONE_LEVEL)
    assert [level.volume, *level.probe([[1, 0]])] == pytest.approx([3 * math.pi, 1], rel=1e-5)


@pytest.mark.parametrize(
    ("form", "handler"),
    [("ascii", None), ("gzip", None), ("binary", "uncollated"), ("binary", "collated")],
)
def test_map_coordinates_keep_their_digits(tmp_path, form, handler):
    """Single precision has steps of 0.5 at this northing, and the cells are 0.25 wide."""
    case = Case(tmp_path, form=form.replace("gzip", "ascii"))
    case.zone("cell", "filter", "boxToCell; box (0 0 0) (1 0.25 1)")
    case.run("transformPoints", "-translate", "(612000.25 5700100.125 0)")
    case.velocity(1, np.outer(np.arange(64), [1, 0, 0]))
    if handler:
        case.decompose("-time", "1", "-fileHandler", handler)
        shutil.rmtree(tmp_path / "constant")
    for path in [*tmp_path.glob("constant/polyMesh/points")] * (form == "gzip"):
        path.with_suffix(".gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()
    before = {path: path.read_bytes() for path in tmp_path.rglob("points*")}
    domain = read_mesh(tmp_path)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("points*")}
    assert np.unique(domain.mesh.geometry.x[:, 1]) - 5700100.125 == pytest.approx(np.arange(5) / 4)
    assert measure(domain) == pytest.approx((1, 6))
    dx = ufl.dx(domain.mesh, subdomain_data=domain.cell_tags)
    # The zone has the cells 0 to 3, 16 to 19, 32 to 35 and 48 to 51, whose mean is 25.5.
    in_zone = domain.fields["U (cells)"][0] * dx(tuple(domain.cell_names["filter"]))
    assert integrate(in_zone) == pytest.approx(25.5 / 4)
    assert domain.rounding * 5700100 < 1e-2


def test_a_layer_thinner_than_single_precision_is_kept(tmp_path):
    Case(tmp_path, cells=(2, 2, 2))
    points = tmp_path / "constant/polyMesh/points"
    points.write_text(points.read_text().replace(" 0.5)", " 0.99999999)"))
    heights = np.unique(read_mesh(tmp_path).mesh.geometry.x[:, 2])
    assert heights.tolist() == [0, 0.99999999, 1]


def test_truncated_points_are_refused(tmp_path):
    Case(tmp_path)
    points = tmp_path / "constant/polyMesh/points"
    points.write_bytes(points.read_bytes()[:-300])
    with pytest.raises(asfem.InputError, match="points is truncated"):
        read_mesh(tmp_path)


@pytest.mark.parametrize(
    ("kind", "entries"),
    [
        ("cyclicAMI", "neighbourPatch right;"),
        ("ggi", "shadowPatch right;"),
        ("mixingPlane", ""),
        ("regionCouple", ""),
        ("overset", ""),
        ("ofAnotherFork", "neighbourPatch right;"),
    ],
)
def test_every_kind_of_coupled_patch_is_refused(tmp_path, kind, entries):
    Case(tmp_path, ends=("patch;", "wall;")).edit_patches(
        r"type\s+patch;", f"type {kind};{entries}"
    )
    with pytest.raises(asfem.InputError, match=rf"'left' are of type {kind}.*mesh\.without"):
        read_mesh(tmp_path)


def test_a_non_conformal_couple_is_refused_though_it_has_no_faces(tmp_path):
    case = Case(tmp_path)
    couples = [
        f"on_{own} {{ type nonConformalCyclic; nFaces 0; startFace 240; originalPatch {own}; "
        f"neighbourPatch on_{other}; }}"
        for own, other in (("left", "right"), ("right", "left"))
    ]
    case.edit_patches(r"(?s)\n3\s*\((.*)\)", rf"\n5 (\1 {' '.join(couples)})")
    with pytest.raises(asfem.InputError, match="'left', 'right' are of type nonConformalCyclic"):
        read_mesh(tmp_path)
    assert measure(read_mesh(tmp_path, without="cyclic")) == pytest.approx((1, 6))


def test_a_mapped_patch_is_a_boundary_with_a_warning(tmp_path):
    Case(tmp_path, ends=("mappedPatch; sampleMode nearestCell; offset (0.5 0 0);", "patch;"))
    with pytest.warns(asfem.ProblemWarning, match="'left' are of type mappedPatch"):
        assert measure(read_mesh(tmp_path)) == pytest.approx((1, 6))


def test_a_part_of_a_decomposed_case_is_refused(tmp_path):
    Case(tmp_path).decompose()
    shutil.rmtree(tmp_path / "constant")
    shutil.rmtree(tmp_path / "processor2")
    for path in (tmp_path, tmp_path / "processor1"):
        with pytest.raises(asfem.InputError, match="only a part of a decomposed case"):
            read_mesh(path)


def test_each_time_has_the_newest_mesh_up_to_it(tmp_path):
    case, later = Case(tmp_path / "a"), Case(tmp_path / "b", cells=(2, 2, 2))
    later.edit_patches("right", "body")
    shutil.copytree(later.folder / "constant/polyMesh", case.folder / "2/polyMesh")
    later.run("transformPoints", "-scale", "(2 1 1)")
    (case.folder / "3/polyMesh").mkdir(parents=True)
    shutil.copy(later.folder / "constant/polyMesh/points", case.folder / "3/polyMesh")
    for time in (-1, 2, 10):
        case.velocity(time, [time, 0, 0])
    for step, time, volume, end in ((0, -1, 1, "right"), (1, 2, 1, "body"), (-1, 10, 2, "body")):
        domain = read_mesh(case.folder, step=step)
        assert {*domain.facet_names} == {1, 2, 3, "left", "walls", end}
        assert integrate(domain.fields["U"][0] * ufl.dx) == pytest.approx(time * volume)
    case.edit_patches(r"type\s+patch;", "type cyclicAMI;", "2")
    with pytest.raises(asfem.InputError, match="cyclicAMI"):
        read_mesh(case.folder)


@pytest.mark.parametrize("handler", [None, "uncollated", "collated"])
def test_one_of_several_regions_is_chosen_by_its_folder(tmp_path, handler):
    case = Case(tmp_path)
    case.zone("cell", "fluid", "boxToCell; box (0 0 0) (0.75 1 1)")
    case.velocity(0, [2, 0, 0])
    case.run("splitMeshRegions", "-cellZones", "-overwrite")
    if handler:
        for name in ("fvSchemes", "fvSolution"):
            shutil.copy(tmp_path / "system" / name, tmp_path / "system/fluid")
        case.decompose("-fileHandler", handler, region="fluid")
        shutil.rmtree(tmp_path / "constant/fluid")
    with pytest.raises(asfem.InputError, match=r"several regions.*constant/polyMesh.*/fluid'"):
        read_mesh(tmp_path)
    with pytest.warns(asfem.ProblemWarning, match="mappedWall"):
        domain = read_mesh(next(tmp_path.glob("**/constant/fluid")))
    assert integrate(domain.fields["U (cells)"][0] * ufl.dx) == pytest.approx(2 * 0.75)
    assert measure(read_mesh(tmp_path / "constant/polyMesh")) == pytest.approx((1, 6))


def test_all_steps_leave_out_a_first_time_that_only_openfoam_reads(tmp_path, caplog):
    case = Case(tmp_path)
    case.velocity(0, [9, 0, 0], '\n#includeEtc "caseDicts/setConstraintTypes"\n')
    case.velocity(1, [1, 0, 0])
    with pytest.raises(asfem.InputError, match=r"field 'U' at t = 0.*move this time's folder"):
        read_mesh(tmp_path, step="all")
    case.velocity(2, [3, 0, 0])
    with caplog.at_level(logging.INFO, "hpc_asfem"):
        domain = read_mesh(tmp_path, step="all", fields=["U"])
    assert "left out the time 0" in caplog.text
    assert domain.times == [1, 2]
    speeds = [integrate(each[0] * ufl.dx) for each in domain.series["U"].functions]
    assert speeds == pytest.approx([1, 3])


def test_a_field_may_include_files_of_the_case(tmp_path):
    case = Case(tmp_path)
    body = "dimensions [0 1 -1 0 0 0 0]; internalField uniform (4 0 0);"
    (tmp_path / "constant/start").write_text(body)
    case.write(
        "0/U",
        '#include "../constant/start"\nboundaryField { ".*" { type zeroGradient; } }',
        "volVectorField",
    )
    assert integrate(read_mesh(tmp_path).fields["U"][0] * ufl.dx) == pytest.approx(4)
