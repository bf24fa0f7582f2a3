"""Layers far thinner than the cells must not be missed."""

import math

import numpy as np
import pytest
import ufl
from scipy.integrate import quad
from support import ONE_LEVEL, unit_mesh

from hpc_asfem import Boundary, Method, Problem, Solver, solve
from hpc_asfem.model.model import Model
from hpc_asfem.operators.equations import Equations
from hpc_asfem.operators.operator import Operator

pytestmark = pytest.mark.mpi


def given_operator(problem):
    model = Model(problem, Method(), Solver(), 1e-4)
    return Operator(Equations(model), model.on(model.given, None), None)


def total_load(problem):
    """l(1): the Lagrange functions sum to one."""
    operator = given_operator(problem)
    return problem.comm.allreduce(operator.test.split(operator.load(0))[1].sum())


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
    operator = given_operator(Problem(domain, (0, 0), reaction))
    of_one = operator.residual((0,), np.ones((1, operator.numbering.owned)), None, 0, None).vector
    assert operator.comm.allreduce(operator.test.split(of_one)[1].sum()) == pytest.approx(
        1 + 0.003 * math.sqrt(math.pi), rel=1e-7
    )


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
