"""Where u comes from and where it goes: fluxes, sources, reaction, and other integrals."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from itertools import compress
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import ufl

from hpc_asfem.assembly.integral import on_facets
from hpc_asfem.estimators.cellwise import at_midpoints
from hpc_asfem.grid.grid import Field, Grid
from hpc_asfem.model.discretisation import Discretisation
from hpc_asfem.model.forms import Forms
from hpc_asfem.model.ranges import UNLIMITED, Range
from hpc_asfem.model.system import System
from hpc_asfem.parallel import Array, reduce_array, total

#: A sum below this share of its parts is little more than what solvers leave.
ROUNDING = 1e-6
#: The lines that both a balance and a budget have, besides those of the exchanges.
LINES = ("outflow", "source", "reaction", "divergence")


@dataclass(frozen=True)
class Balance:
    """The outflow equals source - reaction + divergence + exchanges - storage, but for a defect."""

    fluxes: dict[str, float]
    """By facet tag. Tags may overlap, so their sum need not be `outflow`."""
    outflow: float
    source: float
    reaction: float
    divergence: float
    """What a flow that is not free of divergence, or leaks through walls, adds to u."""
    defect: float
    """Relative to the largest term, or to all that one of them gains and loses."""
    storage: float = 0.0
    """∫ c ∂u/∂t."""
    size: float = 0.0
    """What the defect is relative to."""
    exchanges: dict[str, dict[str, float]] = field(default_factory=dict)
    """What each well, package and fixed zone brings "in" and takes "out"."""
    wells: dict[str, float] = field(default_factory=dict)
    """u in each well that does not only inject, and in the water that each package takes."""

    def as_dict(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if name != "wells"}


def exchanged(exchanges: Mapping[str, Mapping[str, float]]) -> tuple[float, float]:
    """All that they bring, and all that they take."""
    return sum(e["in"] for e in exchanges.values()), sum(e["out"] for e in exchanges.values())


def gained(sums: Any) -> float:
    """What the other lines of a `Balance` or a `Budget` leave to be stored."""
    brought, taken = exchanged(sums.exchanges)
    return float(sums.source - sums.reaction + sums.divergence + brought - taken - sums.outflow)


class Rates(NamedTuple):
    """This rank's parts of a balance, on each boundary facet and on each cell."""

    facets: Array
    """The outflow's part that is linear in u, its rest, and what the flow alone carries across."""
    cells: Array
    """The source, the reaction and div(b u). The last rows are of points."""
    exchanges: Array
    """For each: the u that it brings and takes, and the water that it takes."""

    @property
    def outflows(self) -> Array:
        return self.facets[:, 0] + self.facets[:, 1]

    @property
    def lines(self) -> list[float]:
        """The sums that `LINES` names."""
        source, reaction, carried = self.cells.sum(axis=0)
        return [self.outflows.sum(), source, reaction, self.facets[:, 2].sum() - carried]


class RateIntegrals:
    """Gives the `Rates` of u or of u⁺, as its forms are. Collective."""

    def __init__(
        self, scheme: Discretisation, forms: Forms, symbols: Mapping[Any, Any] | None = None
    ) -> None:
        """`symbols` has those of u⁺, by the unknowns and the penalties of u."""
        self._scheme, data, self._degree = scheme, forms.data, forms.p + bool(symbols)
        self._u = u = data.binder.symbol(self._degree)
        advects = data.flows and not data.is_conservative
        carried = ufl.dot(data.velocity, ufl.grad(u)) if advects else 0
        across = (1 - data.is_wall) * forms.normal_flow * u if advects else 0
        integrands = {
            "boundary": [*forms.outward_flux(u), across],
            "cell": [
                data.own_source + data.consumption,
                data.own_decay * u + data.consumption,
                carried + data.exchanges.dilation * u,
                *data.exchanges.integrands(u),
            ],
        }
        if symbols:
            integrands["cell"] = [ufl.replace(ufl.as_ufl(t), symbols) for t in integrands["cell"]]
        # With the rule of the equations' loads, so that the lines add up as those do.
        more = forms.extra_degree["cell"] - scheme.forms.extra_degree["cell"]
        self._rates = scheme.numbers(integrands, forms.test_degree + forms.p + more)

    def __call__(self, system: System, u: Array) -> Rates:
        snapshot, data = system.snapshot, self._scheme.data
        given = snapshot.cells.including({self._u: u})
        facets, cells = (
            self._rates.by_entity(k, given, system.regions) for k in ("boundary", "cell")
        )
        cells, exchanges = cells[:, :3], cells[:, 3:].sum(axis=0).reshape(-1, 3)
        if len(data.point_sources) and data.comm.rank == 0:
            cells = np.vstack([cells, np.outer(data.point_sources.rates(snapshot.time), [1, 0, 0])])
        if snapshot.wells and len(data.wells):
            points, (waters, values) = snapshot.wells, data.wells.at(snapshot.time)
            shares = points.sums(np.ones(1))
            there = points.sums(points.samples(Field(u, self._degree)))
            gains, losses = waters.clip(0), (-waters).clip(0)
            lines = np.column_stack([gains * values * shares, losses * there, losses * shares])
            sources = data.wells.are_sources * (lines[:, 0] - lines[:, 1])
            cells = np.vstack([cells, np.column_stack([sources, 0 * sources, waters * there])])
            exchanges = np.vstack([exchanges, lines[~data.wells.are_sources]])
        return Rates(facets[:, :3], cells, exchanges)


