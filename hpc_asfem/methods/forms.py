"""The forms a, l and g of the three methods, as in docs/method.md."""

from functools import cached_property
from typing import Any

import ufl
from ufl import avg, dot, grad

from hpc_asfem.assembly.degrees import polynomial_degree, with_degree
from hpc_asfem.assembly.integral import Terms
from hpc_asfem.assembly.terms import CellTerms
from hpc_asfem.data.binding import choose
from hpc_asfem.data.symbols import Data
from hpc_asfem.grid import simplex
from hpc_asfem.methods.elements import enriched
from hpc_asfem.settings import Method

JUMP_EXPONENT = 3.5
NITSCHE_FACTOR = 4


class Forms:
    """Continuous interior penalty. Each form gives the terms on one kind of entity."""

    def __init__(self, data: Data, method: Method, sigma: float, test_element: Any = None) -> None:
        """The test element is the method's own unless one is given."""
        self.data = data
        self.sigma = data.binder.constant(sigma)
        self.streamline = method.norm == "streamline" or method.name == "dg"
        self.p, self.k = method.degree, method.bubble_degree_in(data.dim)
        self.trial_element = simplex.lagrange(data.dim, self.p)
        self.has_bubbles = method.name == "bubble"
        own = enriched(data.dim, self.p, self.k) if self.has_bubbles else self.trial_element
        self.test_element = test_element or own
        #: Degrees added for data that are not polynomials, by kind of entity.
        self.extra_degree = {"cell": 1, "boundary": 8 if data.dim == 2 else 4, "interior": 1}
        self.normal_flow = dot(data.velocity, data.normal)
        self.conormal, self.normal_diffusion = data.normal_diffusion()

    @property
    def test_degree(self) -> int:
        return int(self.test_element.embedded_superdegree)

    @property
    def inflow(self) -> Any:
        """(b·n)⁻ where a value is given."""
        return self.data.has_value * ufl.max_value(-self.normal_flow, 0)

    @property
    def penalty(self) -> Any:
        """Nitsche's penalty: a multiple of the constant in the inverse trace inequality."""
        degree, data = self.test_degree, self.data
        constant = NITSCHE_FACTOR * degree * (degree + data.dim - 1)
        return constant * self.normal_diffusion / data.height

    @property
    def transit_time(self) -> Any:
        """The weight of the streamline term in g."""
        return _ratio(self.data.diameter, self.data.speed) if self.streamline else ufl.zero()

    @cached_property
    def cell_degree(self) -> int:
        """Of the one quadrature rule that a and the derivatives in g share."""
        v, u = (
            ufl.Coefficient(ufl.FunctionSpace(self.data.domain, element))
            for element in (self.test_element, self.trial_element)
        )
        ((_, degree),) = self.operator("cell", v, u)
        return max(degree, 2 * self.test_degree - 2)

    def operator(self, kind: str, v: Any, u: Any) -> Terms:
        """a(u, v)."""
        data = self.data
        if kind == "interior":
            return self.interior_operator(v, u)
        degree = self.test_degree + _degree_of(u) + self.extra_degree[kind]
        if kind == "cell":
            integrand = (dot(data.velocity, grad(u)) + data.reaction * u) * v
            integrand += dot(data.diffusion * grad(u), grad(v))
            degree = max(degree, 2 * self.test_degree - 2)
        else:
            integrand = u * self._weight_of_value(v) - data.has_value * self.flux(u) * v
        return [with_degree(integrand, degree)]

    def trial_operator(self, kind: str, v: Any, u: Any) -> Terms:
        """a(u, v) for a continuous u."""
        return self.operator(kind, v, u)

    def cell_terms(self) -> CellTerms | None:
        """The coefficients of `operator` and `gram` on cells."""
        data = self.data
        coefficients = (data.velocity, data.reaction, data.diffusion)
        return CellTerms(*coefficients, self.transit_time, self.sigma, self.cell_degree)

    def jump_terms(self) -> tuple[Any, list[Any]] | None:
        """`jump_weights`, if they are constant on each facet."""
        return self.jump_weights() if polynomial_degree(self.data.diffusion) == 0 else None

    def load(self, kind: str, v: Any) -> Terms:
        """l(v)."""
        data = self.data
        if kind == "interior":
            return []
        if kind == "cell":
            integrand = data.source * v
        else:
            integrand = self.acting_value * self._weight_of_value(v) + data.flux * v
        return [with_degree(integrand, self.test_degree + self.p + self.extra_degree[kind])]

    @property
    def acting_value(self) -> Any:
        """The boundary value; without diffusion it need not be defined where flow leaves."""
        if self.data.diffuses:
            return self.data.value
        return choose(ufl.lt(self.normal_flow, 0), self.data.value, 0)

    def gram(self, kind: str, v: Any, u: Any) -> Terms:
        """g(u, v). Any quadrature of it is a norm, so it need not be exact."""
        data, degree = self.data, self.test_degree
        if kind == "interior":
            return self.interior_gram(v, u)
        if kind == "boundary":
            weight = abs(self.normal_flow) / 2 + data.has_value * self.penalty
            return [(weight * u * v, 2 * degree)]
        stiffness = dot(data.diffusion * grad(u), grad(v))
        stiffness += self.transit_time * dot(data.velocity, grad(u)) * dot(data.velocity, grad(v))
        return [(self.sigma * u * v, 2 * degree), (stiffness, self.cell_degree)]

    def jump_weights(self) -> tuple[Any, list[Any]]:
        """γ, and on each side the direction of the derivative that jumps.

        With diffusion, that is κn over the larger n·κn, so that j penalises the jump of the flux.
        """
        data = self.data
        size = data.facet_diameter("+")
        strength = size**2 * _larger_side(data.facet_speed)
        directions = [data.normal(side) for side in "+-"]
        if data.diffuses:
            diffusion = _larger_side(self.normal_diffusion)
            strength += size * diffusion
            directions = [
                ufl.conditional(ufl.gt(diffusion, 0), self.conormal(side) / diffusion, normal)
                for side, normal in zip("+-", directions, strict=True)
            ]
        return strength / self.k**JUMP_EXPONENT, directions

    def interior_gram(self, v: Any, u: Any) -> Terms:
        """j(u, v)."""
        strength, directions = self.jump_weights()

        def jump(w: Any) -> Any:
            return dot(grad(w)("+"), directions[0]) + dot(grad(w)("-"), directions[1])

        return [(strength * jump(u) * jump(v), 2 * self.test_degree - 2)]

    def interior_operator(self, v: Any, u: Any) -> Terms:
        return self.interior_gram(v, u)

    def flux(self, w: Any) -> Any:
        """κ∇w·n."""
        return dot(self.conormal, grad(w))

    def _weight_of_value(self, v: Any) -> Any:
        return self.inflow * v + self.data.has_value * (self.penalty * v - self.flux(v))


