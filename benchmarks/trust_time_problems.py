"""Problems in time, most of them nonlinear, with answers from formulas or from `column.py`.

Half are drawn from seeded families.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special
import ufl
from column import Column, Numeric, Unknown
from trust_problems import log_uniform

from hpc_asfem import Boundary, Domain, Problem, Time, current_time, unknown


@dataclass(frozen=True)
class Trial:
    name: str
    box: list[float]
    """Its far corner."""
    cells: list[int]
    pose: Callable[[Domain], Problem]
    answer: Callable[[Any], list[Any]]
    """Each species at the end, from the coordinates."""
    degree: int = 1
    accuracy: float = 1e-2
    baseline: float = 0.0
    """The error is relative to u less this."""
    probes: Sequence[list[float]] = ()
    formula: Callable[[Any, Any], list[Any]] | None = None
    """Each species at any place and time, by which the probes' curves are judged."""


def along_x(
    name: str,
    column: Column,
    degree: int = 1,
    accuracy: float = 1e-2,
    baseline: float = 0,
    dim: int = 2,
) -> Trial:
    cells = 2 if column.cells == 1 else 20
    box = [column.length, *[column.length / cells] * (dim - 1)]
    return Trial(
        name,
        box,
        [cells, *[1] * (dim - 1)],
        column.problem,
        column.answer,
        degree,
        accuracy,
        baseline,
    )


def by_formula(
    name: str,
    box: list[float],
    cells: list[int],
    formula: Callable[..., Any],
    end: float,
    data: Callable[[Any], dict[str, Any]],
    **settings: Any,
) -> Trial:
    """`formula(m, x, t)` also gives the initial state, and by default the boundary values."""

    def pose(domain: Domain) -> Problem:
        u = formula(ufl, ufl.SpatialCoordinate(domain.mesh), current_time(domain.mesh))
        given = {"boundary": [Boundary(value=u)], "initial": u} | data(unknown(domain.mesh))
        return Problem(domain, time=Time(end=end, initial=given.pop("initial")), **given)

    settings |= {
        "probes": [[0.37 * each for each in box]],
        "formula": lambda x, t: [formula(Numeric, x, t)],
    }
    return Trial(name, box, cells, pose, lambda x: [formula(Numeric, x, end)], **settings)


def _units(random: np.random.Generator) -> tuple[float, float]:
    """A length from a millimetre to a kilometre, and a time from a millisecond to thirty years."""
    return log_uniform(random, 1e-3, 1e3), log_uniform(random, 1e-3, 1e9)


def unstable_state(random: np.random.Generator, index: int) -> Trial:
    """A ripple on the unstable state of Allen and Cahn's equation, which splits into phases."""
    (length, time), seed, waves = _units(random), log_uniform(random, 1e-10, 1e-4), 1 + index
    spread = random.uniform(0.1, 0.4) * (length / waves / math.pi) ** 2 / time
    ripple = Unknown(
        lambda m, x: seed * m.cos(waves * math.pi * x / length), spread, span=(0, seed)
    )
    end = time * (math.log(1 / seed) * 1.8 + 10)
    column = Column(length, end, [ripple], lambda _, u: [(u - u**3) / time], cells=400)
    return along_x(f"phases from a seed of {seed:.0e}", column, 1 + index)


def reaction_front(random: np.random.Generator, index: int) -> Trial:
    """Nagumo's, at an angle to the mesh."""
    (length, time), threshold, angle = (
        _units(random),
        random.uniform(0.1, 0.35),
        random.uniform(0.1, 0.6),
    )
    speed = (1 - 2 * threshold) / math.sqrt(2)

    def formula(m: Any, x: Any, t: Any) -> Any:
        along = (math.cos(angle) * x[0] + math.sin(angle) * x[1]) / length
        return (1 - m.tanh((along - 8 - speed * t / time) / math.sqrt(8))) / 2

    def data(u: Any) -> dict[str, Any]:
        return {"diffusion": length**2 / time, "source": u * (1 - u) * (u - threshold) / time}

    settings = {"degree": 1 + index, "accuracy": 1e-2 / 10**index}
    box, end = [40 * length, 15 * length], 18 * time / speed
    return by_formula(
        f"Nagumo's front, a = {threshold:.2f}", box, [8, 3], formula, end, data, **settings
    )


