"""Remeshing with stretched cells: what it gains, and what it must keep."""

import math
import sys

import dolfinx
import numpy as np
import pytest
import ufl
from support import (
    LINEAR,
    WORLD,
    cli,
    history,
    integrate,
    last_level,
    misses_its_aim,
    summary,
    unit_mesh,
)

from hpc_asfem import Adapt, Boundary, Curve, Domain, Goal, InputError, Method, Problem, solve
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import cell_vertices
from hpc_asfem.parallel import largest

mpi = pytest.mark.mpi


def stretched(**options):
    return Adapt(refinement="anisotropic", **options)


def layer(dim=2, width=1e-3):
    domain, x = unit_mesh(dim, 8 if dim == 2 else 3)
    front = ufl.tanh((x[1] - x[0] / 3 - 0.4) / width)
    return Problem(domain, (3, 1, 1)[:dim], boundary=[Boundary(value=front)], exact=front)


def aspect(level):
    vertices = level.state.grid.vertices
    sides = np.linalg.svd(vertices[:, 1:] - vertices[:, :1], compute_uv=False)
    return largest(WORLD, sides[:, 0] / sides[:, -1])


@pytest.fixture(params=["whole", "in pieces"])
def either_way(request, monkeypatch, notices):
    if request.param == "in pieces":
        monkeypatch.setattr("hpc_asfem.adapt.stretching._WHOLE_UP_TO", 0)
    yield
    assert [r.message for r in notices.get_records("call") if "Mmg" in r.message] == []


@mpi
@pytest.mark.parametrize(("degree", "accuracy"), [(1, 2e-3), (3, 5e-4)])
def test_a_thin_layer_meets_its_accuracy_with_few_dofs(degree, accuracy, either_way):
    level = last_level(
        layer(), Method(degree=degree), stretched(accuracy=accuracy, max_dofs=15_000)
    )
    assert level.finished == "accuracy"
    assert 0.5 < level.l2_estimate / level.l2_error < 2
    assert aspect(level) > 100


@misses_its_aim
def test_bisection_does_not_and_says_what_would(notices):
    level = last_level(layer(), LINEAR, Adapt(accuracy=2e-3, max_dofs=20_000))
    assert level.l2_error > 1e-2
    assert "Stretched cells" in notices.text
    notices.clear()
    last_level(layer(width=0.2), adapt=Adapt(accuracy=1e-9, max_dofs=20_000))
    assert "Stretched cells" not in notices.text


def by_cell(mesh, function):
    result = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    result.interpolate(function)
    return result


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.partition
@pytest.mark.quick("-2")
def test_corners_tags_materials_and_fields_survive(dim, either_way):
    """The top is a roof with a blunt ridge. One material has a tag, and one is only a field."""
    box, x = unit_mesh(dim, 4)
    mesh, points = box.mesh, box.mesh.geometry.x
    cells = np.arange(len(cell_vertices(mesh)), dtype=np.int32)
    sides = (dolfinx.mesh.compute_midpoints(mesh, dim, cells)[:, 0] > 0.25).astype(np.int32)
    points[:, 1] *= 1 + 0.02 * np.minimum(points[:, 0], 1 - points[:, 0])
    slope = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 1)))
    slope.interpolate(lambda x: 1 + x[0] + 2 * x[1])
    fields = {"kappa": by_cell(mesh, lambda x: np.where(x[0] > 0.75, 0.1, 0.01)), "slope": slope}
    tags = dolfinx.mesh.meshtags(mesh, dim, cells, sides)
    domain = Domain(mesh, tags, box.facet_tags, {}, box.facet_names, fields)
    inlet = Boundary(value=ufl.tanh(20 * (x[1] - 0.4)))
    problem = Problem(domain, np.eye(dim)[0], 0, fields["kappa"], boundary=[inlet])

    def measures(domain):
        x = ufl.SpatialCoordinate(domain.mesh)
        dx, ds = ufl.dx(subdomain_data=domain.cell_tags), ufl.ds(subdomain_data=domain.facet_tags)
        forms = [x[1] * dx(0), x[1] * dx(1), x[1] * ds(2), x[1] * ds(4)]
        forms += [x[0] * field * ufl.dx for field in domain.fields.values()]
        return [integrate(form) for form in forms]

    level = last_level(problem, adapt=stretched(max_levels=6 - dim))
    assert level.cells > 1.3 * 4**dim * math.factorial(dim)
    assert measures(level.domain) == pytest.approx(measures(domain), rel=1e-10)


