"""Linear problems in time whose whole curves are formulas, for `trust_time.py`.

Each family draws its numbers from a seed, and gives a `Trial` with probes.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special
import ufl
from column import Numeric
from trust_problems import log_uniform
from trust_time_problems import Trial

from hpc_asfem import Boundary, Domain, Problem, Species, Time, current_time, time_series, unknown


def _trial(
    name: str,
    box: list[float],
    cells: list[int],
    pose: Callable[[Domain], Problem],
    formula: Callable[[Any, Any], list[Any]],
    end: float,
    probes: list[list[float]],
    accuracy: float = 1e-2,
) -> Trial:
    """`formula(x, t)` gives each species."""
    return Trial(
        name, box, cells, pose, lambda x: formula(x, end), 2, accuracy, 0.0, probes, formula
    )


def step_response(x: Any, t: Any, speed: float, spread: float, decay: float = 0) -> Any:
    """Ogata and Banks's solution with decay, for an inlet that is at 1 from t = 0 on."""
    age, faster = np.maximum(t, 1e-300), math.sqrt(speed**2 + 4 * decay * spread)
    width = 2 * np.sqrt(spread * age)
    behind, ahead = np.minimum((x - faster * age) / width, 1e100), (x + faster * age) / width
    first = np.exp((speed - faster) * x / (2 * spread)) * scipy.special.erfc(behind)
    second = np.exp((speed - faster) * x / (2 * spread) - behind**2) * scipy.special.erfcx(ahead)
    return (first + second) / 2 * (t > 0)


def pulse(random: np.random.Generator, index: int) -> Trial:
    """A pulse at the inlet of a long column, with retardation and decay."""
    length, speed = log_uniform(random, 0.1, 1e3), log_uniform(random, 1e-6, 10)
    way, retardation = length / 4 / speed, random.uniform(1, 5)
    spread, decay = speed * length / log_uniform(random, 100, 2000), random.uniform(0, 1) / way
    duration, end = way * log_uniform(random, 0.02, 0.5), 2 * way

    def pose(domain: Domain) -> Problem:
        inlet = ufl.conditional(current_time(domain.mesh) < duration, 1, 0)
        return Problem(
            domain,
            velocity=[retardation * speed],
            diffusion=retardation * spread,
            reaction=retardation * decay,
            capacity=retardation,
            boundary=[Boundary(on="left", value=inlet)],
            time=Time(end=end),
        )

    def formula(x: Any, t: Any) -> list[Any]:
        on, off = (step_response(x[0], t - s, speed, spread, decay) for s in (0, duration))
        return [on - off]

    probes, accuracy = [[length / 20], [length / 4]], 1e-2 / 10**index
    return _trial("a pulse in a column", [length], [20], pose, formula, end, probes, accuracy)


def inlet_by_a_table(random: np.random.Generator, index: int) -> Trial:
    """An inlet that steps through random levels, in a strip or a bar."""
    spread, dim = log_uniform(random, 2e-3, 3e-2), 2 + index
    starts, levels = np.sort(np.append(0, random.uniform(0, 0.4, 5))), random.uniform(0, 50, 6)

    def pose(domain: Domain) -> Problem:
        rows = np.repeat(starts, 2)[1:], np.repeat(levels, 2)[:-1]
        return Problem(
            domain,
            velocity=[1] + [0] * (dim - 1),
            diffusion=spread,
            boundary=[Boundary(on="left", value=time_series(domain.mesh, *rows))],
            time=Time(end=0.5),
        )

    def formula(x: Any, t: Any) -> list[Any]:
        jumps = zip(starts, np.diff(levels, prepend=0), strict=True)
        return [sum(jump * step_response(x[0], t - start, 1, spread) for start, jump in jumps)]

    box, cells = [1.5, 0.05, 0.05][:dim], [30, 1, 1][:dim]
    probes = [[x, 0.02, 0.03][:dim] for x in (0.1, 0.3)]
    return _trial(f"an inlet by a table in {dim}D", box, cells, pose, formula, 0.5, probes)


