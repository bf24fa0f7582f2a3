"""The forms a, l and g of the three methods, as in docs/method.md."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from ufl import avg, dot, grad

from hpc_asfem.assembly.degrees import polynomial_degree, with_degree
from hpc_asfem.assembly.integral import Terms, on_facets
from hpc_asfem.assembly.spaces import Chunks
from hpc_asfem.grid import simplex
from hpc_asfem.model.binding import choose, is_zero, zero_if_nan
from hpc_asfem.model.data import Data
from hpc_asfem.model.elements import bubble_element
from hpc_asfem.model.snapshot import Snapshot
from hpc_asfem.model.survey import Survey
from hpc_asfem.settings import Method

#: The jump penalty is h² |b| / k^3.5, with the exponent of the paper.
JUMP_EXPONENT = 3.5
#: Nitsche's form is coercive with any multiple of the trace constant above 1. A cell at a corner
#: has up to three facets on the boundary.
NITSCHE_FACTOR = 4
# σ is at least this share of |b| / L. On closed streamlines σε acts on u as a false source, so the
# default norm has only enough of it to stay a norm.
_FLOOR, _GUARDED_FLOOR = 0.1, 1e-8
# In the weighted norm, the residual counts this much more against U than against the bubbles. The
# balance then closes to a thousandth of the error.
_TRIAL_WEIGHT = 1000
# Bisection makes cells whose diameter is up to this many heights, by dimension. Up to there a
# cell's size is its diameter, as in the paper.
_ROUND = {1: 1, 2: 3, 3: 4}
# An inflow below this share of the top speed is rounding, as along a wall.
_ROUNDING = 1e-13
# This share of the tensor's trace keeps n·κn from vanishing where κ is degenerate.
_DEGENERATE = 1e-10


class Forms:
    """Continuous interior penalty. Each form gives the terms on one kind of entity."""

    def __init__(
        self, data: Data, method: Method, survey: Survey, test_element: Any = None
    ) -> None:
        """The test element is the method's own unless one is given."""
        self.data, self.weight, self._guarded = data, data.weight, method.is_guarded
        floor = _GUARDED_FLOOR if method.is_guarded else _FLOOR
        self.sigma = data.binder.constant(survey.sigma(floor))
        if method.is_guarded:
            self.sigma = ufl.max_value(self.sigma, data.mean_reaction)
        noise = data.binder.constant(_ROUNDING * survey.speed)
        self.streamline = method.norm != "cip" or method.name == "dg"
        self.p, self.k = method.p, method.bubble_degree_in(data.dim)
        self.trial_element = simplex.lagrange(data.dim, self.p)
        self.has_bubbles = method.name == "bubble"
        self.trial_weight = _TRIAL_WEIGHT if method.is_guarded and self.has_bubbles else 1
        own = bubble_element(data.dim, self.p, self.k) if self.has_bubbles else self.trial_element
        self.test_element = test_element or own
        self.test_degree: int = self.test_element.embedded_superdegree
        #: The weight leaves next to nothing of the adjoint in the bubbles, and they cost much.
        self.adjoint_degree = self.p if self.trial_weight > 1 else self.test_degree
        #: The element of the function that is solved for: that of u, or the given one for u⁺.
        self.solution_element = test_element or self.trial_element
        # The weighted norm needs coercivity on U only, and more penalty worsens unresolved layers.
        on_trial_space = method.is_guarded and test_element is None and not method.saturation
        self._penalised_degree = self.p if on_trial_space else self.test_degree
        #: Degrees added for data that are not polynomials, by kind of entity.
        self.extra_degree = {"cell": 1, "boundary": 8 if data.dim == 2 else 4, "interior": 1}
        self.normal_flow = data.normal_flow
        self.conormal, self.normal_diffusion = data.normal_diffusion()
        self._enters = ufl.lt(self.normal_flow, -noise)
        #: (b·n)⁻ where a value or a feed is given.
        self.inflow = data.admits_flow * ufl.conditional(self._enters, -self.normal_flow, 0)

    @property
    def penalty(self) -> Any:
        """Nitsche's penalty on the boundary, where κ(u) may also be taken at the given value."""
        data, diffusion = self.data, self.normal_diffusion
        if data.diffusion_at_value is not None:
            diffusion = ufl.max_value(
                diffusion, dot(data.diffusion_at_value * data.normal, data.normal)
            )
        return self._penalty_for(diffusion)

    def _penalty_for(self, diffusion: Any) -> Any:
        """A penalty is a multiple of the constant in the inverse trace inequality."""
        degree, data = self._penalised_degree, self.data
        return NITSCHE_FACTOR * degree * (degree + data.dim - 1) * diffusion / data.height

    @property
    def transit_time(self) -> Any:
        """The weight of the streamline term in g."""
        data = self.data
        rate = data.speed / data.diameter
        if self._guarded:
            rate = ufl.max_value(rate, data.crossing_rate / _ROUND[data.dim])
        return ratio(1, rate) if self.streamline else ufl.zero()

    @cached_property
    def cell_degree(self) -> int:
        """The degree of the one quadrature rule that a and the derivatives in g share."""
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
        degree = _degree_of(v) + _degree_of(u) + self.extra_degree[kind]
        if kind == "cell":
            integrand = self._in_cells(v, u)
            degree = max(degree, 2 * _degree_of(v) - 2)
        else:
            integrand = u * self._weight_of_value(v) - data.has_value * self.flux(u) * v
            integrand += data.transfer * u * v + self._wall_terms(v, u)
            if data.is_conservative:
                integrand += (1 - data.is_wall) * self.normal_flow * u * v
        return [with_degree(integrand, degree)]

    def mass(self, kind: str, v: Any, u: Any) -> Terms:
        """(c u, v)."""
        return self.amount(kind, v, self.data.capacity * u)

    def amount(self, kind: str, v: Any, density: Any) -> Terms:
        """(density, v)."""
        degree = 2 * self.test_degree + self.extra_degree["cell"]
        return [with_degree(density * v, degree)] * (kind == "cell")

    def _in_cells(self, v: Any, u: Any) -> Any:
        """The conservative form is taken by parts, so that it holds wherever b jumps."""
        data, b = self.data, self.data.velocity
        carried = -u * dot(b, grad(v)) if data.is_conservative else dot(b, grad(u)) * v
        return carried + data.decay * u * v + dot(data.diffusion * grad(u), grad(v))

    def skew_part(self, kind: str, v: Any, u: Any) -> Terms:
        """What turns (b·∇u, v) into the skew form, in a computed flow; the wells are apart.

        With q the recharge and Q a well's water, the flow's imbalance is

            D(w) = (b, ∇w) - (b·n, w)_∂Ω + (q, w) + Σ Q w(well).

        It vanishes for the head's test functions but not for u², so (b·∇u, u) can be negative.
        Adding -D(u v) / 2 cures that. Constants and mass are kept, as they have u = 1 or v = 1.
        """
        data = self.data
        if kind == "interior" or not data.flow:
            return []
        if kind == "cell":
            term = -(dot(data.velocity, grad(u * v)) + data.exchanges.dilation * u * v) / 2
        else:
            term = self.normal_flow * u * v / 2
        return [with_degree(term, 3 * _degree_of(u) + self.extra_degree[kind])]

    def point_terms(self, snapshot: Snapshot) -> Chunks:
        """The element matrices of the wells.

        A well adds Q u v if it injects, and nothing if it pumps, as that takes the u that is there.
        With the skew form's -Q u v / 2, either has |Q| u v / 2.
        """
        if not (snapshot.wells and len(self.data.wells)):
            return []
        waters, _ = self.data.wells.at(snapshot.time)
        test, trial = self.test_element, self.solution_element
        skew = self.without_bubbles(snapshot.wells.matrices(trial, trial, -waters / 2))
        return [*snapshot.wells.matrices(test, trial, waters.clip(0)), *skew]

    def without_bubbles(self, matrices: Chunks) -> Chunks:
        """Add rows of zeros for the bubbles to matrices that only trial functions test."""
        padding = ((0, 0), (self.test_element.dim - self.solution_element.dim, 0), (0, 0))
        return ((slots, np.pad(tensors, padding)) for slots, tensors in matrices)

    def point_loads(self, snapshot: Snapshot) -> Chunks:
        """The element vectors of the point sources, and of what the wells inject."""
        data, element = self.data, self.test_element
        found = list(data.point_sources.load(snapshot.point_sources, element, snapshot.time))
        if snapshot.wells and len(data.wells):
            waters, values = data.wells.at(snapshot.time)
            found += snapshot.wells.vectors(element, waters.clip(0) * values)
        return found

    def trial_operator(self, kind: str, v: Any, u: Any) -> Terms:
        """a(u, v) for a continuous u."""
        return self.operator(kind, v, u)

    def galerkin(self, kind: str, v: Any, u: Any) -> Terms:
        """a(u, v) for a continuous u, with no stabilisation."""
        return [] if kind == "interior" else self.operator(kind, v, u)

    def _wall_terms(self, v: Any, u: Any) -> Any:
        """What leaks in through a bare wall is like what is there already: ∇u·n = 0."""
        data = self.data
        if data.is_conservative:
            return 0
        is_bare = data.conditions.indicator(lambda entry: entry.kind == "wall")
        slopes = dot(grad(u), data.normal) * dot(grad(v), data.normal)
        strength = ufl.max_value(-self.normal_flow, 0) * (data.height / self.p**2) ** 2
        # With diffusion, the natural condition says so already.
        weight = is_bare * ufl.max_value(strength - self.normal_diffusion * data.height, 0)
        return weight * slopes

    def outward_flux(self, u: Any) -> tuple[Any, Any]:
        """The total flux that the weak form implies: its part that is linear in u, and the rest."""
        data = self.data
        imposed = self.inflow + data.has_value * self.penalty
        carried = (1 - data.is_wall) * self.normal_flow
        linear = (carried + imposed + data.transfer) * u - data.has_value * self.flux(u)
        return linear, -(imposed * self.acting_value + data.flux)

    def jump_terms(self) -> tuple[Any, list[Any]] | None:
        """`jump_weights`, if their values in the middle of a facet will do for all of it."""
        data = self.data
        is_continuous = self._guarded and data.binder.is_smooth(data.diffusion)
        if polynomial_degree(data.diffusion) != 0 and not is_continuous:
            return None
        strength, directions = self.jump_weights()
        return on_facets(self.weight) * strength, directions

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
        return self.data.value if self.data.diffuses else choose(self._enters, self.data.value, 0)

    def gram(self, kind: str, v: Any, u: Any) -> Terms:
        """g(u, v). Any quadrature of it is a norm, so it need not be exact."""
        data, degree = self.data, self.test_degree
        if kind == "interior":
            return self.interior_gram(v, u)
        if kind == "boundary":
            weight = abs(self.normal_flow) / 2 + data.has_value * self.penalty + data.transfer
            return [(weight * u * v, 2 * degree)]
        stiffness = dot(data.diffusion * grad(u), grad(v))
        stiffness += self.transit_time * dot(data.velocity, grad(u)) * dot(data.velocity, grad(v))
        return [(self.sigma * u * v, 2 * degree), (stiffness, self.cell_degree)]

    def jump_weights(self) -> tuple[Any, list[Any]]:
        """γ, and on each side the direction of the derivative that jumps."""
        data = self.data
        size = data.facet_diameter("+")
        if self._guarded:
            height = ufl.min_value(data.height("+"), data.height("-"))
            size = ufl.min_value(ufl.max_value(size, height / 2), _ROUND[data.dim] * height)
        strength = size**2 * _larger_side(data.facet_speed)
        if data.diffuses:
            strength += size * _larger_side(self.normal_diffusion)
        return self.is_smooth * strength / self.k**JUMP_EXPONENT, self._jump_directions()

    @property
    def is_smooth(self) -> Any:
        """Between cells: 0 beside a zone where u is held, as it has a kink there, and else 1."""
        held = sum(self.data.penalties)
        return 1 if is_zero(held) else ufl.conditional(ufl.gt(_larger_side(held), 0), 0, 1)

    def _jump_directions(self) -> list[Any]:
        """Give the direction of the derivative on each side of a facet.

        That is n, or with diffusion κn over the larger n·κn, so that the jump is that of the flux.
        """
        data = self.data
        normals = [data.normal(side) for side in "+-"]
        if not data.diffuses:
            return normals
        across, conormals = self.normal_diffusion, [self.conormal(side) for side in "+-"]
        if data.diffusion.ufl_shape:
            # n·κn may vanish. What both sides have along the facet cancels, but only to rounding.
            across += _DEGENERATE * data.largest_diffusion
            along = self.conormal - self.normal_diffusion * data.normal
            conormals = [(across * data.normal)(side) + avg(along) for side in "+-"]
        if data.is_layer:
            weight = data.from_inside(data.weight)
            conormals = [weight(side) * each for side, each in zip("+-", conormals, strict=True)]
            across *= weight
        largest = _larger_side(across)
        return [
            ufl.conditional(ufl.gt(largest, 0), conormal / largest, normal)
            for conormal, normal in zip(conormals, normals, strict=True)
        ]

    def kink(self, w: Any) -> Any:
        """The jump of the derivative that j penalises."""
        first, second = self._jump_directions()
        return dot(grad(w)("+"), first) + dot(grad(w)("-"), second)

    def interior_gram(self, v: Any, u: Any) -> Terms:
        """j(u, v)."""
        strength, _ = self.jump_weights()
        return [(strength * self.kink(u) * self.kink(v), _degree_of(u) + _degree_of(v) - 2)]

    def interior_operator(self, v: Any, u: Any) -> Terms:
        return self.interior_gram(v, u)

    def boundary_misfit(self, u: Any, share_of_values: float = 1) -> Any:
        """The weighted squares of g - u and t - κ∇u·n."""
        data = self.data
        inflow = self.inflow * data.has_value if data.diffuses else self.inflow
        weight = share_of_values * (inflow + data.has_value * self.penalty)
        squares = weight * (self.acting_value - u) ** 2
        if data.diffuses:
            rate = self.penalty + data.facet_speed + data.transfer
            squares += ratio(self.flux_misfit(u) ** 2, rate)
        return squares

    def flux_misfit(self, u: Any) -> Any:
        """What u leaves of the condition where no value is given."""
        data = self.data
        given = data.flux - data.transfer * u + self.inflow * (data.value - u)
        return (1 - data.has_value) * (given - self.flux(u))

    def flux(self, w: Any) -> Any:
        """κ∇w·n."""
        return dot(self.conormal, grad(w))

    def _weight_of_value(self, v: Any) -> Any:
        # A κ(u) may be far larger on a facet than in its cell, and no penalty then makes the
        # symmetric form coercive. The skew one always is.
        symmetry = -1 if self.data.diffusion_at_value is not None else 1
        return self.inflow * v + self.data.has_value * (self.penalty * v - symmetry * self.flux(v))


