from functools import partial

import dolfinx
import meshes
import meshio
import numpy as np
import pytest
import ufl
from support import WORLD, case_rows, column, integrate, unit_mesh, written

from hpc_asfem import Boundary, InputError, Problem, read_mesh, solve

pytestmark = pytest.mark.mpi
WRITERS = {
    "2.2-ascii.msh": partial(meshes.gmsh, version="2.2", binary=False),
    "2.2-binary.msh": partial(meshes.gmsh, version="2.2", binary=True),
    "4.1-ascii.msh": partial(meshes.gmsh, version="4.1", binary=False),
    "4.1-binary.msh": partial(meshes.gmsh, version="4.1", binary=True),
    "mesh.vtu": meshes.with_meshio,
    "mixed.xdmf": meshes.with_meshio,
    "hdf5.xdmf": meshes.split_xdmf,
    "inline.xdmf": partial(meshes.split_xdmf, data_format="XML"),
}


def facet_measure(domain, tag):
    """Also checks that the tags are on the right facets: the integral is of 1 + x."""
    mesh, tags = domain.mesh, domain.facet_tags
    owned = tags.indices < mesh.topology.index_map(1).size_local
    facets = tags.indices[owned & np.isin(tags.values, domain.facet_names[tag])]
    return WORLD.allreduce((1 + dolfinx.mesh.compute_midpoints(mesh, 1, facets)[:, 0]).sum() / 4)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.partition
def test_tags_and_fields_of_each_format(name, shared_path):
    domain = read_mesh(written(shared_path / name, WRITERS[name]))
    assert domain.mesh.topology.index_map(2).size_global == 32
    assert [facet_measure(domain, tag) for tag in (1, 2, 3, 4)] == [1, 2, 3, 1.5]
    if name.endswith(".msh"):
        assert facet_measure(domain, "ends") == 3
        assert domain.cell_names["sand ü"] == [12]
    x = ufl.SpatialCoordinate(domain.mesh)
    assert integrate((domain.fields["U"] - ufl.as_vector([0, x[0]])) ** 2 * ufl.dx) < 1e-28

    case = written(shared_path / "case.toml", lambda p: p.write_text(meshes.CASE.format(file=name)))
    rows = case_rows(case)
    assert column(rows, "cells").tolist() == [32, 128, 512]
    assert column(rows, "l2_error").max() < 1e-10


def test_xdmf_written_by_dolfinx(shared_path):
    box, _ = unit_mesh(2, 4)
    field = dolfinx.fem.Function(dolfinx.fem.functionspace(box.mesh, ("P", 1)), name="height")
    field.interpolate(lambda x: x[1])
    with dolfinx.io.XDMFFile(WORLD, shared_path / "mesh.xdmf", "w") as file:
        file.write_mesh(box.mesh)
        file.write_meshtags(box.facet_tags, box.mesh.geometry)
        file.write_function(field)
    WORLD.Barrier()
    domain = read_mesh(shared_path / "mesh.xdmf")
    assert [facet_measure(domain, tag) for tag in (1, 2, 3, 4)] == [1, 2, 1.5, 1.5]
    assert integrate(domain.fields["height"] * ufl.dx) == pytest.approx(0.5)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_gmsh_text_saved_on_windows(encoding, shared_path):
    def write(path):
        meshes.gmsh(path, "4.1", False)
        path.write_text(path.read_text("utf-8"), encoding, newline="\r\n")

    domain = read_mesh(written(shared_path / "mesh.msh", write))
    assert facet_measure(domain, "ends") == 3


def moved(index, position):
    points = meshes.POINTS.copy()
    points[index] = position
    return partial(meshes.with_meshio, points=points)


@pytest.mark.parametrize(
    ("writer", "message"),
    [
        (moved(6, [0.125, 0, 0]), "degenerate"),
        (moved(6, [0.25, 0.25, 0.1]), "surface in 3D"),
        (moved(6, [np.nan, 0, 0]), "not finite"),
        (meshio.Mesh(meshes.POINTS, [("line", [[0, 5]])]).write, "no triangles"),
        (meshio.Mesh(meshes.POINTS, [("triangle", [[0, 5, 99]])]).write, "does not exist"),
        (
            meshio.Mesh(meshes.POINTS, [("triangle", [[0, 6, i] for i in (1, 2, 5)])]).write,
            "three or more",
        ),
        (lambda path: None, "does not exist"),
    ],
)
def test_bad_meshes_are_refused_on_every_rank(writer, message, shared_path):
    with pytest.raises(InputError, match=f"bad.vtu.*{message}"):
        read_mesh(written(shared_path / "bad.vtu", writer))


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("share", [0, 0.3, 0.6, 0.97])
def test_truncated_files_are_refused(name, share, shared_path):
    def write(path):
        WRITERS[name](path)
        path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])

    with pytest.raises(InputError, match=name):
        read_mesh(written(shared_path / name, write))


def test_gmsh_with_parametric_coordinates_and_a_periodic_section(shared_path):
    nodes = "1 4 1 4\n2 1 1 4\n1\n2\n3\n4\n0 0 0 9 9\n2 0 0 9 9\n2 1 0 9 9\n0 1 0 9 9\n"
    sections = {
        "MeshFormat": "4.1 0 8\n",
        "Nodes": nodes,
        "Elements": "1 1 1 1\n2 1 3 1\n1 1 2 3 4\n",
        "Periodic": "1\n1 2 4\n0\n0\n",
    }
    text = "".join(f"${name}\n{body}$End{name}\n" for name, body in sections.items())
    with pytest.warns(UserWarning, match="Periodic section is ignored"):
        domain = read_mesh(written(shared_path / "mesh.msh", lambda path: path.write_text(text)))
    assert integrate(1 * ufl.dx(domain.mesh)) == pytest.approx(2)


def test_a_condition_on_an_interior_tag_is_refused(shared_path):
    domain = read_mesh(written(shared_path / "mesh.msh", WRITERS["4.1-ascii.msh"]))
    with pytest.raises(InputError, match="'fault' marks no facet of the boundary; it lies inside"):
        solve(Problem(domain, diffusion=1, boundary=[Boundary(on=["inlet", "fault"], value=1)]))