class Answers:
    """The figures that are computed from u on request. Every function here is collective."""

    def __init__(self, scheme: Discretisation) -> None:
        self._scheme, data = scheme, scheme.data
        self._u = u = data.binder.symbol(scheme.forms.p)
        self.rates = RateIntegrals(scheme, scheme.forms)
        self.exchanges = [
            *data.exchanges.names,
            *compress(data.wells.names, ~data.wells.are_sources),
        ]
        self._flux = at_midpoints(scheme, data.velocity * u - data.diffusion * ufl.grad(u))
        self._tagged = WeakKeyDictionary[Any, tuple[list[str], Array]]()

    def by_exchange(self, sums: Array) -> dict[str, dict[str, float]]:
        """Give what each exchange brings and takes, from all ranks' `Rates.exchanges`."""
        in_and_out = self._scheme.data.exchanges.in_and_out
        rows = zip(self.exchanges, sums.reshape(-1, 3).tolist(), strict=True)
        return {name: in_and_out(name, brought, taken) for name, (brought, taken, _) in rows}

    def _in_wells(self, system: System, u: Field, sums: Array, bounds: Range) -> dict[str, float]:
        data, wells = self._scheme.data, system.snapshot.wells
        found = {
            name: float(np.clip(taken / water, *bounds)) if water else taken
            for name, (_, taken, water) in zip(self.exchanges, sums.tolist(), strict=True)
            if name in data.exchanges.losses
        }
        if wells and len(data.wells):
            found |= data.wells.of_observed(np.clip(wells.means(system.grid, u), *bounds))
        return found

    def tags(self, grid: Grid) -> tuple[list[str], Array]:
        """The names of the parts of the boundary, and as rows whether each facet is in each."""
        if grid.mesh not in self._tagged:
            markers = grid.facet_markers.ravel()[grid.facets.boundary[:, 0]]
            labels = self._scheme.data.binder.facet_tags.labels()
            rows = np.reshape(
                [np.isin(markers, each) for each in labels.values()], (len(labels), len(markers))
            )
            is_there = reduce_array(grid.comm, rows.sum(axis=1)) > 0
            self._tagged[grid.mesh] = list(compress(labels, is_there)), rows[is_there].astype(bool)
        return self._tagged[grid.mesh]

    def balance(
        self,
        system: System,
        u: Field,
        rates: Rates,
        bounds: Range = UNLIMITED,
        storage: float = 0,
        gross_storage: float = 0,
    ) -> Balance:
        comm, (names, members) = self._scheme.comm, self.tags(system.grid)
        lines = reduce_array(comm, [*rates.lines, *members @ rates.outflows]).tolist()
        outflow, source, reaction, divergence, *fluxes = lines
        own = [abs(rates.outflows).sum(), *abs(rates.cells[:, :2]).sum(axis=0)]
        *gross, parts = reduce_array(comm, [*own, abs(rates.facets).sum()]).tolist()
        sums = reduce_array(comm, rates.exchanges)
        brought, lost = exchanged(exchanges := self.by_exchange(sums))
        terms = (*lines, storage, brought, lost)
        size = max(*map(abs, terms), max(*gross, gross_storage) / 2, ROUNDING * parts)
        left = outflow - source + reaction - divergence + storage - brought + lost
        by_tag, defect = dict(zip(names, fluxes, strict=True)), abs(left) / (size or 1)
        wells = self._in_wells(system, u, sums, bounds)
        return Balance(
            by_tag, outflow, source, reaction, divergence, defect, storage, size, exchanges, wells
        )

    def flux(self, system: System, u: Field) -> Array:
        """b u - κ∇u in the middle of each owned cell."""
        return self._flux(system.including({self._u: u.values}).snapshot)


def water_balance(scheme: Discretisation) -> dict[str, tuple[float, float]]:
    """What enters and leaves on the given mesh, by the boundary and each exchange. Collective."""
    data, snapshot, across = scheme.data, scheme.given, scheme.forms.normal_flow
    lines = {"boundary": ("boundary", ufl.max_value(-across, 0), ufl.max_value(across, 0))}
    lines |= {line.name: ("cell", line.gain, line.loss) for line in data.exchanges.waters}
    found, regions = {}, scheme.regions(snapshot)
    for name, (kind, *both) in lines.items():
        sums = scheme.numbers({kind: both}, 2).local_sums(snapshot.cells, regions)
        found[name] = tuple(reduce_array(data.comm, sums).tolist())
    waters = zip(data.wells.names, data.wells.at(snapshot.time)[0].tolist(), strict=True)
    return found | {name: (max(0, water), max(0, -water)) for name, water in waters}


def relative_divergence(scheme: Discretisation) -> float:
    """∫|div b|, with the jumps of b·n, over the flow through or round the mesh. Collective."""
    data, snapshot = scheme.data, scheme.given

    def integral(kind: str, integrand: Any) -> float:
        compiled = scheme.integral_on(kind, (integrand, 4))
        return total(data.comm, compiled.local_sum(snapshot.cells, snapshot.regions()))

    jump = ufl.jump(data.weight * data.velocity, data.normal)
    made = integral("cell", abs(data.divergence(data.velocity)))
    made += integral("interior", abs(jump) / on_facets(data.weight))
    through = integral("boundary", abs(scheme.forms.normal_flow) / 2)
    around = integral("cell", ufl.sqrt(ufl.dot(data.velocity, data.velocity))) / snapshot.diagonal
    made = max(made, abs(integral("boundary", scheme.forms.normal_flow)))
    return made / (max(through, around) or 1)
