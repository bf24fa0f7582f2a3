"""Layers far thinner than the cells must not be missed."""

import math

import numpy as np
import pytest
import ufl
from scipy.integrate import quad
from support import ONE_LEVEL, TIGHT, unit_mesh, unresolved

from hpc_asfem import Boundary, Method, Problem, solve

pytestmark = pytest.mark.mpi


def galerkin(problem):
    """Solve by plain CIP, whose test functions include 1, so that it conserves mass exactly."""
    (level,) = solve(problem, Method("cip"), ONE_LEVEL, TIGHT)
    return level


def total_load(problem):
    """Give l(1), which leaves through the right side if the flow is (1, 0)."""
    return galerkin(problem).balance.fluxes["right"]


@unresolved
def test_thin_layer_in_the_inflow():
    domain, (_, y) = unit_mesh(2, 3)
    problem = Problem(domain, (1, 0), boundary=[Boundary(value=ufl.tanh(1e5 * (y - 0.4137)))])
    assert total_load(problem) == pytest.approx(1 - 2 * 0.4137, abs=1e-9)


@unresolved
def test_narrow_source():
    domain, (x, y) = unit_mesh(2, 3)
    source = ufl.exp(-((x - 0.4137) ** 2 + (y - 0.23) ** 2) / 0.004**2)
    problem = Problem(domain, (1, 0), source=source, boundary=[Boundary(value=0)])
    assert total_load(problem) == pytest.approx(math.pi * 0.004**2, rel=1e-6)


@unresolved
def test_thin_layer_in_a_coefficient():
    domain, (x, _) = unit_mesh(2, 3)
    reaction = 1 + ufl.exp(-(((x - 0.4137) / 0.003) ** 2))
    # Diffusion keeps u nearly constant in the closed square, so ∫ μ u = 1 gives u = 1 / ∫ μ.
    problem = Problem(domain, (0, 0), reaction, diffusion=1e4, source=1)
    (level,) = solve(problem, Method(), ONE_LEVEL, TIGHT)
    assert 1 / level.u_mean == pytest.approx(1 + 0.003 * math.sqrt(math.pi), rel=1e-7)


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
