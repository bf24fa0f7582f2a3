"""Seeded problems with thin or short features, as case files with the exact numbers.

Nothing here calls the solver. A member's numbers go under `[define]`, so that the members of a
family share their expressions, and with them their compiled kernels. Fluxes count outwards.
"""

import itertools
import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import scipy.special
from trust_problems import log_uniform

NOISE = 1e-9
"""No exact number is further off than this share of the largest of its kind."""

_SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))
_LAYERS = {
    "between": "k1 if a < s < b else k0",
    "abs": "k1 if abs(s - m) < w/2 else k0",
    "nested": "k0 if s < a else (k1 if s < b else k0)",
}
_TAIL = 8  # Widths, beyond which a Gaussian is below rounding.

Tables = dict[str, Any]


@dataclass(frozen=True)
class Answer:
    """The exact numbers of one species, at the end of a run in time."""

    probes: Sequence[float]
    fluxes: Mapping[str, float]
    integral: float | None = None
    """It is that of u over the domain."""


@dataclass(frozen=True)
class Trial:
    family: str
    name: str
    case: str
    """This is the text of the case file."""
    answers: Sequence[Answer]
    """There is one for each species."""


class Draw:
    """The random choices of one problem, beginning with its units."""

    def __init__(self, *seed: int) -> None:
        self.random = np.random.default_rng(seed)
        self.length = log_uniform(self.random, 1e-3, 1e3)
        self.time = log_uniform(self.random, 1e-2, 1e8)
        self.value = log_uniform(self.random, 1e-4, 1e3)
        self.diffusion = self.length**2 / self.time
        self.accuracy = float(self.random.choice([1e-2, 1e-3]))

    def uniform(self, low: float, high: float, size: Any = None) -> Any:
        return self.random.uniform(low, high, size)

    def share(self, low: float, high: float) -> float:
        """Draw the size of a feature, relative to the domain, the run or the inlet's value."""
        return log_uniform(self.random, low, high)

    def contrast(self, sign: int) -> float:
        """Draw a ratio of coefficients, which is below 1 if the sign is negative."""
        return log_uniform(self.random, 3, 1e6) ** sign

    def direction(self, dim: int) -> Any:
        vector = self.random.normal(size=dim)
        return vector / np.linalg.norm(vector)

    def points(self, count: int, dim: int) -> Any:
        return self.length * self.uniform(0.02, 0.98, (count, dim))

    def about(self, middle: Any, normal: Any, width: float) -> Any:
        """Draw a point in a layer, one close to each of its faces, and two anywhere."""
        beside = width / 2 + min(width, 0.05 * self.length)
        offsets = [self.uniform(-0.4, 0.4) * width, -beside, beside]
        return np.vstack([middle + np.outer(offsets, normal), self.points(2, len(normal))])


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_inline(each)}" for key, each in value.items()) + " }"
    if isinstance(value, list | np.ndarray):
        return "[" + ", ".join(map(_inline, value)) + "]"
    return json.dumps(value)


def _trial(
    draw: Draw, family: str, details: str, tables: Tables, points: Any, *answers: Answer
) -> Trial:
    """Complete the tables with a box, the accuracy and the output, and write them as TOML."""
    dim = points.shape[1]
    accuracy = 1e-2 if dim == 3 else draw.accuracy
    tables = {"mesh": {"box": [[0] * dim, [draw.length] * dim]}} | tables
    tables |= {"adapt": {"accuracy": accuracy}, "output": {"probes": points}}
    if answers[0].integral is not None:
        tables["output.integral"] = [{"name": "total"}]
    lines = []
    for name, table in tables.items():
        is_list = isinstance(table, list)
        for entry in table if is_list else [table]:
            lines.append(f"[[{name}]]" if is_list else f"[{name}]")
            lines += [*(f"{key} = {_inline(value)}" for key, value in entry.items()), ""]
    return Trial(family, f"{family}, {dim}D, {details}, to {accuracy:g}", "\n".join(lines), answers)


def _named(name: str, vector: Any) -> Tables:
    return {name + axis: float(entry) for axis, entry in zip("xyz", vector, strict=False)}


def _dot(name: str, dim: int, term: str = "{}") -> str:
    return " + ".join(f"{name}{axis}*{term.format(axis)}" for axis in "xyz"[:dim])


def _distance(dim: int) -> str:
    return "sqrt(" + " + ".join(f"({axis} - c{axis})^2" for axis in "xyz"[:dim]) + ")"


def _ends(left: float, right: float, key: str = "value") -> list[Tables]:
    return [{"on": "left", key: left}, {"on": "right", key: right}]