@mpi
def test_a_curved_wall_is_followed_under_a_boundary_layer():
    """A quarter of a ring, in which u decays from the inner wall as exp(-100 (r - 1)) does."""
    domain, x = unit_mesh(2, 6)
    points = domain.mesh.geometry.x
    radius, angle = 1 + points[:, 0], points[:, 1] * math.pi / 2
    points[:, 0], points[:, 1] = radius * np.cos(angle), radius * np.sin(angle)
    r = ufl.sqrt(x[0] ** 2 + x[1] ** 2)
    u = ufl.exp(100 * (1 - r))
    problem = Problem(
        domain,
        reaction=1e4,
        diffusion=1,
        source=100 * u / r,
        boundary=[Boundary(on="left", value=1)],
        exact=u,
        curves=[Curve(on="left", zero=r - 1)],
    )
    level = last_level(problem, adapt=stretched(accuracy=5e-3, max_dofs=20_000))
    assert level.finished == "accuracy"
    assert level.l2_error < 1e-2
    assert level.balance.fluxes["left"] == pytest.approx(-50 * math.pi, rel=5e-3)


@mpi
def test_a_goal_meets_its_tolerance():
    exact = 1 - 2 * (0.4 + 1 / 3)
    problem = layer()
    goal = Goal(over="boundary", on="right", exact=exact)
    level = last_level(
        Problem(problem.domain, (3, 1), boundary=problem.boundary, goal=goal),
        adapt=stretched(strategy="goal", tolerance=1e-5),
    )
    assert level.finished == "tolerance"
    assert level.goal_error * abs(exact) < 2e-5


def test_a_field_that_the_cells_do_not_follow_is_named():
    domain, _ = unit_mesh(2, 12)
    noise = by_cell(domain.mesh, lambda x: 2 + np.sin(1e4 * x[0] * x[1]))
    domain = Domain(domain.mesh, fields={"noise": noise})
    problem = Problem(domain, diffusion=noise, source=1, boundary=[Boundary(value=0)])
    with pytest.warns(UserWarning, match="the field 'noise' is"):
        last_level(problem, adapt=stretched(max_levels=3))


@mpi
@pytest.mark.parametrize("fault", ["raises", "moves a wall"])
def test_a_failure_of_mmg_falls_back_on_bisection(fault, monkeypatch, notices):
    from hpc_asfem.remeshing import mmg

    def faulty(*arguments, call=mmg._call):
        if fault == "raises":
            raise RuntimeError("out of memory")
        new = call(*arguments)
        return new._replace(points=new.points * 1.001)

    monkeypatch.setattr(mmg, "_call", faulty)
    first, *_, last = solve(layer(width=0.05), adapt=stretched(strategy="l2", max_levels=6))
    assert notices.text.count("Bisecting") == 5
    assert last.volume == pytest.approx(1, abs=1e-12)
    assert last.l2_error < first.l2_error / 3


@pytest.mark.slow
def test_it_resumes_on_other_ranks(tmp_path):
    case = ["run", "arc-layer", "--out", tmp_path, "--set", "adapt.refinement=anisotropic"]
    cli(*case, "--accuracy", "2e-2", ranks=2)
    first = history(tmp_path)
    cli(*case, "--accuracy", "3e-3", "--resume", ranks=3)
    assert [row["dofs"] for row in history(tmp_path)[: len(first)]] == [r["dofs"] for r in first]
    assert summary(tmp_path)["reason"] == "accuracy"
    assert summary(tmp_path)["l2_error"] < 3e-3 * 2


def test_what_is_refused(monkeypatch):
    with pytest.raises(InputError, match=r"does not go with .*uniform"):
        solve(layer(), adapt=stretched(strategy="uniform"))
    with pytest.raises(InputError, match=r"does not go with .*norm"):
        solve(layer(), Method(norm="cip"), stretched())
    mesh = unit_mesh(2, 2)[0].mesh
    shape = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, simplex.lagrange(2, 2, (2,))))
    shape.interpolate(lambda x: x[:2])
    with pytest.raises(InputError, match="higher order"):
        solve(Problem(Domain(mesh, shape=shape), reaction=1), adapt=stretched())
    monkeypatch.setitem(sys.modules, "mmgpy", None)
    with pytest.raises(InputError, match="pip install mmgpy"):
        solve(layer(), adapt=stretched())
