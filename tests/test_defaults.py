"""What a run chooses when it is told only its accuracy, and defaults that were once unsafe."""

import dolfinx
import numpy as np
import pytest
import ufl
from support import ONE_LEVEL, box, last_level, leaks, misses_its_aim, summary, unit_mesh

from hpc_asfem import (
    Adapt,
    Boundary,
    Dispersion,
    Exchange,
    Fixed,
    Flow,
    FlowBoundary,
    Goal,
    InputError,
    Method,
    Problem,
    Time,
    capacity,
    settings,
)

JUMP = """
    mesh = { box = [[0, 0], [1, 1]], cells = 4 }
    equation.velocity = [3, 1]
    boundary = [{ value = "y > 0.3 + x/3" }]
    method.degree = 1
"""


def smooth(**more):
    domain, (x, _) = unit_mesh(2, 3)
    return Problem(domain, diffusion=1, source=ufl.exp(x), boundary=[Boundary(value=0)], **more)


@misses_its_aim
@pytest.mark.parametrize(
    ("more", "method", "adapt", "degree"),
    [
        ({}, Method(), Adapt(max_levels=2), 1),
        ({}, Method(), Adapt(accuracy=1e-2), 3),
        ({}, Method(degree=1), Adapt(accuracy=1e-1), 1),
        ({}, Method(bubble_degree=3), Adapt(accuracy=1e-1), 1),
        ({"goal": Goal(accuracy=1e-2)}, Method(), Adapt(), 3),
        ({"time": Time(end=1)}, Method(), Adapt(), 3),
        ({"time": Time(end=1)}, Method(), ONE_LEVEL, 1),
    ],
)
def test_the_degree_is_chosen_where_there_is_an_accuracy(more, method, adapt, degree):
    assert last_level(smooth(**more), method, adapt).degree == degree


@pytest.fixture
def small_job(monkeypatch, tmp_path):
    """A job in which 20,000 dofs fit, and 1,000 are the usual limit."""
    monkeypatch.setattr(capacity, "node_memory", lambda: 1e8)
    monkeypatch.setattr(settings, "USUAL_DOFS", 1000)
    (tmp_path / "jump.toml").write_text(JUMP)
    return ["run", tmp_path / "jump.toml", "--out", "out"]


def test_the_limit_of_dofs_is_what_the_memory_allows(small_job, run_main):
    status, _, errors = run_main(*small_job, "--accuracy", "0.03")
    result = summary("out")
    limit = result["case"]["adapt"]["max_dofs"]
    assert (status, result["reason"]) == (3, "max_dofs")
    assert 10_000 < limit <= result["dofs"] < 1e8 / 2000
    assert f"memory of this job is safe up to about {limit:,} dofs" in errors


@pytest.mark.parametrize("aim", ["adapt.accuracy=1e-4", "goal={at=[0.6,0.5],accuracy=1e-9}"])
def test_a_run_gives_up_early_unless_it_is_given_a_limit(aim, small_job, run_main):
    assert run_main(*small_job, "--set", aim)[0] == 3
    assert (summary("out")["reason"], summary("out")["dofs"] < 5000) == ("out_of_reach", True)
    assert run_main(*small_job, "--set", aim, "--set", "adapt.max_dofs=6000", "--resume")[0] == 0
    assert (summary("out")["reason"], summary("out")["dofs"] > 6000) == ("max_dofs", True)


def test_a_run_in_time_gives_up_early_too(small_job, run_main):
    in_time = ["--set", "time.end=1e-3", "--accuracy", "1e-4"]
    in_time += ["--set", 'time.initial="y > 0.3 + x/3"']
    assert run_main(*small_job, *in_time)[0] == 3
    assert summary("out")["dofs"] < summary("out")["case"]["adapt"]["max_dofs"]


def test_a_column_that_is_flushed_clean_has_met_its_accuracy():
    domain, _ = box([1], 10)
    time, inlet = Time(end=2, initial=10), Boundary(on="left", feed=0)
    with pytest.warns(UserWarning, match="has fallen to .* of its largest norm"):
        level = last_level(Problem(domain, 1, diffusion=0.01, boundary=[inlet], time=time))
    assert (level.missed, level.u_max < 1e-3) == ((), True)


@pytest.mark.partition
@pytest.mark.parametrize("contrast", [1, 1e-12])
def test_a_fixed_zone_in_clay_holds_u_against_the_sand(contrast):
    domain, (x,) = box([10], 10)
    problem = Problem(
        domain,
        diffusion=ufl.conditional(x < 2, contrast, 1),
        fixed=[Fixed(where=x < 2, value=1)],
        boundary=[Boundary(on="right", value=0)],
        exact=ufl.min_value(1, (10 - x) / 8),
    )
    level = last_level(problem, Method(degree=1), Adapt(accuracy=1e-6))
    assert (level.l2_error < 1e-6, level.dofs < 200) == (True, True)


@leaks
def test_a_constant_has_no_error_where_the_dispersion_varies_in_a_cell():
    domain, (x, y) = unit_mesh(2, 3)
    rain = Exchange(name="rain", gain=2, loss=0, value=1)
    problem = Problem(
        domain,
        (0.01 + x**2, y),
        boundary=[Boundary(feed=1)],
        exchanges=[rain],
        dispersion=Dispersion(0.05, 0.01),
    )
    assert last_level(problem, adapt=ONE_LEVEL).l2_estimate < 1e-8


@pytest.mark.mpi
def test_water_that_all_evaporates_leaves_no_steady_state():
    domain, _ = box([10], 20)
    head = FlowBoundary(on="left", head=0)
    flow = Flow(conductivity=1, recharge=-0.1, takes=False, boundary=[head])
    with pytest.raises(InputError, match="no steady state"):
        last_level(Problem(domain, diffusion=1, flow=flow, boundary=[Boundary(on="left", feed=1)]))


def test_a_flux_without_diffusion_is_refused():
    domain, _ = unit_mesh(2, 3)
    sides = [Boundary(on="left", value=0), Boundary(on="top", flux=4)]
    with pytest.raises(InputError, match=r"boundary\[1\].flux: only diffusion"):
        last_level(Problem(domain, (1, 0), boundary=sides))


@pytest.mark.mpi
@leaks
def test_a_sampled_flow_that_is_incompressible_keeps_the_mass():
    """All that a source adds in an eddy must leave, however the eddy was sampled."""

    def stream(x, y):
        return y / 20 + (np.sin(np.pi * x / 2) * np.sin(np.pi * y)) ** 2 * (1 + x * y)

    def curl(points, step=1e-6):
        x, y, _ = points
        along = stream(x, y + step) - stream(x, y - step)
        return np.array([along, stream(x - step, y) - stream(x + step, y)]) / (2 * step)

    domain, _ = box([2, 1], [9, 5])
    velocity = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("P", 1, (2,))))
    velocity.interpolate(curl)
    sides = [Boundary(on="left", feed=0), Boundary(on=["top", "bottom"], wall=True)]
    outflows = [
        last_level(
            Problem(domain, velocity, 0, 0.01, 1, sides, incompressible=choice),
            Method(degree=2),
            ONE_LEVEL,
        ).balance.outflow
        for choice in (None, True)
    ]
    assert abs(outflows[0] - 2) > 0.02
    assert outflows[1] == pytest.approx(2, rel=1e-6)
