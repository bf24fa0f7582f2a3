"""Marking, refinement and balance, against one rank."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from support import (
    SELF,
    WORLD,
    assert_same_run,
    case_rows,
    column,
    integrate,
    leaks,
    unit_mesh,
    unresolved,
)

from hpc_asfem import Adapt, Boundary, Domain, Problem, solve
from hpc_asfem.adapt.marking import mark
from hpc_asfem.grid.partition import bisect

pytestmark = pytest.mark.mpi


def share(values):
    return np.array_split(values, WORLD.size)[WORLD.rank]


@pytest.mark.parametrize("fraction", [1e-9, 0.2, 0.5, 1])
@pytest.mark.parametrize("kind", ["spread", "ties", "equal", "two cells"])
@pytest.mark.partition
def test_marked_set_equals_the_serial_one(kind, fraction):
    random = np.random.default_rng(7)
    indicators = {
        "spread": random.lognormal(0, 2, 999) * 1e-200,
        "ties": random.integers(0, 6, 999) * (1 + 1e-13 * random.normal(size=999)),
        "equal": np.ones(999),
        "two cells": np.array([1.0, 3.0]),
    }[kind]
    descending = np.sort(indicators)[::-1]
    reached = descending.cumsum() >= fraction * indicators.sum() * (1 - 1e-12)
    expected = indicators >= descending[reached.argmax()] * (1 - 1e-10)
    assert mark(WORLD, share(indicators), fraction).tolist() == share(expected).tolist()


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize(
    "case",
    [
        ["arc-layer", "adapt.max_dofs=25000"],
        ["arc-layer", "adapt.max_dofs=12000", "method.degree=2"],
        ["arc-layer", "adapt.max_dofs=2500", "method.name=cip"],
        ["arc-layer", "adapt.max_dofs=2500", "method.name=dg"],
        ["arc-layer", "adapt.max_dofs=300", "mesh.cells=1"],
        ["two-layers", "adapt.max_dofs=3000"],
        pytest.param(["spiral", "adapt.max_dofs=15000", "mesh.cells=4"], marks=unresolved),
    ],
    ids=" ".join,
)
@pytest.mark.partition
@pytest.mark.quick("degree=2", "cip", "cells=1", "two-layers")
def test_same_meshes_and_estimates_as_on_one_rank(case):
    rows = case_rows(*case)
    assert_same_run(rows, WORLD.bcast(case_rows(*case, comm=SELF) if WORLD.rank == 0 else None))
    assert all(row["imbalance"] <= 1.2 for row in rows if row["cells"] > 100)


@pytest.mark.mpi(min_size=2)
@pytest.mark.partition
def test_ties_between_longest_edges_do_not_depend_on_the_partition():
    def rows(comm):
        square, _ = unit_mesh(2, 6, comm)
        x = square.mesh.geometry.x
        x[:, :2] = x[:, :2] @ [[1, 0], [-0.5, 0.75**0.5]]  # Equilateral triangles.
        _, y = ufl.SpatialCoordinate(square.mesh)
        problem = Problem(square, (1, 0.2), boundary=[Boundary(value=ufl.tanh(30 * y - 10))])
        return [level.row() for level in solve(problem, adapt=Adapt(max_levels=7))]

    assert_same_run(rows(WORLD), rows(SELF))


@pytest.mark.partition
def test_bisection_balances_a_graded_cloud():
    centres = np.random.default_rng(1).lognormal(0, 2, (3001, 3))
    owners = bisect(WORLD, centres if WORLD.rank == 0 else centres[:0])
    counts = WORLD.allreduce(np.bincount(owners, minlength=WORLD.size))
    assert counts.max() - counts.min() <= 2


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.partition
def test_tags_and_fields_survive_refinement_and_rebalancing(dim):
    box, x = unit_mesh(dim, 2)
    mesh, fdim = box.mesh, dim - 1
    cells = dolfinx.mesh.locate_entities(mesh, dim, lambda x: x[0] < 0.51)
    wall = dolfinx.mesh.locate_entities(mesh, fdim, lambda x: np.isclose(x[0], 0.5))
    entities = np.concatenate([box.facet_tags.indices, wall])
    values = np.concatenate([box.facet_tags.values, np.full(len(wall), 9, np.int32)])
    order = np.argsort(entities)
    field = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 2)))
    field.interpolate(lambda x: x[0] * x[1])
    domain = Domain(
        mesh,
        dolfinx.mesh.meshtags(mesh, dim, cells, np.full(len(cells), 7, np.int32)),
        dolfinx.mesh.meshtags(mesh, fdim, entities[order], values[order]),
        facet_names={"two sides": [1, 3]},
        fields={"xy": field},
    )
    # The singularity draws the refinement, and so the load, into one corner.
    problem = Problem(domain, [0] * dim, 0, 1, 0, [Boundary(value=ufl.dot(x, x) ** 0.1)])
    owned = []
    for level in solve(problem, adapt=Adapt(max_levels=6, fraction=0.7, refinement="all-edges")):
        fine = level.domain
        one, y = dolfinx.fem.Constant(fine.mesh, 1.0), ufl.SpatialCoordinate(fine.mesh)
        on_cells = ufl.dx(subdomain_data=fine.cell_tags)
        outer, inner = (measure(subdomain_data=fine.facet_tags) for measure in (ufl.ds, ufl.dS))
        assert integrate(one * on_cells(7)) == pytest.approx(0.5, rel=1e-12)
        assert integrate(one("+") * inner(9)) == pytest.approx(1, rel=1e-12)
        for side in range(1, 2 * dim + 1):
            assert integrate(one * outer(side)) == pytest.approx(1, rel=1e-12)
        assert integrate((fine.fields["xy"] - y[0] * y[1]) ** 2 * ufl.dx) < 1e-26
        assert fine.facet_names == {"two sides": [1, 3]}
        assert level.imbalance <= 1.2 or level.cells < 20
        owned.append(level.cells)
    assert len(owned) == 6
    assert owned[-1] > 3 * owned[0]


@pytest.mark.partition
def test_a_mesh_without_ghosts_on_part_of_the_ranks():
    comm = WORLD.Split(WORLD.rank == 0)

    def rows(comm):
        mesh = dolfinx.mesh.create_unit_square(comm, 8, 8, ghost_mode=dolfinx.mesh.GhostMode.none)
        _, y = ufl.SpatialCoordinate(mesh)
        problem = Problem(mesh, (1, 0.2), boundary=[Boundary(value=ufl.tanh(30 * y - 10))])
        return [level.row() for level in solve(problem, adapt=Adapt(max_levels=3))]

    assert_same_run(rows(comm), rows(SELF))
    assert_same_run(rows(WORLD), rows(SELF))
    comm.Free()


@leaks
def test_a_raviart_thomas_velocity_equals_its_formula():
    domain, (x, y) = unit_mesh(2, 4)
    element = basix.ufl.element("RT", "triangle", 1)
    velocity = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, element))
    velocity.interpolate(lambda x: [1 + x[0], 2 + x[1]])
    runs = [
        [
            level.row()
            for level in solve(
                Problem(domain, b, 2, 0, x * y, [Boundary(value=y**2)]), adapt=Adapt(max_levels=4)
            )
        ]
        for b in (velocity, [1 + x, 2 + y])
    ]
    assert_same_run(*runs)


@pytest.mark.partition
def test_probes_on_the_boundary_and_between_ranks():
    domain, (x, y) = unit_mesh(2, 6)
    (level,) = solve(Problem(domain, (1, 2), source=5, boundary=[Boundary(value=x + 2 * y)]))
    points = [(i / 6, j / 12) for i in range(7) for j in range(13)]
    assert level.probe(points) == pytest.approx([x + 2 * y for x, y in points], abs=1e-10)


def test_refinement_stops_at_the_limit_of_precision():
    with pytest.warns(UserWarning, match="double precision"):
        rows = case_rows(
            "corner",
            "mesh.cells=2",
            "equation.exact=0",
            "boundary[0].value=1 if x < 1/3 and y < 1e-12 else 0",
            "adapt.refinement=all-edges",
            "adapt.growth=1",
            "adapt.max_levels=45",
            "adapt.max_dofs=3000",
        )
    assert np.isfinite(column(rows, "estimate")).all()
