"""True 1D columns."""

import math

import dolfinx
import numpy as np
import pytest
import ufl
from scipy.special import erfc
from support import (
    ONE_LEVEL,
    SELF,
    WORLD,
    assert_same_run,
    box,
    cli,
    last_level,
    manufactured,
    slope,
    summary,
)

import hpc_asfem as asfem
from hpc_asfem import Adapt, Boundary, Method, Problem


@pytest.mark.parametrize(
    "method", [Method(), Method(degree=3), Method("cip", 2), Method("dg"), Method(norm="cip")]
)
def test_the_error_falls_at_the_best_rate(method):
    domain, (x,) = box([2], 8)
    ends = [Boundary(where=x < 1, value=1), Boundary(flux=0.3 * math.cos(6))]
    problem = manufactured(domain, 1 + ufl.sin(3 * x), [1 + x], 2, 0.1, ends)
    rows = [each.row() for each in asfem.solve(problem, method, Adapt("uniform", max_levels=4))]
    assert slope(rows[1:], "l2_error") < -0.9 * (method.degree + 1)


@pytest.mark.mpi
@pytest.mark.partition
def test_a_layer_is_resolved_alike_on_any_ranks():
    def rows(comm):
        domain, (x,) = box([1], 10, comm)
        exact = 1 - ufl.exp((x - 1) / 1e-3)
        problem = Problem(domain, 1, 0, 1e-3, 0, [Boundary(value=exact)], exact)
        levels = asfem.solve(problem, None, Adapt(accuracy=1e-5), asfem.Solver(all_ranks=True))
        return [level.row() for level in levels]

    assert_same_run(found := rows(WORLD), rows(SELF), rtol=1e-4)
    assert found[-1]["l2_error"] < 1.5e-5
    assert found[-1]["cells"] < 600


def test_a_well_in_a_column_of_varying_area():
    """The well's water leaves at both ends, by the resistance of each side."""
    domain, (x,) = box([100], 10)
    flow = asfem.Flow(conductivity=5, boundary=[asfem.FlowBoundary(head=10)])
    well = asfem.Well(name="w", at=[33], water=2, value=3)
    problem = Problem(domain, flow=flow, wells=[well], thickness=1 + x / 100, diffusion=0.1)
    fluxes = last_level(problem, Method(degree=3), Adapt(max_levels=6)).balance.fluxes
    right = math.log(1.33) / math.log(2)
    assert [fluxes["left"], fluxes["right"]] == pytest.approx([6 - 6 * right, 6 * right], rel=1e-4)


def test_species_that_react_within_bounds_in_a_fixed_zone():
    domain, (x,) = box([10], 10)
    a = asfem.unknown(domain.mesh, "A")
    species = {
        "A": asfem.Species(source=-(a**2)),
        "B": asfem.Species(source=a**2, boundary=[Boundary(value=0)]),
    }
    zone = asfem.Fixed(where=x < 1, value={"A": 1, "B": 0})
    problem = Problem(domain, [1], boundary=[Boundary(value=1)], species=species, fixed=[zone])
    level = last_level(problem, Method(bounds=(0, 1)), Adapt(accuracy=1e-3))
    assert [each.probe([[5]])[0] for each in level.parts] == pytest.approx([0.2, 0.8], abs=1e-3)


def test_a_point_source_and_its_sensitivity():
    domain, _ = box([4], 4)
    rate = dolfinx.fem.Constant(domain.mesh, 2.0)
    goal = asfem.Goal(at=[3], sensitivities={"rate": rate})
    problem = Problem(
        domain, None, 0, 1, 0, [Boundary(value=0)], goal=goal, sources=[asfem.Source([1], rate)]
    )
    level = last_level(problem, adapt=ONE_LEVEL)
    assert abs(level.goal - 0.5) < level.goal_estimate < 0.01
    assert level.sensitivities["rate"] == pytest.approx(0.25)
    assert abs(level.probe([[1]])[0] - 1.5) < level.probe_errors([[1]])[0] < math.inf


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.slow
def test_a_breakthrough_curve_is_checked_run_resumed_and_drawn(tmp_path, ranks):
    case, out = tmp_path / "column.toml", tmp_path / "out"
    case.write_text(
        "mesh = { box = [[0], [100]], thickness = 2 }\n"
        "equation = { velocity = 0.3, capacity = 0.3, dispersion = { longitudinal = 0.5 } }\n"
        'boundary = [{ on = "left", value = 1 }]\n'
        "time = { end = 20, outputs = [10] }\n"
        "method = { degree = 2 }\n"
        "adapt = { accuracy = 1e-3 }\n"
        "solver = { all_ranks = true }\n"
        'output = { probes = [[35]], line = [{ name = "along", from = [0], to = [100] }] }\n'
    )
    assert "10 cells (intervals)" in cli("check", case).stdout
    cli("run", case, "--out", out, ranks=ranks)
    cli("run", case, "--out", out, "--resume", "--set", "time.end=40")
    spread = 2 * math.sqrt(0.5 * 40)
    exact = (erfc(-5 / spread) + np.exp(70) * erfc(75 / spread)) / 2
    found = summary(out)
    assert abs(found["probes"][0] - exact) < 3 * found["errors"]["probes"][0] < 5e-3
    assert found["mass"] == pytest.approx(2 * 0.3 * 40.5, rel=1e-3)
    cli("plot", out)
    assert (out / "plot.png").stat().st_size > 20_000
