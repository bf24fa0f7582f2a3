"""Reference values, exact solutions and convergence rates."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from support import (
    ONE_LEVEL,
    TIGHT,
    case_rows,
    column,
    manufactured,
    reference_problem,
    slope,
    unit_mesh,
)

from hpc_asfem import Adapt, Boundary, Method, Solver, solve

# `by_dolfinx_alone` derives these from the forms in docs/method.md, without any of our code.
REFERENCE = [
    (1, 3, "cip", 290, 1.51926619e-01, 0.817085197),
    (1, 3, "streamline", 290, 3.00416100e-02, 0.815257629),
    (2, 3, "cip", 706, 7.28651469e-03, 0.815406305),
    (2, 3, "streamline", 706, 3.14173798e-03, 0.815401396),
    (2, 4, "cip", 962, 2.52335970e-02, 0.815478703),
    (2, 4, "streamline", 962, 5.82651637e-03, 0.815403352),
]


def uniform_orders(problem, method, levels):
    """The orders in h of the L² error, energy error and estimate between the last two levels."""
    *_, coarse, fine = solve(problem, method, Adapt("uniform", max_levels=levels))
    ratios = [coarse.l2_error / fine.l2_error, coarse.energy_error / fine.energy_error]
    return np.log2([*ratios, coarse.estimate / fine.estimate])


def by_dolfinx_alone(p, k, norm):
    """The dofs, the estimate and the mean of u of the reference problem."""
    mesh = unit_mesh(2, 8, MPI.COMM_SELF)[0].mesh
    (x, y), n, b = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh), ufl.as_vector([3, 1])
    trial = basix.ufl.element("P", "triangle", p)
    test = basix.ufl.enriched_element([trial, basix.ufl.element("Bubble", "triangle", k)])
    (u, w), (e, v) = (
        (ufl.TrialFunction(space), ufl.TestFunction(space))
        for space in (dolfinx.fem.functionspace(mesh, each) for each in (trial, test))
    )
    across, inflow = abs(ufl.dot(b, n)), ufl.max_value(-ufl.dot(b, n), 0)

    def jumps(first):
        kinks = ufl.jump(ufl.grad(first), n) * ufl.jump(ufl.grad(v), n)
        return (ufl.FacetArea(mesh) ** 2 * across)("+") / k**3.5 * kinks * ufl.dS

    a = (ufl.dot(b, ufl.grad(u)) + u) * v * ufl.dx + inflow * u * v * ufl.ds + jumps(u)
    g = e * v * ufl.dx + across / 2 * e * v * ufl.ds + jumps(e)
    if norm == "streamline":
        transit = ufl.CellDiameter(mesh) / np.hypot(3, 1)
        g += transit * ufl.dot(b, ufl.grad(e)) * ufl.dot(b, ufl.grad(v)) * ufl.dx
    load = x * y**2 * v * ufl.dx + inflow * (1 + x - y**3) * v * ufl.ds
    operator, gram = (dolfinx.fem.assemble_matrix(dolfinx.fem.form(f)).to_dense() for f in (a, g))
    rhs, masses = (
        dolfinx.fem.assemble_vector(dolfinx.fem.form(f)).array for f in (load, w * ufl.dx)
    )
    saddle = np.block([[gram, operator], [operator.T, np.zeros((len(masses),) * 2)]])
    residual, solution = np.split(np.linalg.solve(saddle, np.append(rhs, 0 * masses)), [len(rhs)])
    return len(saddle), np.sqrt(residual @ gram @ residual), masses @ solution


@pytest.mark.slow
@pytest.mark.parametrize("row", REFERENCE)
def test_the_reference_values_follow_from_the_forms(row):
    assert by_dolfinx_alone(*row[:3]) == pytest.approx(row[3:], rel=1e-7)


@pytest.mark.mpi
@pytest.mark.parametrize("solver", ["fieldsplit", "direct"])
@pytest.mark.parametrize(("p", "k", "norm", "dofs", "estimate", "mean"), REFERENCE)
def test_reference_values(p, k, norm, dofs, estimate, mean, solver):
    method = Method(degree=p, bubble_degree=k, norm=norm)
    (level,) = solve(reference_problem(), method, ONE_LEVEL, Solver(solver, 1e-10))
    assert level.dofs == dofs
    assert level.estimate == pytest.approx(estimate, rel=1e-7)
    assert level.u_mean == pytest.approx(mean, rel=1e-7)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("dim", "method"),
    [
        *((dim, Method(degree=p)) for dim in (2, 3) for p in (1, 2, 3)),
        (2, Method(degree=5)),
        (3, Method(degree=4)),
        (2, Method(degree=3, bubble_degree=5, norm="cip")),
        (2, Method("dg", 2)),
        (2, Method("cip", 2)),
    ],
)
def test_polynomial_is_reproduced(dim, method):
    domain, x = unit_mesh(dim, 3 if dim == 2 else 2)
    u = (1 + x[0] - 2 * x[1] + 0.5 * x[dim - 1]) ** method.degree
    # div b is not zero, and in 2D b·n changes sign inside boundary facets.
    velocity = [1 + x[0], 0.4 - x[0]] if dim == 2 else [1 + x[0], 1 + x[2], 0.5]
    (level,) = solve(manufactured(domain, u, velocity, 2 + x[1]), method, ONE_LEVEL)
    assert level.l2_error < 1e-11
    assert level.energy_error < 1e-10
    assert level.estimate < 1e-10


def test_adaptivity_stops_on_an_exact_solution():
    domain, x = unit_mesh(2, 3)
    (level,) = solve(manufactured(domain, x[0] + x[1], (1, 2)))
    assert level.finished == "exact"


@pytest.mark.parametrize(
    "method", [*(Method(degree=p) for p in (1, 2, 3)), Method("dg"), Method("cip")]
)
def test_rates_for_a_smooth_solution(method):
    domain, (x, y) = unit_mesh(2, 4)
    problem = manufactured(domain, ufl.sin(2 * x + y) * ufl.exp(y), [2 + x, 1 + y * x], 2)
    l2_order, energy_order, estimate_order = uniform_orders(problem, method, 4)
    # The order nears p + 1/2 from above, as the norm's L² part falls faster. For p = 2 it is
    # still 2.76 on these meshes, and 2.68 on the next.
    assert method.degree + 0.4 < energy_order < method.degree + 0.8
    assert l2_order > method.degree + 0.5
    assert estimate_order == pytest.approx(energy_order, abs=0.2)


@pytest.mark.parametrize(
    "method", [Method(degree=1), Method(degree=2), Method("dg"), Method("cip")]
)
def test_rates_with_a_tensor_and_a_flux(method):
    domain, (x, y) = unit_mesh(2, 4)
    u = ufl.sin(2 * x + y) * ufl.exp(y)
    tensor = ufl.as_matrix([[1 + x, 0.3], [0.3, 0.5]])
    flux = ufl.dot(tensor * ufl.grad(u), ufl.FacetNormal(domain.mesh))
    boundary = [Boundary(on=["right", "top"], flux=flux), Boundary(value=u)]
    problem = manufactured(domain, u, [2 + x, 1 + y * x], 2, tensor, boundary)
    l2_order, energy_order, _ = uniform_orders(problem, method, 5)
    assert energy_order == pytest.approx(method.degree, abs=0.15)
    assert l2_order > method.degree + 0.8


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["bubble", "dg"])
def test_kink_at_a_jump_in_diffusion_is_exact(name):
    rows = case_rows(
        "corner",
        f"method.name={name}",
        "mesh.cells=4",
        "equation.velocity=[0, 1]",
        "equation.diffusion=1 if x < 0.5 else 100",
        "equation.exact=x if x < 0.5 else 0.5 + (x - 0.5)/100",
        "adapt.strategy=uniform",
        "adapt.max_levels=2",
    )
    assert column(rows, "l2_error").max() < 1e-11
    assert column(rows, "estimate").max() < 1e-9


@pytest.mark.parametrize("p", [1, 2])
def test_corner_converges_at_the_optimal_rate(p):
    rows = case_rows("corner", f"method.degree={p}", "mesh.cells=4", "adapt.max_dofs=12000")
    late = [row for row in rows if row["dofs"] > 2000]
    assert slope(late, "energy_error") < -0.95 * p / 2
    effectivity = column(rows, "estimate") / column(rows, "energy_error_absolute")
    # The bubbles see only a part of the residual, and less of it at a higher degree. The estimate
    # is 0.35 to 0.51 of the error for p = 1, and 0.18 to 0.29 for p = 2.
    assert 0.3 / p < effectivity.min() <= effectivity.max() < 1
    assert effectivity.max() / effectivity.min() < 2


@pytest.mark.parametrize(("length", "time", "amount"), [(1e3, 3.15e7, 1), (1e-6, 1e-3, 1e9)])
def test_results_do_not_depend_on_the_units(length, time, amount):
    def rows(length, time, amount):
        return case_rows(
            "eriksson-johnson",
            f"mesh.box=[[0, 0], [{length}, {length}]]",
            f"equation.velocity=[{length / time}, {0.3 * length / time}]",
            f"equation.diffusion={1e-3 * length**2 / time}",
            f"equation.source={amount / time}",
            "equation.exact=0",
            "adapt.max_dofs=9000",
        )

    plain, scaled = rows(1, 1, 1), rows(length, time, amount)
    assert column(scaled, "cells").tolist() == column(plain, "cells").tolist()
    np.testing.assert_allclose(
        column(scaled, "u_mean"), amount * column(plain, "u_mean"), rtol=1e-7
    )


def test_enriched_solution_reproduces_a_polynomial():
    domain, x = unit_mesh(2, 2)
    u = (1 + x[0] - x[1]) ** 2
    (level,) = solve(
        manufactured(domain, u, (2, 1), 1), Method(degree=2, saturation=True), ONE_LEVEL, TIGHT
    )
    theta = level.enriched_solution
    points = theta.function_space.tabulate_dof_coordinates()
    np.testing.assert_allclose(theta.x.array, (1 + points[:, 0] - points[:, 1]) ** 2, atol=1e-10)
