"""Problems with known solutions that the method was not tuned on.

Each is a box, a solution and the data that go with it. Half are drawn from seeded families.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl

from hpc_asfem import Boundary, Domain, Problem

Data = dict[str, Any]


@dataclass(frozen=True)
class Trial:
    """`data(m, x)` gives `Problem`'s arguments from a module of functions and the coordinates."""

    name: str
    box: list[list[float]]
    data: Callable[[Any, Any], Data]
    degree: int = 1
    accuracy: float = 1e-3
    cells: Any = 10
    layers: list[tuple[int, int]] = field(default_factory=list)
    """Axis and end of the sides with a layer too thin for the product's own error integrals."""

    def problem(self, domain: Domain, with_exact: bool = False) -> Problem:
        data = {
            "velocity": [0] * len(self.box[0]),
            **self.data(ufl, ufl.SpatialCoordinate(domain.mesh)),
        }
        u = data.pop("exact")
        if data.pop("manufactured", False):
            kappa = data.get("diffusion", 0)
            data["source"] = ufl.dot(ufl.as_vector(data["velocity"]), ufl.grad(u))
            data["source"] += data.get("reaction", 0) * u - ufl.div(kappa * ufl.grad(u))
        sides = data.pop("flux_on", None)
        boundary = [Boundary(where=data.pop("value_where", None), value=u)]
        if sides:
            flux = ufl.dot(data["diffusion"] * ufl.grad(u), ufl.FacetNormal(domain.mesh))
            boundary.insert(0, Boundary(on=sides, flux=flux))
        return Problem(domain, boundary=boundary, exact=u if with_exact else None, **data)


def log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _units(random: np.random.Generator) -> tuple[float, float]:
    """A length from a millimetre to ten kilometres, and a speed."""
    return log_uniform(random, 1e-3, 1e4), log_uniform(random, 1e-7, 30)


def plume(random: np.random.Generator, index: int, dim: int = 2) -> Trial:
    """A Gaussian beam that spreads across the flow and decays. The first follows the mesh."""
    length, speed = _units(random)
    angle = [0, 1e-3, random.uniform(0.1, 0.3), random.uniform(-0.2, -0.05)][index % 4]
    width = length * log_uniform(random, *((0.01, 0.05) if dim == 2 else (0.1, 0.15)))
    peclet, middle = log_uniform(random, 1e3, 1e8), length * random.uniform(0.35, 0.55)
    along = np.array([math.cos(angle), math.sin(angle), 0][:dim])
    spread, decay = speed * length / peclet, random.uniform(0.1, 1) * speed / length

    def data(m: Any, x: Any) -> Data:
        offset = [x[0], *(x[i] - middle for i in range(1, dim))]
        s = along[0] * offset[0] + along[1] * offset[1]
        across = (along[0] * offset[1] - along[1] * offset[0]) ** 2 + sum(z**2 for z in offset[2:])
        variance = width**2 + 2 * spread * (s / speed + length / speed)
        u = (width**2 / variance) ** ((dim - 1) / 2) * m.exp(
            -across / (2 * variance) - decay * s / speed
        )
        tensor = spread * (np.eye(dim) - np.outer(along, along))
        return {"velocity": speed * along, "diffusion": tensor, "reaction": decay, "exact": u}

    box = [[0] * dim, [2 * length, *[length] * (dim - 1)]]
    if dim == 3:
        return Trial(f"plume in 3D, Pe {peclet:.0e}", box, data, 1 + index % 2, 3e-2, 5)
    return Trial(f"plume at {angle:.1g} rad, Pe {peclet:.0e}", box, data, 1 + index % 3, 3e-3)


def outflow_layer(random: np.random.Generator, index: int) -> Trial:
    """One mode across the flow, held at zero where it leaves."""
    length, speed = _units(random)
    peclet = 10 ** (1 + 2.2 * index + random.uniform(0, 0.4))
    k, root = math.pi * (1 + index % 2), math.hypot(peclet, 2 * math.pi * (1 + index % 2))
    fast, slow = (peclet + root) / 2, -2 * k**2 / (peclet + root)

    def data(m: Any, x: Any) -> Data:
        s = x[0] / length - 1
        u = m.sin(k * x[1] / length) * (m.exp(slow * s) - m.exp(fast * s))
        return {"velocity": [speed, 0], "diffusion": speed * length / peclet, "exact": u}

    box, accuracy = [[0, 0], [length, length]], [1e-3, 3e-3, 3e-3, 5e-4][index]
    return Trial(
        f"outflow layer, Pe {peclet:.0e}", box, data, 1 + index % 3, accuracy, 10, [(0, 1)]
    )


