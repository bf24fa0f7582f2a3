import logging

import numpy as np
import pytest
import scipy.sparse
from petsc4py import PETSc
from support import ONE_LEVEL, SELF, box, case_rows, column, reference_problem, unit_mesh

from hpc_asfem import Adapt, Boundary, Method, Problem, RunError, Solver, solve
from hpc_asfem.adapt.run import Run
from hpc_asfem.linalg.block_ilu import BlockIlu, groups_along_the_flow
from hpc_asfem.linalg.overlap import Overlap
from hpc_asfem.linalg.petsc import options


@pytest.fixture
def notes(caplog):
    caplog.set_level(logging.INFO, "hpc_asfem")
    return caplog


@pytest.mark.parametrize(("p", "most"), [(1, 25), (2, 40), (3, 40)])
def test_outer_iterations_are_bounded(p, most):
    rows = case_rows("arc-layer", f"method.degree={p}", "solver.rtol=1e-8", "adapt.max_dofs=15000")
    assert column(rows, "iterations").max() <= most
    assert rows[-1]["iterations"] <= rows[0]["iterations"] + 2


@pytest.mark.parametrize("diffusion", [1, 1e-2, 1e-4, 1e-8])
def test_outer_iterations_from_diffusion_to_advection(diffusion):
    overrides = [f"equation.diffusion={diffusion}", "equation.exact=0", "equation.source=1"]
    rows = case_rows("eriksson-johnson", *overrides, "solver.rtol=1e-8", "adapt.max_dofs=8000")
    assert column(rows, "iterations").max() <= 40


@pytest.mark.parametrize("norm", ["streamline", "cip"])
@pytest.mark.parametrize(
    ("dim", "p", "k"),
    [
        (2, 1, 3),
        (2, 1, 5),
        (2, 2, 3),
        (2, 2, 4),
        (2, 3, 4),
        (2, 3, 6),
        (3, 1, 4),
        (3, 2, 5),
        (3, 3, 4),
    ],
)
def test_default_solver_agrees_with_a_full_solve(dim, p, k, norm):
    domain, x = unit_mesh(dim, 36 // p if dim == 2 else 8 // p + 1)
    problem = Problem(domain, [3, 1, 2][:dim], 1, 0, x[0] ** 5, [Boundary(value=x[1] ** 4)])
    method = Method(degree=p, bubble_degree=k, norm=norm)
    (default,) = solve(problem, method, ONE_LEVEL)
    (full,) = solve(problem, method, ONE_LEVEL, Solver("direct"))
    assert default.dofs > 2000
    assert default.estimate == pytest.approx(full.estimate, rel=0.05)


@pytest.mark.parametrize("p", [1, 2])
def test_stopping_early_does_not_cost_accuracy(p):
    case = ["arc-layer", f"method.degree={p}", f"mesh.cells={160 // p}", "adapt.max_levels=1"]
    (early,), (full,) = case_rows(*case), case_rows(*case, "solver.rtol=1e-10")
    assert early["iterations"] < full["iterations"] / 2
    assert early["l2_error"] <= 1.01 * full["l2_error"]
    assert early["estimate"] == pytest.approx(full["estimate"], rel=0.03)


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["dg", "cip"])
def test_both_solvers_agree_for_the_other_methods(name):
    problem = reference_problem(n=40 if name == "cip" else 20)
    levels = [
        next(solve(problem, Method(name), ONE_LEVEL, Solver(s, 1e-11)))
        for s in ("fieldsplit", "direct")
    ]
    assert levels[0].estimate == pytest.approx(levels[1].estimate, rel=1e-6)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("dim", "n", "circulating", "diffusion"),
    [(2, 48, True, 0), (3, 12, True, 0), (3, 12, False, 1)],
)
def test_inner_iteration_on_hard_flows(dim, n, circulating, diffusion):
    domain, x = unit_mesh(dim, n)
    velocity = [0.5 - x[1], x[0] - 0.5, 0.1][:dim] if circulating else [1, 0, 0]
    problem = Problem(domain, velocity, 0.01, diffusion, x[0], [Boundary(value=0)])
    levels = [
        next(solve(problem, None, ONE_LEVEL, Solver(s, 1e-10))) for s in ("fieldsplit", "direct")
    ]
    assert levels[0].estimate == pytest.approx(levels[1].estimate, rel=1e-6)
    assert levels[0].u_mean == pytest.approx(levels[1].u_mean, rel=1e-7)


@pytest.mark.mpi
def test_a_stalled_inner_iteration_falls_back_to_mumps(notes):
    problem = reference_problem(n=48)
    (expected,) = solve(problem, adapt=ONE_LEVEL)
    with options({"transport_ksp_max_it": 1, "transport_drop": 0.5}):
        (level,) = solve(problem, adapt=ONE_LEVEL)
    assert "now using a direct solver" in notes.text
    assert level.estimate == pytest.approx(expected.estimate, rel=1e-6)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("lengths", "cells", "degree", "vertical"),
    [
        ([1e5, 1e5, 100], [24, 24, 5], 1, 1),
        ([1e5, 1e5, 100], [12, 12, 3], 2, 1),
        ([100, 100, 100], [8, 8, 8], 2, 1e5),
        ([1e5, 100], [60, 20], 2, 1),
    ],
)
def test_diffusion_through_flat_cells_takes_few_iterations(lengths, cells, degree, vertical, notes):
    domain, x = box(lengths, cells)
    diffusion = np.diag([1] * (len(lengths) - 1) + [vertical]).tolist()
    u = x[0] * (2 - x[0] / lengths[0]) / lengths[0]
    ends = [Boundary(on="left", value=0)]
    problem = Problem(domain, None, 0, diffusion, 2 / lengths[0] ** 2, ends, u)
    (level,) = solve(problem, Method("cip", degree), ONE_LEVEL)
    assert "stalled" not in notes.text
    assert 1 < level.inner_iterations < 40
    assert level.u_mean == pytest.approx(2 / 3, rel=1e-3)


