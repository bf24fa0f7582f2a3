"""The flow b = -K∇h, from a head of degree p for u and one of degree p + 1 for u⁺.

The head is a block of the residual, and is assembled and solved as a species is. It depends on no
species, so it is solved first, and only once for each mesh and each state of its data. Its test
functions are those of the transport, whose mass is therefore kept as well as the head is solved.
Every function here is collective.
"""

import copy
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl

from hpc_asfem.assembly.integral import Integral, Terms
from hpc_asfem.errors import InputError, warn
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Field, Grid
from hpc_asfem.model.binding import Binder
from hpc_asfem.model.blocks import Blocks, Discrete
from hpc_asfem.model.discretisation import Discretisation, Energy
from hpc_asfem.model.forms import ratio
from hpc_asfem.model.head import HeadData, HeadForms
from hpc_asfem.model.separation import factors_in_time
from hpc_asfem.model.snapshot import SolvedFlow
from hpc_asfem.model.start import Start
from hpc_asfem.model.system import System
from hpc_asfem.parallel import Array, largest, reduce_array, total
from hpc_asfem.problem import Problem
from hpc_asfem.settings import NO_BOUNDS, Method, Solver

#: Gives the heads of u and of u⁺ on one mesh at one time.
HeadSolver = Callable[[Discrete, float | None], list[Field]]
# So many flows are kept for each mesh, which covers the stages of a step and a few seasons.
_KEPT = 8
# A combination of heads must give each factor in time to this share. Its weights magnify what the
# solves have left, so they may add up to no more than the second number.
_SAME_FACTOR, _MOST_WEIGHT = 1e-12, 10
# In a closed flow, this share of all the water may fail to balance by quadrature alone.
_IMBALANCE = 1e-4
# A given velocity that misses more than this share of the wells' water gets a warning.
_UNCARRIED = 0.01