def turning_front(random: np.random.Generator, index: int) -> Trial:
    """A front carried round a bend, without diffusion."""
    length, speed = _units(random)
    width, radius = log_uniform(random, 2e-3, 5e-2), random.uniform(0.7, 1.1)

    def data(m: Any, x: Any) -> Data:
        s, t = x[0] / length + 0.2, x[1] / length + 0.1
        u = (1.5 + m.tanh((m.sqrt(s * s + t * t) - radius) / width)) * m.exp(-0.5 * m.atan(t / s))
        return {"velocity": [-speed * t, speed * s], "reaction": 0.5 * speed / length, "exact": u}

    return Trial(f"turning front of width {width:.0e}", [[0, 0], [length] * 2], data, 1 + index)


def vortex(random: np.random.Generator, index: int) -> Trial:
    """Closed streamlines. u is a function of the stream function, so only diffusion sets it."""
    length, speed = _units(random)
    peclet, steepness = 10 ** (1.5 + 1.5 * index + random.uniform(0, 0.5)), random.uniform(2, 6)

    def data(m: Any, x: Any) -> Data:
        s, t = (math.pi * x[i] / length for i in range(2))
        velocity = [speed * m.sin(s) * m.cos(t), -speed * m.cos(s) * m.sin(t)]
        u = m.tanh(steepness * m.sin(s) * m.sin(t))
        data = {"velocity": velocity, "diffusion": speed * length / peclet, "exact": u}
        return data | {"source": -data["diffusion"] * ufl.div(ufl.grad(u))}

    return Trial(
        f"vortex, Pe {peclet:.0e}", [[0, 0], [length] * 2], data, [1, 1, 2, 3][index], 3e-3
    )


def reaction_layers(random: np.random.Generator, index: int) -> Trial:
    """No flow; a fast reaction leaves layers on two walls."""
    length, rate = _units(random)
    width = 10 ** (-1.5 - 1.6 * index - random.uniform(0, 0.3))

    def data(m: Any, x: Any) -> Data:
        u = 1 + sum(m.exp(-x[i] / (width * length)) for i in range(2))
        return {
            "diffusion": rate * (width * length) ** 2,
            "reaction": rate,
            "source": rate,
            "exact": u,
        }

    box, name = [[0, 0], [length] * 2], f"reaction layers of width {width:.0e}"
    return Trial(name, box, data, 1 + index, [1e-3, 3e-3, 1e-2][index], 10, [(0, 0), (1, 0)])


def two_materials(random: np.random.Generator, index: int) -> Trial:
    """κ jumps across a line, which the mesh follows in the first draw only."""
    contrast, k = 10 ** (random.uniform(1, 5) * (-1) ** index), random.uniform(2, 5)
    position = random.uniform(0.3, 0.7) if index else 0.5

    def data(m: Any, x: Any) -> Data:
        s, beyond = k * (x[0] - position), m.gt(x[0], position)
        slope = m.conditional(beyond, 1 / contrast, 1) * min(contrast, 1)
        u = m.cos(k * x[1]) * (0.3 * m.cosh(s) + slope * m.sinh(s))
        return {"diffusion": m.conditional(beyond, contrast, 1), "exact": u}

    name = f"κ jumps {contrast:.0e} times {'inside cells' if index else 'between cells'}"
    return Trial(name, [[0, 0], [1, 1]], data, 1 + index % 2, 3e-3 if index else 1e-3)


def singular_point(random: np.random.Generator, index: int) -> Trial:
    """r^α in a corner, or in the middle of a side."""
    power, start = random.uniform(0.15, 0.7), -1 if index % 2 else 0

    def data(m: Any, x: Any) -> Data:
        u = (x[0] ** 2 + x[1] ** 2) ** (power / 2) * m.sin(power * m.atan2(abs(x[1]), x[0]))
        return {"diffusion": 1, "exact": u}

    return Trial(f"singularity r^{power:.2f}", [[start, 0], [1, 1]], data, 1 + index, 3e-4)