class GalerkinForms(Forms):
    """No stabilisation: all that is needed where nothing flows. Its matrix is a third of CIP's."""

    def interior_operator(self, v: Any, u: Any) -> Terms:
        return []

    def jump_terms(self) -> None:
        return None


class StreamlineForms(GalerkinForms):
    """Streamline diffusion (SUPG). Without jumps, its matrix is a third of the size in 3D."""

    def operator(self, kind: str, v: Any, u: Any) -> Terms:
        data = self.data
        if kind != "cell" or not data.flows:
            return super().operator(kind, v, u)
        transport = dot(data.velocity, grad(u)) + data.reaction * u
        integrand = self._in_cells(v, u) + transport * self._upwind(v)
        if data.diffuses:
            tensor = data.diffusion * ufl.Identity(data.dim)
            axes = range(data.dim)
            rows = (ufl.as_vector([tensor[i, j] for j in axes]) for i in axes)
            slope = ufl.as_vector([zero_if_nan(data.divergence(row)) for row in rows])
            integrand -= (dot(slope, grad(u)) + ufl.inner(tensor, grad(grad(u)))) * self._upwind(v)
        enough = 2 * self.test_degree + self.extra_degree[kind] - 1 - is_zero(data.reaction)
        return [(integrand, min(with_degree(integrand, enough)[1], enough))]

    def load(self, kind: str, v: Any) -> Terms:
        if kind != "cell" or is_zero(self.data.source):
            return super().load(kind, v)
        ((_, degree),) = super().load(kind, v)
        if self.data.flows and not is_zero(self.data.reaction):
            # With the operator's own rule, μu and f cancel wherever they do in truth.
            degree = 2 * self.test_degree + self.extra_degree[kind] - 1
        return [(self.data.source * (v + self._upwind(v)), degree)]

    def amount(self, kind: str, v: Any, density: Any) -> Terms:
        return super().amount(kind, v + self._upwind(v), density)

    def _upwind(self, v: Any) -> Any:
        data, degree = self.data, self.test_degree
        if not data.flows:
            return 0
        rate = 2 * degree * data.crossing_rate + abs(data.mean_reaction)
        if data.diffuses:
            rate += 3 * degree**4 * data.largest_diffusion / data.thickness**2
        return ratio(1, rate) * dot(data.velocity, grad(v))