class Darcy(Blocks):
    """The block of the head, and the flow that follows from it."""

    matrices_vary = True

    def __init__(self, problem: Problem, binder: Binder) -> None:
        before, p = len(binder.timed), binder.degree
        self.data = data = HeadData(problem, binder)
        super().__init__(binder, [binder.symbol(p)], binder.timed[before:])
        self._heads = [*self.symbols, *self.enriched_symbols]
        self._is_correction = self._may_warn = problem.flow is None
        #: The water that is added in a unit of volume.
        self.recharge = data.source
        #: This is 1 on the parts of the boundary that water may cross.
        self.is_open = data.conditions.indicator(lambda entry: not entry.wall)
        #: The symbols for the velocities of u and of u⁺.
        self.velocities = [binder.symbol(degree, (self.dim,)) for degree in (p - 1, p)]
        self._known: tuple[Any, dict[Any, SolvedFlow]] = (None, {})
        #: If only its loads change, the heads are linear in these factors and in 1.
        self._factors = None
        if self.timed and not data.matrices_vary:
            self._factors = factors_in_time(binder, [datum for _, datum in self.timed])
        #: The last heads that were solved for on the present mesh, after their factors.
        self._solutions: deque[tuple[Array, list[Field]]] = deque(maxlen=_KEPT)

    def compile(
        self,
        grid: Grid,
        time: float | None,
        accuracy: float,
        solver: Callable[["Darcy"], HeadSolver],
    ) -> None:
        """Check the data on the given mesh, and compile the block with its solver."""
        data, p = self.data, self.binder.degree
        data.length[...] = grid.diagonal()
        given = data.snapshot(grid, time)
        method = Method(name="cip", degree=p, bounds=NO_BOUNDS)
        scheme = Discretisation(data, {}, given, method, Solver(), [data], accuracy, False)
        self.schemes = [scheme]
        #: The mean of the heads that the boundary sets.
        self.mean_head = Start(data, given).mean
        # The recharge of u⁺ is not corrected at curved interfaces, as that of the species is not.
        enriched = copy.copy(data)
        enriched.diffusion = data.enriched_diffusion
        self._forms = [
            HeadForms(own, scheme.method, scheme.survey, head.ufl_element())
            for own, head in zip((data, enriched), self._heads, strict=True)
        ]
        self._projections, self.normal_flows = [], []
        for forms, head in zip(self._forms, self._heads, strict=True):
            forms.extra_degree = scheme.forms.extra_degree
            self._projections.append(_Velocity(scheme, forms, head))
            self.normal_flows.append(sum(forms.outward_flux(head)))
        if data.is_unfitted:
            self._energy = Energy(scheme, enriched.diffusion)
        ties = data.has_value + ratio(data.transfer * grid.diagonal(), data.largest_diffusion)
        integral = scheme.numbers({"boundary": [self.binder.constant(1), ties]}, 2)
        area, tied = reduce_array(
            self.comm, integral.local_sums(given.cells, scheme.regions(given))
        )
        data.is_closed = not tied > 1e-9 * area
        self._added_water = scheme.numbers({"boundary": [data.transfer * self._heads[1]]}, 2)
        self._solve = solver(self)

    def forms(self, index: int, is_enriched: bool) -> HeadForms:
        return self._forms[is_enriched]

    def check_balance(self, load: Array, time: float | None) -> None:
        """Refuse a closed flow in which the water does not add up to zero."""
        net, gross = reduce_array(self.comm, [load.sum(), abs(load).sum()])
        waters, _ = self.data.wells.at(time)
        if self.data.is_closed and abs(net) > _IMBALANCE * max(gross, abs(waters).sum()):
            more = "enters than leaves" if net > 0 else "leaves than enters"
            raise InputError(
                f"flow: {abs(net):.6g} more water {more} in unit time, and no boundary takes up "
                "the difference. Make the wells, the recharge and the inflows add up to zero, or "
                "give a [[flow.boundary]] a `head`."
            )

    def on(self, grid: Grid, time: float | None) -> SolvedFlow:
        """The flow on a mesh at a time."""
        if self._known[0] is not grid.mesh:
            self._known = (grid.mesh, {})
            self._solutions.clear()
        known, key = self._known[1], self.data_key(time)
        flow = known.pop(key) if key in known else self._solved(Discrete(self, grid, time), time)
        known[key] = flow
        if len(known) > _KEPT:
            del known[next(iter(known))]
        return known[key]

    def _superposed(self, discrete: Discrete, time: float | None) -> list[Field]:
        """Combine the heads of earlier times if they give those of this one, and else solve."""
        if self._factors is None or time is None:
            return self._solve(discrete, time)
        factors = np.append(1.0, self._factors(time))
        if self._solutions and np.isfinite(factors).all():
            known = np.transpose([each for each, _ in self._solutions])
            scales = np.maximum(np.abs(known).max(axis=1), np.abs(factors)) + 1e-300
            weights = np.linalg.lstsq(known / scales[:, None], factors / scales, rcond=None)[0]
            is_exact = np.all(np.abs(known @ weights - factors) <= _SAME_FACTOR * scales)
            if is_exact and np.abs(weights).sum() <= _MOST_WEIGHT:
                kinds = zip(*(heads for _, heads in self._solutions), strict=True)
                return [
                    Field(np.tensordot(weights, [h.values for h in own], 1), own[0].degree)
                    for own in kinds
                ]
        self._solutions.append((factors, self._solve(discrete, time)))
        return self._solutions[-1][1]

    def _solved(self, discrete: Discrete, time: float | None) -> SolvedFlow:
        head, enriched_head = self._superposed(discrete, time)
        values = dict(zip(self._heads, (head.values, enriched_head.values), strict=True))
        system = discrete.given[0].including(values)
        snapshot = system.snapshot
        velocities = [project(system) for project in self._projections]
        values |= zip(self.velocities, map(system.grid.with_ghosts, velocities), strict=True)
        values |= {symbol: snapshot.cells.data[symbol] for symbol in self.data.boundary_symbols}
        if self.data.is_closed:
            mean = total(self.comm, snapshot.integrals(head)) / total(self.comm, snapshot.volumes)
            head = head._replace(values=head.values - mean)
        if self._may_warn:
            self._warn_if_uncarried(system)
        doubts, shifts = self._errors(system, *velocities)
        if snapshot.softening is not None:
            energies = self._energy(snapshot, system.regions, enriched_head.values)
            doubts += snapshot.softening * energies / (total(self.comm, energies) or 1)
        reported = None if self._is_correction else head
        return SolvedFlow(values, snapshot.wells, doubts, shifts, reported)

    def _warn_if_uncarried(self, system: System) -> None:
        waters, _ = self.data.wells.at(system.snapshot.time)
        added = total(
            self.comm, self._added_water.local_sums(system.snapshot.cells, system.regions)
        )
        if abs(added) > _UNCARRIED * abs(waters).sum() and abs(added - waters.sum()) < abs(added):
            self._may_warn = False
            warn(
                f"equation.velocity does not carry the water of the wells: {abs(added):.3g} in "
                "unit time is missing. A flow between them and the open boundary is added to it. "
                "To choose that flow, add it to the velocity, or give [flow] in its place."
            )

    def _errors(self, system: System, own: Array, enriched: Array) -> tuple[Array, Array]:
        """Estimate a `SolvedFlow`'s doubts and shifts from the velocities b of u and b⁺ of u⁺.

            doubt_T = w_T ‖b⁺ - b‖²_T / Σ_T w_T ‖b⁺‖²_T,    w = (r / L)^(d-1) / K
            shift_T = (‖b⁺ - b‖²_T / ‖b⁺‖²_T)^(1 - 1/(2p))

        A smooth answer has the square of b's relative error. The energy of a well is infinite, so
        it counts less as the distance r from one falls. A cell's own relative error e acts for as
        far as the flow stays alike, which is e^(-1/p) cells.
        """
        grid, dim, p = system.grid, self.dim, self.binder.degree
        own, enriched = (
            b.reshape(len(b), b.shape[1] // dim, dim).swapaxes(1, 2) for b in (own, enriched)
        )
        change = enriched - own @ simplex.interpolation(dim, p - 1, p)
        errors, sizes = (
            np.square(b @ simplex.mass_root(dim, p)).sum(axis=(1, 2)) for b in (change, enriched)
        )
        distances = self.data.wells.distances(grid.vertices[: grid.owned].mean(axis=1))
        weights = system.snapshot.volumes / self.data.conductivities(system.snapshot).mean(axis=1)
        weights *= np.minimum(distances / grid.diagonal(), 1) ** (dim - 1)
        doubts = weights * errors / (total(self.comm, weights * sizes) or 1)
        noise = np.finfo(float).eps * largest(self.comm, sizes) or 1
        return doubts, (errors / (errors + sizes + noise)) ** (1 - 0.5 / p)


class _Velocity:
    """Projects the velocity onto the degree of the head's gradient, cell by cell:

        (b, v) = (b_given - K∇h, v) + (h - h_given, Kn·v)_∂Ω

    The second term lifts Nitsche's symmetric term, so that b balances against the head's test
    functions up to the boundary.
    """

    def __init__(self, scheme: Discretisation, forms: HeadForms, head: Any) -> None:
        data = forms.data
        element = simplex.lagrange(data.dim, forms.test_degree - 1)
        by_kind = {
            "cell": data.given_velocity - data.diffusion * ufl.grad(head),
            "boundary": data.has_value * (head - data.value) * forms.conormal,
        }

        def moment(axis: int) -> Integral:
            def terms(kind: str, v: Any) -> Terms:
                return forms.with_rule(kind, [by_kind[kind][axis] * v] if kind in by_kind else [])

            return scheme.integral(terms, [element], subdivided=True)

        def mass(kind: str, v: Any, u: Any) -> Terms:
            return forms.with_rule(kind, [u * v] if kind == "cell" else [])

        self._moments = [moment(axis) for axis in range(data.dim)]
        self._mass = scheme.integral(mass, [element] * 2, subdivided=True)
        self._width = element.dim

    def __call__(self, system: System) -> Array:
        """The velocity on the owned cells, from a system that holds the head."""
        snapshot, regions, width = system.snapshot, system.regions, self._width
        moments = np.dstack([snapshot.tensors(each, regions, width) for each in self._moments])
        values = np.linalg.solve(snapshot.tensors(self._mass, regions, width, width), moments)
        return values.reshape(len(values), width * system.grid.dim)