def _slot(m: Any, x: Any) -> Data:
    inside = m.lt(abs(x[1] - 0.3 * x[0] - 0.37), 0.11)
    return {"velocity": [1, 0.3], "exact": m.conditional(inside, 1, 0)}


def _aligned_step(m: Any, x: Any) -> Data:
    return {"velocity": [2, 0], "exact": m.conditional(m.lt(x[1], 0.437), 1, 0.2)}


def _mixed_corner(m: Any, x: Any) -> Data:
    """A value on one half of the bottom and no flux on the other."""
    u = (x[0] ** 2 + x[1] ** 2) ** 0.25 * m.sin(m.atan2(abs(x[1]), x[0]) / 2)
    fixed = m.Or(m.gt(x[1], 1e-12), m.gt(x[0], 0))
    return {"diffusion": 1, "exact": u, "value_where": fixed}


def _checkerboard(power: float) -> Callable[[Any, Any], Data]:
    """Four squares of alternating κ, with u = r^power at the centre."""
    tangent = math.tan(power * math.pi / 4)

    def data(m: Any, x: Any) -> Data:
        angle = m.atan2(abs(x[1]), abs(x[0])) - math.pi / 4
        is_stiff = m.gt(x[0] * x[1], 0)
        sign = m.conditional(m.gt(x[0], 0), 1, -1)
        shape = m.conditional(is_stiff, m.cos(power * angle), -m.sin(power * angle) / tangent)
        u = (x[0] ** 2 + x[1] ** 2) ** (power / 2) * sign * shape
        return {"diffusion": m.conditional(is_stiff, 1 / tangent**2, 1), "exact": u}

    return data


def _hot_side(m: Any, x: Any) -> Data:
    return {"diffusion": 3e-6, "exact": m.atan2(abs(x[1]), x[0] - 0.0137) / math.pi}


def _channel(m: Any, x: Any) -> Data:
    """Water in a gap of 10 mm: the temperature's excess over that of the walls."""
    speed, kappa, k = 0.1, 1.4e-7, math.pi / 0.01
    rate = 2 * kappa * k**2 / (speed + math.hypot(speed, 2 * kappa * k))
    u = 60 * m.sin(k * x[1]) * m.exp(-rate * x[0])
    return {"velocity": [speed, 0], "diffusion": kappa, "exact": u, "flux_on": "right"}


def _aquitard(m: Any, x: Any) -> Data:
    """A layer 2 km long and 2 m thick, in which κ along it is 1e5 times that across."""
    u = m.cos(3e-3 * x[0]) * m.cosh(3e-3 * math.sqrt(1e5) * x[1])
    return {"diffusion": [[1e-4, 0], [0, 1e-9]], "exact": u}


def _wall_layer(m: Any, x: Any) -> Data:
    """The layer that grows along a wall at Pe = 1e5."""
    u = 1 + m.erf(x[1] / (2 * m.sqrt(1e-5 * (x[0] + 0.05))))
    return {"velocity": [1, 0], "diffusion": [[0, 0], [0, 1e-5]], "exact": u}


def _stagnation(m: Any, x: Any) -> Data:
    u = m.erf(x[1] / math.sqrt(2e-3))
    return {"velocity": [x[0], -x[1]], "diffusion": 1e-3, "exact": u}


def _stack(m: Any, x: Any) -> Data:
    """A source 4 m wide in a field of a kilometre."""
    across, s = m.exp(-(((x[1] - 187) / 4) ** 2)), (x[0] - 233) / 4
    u = across * 2 * math.sqrt(math.pi) / 3 * (1 + m.erf(s))
    return {"velocity": [3, 0], "source": across * m.exp(-(s**2)), "exact": u}


def _tilted_tensor(m: Any, x: Any) -> Data:
    u = m.sin(7 * x[0] + 2 * x[1]) * m.exp(x[0] * x[1])
    tensor = m.as_matrix([[0.5, 0.49], [0.49, 0.5]])
    data = {"velocity": [1 + x[1], 0.5], "diffusion": tensor, "exact": u, "manufactured": True}
    return data | {"flux_on": "top"}


def _shear(m: Any, x: Any) -> Data:
    """Poiseuille flow with decay: the residence time grows without limit at the walls."""
    speed = 4 * x[1] * (1 - x[1]) + 0.02
    return {"velocity": [speed, 0], "reaction": 0.3, "exact": m.exp(-0.3 * x[0] / speed)}


