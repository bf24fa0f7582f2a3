"""What lets many ranks work: coarse levels, overlaps, and meshes that are joined from parts."""

import logging
from dataclasses import replace

import dolfinx
import numpy as np
import pytest
import ufl
from petsc4py import PETSc
from support import ONE_LEVEL, SELF, WORLD, assert_same_run, case_rows, unit_mesh

from hpc_asfem import Adapt, Boundary, Domain, Goal, Method, Problem, Solver, solve
from hpc_asfem.grid import partition, simplex
from hpc_asfem.grid.convert import to_grid
from hpc_asfem.grid.grid import cell_entities, cell_vertices
from hpc_asfem.grid.refinement import refine
from hpc_asfem.linalg import aggregation
from hpc_asfem.linalg.overlap import Overlap
from hpc_asfem.linalg.petsc import options
from hpc_asfem.parallel import total

pytestmark = [
    pytest.mark.partition,
    pytest.mark.filterwarnings("ignore:the mesh does not resolve", "ignore:u runs from"),
]


@pytest.fixture
def coarse_levels(monkeypatch, caplog):
    """Solve with several coarse levels, even on a small mesh, and require that they do the work."""
    monkeypatch.setattr(aggregation, "LEAST_PART", 40)
    with options({"transport_solver": "multilevel"}), caplog.at_level(logging.INFO, "hpc_asfem"):
        yield
    assert not any("stalled" in record.message for record in caplog.get_records("call"))


class AlwaysMoving(partition.Sharing):
    def is_even(self, comm, own):
        return False


def vortex(dim, n):
    domain, x = unit_mesh(dim, n)
    velocity = [0.5 - x[1], x[0] - 0.5, 0.1][:dim]
    return Problem(domain, velocity, 0.01, 0, x[0], [Boundary(value=0)])


@pytest.mark.quick("2-40-1")
@pytest.mark.parametrize(("dim", "n", "p"), [(2, 40, 1), (2, 14, 3), (3, 10, 1)])
def test_coarse_levels_give_the_direct_solution(dim, n, p, coarse_levels):
    found, expected = (
        next(solve(vortex(dim, n), Method(degree=p), ONE_LEVEL, Solver(name, 1e-10)))
        for name in ("fieldsplit", "direct")
    )
    assert found.inner_iterations > 0
    assert found.estimate == pytest.approx(expected.estimate, rel=1e-6)
    assert found.u_mean == pytest.approx(expected.u_mean, rel=1e-7)


def test_many_coarse_levels_do_as_well_as_one_exact_one(coarse_levels, monkeypatch):
    def iterations():
        return next(solve(vortex(2, 96), adapt=ONE_LEVEL)).inner_iterations

    many = iterations()
    monkeypatch.setattr(aggregation, "LEAST_PART", 1500)
    exact = iterations()
    assert many <= 1.15 * exact
    ilu_alone = {"transport_solver": "ilu", "transport_ksp_convergence_test": "default"}
    with options(ilu_alone, forced=True):
        assert many <= (0.75 if WORLD.size == 1 else 0.5) * iterations()


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        ("benchmarks/cases/flame.toml", "define.k=100", "mesh.cells=24"),
        ("benchmarks/cases/drifting-plume.toml", "mesh.cells=44", "time.end=2e7", "time.step=1e7"),
    ],
    ids=["species", "time"],
)
def test_coarse_levels_serve_newton_steps_and_stages(case, request):
    case = (*case, "adapt.max_levels=1", "adapt.accuracy=0.9")
    expected = case_rows(*case, comm=WORLD)[-1]
    request.getfixturevalue("coarse_levels")
    found = case_rows(*case, comm=WORLD)[-1]
    assert found["inner_iterations"] != expected["inner_iterations"]
    assert found["l2_estimate"] == pytest.approx(expected["l2_estimate"], rel=1e-3)


def test_coarse_levels_serve_the_adjoint(coarse_levels):
    problem = replace(vortex(2, 40), goal=Goal())
    found, expected = (
        next(solve(problem, adapt=ONE_LEVEL, solver=Solver(name, 1e-10)))
        for name in ("fieldsplit", "direct")
    )
    assert found.inner_iterations > 0
    assert found.goal_estimate == pytest.approx(expected.goal_estimate, rel=1e-4)


def test_a_slow_iteration_goes_on_with_coarse_levels(caplog):
    (expected,) = solve(vortex(2, 40), adapt=ONE_LEVEL, solver=Solver("direct"))
    with options({"transport_drop": 0.2}), caplog.at_level(logging.INFO, "hpc_asfem"):
        (level,) = solve(vortex(2, 40), adapt=ONE_LEVEL)
        with options({"transport_ksp_convergence_test": "default"}):
            (by_ilu_alone,) = solve(vortex(2, 40), adapt=ONE_LEVEL)
    assert "stalled" not in caplog.text
    assert level.inner_iterations < by_ilu_alone.inner_iterations
    assert level.l2_estimate == pytest.approx(expected.l2_estimate, rel=1e-2)