def _cloud(m: Any, x: Any, centre: list[Any], variance: Any, first: float) -> Any:
    square = sum((x[i] - each) ** 2 for i, each in enumerate(centre))
    return (first / variance) ** (len(centre) / 2) * m.exp(-square / (2 * variance))


def chain_in_a_cloud(random: np.random.Generator, index: int) -> Trial:
    """A cloud decays into a daughter while it drifts past a probe, and far from another."""
    dim, first, spread = 2 + index, random.uniform(0.5, 1) ** 2, random.uniform(0.02, 0.06)
    rates, end = (random.uniform(0.05, 0.3), log_uniform(random, 0.4, 4)), 8 / (1 + index)
    start, velocity = [6, 6, 6][:dim], [1, random.uniform(-0.1, 0.1), 0][:dim]

    def pose(domain: Domain) -> Problem:
        x, parent = ufl.SpatialCoordinate(domain.mesh), unknown(domain.mesh, "parent")
        species = {
            "parent": Species(reaction=rates[0], initial=_cloud(ufl, x, start, first, first)),
            "daughter": Species(reaction=rates[1], source=rates[0] * parent),
        }
        inlet = [Boundary(feed=0)]
        return Problem(
            domain,
            velocity=velocity,
            diffusion=spread,
            boundary=inlet,
            species=species,
            time=Time(end=end),
        )

    def formula(x: Any, t: Any) -> list[Any]:
        centre = [each + speed * t for each, speed in zip(start, velocity, strict=True)]
        cloud = _cloud(Numeric, x, centre, first + 2 * spread * t, first)
        left = [np.exp(-rate * t) for rate in rates]
        return [cloud * left[0], cloud * (left[0] - left[1]) * rates[0] / (rates[1] - rates[0])]

    box, cells = [14 + end, 12, 12][:dim], [8, 4, 4][:dim]
    probes = [[6 + end / 2, 6.5, 6][:dim], [9, 11, 6][:dim]]
    return _trial(
        f"a chain in a {dim}D cloud", box, cells, pose, formula, end, probes, 1e-2 * 3**index
    )


def stress_periods(random: np.random.Generator, index: int) -> Trial:
    """A cloud in a flow that turns at random times."""
    count, spread = 3 + 3 * index, random.uniform(0.02, 0.1)
    times = np.append(0, np.cumsum(random.uniform(0.5, 1.5, count))) * 6 / count
    angles = random.uniform(0, 2 * math.pi) + np.cumsum(random.uniform(1.5, 3, count))
    velocities = np.array([np.cos(angles), np.sin(angles)])
    corners = 10 + np.cumsum(np.pad(velocities * np.diff(times), ((0, 0), (1, 0))), axis=1)

    def pose(domain: Domain) -> Problem:
        rows = np.repeat(times, 2)[1:-1]
        velocity = [time_series(domain.mesh, rows, np.repeat(each, 2)) for each in velocities]
        initial = _cloud(ufl, ufl.SpatialCoordinate(domain.mesh), [10, 10], 0.5, 0.5)
        time, far = Time(end=times[-1], initial=initial), [Boundary(feed=0)]
        return Problem(domain, velocity=velocity, diffusion=spread, boundary=far, time=time)

    def formula(x: Any, t: Any) -> list[Any]:
        centre = [np.interp(t, times, each) for each in corners]
        return [_cloud(Numeric, x, centre, 0.5 + 2 * spread * t, 0.5)]

    probes = [corners[:, 1].tolist(), (corners[:, -1] + 0.5).tolist()]
    return _trial(f"{count} stress periods", [20, 20], [8, 8], pose, formula, times[-1], probes)


def trials(seed: int = 0) -> list[Trial]:
    random, families = (
        np.random.default_rng(seed),
        (pulse, inlet_by_a_table, chain_in_a_cloud, stress_periods),
    )
    return [family(random, index) for family in families for index in range(2)]
