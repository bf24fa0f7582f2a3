"""Solutions that grow by nature: seeds, fronts, ignitions and blow-ups."""

import logging
import math

import numpy as np
import pytest
import trust_time
import trust_time_problems
import ufl
from support import ONE_LEVEL, WORLD, box, last_level, misses_its_aim, unit_mesh

from hpc_asfem import (
    Adapt,
    Boundary,
    Method,
    Problem,
    ProblemWarning,
    RunError,
    Species,
    Time,
    current_time,
    solve,
    unknown,
)
from hpc_asfem.estimators.sizes import Sizes


def batch(initial, rates, end, step=None):
    """Species that are the same everywhere."""
    domain, _ = unit_mesh(2, 1)
    sources = rates(*(unknown(domain.mesh, name) for name in initial))
    species = {
        name: Species(source=source, initial=value)
        for (name, value), source in zip(initial.items(), sources, strict=True)
    }
    return Problem(domain, diffusion=1, species=species, time=Time(end=end, step=step))


@pytest.mark.parametrize(
    ("dim", "seed"),
    [
        pytest.param(2, 1e-12, marks=pytest.mark.partition),
        pytest.param(3, 1e-5, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_a_pattern_forms_from_any_seed(dim, seed):
    """The reactions alone are stable, and a window is 200 times the ripple's time of growth."""
    domain, x = box([0.5, *[0.05] * (dim - 1)], [10, *[1] * (dim - 1)])
    a, b = unknown(domain.mesh, "a"), unknown(domain.mesh, "b")
    ripple = 1 + seed * ufl.cos(2 * math.pi * x[0])
    species = {
        "a": Species(diffusion=1, source=200 * (0.1 - a + a**2 * b), initial=ripple),
        "b": Species(diffusion=40, source=200 * (0.9 - a**2 * b), initial=0.9),
    }
    level = last_level(Problem(domain, species=species, time=Time(end=100)), Method(degree=2))
    assert level.probe([[0] * dim, [0.5, 0, 0][:dim]]) == pytest.approx([2.6026, 0.1619], abs=5e-3)


@pytest.mark.parametrize("step", [None, pytest.param(100, marks=misses_its_aim)])
@pytest.mark.quick("[0-9]")
def test_an_oscillation_starts_even_within_a_fixed_step(step):
    """It is a linear spiral, whose radius grows by e^20."""
    problem = batch(
        {"a": 1 + 1e-9, "b": 1},
        lambda a, b: [(a - 1) / 5 - (b - 1), a - 1 + (b - 1) / 5],
        100,
        step,
    )
    a, b = last_level(problem, adapt=Adapt(accuracy=0.2 if step else 1e-2)).parts
    exact = 1e-9 * np.exp(100 * (0.2 + 1j))
    assert abs(complex(a.u_mean - 1, b.u_mean - 1) / exact - 1) < (0.2 if step else 2e-2)


def test_a_fall_that_was_not_foreseen_counts_as_signal():
    """u has reached its value nearest to zero, from which it has no distance."""
    start, fallen = (np.array([[value], [0], [value], [value]]) for value in (300.0, 290.0))
    sizes = (
        Sizes.forecast_from([(0, start)], 1, np.array([[0], [1e3]]), start[2:])
        .after(start, 1e-2)
        .after(fallen, 1e-2)
    )
    assert (sizes.present, sizes.peaks) == ([0], [10])


@pytest.mark.slow
def test_a_flux_that_feeds_back_grows_too():
    """In a thin plate, u′ = u / thickness."""
    domain, _ = box([1e-3, 1e-3], 1)
    u = unknown(domain.mesh)
    wall = Boundary(on="left", flux=1e-3 * u * (1 - u))
    problem = Problem(domain, diffusion=1, boundary=[wall], time=Time(end=2000, initial=1e-10))
    assert last_level(problem).u_mean == pytest.approx(1, rel=1e-6)


@pytest.mark.partition
def test_an_ignition_comes_at_its_time_in_one_row_of_steps():
    def rates(heat, fuel):
        rate = 1e9 * ufl.exp(-8000 / heat) * fuel
        return [300 * rate, -rate]

    steps = [(level.time, level.u_mean) for level in solve(batch({"T": 300, "Y": 1}, rates, 40))]
    times, heat = np.transpose(steps)
    assert (np.diff(times) > 0).all()
    assert np.diff(heat).min() > -0.1
    around = slice((after := (heat > 450).argmax()) - 1, after + 1)
    assert np.interp(450, heat[around], times[around]) == pytest.approx(16.278, abs=5e-3)
    assert heat[-1] == pytest.approx(600, rel=1e-8)


def test_errors_that_grow_are_cured_by_another_pass(caplog):
    """u = 1 / (1 - t) multiplies an early relative error by its own size."""
    with caplog.at_level(logging.INFO, "hpc_asfem"):
        steps = [level.row() for level in solve(batch({"a": 1}, lambda a: [a**2], 0.999))]
    assert "repeating the steps" in caplog.text
    assert steps[-1]["u_mean"] == pytest.approx(1000, rel=1e-2)
    assert (np.diff([step["time"] for step in steps]) > 0).all()


@pytest.mark.slow
def test_chaos_is_finished_and_named(monkeypatch):
    monkeypatch.setattr("hpc_asfem.adapt.tolerances._MOST_PASSES", 2)
    monkeypatch.setattr("hpc_asfem.adapt.tolerances._MOST_TIGHTENING", np.array([4, 4]))
    problem = batch(
        {"a": -8, "b": 7, "c": 27},
        lambda a, b, c: [10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c],
        20,
    )
    with pytest.warns(ProblemWarning, match="as in chaos"):
        level = last_level(problem, adapt=Adapt(accuracy=0.1, max_levels=1))
    assert (level.time, 0 < level.species["c"].u_mean < 50) == (20, True)


@pytest.mark.parametrize(
    ("kind", "step", "message"),
    [
        ("square", None, r"u blows up at t = (1|0\.999)"),
        ("square", 0.1, r"u blows up at t = (1|0\.999)"),
        ("exponential", None, r"u blows up at t = 0\.36[78]"),
        ("quench", None, r"rate at which u changes becomes infinite at t = 0\.(5|499)"),
    ],
)
@pytest.mark.quick("square-None")
def test_a_singularity_ends_the_run_at_its_time(kind, step, message):
    domain, _ = unit_mesh(2, 1)
    u, times = unknown(domain.mesh), []
    source = {"square": u**2, "exponential": ufl.exp(u), "quench": -1 / u}[kind]
    with pytest.raises(RunError, match=message):
        times.extend(
            each.time
            for each in solve(
                Problem(domain, source=source, time=Time(end=2, initial=1, step=step))
            )
        )
    assert times[-1] > 0.36


def test_data_that_stop_being_finite_are_named():
    domain, _ = unit_mesh(2, 1)
    source = ufl.sqrt(1 - current_time(domain.mesh)) * unknown(domain.mesh) ** 2
    with pytest.raises(RunError, match=r"no step from t = 1 .*data are not finite"):
        last_level(Problem(domain, source=source, time=Time(end=2, initial=0.1)))


@pytest.mark.partition
def test_a_steady_state_is_unstable_by_diffusion_alone():
    """The mode cos(2πx) has the Jacobian [[160 - k², 200], [-360, -200 - 40 k²]]."""
    domain, _ = box([0.5, 0.05], [10, 1])
    a, b = unknown(domain.mesh, "a"), unknown(domain.mesh, "b")

    def problem(ratio):
        species = {
            "a": Species(diffusion=1, source=200 * (0.1 - a + a**2 * b), guess=1),
            "b": Species(diffusion=ratio, source=200 * (0.9 - a**2 * b), guess=0.9),
        }
        return Problem(domain, species=species)

    square = 4 * math.pi**2
    rate = np.linalg.eigvals([[160 - square, 200], [-360, -200 - 40 * square]]).max()
    with pytest.warns(ProblemWarning, match=f"unstable.*at the rate {rate.real:.3g},"):
        last_level(problem(40), Method(degree=2), ONE_LEVEL)
    assert last_level(problem(4), Method(degree=2), ONE_LEVEL).u_mean == pytest.approx(1)


SAMPLE = [
    pytest.param("Fisher's front", marks=pytest.mark.partition),
    "concrete in the sun, in kelvin",
    pytest.param("Robertson's kinetics to 4e7", marks=pytest.mark.slow),
    pytest.param("oxygen that is used up", marks=pytest.mark.slow),
    pytest.param("melting over", marks=pytest.mark.slow),
    pytest.param("wetting, diffusion", marks=pytest.mark.slow),
    pytest.param("Barenblatt's mound in 3D", marks=pytest.mark.slow),
]


@pytest.mark.parametrize("name", SAMPLE)
@pytest.mark.slow
def test_a_sample_of_the_trust_benchmark(name):
    trial = next(trial for trial in trust_time_problems.trials() if trial.name.startswith(name))
    outcome = trust_time.assess(trial, comm=WORLD)
    assert (outcome.verdict, outcome.error_over_accuracy <= 1) == ("claimed", True), outcome
