"""Cases from OpenFOAM's own tools."""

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
