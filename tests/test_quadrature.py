"""Layers far thinner than the cells must not be missed."""

import math

import numpy as np
import pytest
import ufl
from scipy.integrate import quad
from support import ONE_LEVEL, unit_mesh

from hpc_asfem import Boundary, Method, Problem, Solver, solve
from hpc_asfem.adapt.loop import Run

pytestmark = pytest.mark.mpi


def total_load(problem):
    """l(1): the Lagrange functions sum to one."""
    load = Run(problem, Method(), ONE_LEVEL, Solver()).scheme.initial.load[1]
    return problem.comm.allreduce(load.sum())


def test_thin_layer_in_the_inflow():
    domain, (_, y) = unit_mesh(2, 3)
    problem = Problem(domain, (1, 0), boundary=[Boundary(value=ufl.tanh(1e5 * (y - 0.4137)))])
    assert total_load(problem) == pytest.approx(1 - 2 * 0.4137, abs=1e-9)


def test_narrow_source():
    domain, (x, y) = unit_mesh(2, 3)
    source = ufl.exp(-((x - 0.4137) ** 2 + (y - 0.23) ** 2) / 0.004**2)
    problem = Problem(domain, (1, 0), source=source, boundary=[Boundary(value=0)])
    assert total_load(problem) == pytest.approx(math.pi * 0.004**2, rel=1e-6)


def test_thin_layer_in_a_coefficient():
    domain, (x, _) = unit_mesh(2, 3)
    reaction = 1 + ufl.exp(-(((x - 0.4137) / 0.003) ** 2))
    scheme = Run(Problem(domain, (0, 0), reaction), Method(), ONE_LEVEL, Solver()).scheme
    matrices = scheme.assemble(scheme.initial)
    row_sums = matrices.operator[1, 0].getRowSum()
    assert row_sums.sum() == pytest.approx(1 + 0.003 * math.sqrt(math.pi), rel=1e-7)
    for matrix in (row_sums, *matrices.gram.values(), *matrices.operator.values()):
        matrix.destroy()


def test_thin_layer_in_the_exact_error():
    domain, (_, y) = unit_mesh(2, 3)
    exact = ufl.tanh(2000 * (y - 0.4137))
    (level,) = solve(
        Problem(domain, (1, 0), boundary=[Boundary(value=1)], exact=exact), adapt=ONE_LEVEL
    )

    def norm(offset):
        square = quad(
            lambda y: (np.tanh(2000 * (y - 0.4137)) - offset) ** 2, 0, 1, points=[0.41, 0.42]
        )
        return math.sqrt(square[0])

    assert level.l2_error == pytest.approx(norm(1) / norm(0), rel=5e-4)
    assert math.isfinite(level.energy_error)