class UpwindForms(Forms):
    """Upwind dG with symmetric interior penalty; the norm always has its streamline term."""

    def interior_gram(self, v: Any, u: Any) -> Terms:
        weight = abs(self._crossing_flow) / 2
        if self.data.diffuses:
            weight += _larger_side(self._penalty_for(self.normal_diffusion))
        return [(weight * ufl.jump(u) * ufl.jump(v), 2 * self.p + 1)]

    def interior_operator(self, v: Any, u: Any) -> Terms:
        ((integrand, degree),) = self.interior_gram(v, u)
        if self.data.is_conservative:
            integrand += self._crossing_flow * avg(u) * ufl.jump(v)
        else:
            integrand -= self._crossing_flow * ufl.jump(u) * avg(v)
        integrand -= self._mean_flux(v) * ufl.jump(u) + self._mean_flux(u) * ufl.jump(v)
        return [(integrand, degree)]

    def jump_terms(self) -> None:
        return None

    def trial_operator(self, kind: str, v: Any, u: Any) -> Terms:
        if kind != "interior":
            return self.operator(kind, v, u)
        carried = self._crossing_flow * avg(u) if self.data.is_conservative else 0
        return [with_degree((carried - self._mean_flux(u)) * ufl.jump(v), 2 * self.p + 1)]

    galerkin = trial_operator

    @property
    def _crossing_flow(self) -> Any:
        return dot(avg(self.data.velocity), self.data.normal("+"))

    def _mean_flux(self, w: Any) -> Any:
        return ufl.jump(self.flux(w)) / 2 if self.data.diffuses else ufl.zero()


def _degree_of(function: Any) -> int:
    return function.ufl_element().embedded_superdegree


def _larger_side(quantity: Any) -> Any:
    return ufl.max_value(quantity("+"), quantity("-"))


def ratio(numerator: Any, denominator: Any) -> Any:
    """The quotient, or zero where the denominator is not positive."""
    return ufl.conditional(ufl.gt(denominator, 0), numerator / denominator, 0)