def barenblatt(
    name: str, dim: int, power: float, units: tuple[float, float], **settings: Any
) -> Trial:
    """u_t = Δ(u^power) from t = 1 to 5, in a corner whose walls are planes of symmetry."""
    (length, time), alpha = units, dim / (dim * (power - 1) + 2)
    width = alpha * (power - 1) / (2 * dim * power)

    def formula(m: Any, x: Any, t: Any) -> Any:
        age, square = 1 + t / time, sum(x[i] ** 2 for i in range(dim)) / length**2
        return age**-alpha * m.max_value(1 - width * square * age ** (-2 * alpha / dim), 0) ** (
            1 / (power - 1)
        )

    def data(u: Any) -> dict[str, Any]:
        return {"diffusion": power * u ** (power - 1) * length**2 / time, "boundary": []}

    reach = 1.3 * length * 5 ** (alpha / dim) / math.sqrt(width)
    box, cells = ([reach, reach / 12], [12, 1]) if dim == 1 else ([reach] * dim, [8 - dim] * dim)
    return by_formula(name, box, cells, formula, 4 * time, data, **settings)


def porous_medium(random: np.random.Generator, index: int) -> Trial:
    power = random.uniform(1.5, 2.8)
    return barenblatt(
        f"porous medium, power {power:.1f}", 1, power, _units(random), degree=1 + index
    )


def stiff_kinetics(random: np.random.Generator, index: int) -> Trial:
    """An enzyme binds fast and turns over slowly; the complex is a trace."""
    time, binding, enzyme = (
        _units(random)[1],
        log_uniform(random, 1e4, 1e8),
        log_uniform(random, 1e-6, 1e-3),
    )
    half, turnover = random.uniform(0.1, 1), 1 / enzyme

    def rates(_: Any, substrate: Any, bound: Any, __: Any) -> list[Any]:
        net = binding * turnover * (substrate * (enzyme - bound) - half * bound) / 1e3
        return [-net / time, (net - turnover * bound) / time, turnover * bound / time]

    unknowns = [Unknown(1), Unknown(span=(0, enzyme)), Unknown()]
    column = Column(1, random.uniform(1, 2) * time, unknowns, rates, cells=1)
    return along_x(f"an enzyme, stiffness {binding:.0e}", column, 1, 1e-3 / 10**index)


def melting(random: np.random.Generator, index: int) -> Trial:
    """Wax by a warm wall. The latent heat is a peak in the capacity, or a step in the amount."""
    point, latent, width = (
        random.uniform(300, 340),
        random.uniform(1e8, 2e8),
        random.uniform(0.3, 1.5),
    )
    start, wall, conductivity = point - random.uniform(2, 6), point + random.uniform(15, 30), 0.2
    law: dict[str, Any] = {
        "capacity": lambda m, u: 2e6 + latent / (2 * width) * (1 - m.tanh((u - point) / width) ** 2)
    }
    if index:
        law = {"storage": lambda m, u: 2e6 * u + latent / 2 * m.erf((u - point) / width)}
    solid = Unknown(start, conductivity, left=wall, span=(start, wall), **law)
    return along_x(
        f"melting over {width:.1f} K", Column(0.05, 9000, [solid], cells=600), 1, 1e-2, start
    )


def sorption(random: np.random.Generator, index: int) -> Trial:
    """A front that sharpens itself against dispersion, by Langmuir's or Freundlich's isotherm."""
    length, time = _units(random)
    strength, shape, peclet = (
        random.uniform(1, 4),
        random.uniform(0.55, 0.85),
        random.uniform(30, 100),
    )

    def storage(_: Any, u: Any) -> Any:
        return 0.3 * u + strength * (u**shape if index else u / (shape * u + 1 - shape))

    solute = Unknown(0, length**2 / time / peclet, storage=storage, left=1)
    column = Column(
        length, 0.55 * (0.3 + strength) * time, [solute], velocity=length / time, cells=800
    )
    return along_x(f"{'Freundlich' if index else 'Langmuir'} front, Pe {peclet:.0f}", column)


