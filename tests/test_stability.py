"""Advection in a computed or an imported flow must not create energy."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from support import ROOT, SELF, box

import hpc_asfem as asfem
from hpc_asfem import Adapt, Flow, FlowBoundary, Method, Problem, Solver, Well
from hpc_asfem.adapt.run import Run
from hpc_asfem.operators.equations import Equations
from hpc_asfem.operators.operator import Operator


def least_dissipation(problem, method):
    """The least eigenvalue of (A + Aᵀ) x = λ M x over the largest, for u and for u⁺.

    The energy uᵀM u of M u′ + A u = 0 can grow only if it is negative.
    """
    model = Run(problem, method, Adapt(), Solver()).model
    time, discrete, found = model.start_time, model.on(model.given, model.start_time), []
    for is_enriched in (False, True):
        operator = Operator(Equations(model, is_enriched), discrete, time)
        units = np.eye(operator.trial.size)[:, None]
        loads = operator.residual((0,), 0 * units[0], time, 0, None).vector
        carried = [operator.residual((0,), unit, time, 0, None).vector - loads for unit in units]
        stored = [operator.as_functional(unit, time) for unit in units]
        # The minimiser's last test functions are the trial functions.
        transport, mass = (np.vstack(each).T[-len(units) :] for each in (carried, stored))
        np.testing.assert_allclose(mass, mass.T, atol=1e-12 * mass.max())
        rates = scipy.linalg.eigvalsh(transport + transport.T, mass)
        found.append(rates[0] / rates[-1])
    return min(found)


def doublet(dim, seed):
    """Two wells in an aquifer under a cap a million times tighter, on a distorted mesh."""
    random, cells = np.random.default_rng(seed), [5, 4] if dim == 2 else [3, 2, 2]
    domain, x = box([1] * dim, cells, SELF)
    points = domain.mesh.geometry.x[:, :dim]
    points += random.uniform(-0.2, 0.2, points.shape) / cells * (points > 0) * (points < 1)
    conductivity = ufl.conditional(x[dim - 1] < random.uniform(0.4, 0.7), 1, 1e-6)
    heads = [FlowBoundary(on="left", head=0.1), FlowBoundary(on="right", head=0)] * (seed % 2)
    places = random.uniform(0.05, 0.35, (2, dim)) + np.outer([0, 0.6], np.eye(dim)[0])
    wells = [
        Well(name="in", at=places[0].tolist(), water=1, value=1),
        Well(name="out", at=places[1].tolist(), water=-1),
    ]
    flow = Flow(conductivity=conductivity, boundary=heads, recharge=0.1 * (seed % 2))
    return Problem(domain, flow=flow, wells=wells, time=asfem.Time(end=1))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("dim", "method"),
    [(2, Method(degree=1)), (2, Method(degree=2)), (2, Method("bubble", 1)), (3, Method(degree=1))],
)
def test_no_mode_grows_in_a_computed_flow(dim, method, seed):
    assert least_dissipation(doublet(dim, seed), method) > -1e-9


@pytest.mark.parametrize("name", ["quadtree", "voronoi"])
def test_no_mode_grows_in_an_imported_flow(name):
    """Its cells keep their water exactly, so the advective form is the skew one."""
    domain = asfem.read_mesh(ROOT / "tests/data/modflow" / name / "mfsim.nam", SELF)
    assert least_dissipation(Problem(domain, time=asfem.Time(end=1)), Method(degree=1)) > -1e-7
