"""Our loops against DOLFINx's assembly of forms written out afresh, and against a dense solve."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import scipy.linalg
import ufl
from support import ONE_LEVEL, SELF, TIGHT, WORLD, integrate, unit_mesh, unresolved

from hpc_asfem import Adapt, Boundary, Method, Problem, Solver, solve
from hpc_asfem.adapt.run import Run
from hpc_asfem.grid import simplex
from hpc_asfem.grid.convert import cell_values
from hpc_asfem.grid.grid import cell_vertices
from hpc_asfem.kernels.kernel import Cells, form_kernel
from hpc_asfem.model.forms import Forms
from hpc_asfem.studies.stability import stability

VELOCITY, REACTION = np.array([3.0, 1.0]), 1.5


def transport_problem(comm, n=4):
    domain, (x, y) = unit_mesh(2, n, comm)
    return Problem(domain, VELOCITY, REACTION, 0, x * y**2, [Boundary(value=1 + x - y**3)])


def written_out(mesh, u, v, norm, k=3):
    """a(u, v), g(u, v) and l(v) of `transport_problem`."""
    (x, y), n, b = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh), ufl.as_vector(VELOCITY)
    flow, along = ufl.dot(b, n), lambda w: ufl.dot(b, ufl.grad(w))
    inflow = ufl.max_value(-flow, 0)
    gamma = ufl.FacetArea(mesh)("+") ** 2 * abs(flow("+")) / k**3.5
    jumps = gamma * ufl.jump(ufl.grad(u), n) * ufl.jump(ufl.grad(v), n) * ufl.dS
    operator = (along(u) + REACTION * u) * v * ufl.dx + inflow * u * v * ufl.ds + jumps
    gram = REACTION * u * v * ufl.dx + abs(flow) / 2 * u * v * ufl.ds + jumps
    if norm != "cip":
        gram += ufl.CellDiameter(mesh) / np.linalg.norm(VELOCITY) * along(u) * along(v) * ufl.dx
    return operator, gram, x * y**2 * v * ufl.dx + inflow * (1 + x - y**3) * v * ufl.ds


def dense_system(norm):
    """B, G, l and the trial space's rows, with Basix's own bubble."""
    mesh = transport_problem(SELF).domain.mesh
    parts = [basix.ufl.element(family, "triangle", d) for family, d in (("P", 1), ("Bubble", 3))]
    space = dolfinx.fem.functionspace(mesh, basix.ufl.mixed_element(parts))
    u, v = (sum(ufl.split(w)) for w in (ufl.TrialFunction(space), ufl.TestFunction(space)))
    operator, gram, load = map(dolfinx.fem.form, written_out(mesh, u, v, norm))
    operator, gram = (dolfinx.fem.assemble_matrix(form).to_dense() for form in (operator, gram))
    trial = np.ravel(space.sub(0).collapse()[1])
    return operator[:, trial], gram, dolfinx.fem.assemble_vector(load).array, trial


@pytest.mark.parametrize("norm", ["weighted", "streamline", "cip"])
@pytest.mark.partition
def test_against_a_dense_minimisation(norm):
    operator, gram, load, trial = dense_system(norm)
    if norm == "weighted":
        operator[trial] *= 1000
        load[trial] *= 1000
    root = np.linalg.cholesky(gram)
    u, squares, *_ = np.linalg.lstsq(np.linalg.solve(root, operator), np.linalg.solve(root, load))
    (level,) = solve(transport_problem(WORLD), Method(norm=norm), ONE_LEVEL, TIGHT)
    assert level.estimate == pytest.approx(np.sqrt(squares[0]), rel=1e-9)
    assert [level.u_min, level.u_max] == pytest.approx([u.min(), u.max()], abs=1e-9)


@pytest.mark.mpi
@pytest.mark.parametrize("norm", ["streamline", "cip"])
def test_inf_sup_against_a_dense_eigensolve(norm):
    operator, gram, _, trial = dense_system(norm)
    mass = gram[trial][:, trial]
    expected = scipy.linalg.eigvalsh(operator.T @ np.linalg.solve(gram, operator), mass)[0]
    (row,) = stability(Run(transport_problem(WORLD), Method(norm=norm), ONE_LEVEL, Solver()))
    assert row["eigenvalue"] == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("method", [Method(norm="cip"), Method(degree=2, norm="cip")])
def test_coercivity_bounds_the_inf_sup_constant_by_one(method):
    rows = list(stability(Run(transport_problem(WORLD), method, Adapt(max_levels=4), Solver())))
    assert len(rows) == 4
    assert min(row["inf_sup"] for row in rows) >= 1 - 1e-9


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.partition
def test_indicators_sum_to_the_norm_of_the_residual(p):
    *_, level = solve(transport_problem(WORLD), Method(degree=p), Adapt(max_levels=3))
    _, square, _ = written_out(level.mesh, level.residual, level.residual, "streamline")
    owned = level.mesh.topology.index_map(2).size_local
    assert WORLD.allreduce((level.indicator.x.array[:owned] ** 2).sum()) == pytest.approx(
        integrate(square), rel=1e-10
    )
    assert level.estimate**2 == pytest.approx(integrate(square), rel=1e-10)


@pytest.mark.mpi
@pytest.mark.parametrize(("dim", "p", "k", "kappa"), [(2, 3, 5, 1), (3, 1, 4, 0), (3, 2, 4, 1)])
@unresolved
def test_hand_written_jumps_equal_the_generated_ones(dim, p, k, kappa, monkeypatch):
    """In 2D, the front in the source makes some cells subdivided and leaves others whole."""
    domain, x = unit_mesh(dim, 2 if dim == 3 else 26)
    diffusion = kappa and (np.eye(dim) + 0.2) / 100
    source = ufl.tanh(200 * x[0] - 70) if dim == 2 else 0
    velocity = [1 + ufl.sin(x[1]), 2, 1][:dim]
    problem = Problem(domain, velocity, 1 + x[0], diffusion, source, [Boundary(value=x[0] ** 4)])

    def figures():
        adapt = Adapt(max_levels=dim - 1)
        levels = solve(problem, Method(degree=p, bubble_degree=k), adapt, TIGHT)
        return [figure for level in levels for figure in (level.estimate, level.u_mean)]

    fast = figures()
    monkeypatch.setattr(Forms, "jump_terms", lambda forms: None)
    assert fast == pytest.approx(figures(), rel=1e-8)


@pytest.mark.parametrize(("dim", "test", "trial"), [(2, 5, 4), (3, 2, 3)])
def test_cell_matrices_equal_those_of_dolfinx(dim, test, trial):
    """The form has constant and varying factors, second derivatives, a field and two rules."""
    domain, x = unit_mesh(dim, 1, SELF)
    mesh, random = domain.mesh, np.random.default_rng(0)
    mesh.geometry.x[:, :dim] += random.uniform(-0.1, 0.1, (len(mesh.geometry.x), dim))
    spaces = [
        dolfinx.fem.functionspace(mesh, simplex.lagrange(dim, p)) for p in (test, trial, 0, 1)
    ]
    v, u = ufl.TestFunction(spaces[0]), ufl.TrialFunction(spaces[1])
    number, field = map(dolfinx.fem.Function, spaces[2:])
    for function in (number, field):
        function.x.array[:] = random.uniform(size=len(function.x.array))
    terms = [
        (number * ufl.dot(ufl.grad(u), ufl.grad(v)) + ufl.sin(x[0]) * u.dx(1) * v, 5),
        ((field * u.dx(0).dx(1) + ufl.div(ufl.grad(u))) * v.dx(0) + u * v, 4),
    ]
    cells = Cells(cell_vertices(mesh), {w: cell_values(w) for w in (number, field)})
    slots = np.arange(len(cells.vertices))[:, None] * (dim + 1)
    ours = form_kernel(SELF, mesh.ufl_domain(), "cell", terms)(cells, slots)

    # On a tetrahedron, `form_kernel` avoids the default rules, which have negative weights.
    rule = {"quadrature_rule": "Xiao-Gimbutas" if dim == 3 else "default"}
    form = sum(term * ufl.dx(metadata={"quadrature_degree": n, **rule}) for term, n in terms)
    matrix = dolfinx.fem.assemble_matrix(dolfinx.fem.form(form)).to_dense()
    theirs = matrix[spaces[0].dofmap.list[:, :, None], spaces[1].dofmap.list[:, None]]
    np.testing.assert_allclose(ours, theirs, atol=1e-12 * np.abs(theirs).max())


@pytest.mark.mpi
def test_the_jumps_of_plain_cip_equal_the_generated_ones(monkeypatch):
    def figures():
        (level,) = solve(transport_problem(WORLD), Method("cip", 2), ONE_LEVEL, TIGHT)
        return [level.estimate, level.u_mean]

    fast = figures()
    monkeypatch.setattr(Forms, "jump_terms", lambda forms: None)
    assert fast == pytest.approx(figures(), rel=1e-9)