def sudden_inlet(random: np.random.Generator, index: int) -> Trial:
    """Ogata and Banks's column."""
    (length, time), peclet, porosity = (
        _units(random),
        log_uniform(random, 30, 1000),
        random.uniform(0.1, 0.5),
    )

    def formula(_: Any, x: Any, t: float) -> Any:
        s, age = x[0] / length, t / time
        ahead, behind = ((s + sign * age) / math.sqrt(4 * age / peclet) for sign in (-1, 1))
        return (scipy.special.erfc(ahead) + np.exp(-(ahead**2)) * scipy.special.erfcx(behind)) / 2

    def pose(domain: Domain) -> Problem:
        flux, inlet = porosity * length / time, [Boundary(on="left", value=1)]
        return Problem(
            domain,
            (flux, 0),
            0,
            flux * length / peclet,
            0,
            inlet,
            capacity=porosity,
            time=Time(end=0.45 * time),
        )

    box = [1.2 * length, length / 10]
    return Trial(
        f"sudden inlet, Pe {peclet:.0f}",
        box,
        [12, 1],
        pose,
        lambda x: [formula(None, x, 0.45 * time)],
        1 + 2 * index,
        1e-2 / 10**index,
    )


def steep_diffusion(random: np.random.Generator, index: int) -> Trial:
    """A dry soil is wetted, or a wet one dried, at once."""
    (length, time), steepness = _units(random), random.uniform(3, 7)
    soil = Unknown(
        index, lambda m, u: length**2 / time * m.exp(steepness * (u - 1)), left=1 - index
    )
    return along_x(
        f"{'drying' if index else 'wetting'}, diffusion e^({steepness:.1f} u)",
        Column(length, 0.5 * time, [soil], cells=800),
    )


def _cube_heated_at_once() -> Trial:
    def answer(x: Any) -> list[Any]:
        return [1 - math.prod(scipy.special.erf(each / math.sqrt(4 * 0.02)) for each in x)]

    def pose(domain: Domain) -> Problem:
        walls = [Boundary(on=["left", "bottom", "front"], value=1)]
        return Problem(domain, diffusion=1, boundary=walls, time=Time(end=0.02))

    return Trial("a corner heated at once, in 3D", [1, 1, 1], [4, 4, 4], pose, answer, 2, 2e-2)


def _heated_surface() -> Trial:
    def answer(x: Any) -> list[Any]:
        depth = math.sqrt(4 * 1.7 / 2.1e6 * 1800)
        shape = np.exp(-((x[0] / depth) ** 2)) / math.sqrt(math.pi) - x[
            0
        ] / depth * scipy.special.erfc(x[0] / depth)
        return [288 + 900 / 1.7 * depth * shape]

    def pose(domain: Domain) -> Problem:
        sun = [Boundary(on="left", flux=900)]
        return Problem(
            domain, diffusion=1.7, boundary=sun, capacity=2.1e6, time=Time(end=1800, initial=288)
        )

    return Trial("concrete in the sun, in kelvin", [1, 0.2], [10, 2], pose, answer, 1, 1e-2, 288)