@pytest.mark.parametrize("layers", [1, 3])
def test_an_overlap_is_the_matrix_of_the_unknowns_within_reach(layers):
    random, size, least = np.random.default_rng(3), 90, 0.4
    dense = random.uniform(-1, 1, (size, size)) * (random.random((size, size)) < 0.03)
    matrix = PETSc.Mat().createDense((size, size), comm=WORLD)
    first, end = matrix.getOwnershipRange()
    matrix.getDenseArray()[:] = dense[first:end]
    matrix.assemble()
    overlap = Overlap(WORLD, matrix.convert("aij"), layers, least)
    matrix.destroy()
    reached = (first <= np.arange(size)) & (np.arange(size) < end)
    for _ in range(layers):
        reached |= (np.abs(dense[reached]) > least).any(axis=0)
    indices = overlap.extended(np.arange(first, end))
    assert np.array_equal(np.sort(indices), np.flatnonzero(reached))
    found = np.zeros((len(indices),) * 2)
    for starts, columns, values in overlap.parts:
        found[np.repeat(np.arange(len(indices)), np.diff(starts)), columns] += values
    assert np.array_equal(found, dense[np.ix_(indices, indices)])


def moments(comm, mesh):
    """Numbers that tell two meshes of one domain apart."""
    corners = cell_vertices(mesh)[: mesh.topology.index_map(mesh.topology.dim).size_local]
    sums = [len(corners), simplex.measures(corners) ** 2, np.sin(9 * corners.mean(axis=1))]
    counts = [mesh.topology.index_map(dim).size_global for dim in (0, mesh.topology.dim - 1)]
    return [*(total(comm, each) for each in sums), *counts]


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("anew", [False, True])
def test_refinement_gives_the_mesh_of_dolfinx(dim, anew):
    """The warp leaves no two edges equally long, where the two would choose differently."""
    grids = []
    for comm in (WORLD, SELF):
        mesh = unit_mesh(dim, 4, comm)[0].mesh
        x = mesh.geometry.x[:, :dim]
        x += 0.03 * np.sin(x @ np.random.default_rng(2).normal(0, 4, (dim, dim)))
        grids.append(to_grid(Domain(mesh), {}))
    grid, mesh = grids[0], grids[1].mesh

    def near_a_point(corners):
        return np.linalg.norm(corners.mean(axis=1) - 0.2, axis=1) < 0.33

    for _ in range(2):
        marked = near_a_point(grid.vertices[: grid.owned])
        grid = refine(grid, marked, False, AlwaysMoving() if anew else partition.Sharing())
        edges = np.unique(cell_entities(mesh, 1)[near_a_point(cell_vertices(mesh))])
        mesh = dolfinx.mesh.refine(mesh, edges)[0]
        for each in (grid.mesh, mesh):
            each.topology.create_entities(dim - 1)
        assert moments(WORLD, grid.mesh) == pytest.approx(moments(SELF, mesh), rel=1e-12)
    originals = np.concatenate(
        WORLD.allgather(grid.mesh.topology.original_cell_index[: grid.owned])
    )
    assert np.array_equal(np.sort(originals), np.arange(grid.cell_map.size_global))
    mesh.topology.create_connectivity(dim - 1, dim)
    outer = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    assert total(WORLD, len(grid.facets.boundary)) == len(outer)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_facets_are_paired_as_dolfinx_pairs_them(dim):
    grid = to_grid(unit_mesh(dim, 5)[0], {})
    marked = grid.vertices[: grid.owned].mean(axis=1).sum(axis=1) < 0.43 * dim
    grid = refine(grid, marked, False, AlwaysMoving())
    boundary, interior, borrowed = grid.facets
    entities, topology = cell_entities(grid.mesh, dim - 1).ravel(), grid.mesh.topology
    pairs = np.concatenate([interior, borrowed])
    assert np.array_equal(*entities[pairs].T)
    slots = np.sort(np.concatenate([boundary.ravel(), pairs.ravel()]))
    owned = np.arange(grid.owned * (dim + 1))
    assert np.array_equal(slots[slots < len(owned)], owned)
    topology.create_connectivity(dim - 1, dim)
    outer = total(WORLD, len(dolfinx.mesh.exterior_facet_indices(topology)))
    assert total(WORLD, len(boundary)) == outer
    assert total(WORLD, len(interior)) == topology.index_map(dim - 1).size_global - outer


def test_a_small_mesh_keeps_to_the_first_ranks(monkeypatch):
    def levels(comm):
        domain, (_, y) = unit_mesh(2, 6, comm)
        problem = Problem(domain, (1, 0.2), boundary=[Boundary(value=ufl.tanh(30 * y - 10))])
        return list(solve(problem, adapt=Adapt(max_levels=7)))

    monkeypatch.setattr(partition, "WORK_OF_A_PART", 3000)
    shared = levels(WORLD)
    parts = [total(WORLD, level.state.grid.owned > 0) for level in shared]
    assert parts == sorted(parts)
    assert (parts[0], parts[-1]) == (1, min(WORLD.size, shared[-1].cells // 294.6))
    assert_same_run(*([level.row() for level in each] for each in (shared, levels(SELF))))