class UpwindForms(Forms):
    """Upwind dG with symmetric interior penalty; the norm always has its streamline term."""

    def interior_gram(self, v: Any, u: Any) -> Terms:
        weight = abs(self._crossing_flow) / 2
        if self.data.diffuses:
            weight += _larger_side(self.penalty)
        return [(weight * ufl.jump(u) * ufl.jump(v), 2 * self.p + 1)]

    def interior_operator(self, v: Any, u: Any) -> Terms:
        ((integrand, degree),) = self.interior_gram(v, u)
        integrand -= self._crossing_flow * ufl.jump(u) * avg(v)
        integrand -= self._mean_flux(v) * ufl.jump(u) + self._mean_flux(u) * ufl.jump(v)
        return [(integrand, degree)]

    def cell_terms(self) -> None:
        return None

    def jump_terms(self) -> None:
        return None

    def trial_operator(self, kind: str, v: Any, u: Any) -> Terms:
        if kind != "interior":
            return self.operator(kind, v, u)
        return [with_degree(-self._mean_flux(u) * ufl.jump(v), 2 * self.p + 1)]

    @property
    def _crossing_flow(self) -> Any:
        return dot(avg(self.data.velocity), self.data.normal("+"))

    def _mean_flux(self, w: Any) -> Any:
        return ufl.jump(self.flux(w)) / 2 if self.data.diffuses else ufl.zero()


def _degree_of(function: Any) -> int:
    return int(function.ufl_element().embedded_superdegree)


def _larger_side(quantity: Any) -> Any:
    return ufl.max_value(quantity("+"), quantity("-"))


def _ratio(numerator: Any, denominator: Any) -> Any:
    return ufl.conditional(ufl.gt(denominator, 0), numerator / denominator, 0)