def _fixed() -> list[Trial]:
    def growing(m: Any, x: Any, t: Any) -> Any:
        return (
            1e-9
            * m.exp((30.4 - 2 * math.pi**2) * t)
            * m.sin(math.pi * x[0])
            * m.sin(math.pi * x[1])
        )

    def spreading(m: Any, x: Any, t: Any) -> Any:
        variance = 1 + 0.4 * t
        return m.exp(-((x[0] - 8 - t) ** 2 + (x[1] - 10) ** 2) / (2 * variance)) / variance

    def schnakenberg(_: Any, a: Any, b: Any) -> list[Any]:
        return [300 * (0.2 - a + a**2 * b), 300 * (1.3 - a**2 * b)]

    def robertson(_: Any, a: Any, b: Any, c: Any) -> list[Any]:
        return [-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2]

    def self_heating(m: Any, heat: Any, fuel: Any) -> list[Any]:
        rate = 5e10 * m.exp(-9500 / heat) * fuel
        return [250 * rate - (heat - 310) / 40, 0.002 * (1 - fuel) - rate]

    def flame(m: Any, heat: Any, fuel: Any) -> list[Any]:
        rate = 32 * m.exp(8 * (heat - 1) / (1 + 0.8 * (heat - 1))) * fuel
        return [rate, -rate]

    def step(m: Any, x: Any) -> Any:
        return (1 - m.tanh(x - 4)) / 2

    chain = [Unknown(0, 0.4, 0.3 * r, left=value) for r, value in ((2.5, 10), (1.5, 0), (1.1, 0))]
    pattern = [
        Unknown(lambda m, x: 1.5 + 1e-8 * m.cos(3 * math.pi * x), 1),
        Unknown(1.3 / 2.25, 50),
    ]
    columns = {
        "Fisher's front": (
            Column(
                60, 15, [Unknown(step, 1, span=(0, 1e-3))], lambda _, u: [u * (1 - u)], cells=3000
            ),
            2,
        ),
        "Turing's pattern from 1e-8": (Column(1, 3, pattern, schnakenberg, cells=400), 2),
        "the Brusselator from 1e-9": (
            Column(
                1,
                70,
                [Unknown(1), Unknown(3 + 1e-9)],
                lambda _, a, b: [1 - 4 * a + a**2 * b, 3 * a - a**2 * b],
                cells=1,
            ),
            1,
        ),
        "Robertson's kinetics to 4e7": (
            Column(1, 4e7, [Unknown(1), Unknown(span=(0, 1e-5)), Unknown()], robertson, cells=1),
            1,
        ),
        "an ignition, then cooling": (
            Column(1, 90, [Unknown(310), Unknown(1)], self_heating, cells=1),
            1,
        ),
        "a flame": (
            Column(30, 10, [Unknown(step, 1), Unknown(lambda m, x: 1 - step(m, x), 0.8)], flame),
            2,
        ),
        "oxygen that is used up": (
            Column(
                2e-3,
                400,
                [Unknown(0, 2e-9, left=0.2)],
                lambda m, u: [m.conditional(u > 1e-5, -6e-4, -60 * u)],
            ),
            1,
        ),
        "a decay chain, in metres and days": (
            Column(
                200,
                700,
                chain,
                lambda _, a, b, c: [-2e-3 * a, 1.5e-3 * a - 1e-3 * b, 6e-4 * b - 4e-4 * c],
                0.1,
            ),
            2,
        ),
        "a fast neutralisation": (
            Column(
                1,
                0.4,
                [Unknown(0, 0.02, left=1), Unknown(0.5, 0.02, left=0)],
                lambda _, a, b: [-2e3 * a * b] * 2,
                1,
            ),
            1,
        ),
    }
    wetting = Column(1, 0.4, [Unknown(0, lambda _, u: u**2, left=1)], cells=800)
    return [
        *(along_x(name, column, degree) for name, (column, degree) in columns.items()),
        along_x("a wetting front in 3D", wetting, 1, 3e-2, dim=3),
        barenblatt("Barenblatt's mound", 2, 2, (1, 1)),
        barenblatt("Barenblatt's mound in 3D", 3, 2, (1, 1), accuracy=8e-2),
        by_formula(
            "a linear mode that grows e^16 times",
            [1, 1],
            [6, 6],
            growing,
            1.5,
            lambda _: {"diffusion": 1, "reaction": -30.4, "boundary": [Boundary(value=0)]},
            degree=2,
        ),
        by_formula(
            "a drifting pulse",
            [50, 20],
            [10, 4],
            spreading,
            30,
            lambda _: {"velocity": (1, 0), "diffusion": 0.2},
        ),
        _cube_heated_at_once(),
        _heated_surface(),
    ]


FAMILIES = (
    *(unstable_state, reaction_front, porous_medium, stiff_kinetics),
    *(melting, sorption, sudden_inlet, steep_diffusion),
)


def trials(seed: int = 0) -> list[Trial]:
    random = np.random.default_rng(seed)
    return [*_fixed(), *(family(random, index) for family in FAMILIES for index in range(2))]