def _panels(edges: Any, order: int = 12) -> tuple[Any, Any]:
    """Give the nodes and weights of Gauss's rule between each pair of edges."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    halves = np.diff(edges)[:, None] / 2
    return (np.asarray(edges)[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()


def _through_sides(field: Callable[[Any], Any], length: float, dim: int) -> dict[str, float]:
    """Integrate the outward part of a field, which is smooth there, over each side of the box."""
    nodes, weights = _panels(np.linspace(0, length, 11))
    face = np.array(list(itertools.product(nodes, repeat=dim - 1)))
    areas = np.prod(list(itertools.product(weights, repeat=dim - 1)), axis=1)
    return {
        side: float((2 * end - 1) * areas @ field(np.insert(face, axis, end * length, 1))[:, axis])
        for axis in range(dim)
        for end, side in enumerate(_SIDES[axis])
    }


def _between(normal: Any, length: float, a: float, b: float, power: int, shift: float = 0) -> float:
    """Integrate (s - a)₊^power - (s - b)₊^power over a cube, for s = n·x + shift and power ≤ 1.

    Each axis along which s varies raises the power by one, and leaves a difference between its
    two ends. The terms nearly cancel for a thin layer, so they are summed as fractions.
    """
    slopes = [Fraction(entry) for entry in normal if entry]
    total, degree = Fraction(0), power + len(slopes)
    for corner in itertools.product((0, 1), repeat=len(slopes)):
        s = Fraction(shift) + Fraction(length) * sum(itertools.compress(slopes, corner))
        ramps = [(s - Fraction(edge)) ** degree * (s > edge) for edge in (a, b)]
        total += (-1) ** corner.count(0) * (ramps[0] - ramps[1])
    total /= math.factorial(degree) * math.prod(slopes)
    return float(total) * length ** (len(normal) - len(slopes))


def _inverse_laplace(transform: Callable[[complex], Any], time: float, count: int = 28) -> Any:
    """Sum Bromwich's integral by the midpoint rule on a Talbot contour.

    The contour is p = N/t (0.5017 θ cot(0.6407 θ) - 0.6122 + 0.2645 i θ) for |θ| < π.
    """
    angles = (np.arange(count // 2) + 0.5) * 2 * np.pi / count
    cot = 1 / np.tan(0.6407 * angles)
    nodes = count * (0.5017 * angles * cot - 0.6122 + 0.2645j * angles)
    slopes = 0.5017 * (cot - 0.6407 * angles * (1 + cot**2)) + 0.2645j
    terms = np.array([transform(node / time) for node in nodes])
    return 2 / time * np.tensordot(np.exp(nodes) * slopes, terms, 1).imag


def _column_answer(numbers: Any) -> Answer:
    """Read a list of the probes, the two fluxes and the integral."""
    *probes, left, right, integral = map(float, numbers)
    return Answer(probes, {"left": left, "right": right}, integral)


def flat_layer(draw: Draw, dim: int, course: str, form: str, sign: int, medium: str) -> Trial:
    """Pose the layer a < s < b, with s = n·x, in κ or in K.

    The course is "across" or "along" a tilted layer, or "square" on one between two fixed ends.
    The medium is "κ", or K with a "tracer" that is 1 or with a "decay" in plug flow.
    """
    length, k0, size = draw.length, draw.diffusion, draw.value
    share, contrast = draw.share(1e-4, 0.3), draw.contrast(sign)
    normal = np.eye(dim)[0] if course == "square" else draw.direction(dim)
    middle, w, k1 = length * draw.uniform(0.25, 0.75, dim), share * length, k0 * contrast
    m = float(normal @ middle)
    a, b, points = m - w / 2, m + w / 2, draw.about(middle, normal, w)
    s0, span = length * np.minimum(normal, 0).sum(), length * np.abs(normal).sum()
    define = {"k0": k0, "k1": k1, "a": a, "b": b, "m": m, "w": w}
    define |= {"s": "x"} if course == "square" else _named("n", normal) | {"s": _dot("n", dim)}
    if course == "along":
        # h = g p·x for a unit vector p in the layer's plane, and q = -k g p.
        tangent = draw.direction(dim)
        tangent -= (tangent @ normal) * normal
        tangent /= np.linalg.norm(tangent)
        g = size / length
        define |= _named("p", tangent) | {"g": g, "h": f"g*({_dot('p', dim)})"}
        heads, integral = g * points @ tangent, g * length ** (dim + 1) * tangent.sum() / 2
        fluxes = {}
        for axis, end in itertools.product(range(dim), (0, 1)):
            cut = _between(np.delete(normal, axis), length, a, b, 0, end * length * normal[axis])
            conductance = k0 * length ** (dim - 1) + (k1 - k0) * cut
            fluxes[_SIDES[axis][end]] = (1 - 2 * end) * g * tangent[axis] * conductance
    else:
        # h = H - g (s - s0 + (k0/k1 - 1)(clip(s, a, b) - a)) falls to 0, and q = k0 g n.
        extra, s = k0 / k1 - 1, points @ normal
        g = size / (span + extra * (b - a))
        define |= {"H": size, "g": g, "s0": s0}
        define["h"] = "H - g*(s - s0 + (k0/k1 - 1)*(clip(s, a, b) - a))"
        heads = size - g * (s - s0 + extra * (np.clip(s, a, b) - a))
        integral = (size - g * span / 2) * length**dim
        integral -= g * extra * _between(normal, length, a, b, 1)
        fluxes = _through_sides(lambda x: k0 * g * normal + 0 * x, length, dim)

    key = "value" if medium == "κ" else "head"
    given = _ends(size, 0, key) if course == "square" else [{key: "h"}]
    tables: Tables = {"define": define}
    if medium == "κ":
        tables |= {"equation": {"diffusion": _LAYERS[form]}, "boundary": given}
        answer = Answer(heads, fluxes, integral)
    else:
        tables |= {"flow": {"conductivity": _LAYERS[form]}, "flow.boundary": given}
    if medium == "tracer":
        # u = 1, so its flux is the water's. More probes would only flatter the summary.
        tables["boundary"] = [{"feed": 1}]
        points, answer = points[:1], Answer([1.0], fluxes)
    if medium == "decay":
        # u = exp(-(s - s0)/reach) for μ = |q|/reach.
        reach = span / draw.uniform(0.5, 3)

        def u(x: Any) -> Any:
            return np.exp(-(x @ normal - s0) / reach)

        define["reach"] = reach
        inlet = {"on": "left", "feed": 1} if course == "square" else {"feed": "exp((s0 - s)/reach)"}
        tables |= {"equation": {"reaction": k0 * g / reach}, "boundary": [inlet]}
        fluxes = _through_sides(lambda x: np.outer(u(x), k0 * g * normal), length, dim)
        # ∫u = -(the net outflow)/μ.
        answer = Answer(u(points), fluxes, -sum(fluxes.values()) * reach / (k0 * g))
    if course == "square":
        ends = {side: answer.fluxes[side] for side in _SIDES[0]}
        answer = Answer(answer.probes, ends, answer.integral)
    details = f"{course}, {form}, width {share:.1e}, contrast {contrast:.1e}"
    if medium == "κ":
        return _trial(draw, "layer in κ", details, tables, points, answer)
    return _trial(draw, "layer in K", f"{medium}, {details}", tables, points, answer)


def lens(draw: Draw, dim: int, sign: int, medium: str) -> Trial:
    """Pose a disc or a ball of radius R in a uniform gradient, in "κ" or, in 2D, in "K"."""
    length, k0, size = draw.length, draw.diffusion, draw.value
    share, contrast = draw.share(1e-4, 0.3), draw.contrast(sign)
    radius, centre = share * length, length * draw.uniform(share + 0.1, 0.9 - share, dim)
    slope, gap = draw.direction(dim) * size / length, min(radius, 0.08 * length)
    near = [centre + r * draw.direction(dim) for r in (radius / 2, radius + gap / 4, radius + gap)]
    points = np.vstack([near, draw.points(2, dim)])
    beta = (1 - contrast) / (contrast + dim - 1)

    def dipole(x: Any, vector: Any, strength: float) -> Any:
        """Give v·(x - c) (1 + β (R/max(r, R))^d), which is h for the far gradient v."""
        r = np.linalg.norm(x - centre, axis=1)
        return (x - centre) @ vector * (1 + strength * (radius / np.maximum(r, radius)) ** dim)

    def flow(x: Any) -> Any:
        """Give q = -k0 (g + β (R/r)^d (g - d (g·e) e)) outside the lens, with e = (x - c)/r."""
        r = np.linalg.norm(x - centre, axis=1, keepdims=True)
        e = (x - centre) / r
        return -k0 * (slope + beta * (radius / r) ** dim * (slope - dim * (e @ slope)[:, None] * e))

    def total(vector: Any, strength: float) -> float:
        """Integrate `dipole`. Its part f of degree 1 - d is div((x - c) f), and odd in the lens."""

        def field(x: Any) -> Any:
            return (x - centre) * (dipole(x, vector, strength) - (x - centre) @ vector)[:, None]

        linear = length**dim * (length / 2 - centre) @ vector
        return linear + sum(_through_sides(field, length, dim).values())

    define = {"k0": k0, "k1": k0 * contrast, "R": radius, "beta": beta, "r": _distance(dim)}
    define |= _named("c", centre) | _named("g", slope)
    define["h"] = f"({_dot('g', dim, '({0} - c{0})')})*(1 + beta*(R/r)^{dim})"
    tables, k = {"define": define}, "k1 if r < R else k0"
    if medium == "κ":
        tables |= {"equation": {"diffusion": k}, "boundary": [{"value": "h"}]}
        fluxes = _through_sides(flow, length, dim)
        answer = Answer(dipole(points, slope, beta), fluxes, total(slope, beta))
    else:
        # The tracer marks the streamlines: u = 2 + p·(x - c) (1 - β (R/max(r, R))²) with p ⊥ g.
        across = np.array([-slope[1], slope[0]]) / size
        define |= _named("p", across)
        tables |= {"flow": {"conductivity": k}, "flow.boundary": [{"head": "h"}]}
        tables["boundary"] = [{"feed": "2 + (px*(x - cx) + py*(y - cy))*(1 - beta*(R/r)^2)"}]
        fluxes = _through_sides(
            lambda x: (2 + dipole(x, across, -beta))[:, None] * flow(x), length, dim
        )
        integral = 2 * length**2 + total(across, -beta)
        answer = Answer(2 + dipole(points, across, -beta), fluxes, integral)
    details = f"radius {share:.1e}, contrast {contrast:.1e}"
    return _trial(draw, f"lens in {medium}", details, tables, points, answer)


def shells(draw: Draw, layout: str, medium: str) -> Trial:
    """Pose two concentric shells in series, of which the first resists.

    The layout is a "radial" column, "arcs" round a centre outside the box, or closed "rings" in a
    uniform source. The medium is "κ", or for arcs "K" with a decay.
    """
    length, k0, size = draw.length, draw.diffusion, draw.value
    shares = np.array([draw.share(1e-4, 0.05), draw.share(1e-4, 0.05)])
    contrasts = np.array([draw.contrast(-1), draw.contrast(draw.random.choice([-1, 1]))])
    if layout == "rings":
        centre, ray = length * draw.uniform(0.45, 0.55, 2), draw.direction(2)
        radii = length * (np.array([0.1, 0.28]) + draw.uniform(0, 0.05, 2))
        least, most = 0.0, length
    else:
        centre = -length * draw.uniform(0.2, 0.4, 1 if layout == "radial" else 2)
        least, middle, most = (float(np.linalg.norm(f * length - centre)) for f in (0, 0.5, 1))
        ray = (length / 2 - centre) / middle
        radii = middle + length * np.array([-1, 1]) * draw.uniform(0.1, 0.3, 2)
    dim, (a, b) = len(centre), (radii + np.outer([-0.5, 0.5], shares * length))
    near = [radii[0] - 0.07 * length, radii[0], radii.mean(), radii[1], radii[1] + 0.07 * length]
    points = np.vstack([centre + np.outer(near, ray), draw.points(1, dim)])
    potential, written = (np.square, "{}^2") if layout == "rings" else (np.log, "log({})")

    def resistance(r: Any) -> Any:
        """Give P(r) + Σ (k0/k - 1)(P(clip(r, a, b)) - P(a)), where P is log r, or r² in rings."""
        inside = potential(np.clip(np.asarray(r)[..., None], a, b)) - potential(a)
        return potential(r) + inside @ (1 / contrasts - 1)

    # h = g (resistance(most) - resistance(r)), and q = k0 g P'(r) points away from the centre.
    g = size / float(resistance(most) - resistance(least))
    heads = g * (resistance(most) - resistance(np.linalg.norm(points - centre, axis=1)))

    def flow(x: Any) -> Any:
        squares = np.sum((x - centre) ** 2, axis=1, keepdims=True)
        return k0 * g * (x - centre) * (2 if layout == "rings" else 1 / squares)

    define: Tables = {"k0": k0}
    terms = [written.format("r")]
    for i, each in enumerate(zip(k0 * contrasts, a, b, strict=True), 1):
        define |= dict(zip((f"k{i}", f"a{i}", f"b{i}"), each, strict=True))
        clipped, inner = written.format(f"clip(r, a{i}, b{i})"), written.format(f"a{i}")
        terms.append(f"(k0/k{i} - 1)*({clipped} - {inner})")
    tables, k = {"define": define}, "k1 if a1 < r < b1 else (k2 if a2 < r < b2 else k0)"
    if layout == "radial":
        define["r"], points = "x", points - centre
        tables |= {"mesh": {"box": [[least], [most]], "thickness": "2*pi*x"}}
        tables |= {"equation": {"diffusion": k}, "boundary": _ends(size, 0)}
        answer = Answer(heads, {"left": -2 * np.pi * k0 * g, "right": 2 * np.pi * k0 * g})
    else:
        define |= _named("c", centre) | {"g": g, "top": float(resistance(most))}
        define |= {"r": _distance(2), "h": f"g*(top - ({' + '.join(terms)}))"}
        if medium == "κ":
            source = {"source": 4 * k0 * g} if layout == "rings" else {}
            tables |= {"equation": {"diffusion": k} | source, "boundary": [{"value": "h"}]}
            answer = Answer(heads, _through_sides(flow, length, 2))
        else:
            # u = exp(-(r/reach)²) for μ = 2 k0 g/reach².
            define["reach"] = reach = most / draw.uniform(0.7, 1.7)

            def u(x: Any) -> Any:
                return np.exp(-np.sum((x - centre) ** 2, axis=1) / reach**2)

            tables |= {"flow": {"conductivity": k}, "flow.boundary": [{"head": "h"}]}
            tables["equation"] = {"reaction": 2 * k0 * g / reach**2}
            tables["boundary"] = [{"feed": "exp(-(r/reach)^2)"}]
            answer = Answer(u(points), _through_sides(lambda x: u(x)[:, None] * flow(x), length, 2))
    details = "{}, widths {:.1e} {:.1e}, contrasts {:.1e} {:.1e}".format(
        layout, *shares, *contrasts
    )
    return _trial(draw, f"shells in {medium}", details, tables, points, answer)


def smooth_barrier(draw: Draw, dim: int, shape: str, of: str) -> Trial:
    """Pose a "Gaussian" or a "tanh" bump of "log κ" or of "1/κ".

    A Gaussian in 1/κ is tilted in 2D, since only then can the boundary value be written down.
    """
    length, k0, size = draw.length, draw.diffusion, draw.value
    share, peak = draw.share(1e-4, 0.03), draw.contrast(1)
    is_tilted = (dim, shape, of) == (2, "Gaussian", "1/κ")
    normal = draw.direction(dim) if is_tilted else np.eye(dim)[0]
    middle, w = length * draw.uniform(0.25, 0.75, dim), share * length
    m, points = float(normal @ middle), draw.about(middle, normal, w)
    s0, s1 = length * np.minimum(normal, 0).sum(), length * np.maximum(normal, 0).sum()

    def moment(end: float, power: int = 0) -> float:
        """Integrate (s - s0)^power k0/κ from s0 to the end."""
        edges = np.clip([s0, *(m + w * np.linspace(-_TAIL, _TAIL, 321)), end], s0, end)
        s, weights = _panels(edges)
        z = (s - m) / w
        is_gaussian = shape == "Gaussian"
        bump = np.exp(-(z**2)) if is_gaussian else (np.tanh(8 * z + 4) - np.tanh(8 * z - 4)) / 2
        return weights @ ((s - s0) ** power * (1 + peak * bump if of == "1/κ" else peak**bump))

    # u = H - g ∫ k0/κ ds falls to 0, and q = k0 g n. Between fixed ends ∫u ds = g ∫ s k0/κ ds.
    g = size / moment(s1)
    probes = [size - g * moment(s) for s in points @ normal]
    fluxes = _through_sides(lambda x: k0 * g * normal + 0 * x, length, dim)
    bumps = {"Gaussian": "exp(-((s - m)/w)^2)"}
    bumps["tanh"] = "(tanh(8*(s - m)/w + 4) - tanh(8*(s - m)/w - 4))/2"
    define = {"k0": k0, "peak": peak, "m": m, "w": w, "s": "x", "bump": bumps[shape]}
    kappa = "k0/(1 + peak*bump)" if of == "1/κ" else "k0*exp(-log(peak)*bump)"
    tables = {"define": define, "equation": {"diffusion": kappa}, "boundary": _ends(size, 0)}
    if is_tilted:
        define |= _named("n", normal) | {"s": _dot("n", dim), "g": g, "h0": size - g * moment(m)}
        tables["boundary"] = [{"value": "h0 - g*(s - m + peak*w*sqrt(pi)/2*erf((s - m)/w))"}]
        answer = Answer(probes, fluxes)
    else:
        ends = {side: fluxes[side] for side in _SIDES[0]}
        answer = Answer(probes, ends, g * moment(s1, 1) * length ** (dim - 1))
    details = f"{shape} in {of}, width {share:.1e}, contrast {1 / peak:.1e}"
    return _trial(draw, "smooth barrier", details, tables, points, answer)


def layer_in_time(draw: Draw, sign: int) -> Trial:
    """Pose diffusion from one end into an empty column with a layer."""
    length, k0, size = draw.length, draw.diffusion, draw.value
    share, contrast = draw.share(1e-4, 0.3), draw.contrast(sign)
    m, w, end = length * draw.uniform(0.25, 0.75), share * length, draw.time * draw.uniform(0.1, 1)
    a, b, points = m - w / 2, m + w / 2, draw.about(m, np.ones(1), w)
    edges = np.unique([0, a, b, length, *points[:, 0]])
    kappas = np.where((edges[:-1] >= a) & (edges[:-1] < b), k0 * contrast, k0)

    def transform(p: complex) -> Any:
        """Carry the impedance Z = û/q̂ leftwards from Z = 0, and then q̂ rightwards.

        Over a slab of thickness d, with z = √(pκ) and T = tanh(zd/κ), Z becomes (Z + T/z)/(1 + zZT)
        and q̂ falls by the factor sech(zd/κ)/(1 + zZT). At the inlet û = H/p.
        """
        impedances, falls = [0j], []
        for thickness, kappa in zip(np.diff(edges)[::-1], kappas[::-1], strict=True):
            z = np.sqrt(p * kappa)
            tanh, decay = np.tanh(z * thickness / kappa), np.exp(-z * thickness / kappa)
            divisor = 1 + z * impedances[0] * tanh
            falls.insert(0, 2 * decay / (1 + decay**2) / divisor)
            impedances.insert(0, (impedances[0] + tanh / z) / divisor)
        q = size / (p * impedances[0]) * np.cumprod([1, *falls])
        u = (q * impedances)[np.searchsorted(edges, points[:, 0])]
        return [*u, -q[0], q[-1], (q[0] - q[-1]) / p]

    tables = {
        "define": {"k0": k0, "k1": k0 * contrast, "a": a, "b": b, "s": "x"},
        "equation": {"diffusion": _LAYERS["between"]},
        "boundary": _ends(size, 0),
        "time": {"end": end},
    }
    answer = _column_answer(_inverse_laplace(transform, end))
    details = f"width {share:.1e}, contrast {contrast:.1e}"
    return _trial(draw, "layer in time", details, tables, points, answer)


def _bump(shape: str, axis: str, m: float, w: float) -> tuple[Tables, Callable[..., Any]]:
    """Define `bump`, and give a rule for integrals against it that can be split at some places."""
    if shape == "Gaussian":
        define = {"m": m, "w": w, "bump": f"exp(-(({axis} - m)/w)^2)"}
        low, high = max(-_TAIL * w, -m), _TAIL * w
    else:
        a, b = max(m - w / 2, 0), max(m + w / 2, w)
        define = {"a": a, "b": b, "bump": f"1 if {'a < ' if a else ''}{axis} < b else 0"}
        low, high = a - m, b - m

    def rule(*cuts: float) -> tuple[Any, Any]:
        edges = np.clip([*np.linspace(low, high, 17), *(cut - m for cut in cuts)], low, high)
        offsets, weights = _panels(np.unique(edges))
        return m + offsets, weights * (np.exp(-((offsets / w) ** 2)) if shape == "Gaussian" else 1)

    return define, rule


def narrow_source(draw: Draw, shape: str, is_steady: bool, has_species: bool) -> Trial:
    """Pose a source in a column with decay, where it adds about as much as the inlet does."""
    length, kappa, size = draw.length, draw.diffusion, draw.value
    share = draw.share(1e-7, 1e-2)
    m, w, end = length * draw.uniform(0.2, 0.8), share * length, draw.time * draw.uniform(0.05, 0.5)
    first, second = draw.uniform(3, 10) / draw.time, draw.uniform(0.3, 1.5) / draw.time
    points, (define, rule) = draw.about(m, np.ones(1), w), _bump(shape, "x", m, w)
    places, weights = rule(*points[:, 0])
    rate = draw.uniform(3, 10) * kappa * size / length / weights.sum()

    def steady(mu: complex) -> Any:
        """Solve -κu'' + μu = f with u(0) = H and u(L) = 0 by Green's function.

        With λ = √(μ/κ), u sinh λL = H sinh λ(L - x) + ∫ f sinh λx₋ sinh λ(L - x₊) dξ/(κλ), where
        x₋ and x₊ are the lesser and the greater of x and ξ. The integral follows from the balance.
        """
        root, f = np.sqrt(mu / kappa), rate * weights
        whole, inlet = np.sinh(root * length), size * np.sinh(root * (length - points[:, 0]))
        lesser, greater = np.minimum(points, places), np.maximum(points, places)
        green = np.sinh(root * lesser) * np.sinh(root * (length - greater)) / (kappa * root)
        carried = kappa * root * size
        left = (np.sinh(root * (length - places)) @ f - carried * np.cosh(root * length)) / whole
        right = (np.sinh(root * places) @ f + carried) / whole
        return np.array(
            [*((inlet + green @ f) / whole), left, right, (f.sum() - left - right) / mu]
        )

    def chain(p: complex) -> Any:
        """Give A = S(μ₁ + p) and B = μ₁ (S(μ₂ + p) - A)/(μ₁ - μ₂), where S is `steady`."""
        parent = steady(first + p)
        return np.array([parent, first * (steady(second + p) - parent) / (first - second)])

    # From an empty column, the transform in time is chain(p)/p.
    numbers = chain(0) if is_steady else _inverse_laplace(lambda p: chain(p) / p, end)
    own = {"reaction": "mu", "source": "rate*bump"}
    tables: Tables = {"define": define | {"rate": rate, "mu": first}}
    if has_species:
        tables |= {"equation": {"diffusion": kappa}, "boundary": _ends(0, 0)}
        tables["species.A"] = own | {"boundary": [{"on": "left", "value": size}]}
        tables["species.B"] = {"reaction": second, "source": "mu*A"}
    else:
        tables |= {"equation": {"diffusion": kappa} | own, "boundary": _ends(size, 0)}
    if not is_steady:
        tables["time"] = {"end": end}
    details = f"{shape}, {'steady' if is_steady else 'in time'}, "
    details += f"{'two species, ' if has_species else ''}width {share:.1e}"
    answers = map(_column_answer, numbers[: 1 + has_species])
    return _trial(draw, "narrow source", details, tables, points, *answers)


def narrow_spot(draw: Draw) -> Trial:
    """Pose a Gaussian source in the plane."""
    length, kappa, size = draw.length, draw.diffusion, draw.value
    share = draw.share(1e-7, 1e-2)
    centre, w = length * draw.uniform(0.2, 0.8, 2), share * length
    points = draw.about(centre, draw.direction(2), w)
    # For f = 4κH/w² exp(-r²/w²), u = -H (log(r²/L²) + E₁(r²/w²)). At the sides E₁ has vanished.
    squares = np.sum((points - centre) ** 2, axis=1)
    probes = -size * (np.log(squares / length**2) + scipy.special.exp1(squares / w**2))

    def flux(x: Any) -> Any:
        return 2 * kappa * size * (x - centre) / np.sum((x - centre) ** 2, axis=1, keepdims=True)

    define = {"H": size, "L": length, "w": w, "rate": 4 * kappa * size / w**2}
    tables = {
        "define": define | _named("c", centre) | {"r2": "(x - cx)^2 + (y - cy)^2"},
        "equation": {"diffusion": kappa, "source": "rate*exp(-r2/w^2)"},
        "boundary": [{"value": "-H*log(r2/L^2)"}],
    }
    answer = Answer(probes, _through_sides(flux, length, 2))
    details = f"Gaussian, steady, width {share:.1e}"
    return _trial(draw, "narrow source", details, tables, points, answer)


def pulse(draw: Draw, shape: str, entry: str, is_late: bool) -> Trial:
    """Pose a pulse as a uniform "source" or as a "flux" at the left, with u = 0 at the right.

    A late pulse meets a column that is not empty, so that a run which misses it looks sound.
    """
    length, kappa, size = draw.length, draw.diffusion, draw.value
    share, end = draw.share(1e-12, 1e-3), draw.time * draw.uniform(0.1, 0.5)
    start = min(1, 1e8 * share) * draw.uniform(0.1, 0.8) if is_late else 0.0
    define, rule = _bump(shape, "t", start * end, share * end)
    (times, weights), points = rule(), draw.points(4, 1)
    rate = size * (length if entry == "flux" else 1) / weights.sum()
    # u = Σ c cos kx with k = (n + ½)π/L. A unit of flux at the time t adds 2/L exp(-κk²(T - t))
    # to c, and a unit of source sin(kL)/k times as much.
    k, signs = (np.arange(60) + 0.5) * np.pi / length, (-1.0) ** np.arange(60)
    modes = 2 * rate / length * np.exp(-kappa * np.outer(k**2, end - times)) @ weights
    modes *= 1 if entry == "flux" else signs / k
    tables: Tables = {
        "define": define | {"rate": rate},
        "equation": {"diffusion": kappa},
        "boundary": [{"on": "right", "value": 0}],
        "time": {"end": end},
    }
    if entry == "flux":
        tables["boundary"].append({"on": "left", "flux": "rate*bump"})
    else:
        tables["equation"]["source"] = "rate*bump"
    if is_late:
        tables["define"] |= {"H": size, "L": length}
        tables["time"]["initial"] = "H*cos(pi*x/(2*L))"
        modes[0] += size * np.exp(-kappa * k[0] ** 2 * end)
    fluxes = {"right": kappa * (k * signs) @ modes}
    answer = Answer(np.cos(points * k) @ modes, fluxes, (signs / k) @ modes)
    details = f"{shape} {entry}, length {share:.1e}, at {start:.2g}"
    return _trial(draw, "pulse", details, tables, points, answer)


def threshold(draw: Draw, order: int, is_steady: bool) -> Trial:
    """Pose a decay of order 0 or 1 that stops at a threshold, in plug flow or in a batch."""
    length, size, share = draw.length, draw.value, draw.share(1e-6, 1e-1)
    floor, stop, speed = share * size, draw.uniform(0.3, 0.8), length / draw.time
    # At the age τ, u = max(H exp(-kτ), floor) or max(H - kτ, floor). It stops at τ = stop T.
    rate = (-math.log(share) if order else size - floor) / (stop * draw.time)
    tables: Tables = {"define": {"k": rate, "floor": floor}}
    law = {"reaction": "k if u > floor else 0"} if order else {"source": "-k if u > floor else 0"}
    if is_steady:
        places = np.array([stop / 2, 0.95 * stop, 1.05 * stop, draw.uniform(1.1 * stop, 1), 1])
        ages, points = places * draw.time, length * places[:, None]
        probes = np.maximum(size * np.exp(-rate * ages) if order else size - rate * ages, floor)
        falling = (size - floor) / (rate * draw.time) if order else stop * (size + floor) / 2
        fluxes = {"left": -speed * size, "right": speed * floor}
        answer = Answer(probes, fluxes, length * (falling + (1 - stop) * floor))
        tables["equation"] = {"velocity": speed} | law
        tables["boundary"] = [{"on": "left", "value": size}]
    else:
        points, answer = draw.points(1, 1), Answer([floor], {}, floor * length)
        tables |= {"equation": law, "time": {"end": draw.time, "initial": size}}
    details = f"{'plug flow' if is_steady else 'batch'}, order {order}, at {share:.1e}"
    return _trial(draw, "threshold", details, tables, points, answer)


MEMBERS: Mapping[Callable[..., Trial], Sequence[tuple[Any, ...]]] = {
    flat_layer: [
        (1, "square", "between", -1, "κ"),
        (1, "square", "abs", -1, "κ"),
        (1, "square", "nested", 1, "κ"),
        (2, "square", "nested", -1, "κ"),
        (2, "across", "between", -1, "κ"),
        (2, "across", "between", 1, "κ"),
        (2, "along", "abs", 1, "κ"),
        (2, "along", "abs", -1, "κ"),
        (3, "across", "between", -1, "κ"),
        (3, "along", "between", 1, "κ"),
        (1, "square", "between", -1, "decay"),
        (2, "square", "nested", -1, "tracer"),
        (2, "across", "between", -1, "decay"),
        (2, "along", "abs", 1, "tracer"),
    ],
    lens: [(2, -1, "κ"), (2, 1, "κ"), (3, -1, "κ"), (2, -1, "K"), (2, 1, "K")],
    shells: [("radial", "κ"), ("arcs", "κ"), ("rings", "κ"), ("arcs", "K")],
    smooth_barrier: [
        (1, "Gaussian", "log κ"),
        (1, "tanh", "1/κ"),
        (2, "Gaussian", "1/κ"),
        (2, "tanh", "log κ"),
    ],
    layer_in_time: [(-1,), (1,)],
    narrow_source: [
        ("Gaussian", True, False),
        ("top-hat", True, True),
        ("top-hat", False, False),
        ("Gaussian", False, True),
    ],
    narrow_spot: [()],
    pulse: [
        ("top-hat", "source", False),
        ("top-hat", "source", True),
        ("top-hat", "flux", True),
        ("Gaussian", "source", True),
        ("Gaussian", "flux", False),
        ("Gaussian", "flux", True),
    ],
    threshold: [(1, True), (0, True), (1, False), (0, False)],
}


def trials(seed: int = 0) -> list[Trial]:
    """Draw all problems. Each has a stream of its own, so that a new member changes no other."""
    return [
        family(Draw(seed, number, index), *choices)
        for number, (family, members) in enumerate(MEMBERS.items())
        for index, choices in enumerate(members)
    ]