def _smooth_3d(m: Any, x: Any) -> Data:
    u = m.sin(3 * x[0] + x[1]) * m.cos(2 * x[2]) + x[1] * x[2]
    return {"velocity": [1, 0.5, 0.3], "diffusion": 0.05, "exact": u, "manufactured": True}


def _edge_3d(m: Any, x: Any) -> Data:
    u = (x[0] ** 2 + x[1] ** 2) ** 0.2 * m.sin(0.4 * m.atan2(abs(x[1]), x[0])) * (1 + x[2])
    return {"diffusion": 1, "exact": u}


def _outflow_3d(m: Any, x: Any) -> Data:
    u = (1 + x[1] * x[2]) * (1 - m.exp(1e6 * (x[0] - 1)))
    return {"velocity": [1, 0, 0], "diffusion": 1e-6, "exact": u}


def _swirl_3d(m: Any, x: Any) -> Data:
    s, t = x[0] - 0.5, x[1] - 0.5
    u = m.exp(-12 * (s * s + t * t)) * (1 + x[2])
    return {"velocity": [-t, s, 0], "diffusion": 1e-3, "exact": u, "manufactured": True}


_SQUARE, _CUBE, _CENTRED = [[0, 0], [1, 1]], [[0, 0, 0], [1, 1, 1]], [[-1, -1], [1, 1]]
FIXED = [
    Trial("skew slot", _SQUARE, _slot, 1, 8e-2),
    Trial("skew slot", _SQUARE, _slot, 3, 8e-2),
    Trial("step along the mesh", [[0, 0], [3, 1]], _aligned_step, 1, 2e-2),
    Trial("step along the mesh", [[0, 0], [3, 1]], _aligned_step, 2, 2e-2),
    Trial("change of condition", [[-1, 0], [1, 1]], _mixed_corner, 1),
    Trial("change of condition", [[-1, 0], [1, 1]], _mixed_corner, 3, 1e-4),
    Trial("checkerboard r^0.5", _CENTRED, _checkerboard(0.5), 1),
    Trial("checkerboard r^0.15", _CENTRED, _checkerboard(0.15), 2, 3e-3),
    Trial("jump in the value", [[0, 0], [0.03, 0.02]], _hot_side, 1),
    Trial("channel of aspect 1,000", [[0, 0], [10, 0.01]], _channel, 1),
    Trial("channel of aspect 1,000", [[0, 0], [10, 0.01]], _channel, 2, 1e-4),
    Trial("aquitard of aspect 1,000", [[0, 0], [2000, 2]], _aquitard, 1),
    Trial("layer along a wall", _SQUARE, _wall_layer, 1, 3e-3),
    Trial("layer along a wall", _SQUARE, _wall_layer, 2),
    Trial("stagnation point", _CENTRED, _stagnation, 1),
    Trial("small source", [[0, 0], [1000, 400]], _stack, 1, 2e-2),
    Trial("small source", [[0, 0], [1000, 400]], _stack, 3, 3e-3),
    Trial("tilted tensor and a flux", _SQUARE, _tilted_tensor, 2, 1e-4),
    Trial("shear with decay", [[0, 0], [4, 1]], _shear, 1, 3e-3),
    Trial("smooth in 3D", _CUBE, _smooth_3d, 1, 5e-3, 5),
    Trial("smooth in 3D", _CUBE, _smooth_3d, 3, 1e-4, 3),
    Trial("singular edge in 3D", _CUBE, _edge_3d, 1, 5e-3, 5),
    Trial("outflow layer in 3D, Pe 1e6", _CUBE, _outflow_3d, 1, 3e-3, 5, [(0, 1)]),
    Trial("swirl in 3D", _CUBE, _swirl_3d, 2, 5e-3, 4),
]
_DRAWS: list[tuple[Callable[..., Trial], int]] = [
    (plume, 4),
    (outflow_layer, 4),
    (turning_front, 3),
    (vortex, 4),
    (reaction_layers, 3),
    (two_materials, 3),
    (singular_point, 3),
    (lambda random, index: plume(random, index + 1, 3), 2),
]


def trials(seed: int = 0) -> list[Trial]:
    """The fixed problems, then the drawn ones."""
    random = np.random.default_rng(seed)
    return FIXED + [family(random, index) for family, count in _DRAWS for index in range(count)]