@pytest.mark.mpi
@pytest.mark.parametrize(("cells", "degree"), [([25, 23, 5], 1), ([13, 11, 3], 2)])
def test_a_flow_through_flat_cells_needs_no_direct_solver(cells, degree, notes):
    domain, _ = box([1e4, 1e4, 20], cells)
    problem = Problem(domain, [0.01, 0, 0], 0, 1, 1e-6, [Boundary(on="left", value=0)])
    (level,) = solve(problem, Method("cip", degree), ONE_LEVEL)
    assert "stalled" not in notes.text
    assert level.inner_iterations > 1
    # The mean of u = x − (exp(Pe (x − 1)) − exp(−Pe)) / Pe, with Pe = 100.
    assert level.u_mean == pytest.approx(0.5 - 1e-4, rel=1e-3)


def test_cells_are_not_flat_without_diffusion():
    domain, _ = box([1000, 1000, 10], 4)
    run = Run(Problem(domain, reaction=1, source=1), Method("cip"), ONE_LEVEL, Solver())
    assert (run.model.on(run.model.given, None).given[0].nodes.flatness() == 1).all()


def test_cells_are_not_flat_where_the_diffusion_is_as_flat_as_they_are():
    domain, _ = box([1000, 1000, 10], 4)
    flatness = []
    for vertical in (1, 1e-4):
        problem = Problem(
            domain, diffusion=np.diag([1, 1, vertical]).tolist(), reaction=1, source=1
        )
        run = Run(problem, Method("cip"), ONE_LEVEL, Solver())
        flatness.append(run.model.on(run.model.given, None).given[0].nodes.flatness())
    assert 1e2 < flatness[0].min() <= flatness[0].max() < 1e4
    assert (flatness[1] == 1).all()


@pytest.mark.mpi
def test_an_unconverged_solve_is_an_error():
    with options({"ksp_max_it": 2}), pytest.raises(RunError, match="did not converge"):
        next(solve(reference_problem(), adapt=Adapt()))


@pytest.mark.mpi
def test_a_solve_that_only_claims_convergence_is_an_error():
    with options({"ksp_convergence_test": "skip", "ksp_max_it": 2}), pytest.raises(RunError):
        next(solve(reference_problem(), Method(norm="streamline"), solver=Solver(rtol=1e-10)))


@pytest.mark.mpi
def test_a_singular_problem_warns_and_fails():
    domain, _ = unit_mesh(2, 4)
    with pytest.warns(UserWarning, match="no unique solution"):
        levels = solve(Problem(domain, (0, 0), diffusion=1, source=1))
    with pytest.raises(RunError):
        next(levels)


@pytest.mark.mpi
def test_mumps_recovers_from_too_little_workspace(monkeypatch):
    from hpc_asfem.linalg import factorisation

    attempts, attempt = [], factorisation._attempt
    monkeypatch.setattr(factorisation, "_attempt", lambda *a: attempts.append(a) or attempt(*a))
    with options({"mat_mumps_icntl_14": -90}):
        (level,) = solve(reference_problem(n=40), adapt=ONE_LEVEL, solver=Solver("direct"))
    assert len(attempts) > 1
    assert level.u_mean == pytest.approx(0.8154, abs=1e-4)
    assert not PETSc.Options().hasName("direct_mat_mumps_icntl_14")


def test_mumps_out_of_memory_is_a_clear_error():
    with options({"mat_mumps_icntl_23": 1}), pytest.raises(RunError, match="out of memory"):
        next(solve(reference_problem(n=60), solver=Solver("direct")))


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("size", [1, 6, 203])
def test_block_ilu_without_dropping_is_a_dense_solve(size, transpose):
    random = np.random.default_rng(size)
    sites = random.uniform(-1, 1, (size, 6)).astype(np.float32)
    near = np.linalg.norm(sites[:, None, :2] - sites[:, :2], axis=2) < 0.4
    dense = near * random.normal(size=(size, size)) + 8 * np.eye(size)
    csr = scipy.sparse.csr_array(dense)
    arrays = (csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data)
    matrix = PETSc.Mat().createAIJWithArrays(dense.shape, arrays, comm=SELF)
    parts = Overlap(SELF, matrix, 0, 0).parts
    factors = BlockIlu(SELF, parts, groups_along_the_flow(SELF, parts, sites), 1e-12, np.zeros(0))
    rhs, solution = random.normal(size=size), np.empty(size)
    factors.solve(transpose, rhs, solution)
    assert factors.fits
    expected = np.linalg.solve(dense.T if transpose else dense, rhs)
    np.testing.assert_allclose(solution, expected, atol=1e-6)


@pytest.mark.mpi
def test_a_solve_whose_residual_lags_is_restarted():
    """An iteration that stops early stands in for one whose own residual has drifted."""
    method = Method(norm="streamline")
    (expected,) = solve(reference_problem(), method, ONE_LEVEL, Solver("direct"))
    with options({"ksp_convergence_test": "skip", "ksp_max_it": 12}):
        (level,) = solve(reference_problem(), method, ONE_LEVEL)
    assert level.iterations in (24, 36)
    assert level.estimate == pytest.approx(expected.estimate, rel=1e-9)
