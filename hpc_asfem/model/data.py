"""The coefficients, boundary data and mesh sizes that the forms are written in."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from hpc_asfem.assembly.degrees import polynomial_degree
from hpc_asfem.errors import InputError, warn
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Grid
from hpc_asfem.kernels.kernel import Cells, facet_kernel
from hpc_asfem.kernels.loops import Loops
from hpc_asfem.model.antiderivative import antiderivative
from hpc_asfem.model.binding import Binder, is_zero, zero_if_nan
from hpc_asfem.model.conditions import Conditions, admits_flow
from hpc_asfem.model.curves import Curves
from hpc_asfem.model.dispersion import dispersion_tensor, dispersivities
from hpc_asfem.model.exchanges import Exchanges, FixedZones, Line
from hpc_asfem.model.expressions import replaced
from hpc_asfem.model.flatness import Flatness
from hpc_asfem.model.keys import Keys
from hpc_asfem.model.points import PointSources
from hpc_asfem.model.resistance import Resistance
from hpc_asfem.model.site import RECHARGE, carries_water, computes_flow
from hpc_asfem.model.snapshot import Snapshot, SolvedFlow
from hpc_asfem.model.wells import Wells
from hpc_asfem.parallel import Array
from hpc_asfem.problem import Dispersion, Problem
from hpc_asfem.settings import check_flag

# A wall that turns by up to a right angle along one facet bulges by less than this share of the
# cell's height. A point that far outside a cell may still be inside the true domain.
_CURVED_REACH = 0.3
# A fixed zone must reach its value at once. Its penalty is set for this share of a run in time.
_SHORT = 0.01
_MAY_HOLD_UNKNOWNS = (
    *("source", "diffusion", "diffusion_at_value", "value", "flux", "transfer"),
    *("stored", "integrand"),
)

_MAY_HOLD_THE_FLOW = (
    *_MAY_HOLD_UNKNOWNS,
    *("velocity", "decay", "reaction", "consumption", "ambient"),
)


class ComputedFlow(Protocol):
    """What the species need of a computed flow. Lists hold an entry for u, and one for u⁺."""

    velocities: list[Any]
    normal_flows: list[Any]
    recharge: Any
    is_open: Any

    def on(self, grid: Grid, time: float | None) -> SolvedFlow: ...


class Data:
    """A problem in symbols. `snapshot` gives the symbols their values on a level."""

    is_head = False

    def __init__(
        self, problem: Problem, keys: Keys, binder: Binder, flow: ComputedFlow | None = None
    ) -> None:
        """Bind the data of one species, which is the binder's current one. Collective."""
        self.problem, self.keys = problem, keys
        self.binder, self.unknowns, self.name = binder, binder.unknowns, binder.unknowns.current
        #: The symbol for this species' own u.
        self.symbol = self.unknowns.symbols[self.name]
        self.comm, self.dim, self.domain = binder.comm, binder.dim, binder.ufl_domain
        dim = self.dim
        self.normal = ufl.FacetNormal(self.domain)
        self.diameter, self.speed = binder.symbol(), binder.symbol()
        self.facet_diameter, self.facet_speed, self.height = (binder.symbol() for _ in range(3))
        self.crossing_rate, self.thickness = binder.symbol(), binder.symbol()
        #: For u⁺: a cell's true volume over its own at a curved interface, and the factor θ of κ.
        self._stretch, self._softness = binder.symbol(), binder.symbol()
        self._across = binder.symbol(0, (dim,))

        #: What each integrand is multiplied by.
        self.weight: Any = 1
        check_flag("mesh.axisymmetric", problem.axisymmetric)
        if problem.axisymmetric:
            if dim == 3:
                raise InputError("mesh.axisymmetric: the mesh is 3D. Give its half section in 2D.")
            self.weight = 2 * math.pi * ufl.SpatialCoordinate(self.domain)[1]
        self.is_axisymmetric, self.is_layer = problem.axisymmetric, problem.thickness is not None
        if self.is_layer:
            self.weight = binder.datum("mesh.thickness", problem.thickness)
        self.flow = flow if computes_flow(problem) else None
        #: Whether the flow has all the water that it exchanges, and so keeps mass and constants.
        self.carries_water = carries_water(problem)
        self._is_enriched = False
        self._bind_exchanges(problem)
        self._bind_equation(problem)
        self.conditions = conditions = Conditions(binder, keys, problem.boundary, self.diffuses)
        self.value = conditions.value
        self.transfer, self.ambient = conditions.transfer, conditions.ambient
        #: t in κ∇u·n = t - transfer u.
        self.flux = conditions.flux + self.transfer * self.ambient
        self.has_value = conditions.indicator(lambda entry: entry.kind == "value")
        self.admits_flow = conditions.indicator(admits_flow)
        self.is_wall = conditions.indicator(lambda entry: entry.wall)
        #: Whether water that enters where no entry gives it a value is clean.
        self.admits_clean_water = bool(problem.flow)
        if self.admits_clean_water:
            self.admits_flow = 1 - self.is_wall
        self.curves = Curves(binder, problem.curves, problem.tagged_domain.shape)
        #: How far outside a cell, in its heights, a point may lie and yet be within a curved wall.
        self.reach = 0.0 if is_zero(self.curves.gap) else _CURVED_REACH
        self.point_sources = PointSources(binder, keys, problem.sources, self.reach)
        if len(self.point_sources) and not self.diffuses:
            raise InputError(
                f"{keys('source')}: without diffusion, a point makes a plume of no width and "
                "infinite strength. Add diffusion or dispersion, or give equation.source an area."
            )

        #: κ where u has its boundary value. It holds u there even if κ(u) vanishes.
        self.diffusion_at_value: Any = None
        if self.name in binder.unknowns.used_in(self.diffusion):
            value = ufl.conditional(ufl.gt(self.has_value, 0.5), self.value, self.symbol)
            self.diffusion_at_value = ufl.replace(self.diffusion, {self.symbol: value})
        self.supplies += [*conditions.supplies, *self.point_sources.expressions]
        self.supplies += [*self.exchanges.values, *self.wells.values]
        #: Whether a source or a condition depends on u itself, and so may be what determines it.
        self.feeds_back = self.name in binder.unknowns.used_in(self.source, self.flux)

        self._compile_samples(problem)

    def _compile_samples(self, problem: Problem) -> None:
        binder, dim, corners = self.binder, self.dim, np.eye(self.dim + 1)
        self.sample_points = simplex.just_inside(np.vstack([corners, (1 - corners) / dim]))[:, 1:]
        self.velocity_samples = binder.sampler(self.velocity, self.sample_points)
        self._loops = Loops(self.comm)
        diffusion = binder.unknowns.typical(self.diffusion) if self.diffuses else None
        self._flatness = Flatness(self.comm, self.domain, diffusion, self.velocity)
        self._resistance = Resistance(binder, self.unknowns.typical(self.molecular_diffusion))
        #: Constant on each cell.
        self.mean_reaction, self._reaction_samples = self.reaction, None
        if polynomial_degree(self.reaction) != 0:
            self.mean_reaction = binder.symbol()
            inner_points = self.sample_points[: dim + 1] / 2 + 0.5 / (dim + 1)
            self._reaction_samples = binder.sampler([self.reaction], inner_points)
        if self.is_layer:
            count = 1 if polynomial_degree(self.weight) == 0 else dim + 1
            self._weight_samples = binder.sampler([self.weight], self.sample_points[:count])
        if self.exchanges.zones.lines:
            rate = self.crossing_rate + self.largest_diffusion / self.thickness**2
            rate += abs(self.own_decay)
            if time := problem.time:
                rate += self.capacity / binder.constant(_SHORT * (time.end - time.start))
            self.exchanges.zones.compile(binder.unknowns.typical(rate))
        self._brought = None
        if values := self.exchanges.values:
            self._brought = binder.sampler(values, np.full((1, dim), 0.25))

    def _scalar(self, key: str, given: Any) -> Any:
        return self.binder.coefficient(self.keys(key), given)

    def _bind_exchanges(self, problem: Problem) -> None:
        binder = self.binder
        lines = [Line.of(binder, each) for each in problem.exchanges]
        if self.flow and problem.flow and not is_zero(water := self.flow.recharge):
            gain, loss = ufl.max_value(water, 0), ufl.max_value(-water, 0)
            value = binder.datum("flow.value", problem.flow.value)
            lines.append(Line(RECHARGE, gain, loss, value, problem.flow.takes))
        self.exchanges = Exchanges(lines, FixedZones(binder, problem.fixed))
        self.wells = Wells(binder, problem.wells)
        for key, value in zip(self.wells.keys, self.wells.values, strict=True):
            binder.parameters.refuse_in(value, f"it is in {key}.value")

    def brought(self, snapshot: Snapshot) -> Array:
        """Samples of the values that the exchanges and the wells bring to this rank."""
        injected = self.wells.injected(snapshot.time)
        if self._brought is None:
            return injected
        return np.append(injected, snapshot.in_cells(self._brought))

    def facet_integrals(self, snapshot: Snapshot, *terms: Any, rule: int = 5) -> Array:
        """Give the areas of the boundary facets, and each term's integrals on them. Collective."""
        return snapshot.on_boundary(facet_kernel(self.comm, self.domain, terms, rule))

    def _bind_equation(self, problem: Problem) -> None:
        binder, dim = self.binder, self.dim
        velocity = [0] * dim if problem.velocity is None else problem.velocity
        self.velocity = (
            self.flow.velocities[0]
            if self.flow
            else binder.vector(self.keys("equation.velocity"), velocity)
        )
        self.flows = not is_zero(self.velocity)
        self.diffusion = binder.coefficient(
            self.keys("equation.diffusion"), problem.diffusion, [(), (dim, dim)]
        )
        self._bind_rates(problem)
        self._bind_start(problem)
        self.exact: Any = None
        if problem.exact is not None:
            self.exact = self._scalar("equation.exact", problem.exact)
        if not self.flows:
            self.velocity = binder.constant(np.zeros(dim))
        binder.velocity = self.velocity
        #: The lengths, by their keys.
        self.dispersivities: dict[str, Any] = {}
        self.molecular_diffusion = binder.unknowns.clipped(self.diffusion)
        self._dispersion: Any = None
        if problem.dispersion is not None:
            self._add_dispersion(problem.dispersion)
        self.diffuses = not is_zero(self.diffusion)
        self.diffusion = binder.unknowns.clipped(self.diffusion)
        check_flag(self.keys("equation.conservative"), problem.conservative)
        self.is_conservative = problem.conservative
        self._dilation: Any = ufl.zero()
        if problem.conservative:
            self._dilation = zero_if_nan(self.divergence(self.velocity))
        #: Without the exchanges.
        self.own_decay, self.own_source = self.decay, self.source
        self.own_reaction = self.decay + self._dilation
        self.decay += self.exchanges.decay
        self.source += self.exchanges.source
        self.reaction = self.decay + self._dilation

    def _bind_rates(self, problem: Problem) -> None:
        unknowns = self.unknowns
        #: μ as it was given. `reaction` also has the div b of the conservative form.
        self.decay = self._scalar("equation.reaction", problem.reaction)
        source = self._scalar("equation.source", problem.source)
        #: All that may add to u, as it was given.
        self.supplies = [source]
        #: f - μu, as it was given.
        self.net_rate = source - self.decay * self.symbol
        self.source = unknowns.extended(source)
        #: μu if μ depends on the unknowns. It is then part of `source`, and `decay` is zero.
        self.consumption: Any = ufl.zero()
        if unknowns.used_in(self.decay):
            self.consumption = unknowns.extended(self.decay * self.symbol)
            self.source, self.decay = self.source - self.consumption, ufl.zero()

    def complete_rates(self, gates: Mapping[Any, Any]) -> None:
        """Put `Unknowns.gates` into the rates."""
        self._replace(("source", "own_source", "consumption"), gates)

    def density(self, u: Any) -> Any:
        """m(u), the amount in a unit of volume. `u` is the symbol that `stored` is written in."""
        return self.capacity * u if self.stored is None else self.stored

    @property
    def matrices_vary(self) -> bool:
        """Whether more than the loads depend on the time."""
        coefficients = [self.velocity, self.reaction, self.diffusion, self.capacity, self.transfer]
        places = [self.conditions.places, self.exchanges.zones.places]
        return self.binder.holds_time(coefficients, self.stored, self.weight, places)

    @property
    def storage_derivative(self) -> Any:
        """m′(u)."""
        if self.stored is None:
            return self.capacity
        if self.integrand is not None:
            return self.integrand
        return self.unknowns.slope(self.stored, self.name)

    def _bind_start(self, problem: Problem) -> None:
        binder, unknowns = self.binder, self.unknowns
        has_capacity = not (isinstance(problem.capacity, int | float) and problem.capacity == 1)
        self.is_steady = problem.time is None
        #: If it depends on u, this is a typical value. A steady problem's pseudo-time has 1.
        self.capacity: Any = ufl.as_ufl(1)
        #: The amount in a unit of volume, unless that is `capacity` u.
        self.stored: Any = None
        #: The capacity as it was given, if `stored` is its integral.
        self.integrand: Any = None
        #: The initial state, or the guess if there is one.
        self.initial: Any = None
        if problem.time is None:
            if has_capacity or problem.storage is not None:
                key = self.keys("equation.capacity" if has_capacity else "equation.storage")
                warn(f"{key} has no effect, because there is no [time] table.")
            if problem.guess is not None:
                self.initial = self._scalar("equation.guess", problem.guess)
            return
        if problem.guess is not None:
            key = self.keys("equation.guess")
            warn(f"{key} has no effect in time, where each step starts from the last.")
        self.initial = self._scalar("time.initial", problem.time.initial)
        self.supplies.append(self.initial)
        capacity = self._scalar("equation.capacity", problem.capacity)
        if problem.storage is not None:
            stored = self._scalar("equation.storage", problem.storage)
            key = self.keys("equation.storage")
            if has_capacity or binder.holds_time(stored):
                raise InputError(f"{key}: it goes with neither `capacity` nor t. Remove one.")
            capacity = unknowns.slope(stored, self.name)
            if is_zero(capacity):
                raise InputError(f'{key}: it must grow with u. Write it as in "0.3*u".')
            self.stored = unknowns.extended(stored)
        elif others := [name for name in unknowns.used_in(capacity) if name != self.name]:
            raise InputError(
                f"{self.keys('equation.capacity')}: it depends on {others[0]}, so no amount would "
                "be kept. Give the amount in a unit of volume as `storage`, which may depend on "
                "any species."
            )
        elif unknowns.used_in(capacity):
            self.integrand = unknowns.clipped(capacity)
            self.stored = antiderivative(binder, capacity, self.name)
        self.capacity = unknowns.typical(capacity)

    @property
    def normal_flow(self) -> Any:
        """b·n on the boundary."""
        if self.flow:
            return self.flow.normal_flows[self._is_enriched]
        return ufl.dot(self.velocity, self.normal)

    @property
    def penalties(self) -> list[Any]:
        """The symbols for the penalties of the fixed zones."""
        return [pair[self._is_enriched] for pair in self.exchanges.zones.enriched.items()]

    @property
    def boundary_symbols(self) -> list[Any]:
        """The symbols of this class that the terms on the boundary read."""
        return [
            self.conditions.first_whole,
            self.height,
            self._stretch,
            self._softness,
            self._across,
        ]

    @property
    def is_unfitted(self) -> bool:
        """Whether a mesh may fail to follow the coefficients, once the first has been seen."""
        return self._resistance.is_needed or self.binder.interfaces.are_curved

    @property
    def enriched_diffusion(self) -> Any:
        """κ for u⁺, with the resistance that the mesh misses."""
        diffusion = self.diffusion
        if self._resistance.is_needed:
            diffusion = self._softness * self.molecular_diffusion
            if self._dispersion is not None:
                diffusion = diffusion * ufl.Identity(self.dim) + self._dispersion
        if not (self.binder.interfaces.are_curved and self.diffuses):
            return diffusion
        # Stretching a cell by J multiplies κ by J along the interface, and by 1/J across it.
        back = ufl.Identity(self.dim) + (1 / self._stretch - 1) * ufl.outer(
            self._across, self._across
        )
        return self._stretch * back * diffusion * back

    def enriched(self) -> "Data":
        """Give the same data with the flow, the zones and the materials of u⁺."""
        symbols = dict(self.exchanges.zones.enriched)
        if not (symbols or self.flow or self.is_unfitted):
            return self
        other = copy.copy(self)
        other._is_enriched, other.diffusion = True, self.enriched_diffusion
        other._correct_volumes()
        if self.flow:
            symbols[self.velocity] = self.flow.velocities[1]
        other._replace(_MAY_HOLD_THE_FLOW, symbols)
        other.mean_reaction += sum(new - old for old, new in self.exchanges.zones.enriched.items())
        return other

    def _correct_volumes(self) -> None:
        """What jumps at a curved interface acts in the true volume of the cells beside it."""

        def gained(term: Any) -> Any:
            is_cut = self.binder.interfaces.are_in(term, curved=True)
            return (self._stretch - 1) * term if is_cut else 0

        self.source += gained(self.own_source)
        self.decay += gained(self.own_decay)
        self.reaction += gained(self.own_decay)
        for name in ("own_source", "own_decay", "consumption", "capacity", "stored", "integrand"):
            if (term := getattr(self, name)) is not None:
                setattr(self, name, term + gained(term))

    def _replace(self, names: tuple[str, ...], symbols: Mapping[Any, Any]) -> None:
        for name in names:
            if (expression := getattr(self, name)) is not None:
                setattr(self, name, replaced(expression, symbols))

    def rewritten(self, symbols: Mapping[Any, Any]) -> "Data":
        """Give the same data with other symbols for the unknowns, and the decay in the source."""
        other = copy.copy(self)
        other.source = self.source - self.decay * self.symbol
        other.decay = other.mean_reaction = ufl.zero()
        other.reaction = self._dilation
        other._replace(_MAY_HOLD_UNKNOWNS, symbols)
        return other

    def _add_dispersion(self, dispersion: Dispersion) -> None:
        key = self.keys("equation.dispersion")
        if not self.flows:
            raise InputError(f"{key}: there is no flow. Give a velocity, or remove it.")
        self.dispersivities = dispersivities(self.binder, key, dispersion)
        tensor = dispersion_tensor(self.velocity, self.dispersivities.values())
        self._dispersion = self.unknowns.clipped(tensor)
        self.diffusion = self.diffusion * ufl.Identity(self.dim) + tensor

    def divergence(self, vector: Any) -> Any:
        """Within cells; about an axis or in a layer, that in the solid."""
        widening = 0
        if polynomial_degree(self.weight) != 0:
            widening = ufl.dot(vector, ufl.grad(self.weight)) / self.weight
        if polynomial_degree(vector) == 0:
            return ufl.as_ufl(widening)
        return ufl.div(vector) + widening

    @property
    def largest_diffusion(self) -> Any:
        """κ, or the trace of the tensor."""
        return ufl.tr(self.diffusion) if self.diffusion.ufl_shape else self.diffusion

    def from_inside(self, datum: Any) -> Any:
        """Give a datum on a facet as its cell sees it, even where an expression jumps there."""
        x = ufl.SpatialCoordinate(self.domain)
        inward = {x: x - 1e-6 * self.height * self.normal}
        conditions = extract_type(datum, ufl.classes.Condition)
        return replaced(datum, {each: ufl.replace(each, inward) for each in conditions})

    def normal_diffusion(self) -> tuple[Any, Any]:
        """κn and n·κn on a facet."""
        diffusion = self.from_inside(self.diffusion)
        conormal = diffusion * self.normal
        return conormal, ufl.dot(conormal, self.normal) if diffusion.ufl_shape else diffusion

    def snapshot(self, grid: Grid, time: float | None) -> Snapshot:
        """Collective."""
        grid = self.binder.refreshed(grid)
        count, corners = grid.facet_markers.shape
        cells = Cells(grid.vertices, self.binder.values(grid))
        cells = cells.including(self.binder.values_at(grid, time))
        flow = self.flow.on(grid, time) if self.flow else None
        cells = cells.including(flow.values) if flow else cells

        of_cell, of_facet = np.empty((count, 6)), np.empty((count, corners, 3))
        directions = np.empty((count, 3), np.float32)
        for slots, samples in self.velocity_samples.chunks(cells, grid.cell_slots(ghosts=True)):
            first = slots[0, 0] // corners
            results = (each[first:] for each in (of_cell, of_facet, directions))
            self._loops.call(
                "measure_cells", len(slots), self.dim, grid.vertices[first:], samples, *results
            )

        data = self.conditions.values(grid)
        for symbols, values in [
            ((self.diameter, self.speed, None, self.crossing_rate, self.thickness), of_cell),
            ((self.facet_diameter, self.facet_speed, self.height), of_facet),
        ]:
            data |= {s: values[..., i : i + 1] for i, s in enumerate(symbols) if s is not None}
        cells = cells.including(data)
        owned, weights = of_cell[: grid.owned], None
        if self.is_axisymmetric:
            weights = 2 * math.pi * grid.vertices[: grid.owned, :, 1]
        elif self.is_layer:
            weights = self._weight_samples(cells, grid.cell_slots())[..., 0]
        snapshot = Snapshot(
            grid,
            time,
            cells,
            owned[:, 2] if weights is None else owned[:, 2] * weights.mean(axis=1),
            owned[:, 0],
            (owned[:, 5], owned[:, 1]),
            self.conditions.at_midpoints(grid, cells),
            directions,
            grid.diagonal(),
            weights,
            self.point_sources.locate(grid),
            self._flatness,
            flow,
            flow.wells if flow else None,
            flow.doubts if flow else None,
        )
        return self._with_reactions(self._with_misfits(snapshot))

    def _with_misfits(self, snapshot: Snapshot) -> Snapshot:
        grid, interfaces = snapshot.grid, self.binder.interfaces
        misfit = interfaces.misfit(grid) if interfaces else None
        stretches = softness = np.broadcast_to(1.0, (len(grid.cell_markers), 1))
        if misfit:
            stretches = misfit.stretches[:, None]
        if self._resistance.is_needed:
            softness = grid.with_ghosts(self._resistance(snapshot)[:, None])
        normals = misfit.normals if misfit else np.broadcast_to(0.0, (len(stretches), self.dim))
        cells = snapshot.cells.including(
            {self._stretch: stretches, self._softness: softness, self._across: normals}
        )
        softening = abs(1 - softness / stretches)[: grid.owned, 0] if self.is_unfitted else None
        return replace(snapshot, cells=cells, misfit=misfit, softening=softening)

    def _with_reactions(self, snapshot: Snapshot) -> Snapshot:
        cells, doubts = snapshot.cells, snapshot.doubts
        if self.exchanges.zones.lines:
            penalties, of_edges = self.exchanges.zones.on(snapshot)
            cells, doubts = cells.including(penalties), of_edges + (0 if doubts is None else doubts)
        if self._reaction_samples:
            samples = self._reaction_samples(cells, snapshot.grid.cell_slots(ghosts=True))
            cells = cells.including({self.mean_reaction: samples.mean(axis=1)})
        return replace(snapshot, cells=cells, doubts=doubts)
