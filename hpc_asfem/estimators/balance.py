"""Where u comes from and where it goes: fluxes, sources, reaction, and other integrals."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from itertools import compress
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import ufl

from hpc_asfem.grid.grid import Field, Grid
from hpc_asfem.kernels.kernel import point_kernel
from hpc_asfem.model.discretisation import Discretisation
from hpc_asfem.model.system import System
from hpc_asfem.parallel import Array, reduce_array, total
from hpc_asfem.state.state import State

#: A sum below this share of its parts is little more than what solvers leave.
ROUNDING = 1e-6


@dataclass(frozen=True)
class Balance:
    """The outflow equals source - reaction + divergence - storage, but for the defect."""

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

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)


class Rates(NamedTuple):
    """This rank's, on each boundary facet and on each cell."""

    facets: Array
    """The outflow's part that is linear in u, its rest, and what the flow alone carries across."""
    cells: Array
    """The source, the reaction and b·∇u."""


class Answers:
    """The figures that are computed from u on request. Every function here is collective."""

    def __init__(self, scheme: Discretisation) -> None:
        self._scheme, data, forms = scheme, scheme.data, scheme.forms
        self._u = u = data.binder.symbol(forms.p)
        advects = data.flows and not data.is_conservative
        carried = ufl.dot(data.velocity, ufl.grad(u)) if advects else 0
        across = (1 - data.is_wall) * forms.normal_flow * u if advects else 0
        integrands = {
            "boundary": [*forms.outward_flux(u), across],
            "cell": [data.source + data.consumption, data.decay * u + data.consumption, carried],
        }
        self._rates = scheme.numbers(integrands, forms.test_degree + forms.p)
        middle = np.full((1, data.dim), 1 / (data.dim + 1))
        self._flux = point_kernel(
            data.comm, data.velocity * u - data.diffusion * ufl.grad(u), middle
        )
        self._tagged = WeakKeyDictionary[Any, tuple[list[str], Array]]()

    def rates(self, system: System, u: Array) -> Rates:
        cells = system.snapshot.cells.including({self._u: u})
        return Rates(
            *(self._rates.by_entity(k, cells, system.regions) for k in ("boundary", "cell"))
        )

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

    def balance(self, system: System, u: Field, storage: float, gross_storage: float) -> Balance:
        (facets, cells), (names, members) = self.rates(system, u.values), self.tags(system.grid)
        outflows, points = facets[:, 0] + facets[:, 1], self.point_rates(system.snapshot.time)
        gross = [abs(outflows).sum(), *abs(cells[:, :2]).sum(axis=0), abs(facets).sum()]
        own = [outflows.sum(), *cells.sum(axis=0), facets[:, 2].sum(), *gross, *members @ outflows]
        outflow, source, reaction, carried, across, *rest = reduce_array(
            self._scheme.comm, own
        ).tolist()
        (*gross, parts), fluxes = rest[:4], dict(zip(names, rest[4:], strict=True))
        source, divergence = source + float(points.sum()), across - carried
        terms = (*fluxes.values(), outflow, source, reaction, divergence, storage)
        exchange = max(*gross, gross_storage, float(abs(points).sum())) / 2
        size = max(*map(abs, terms), exchange, ROUNDING * parts)
        defect = abs(outflow - source + reaction - divergence + storage) / (size or 1)
        return Balance(fluxes, outflow, source, reaction, divergence, defect, storage, size)

    def point_rates(self, time: float | None) -> Array:
        return self._scheme.data.point_sources.rates(time)

    def on_request(
        self, system: System, state: State, *storage: float
    ) -> dict[str, Callable[[], Any]]:
        """Fluxes through the boundary are those of the unbounded u, which solves the equation."""
        u, unbounded = state.solution, state.unbounded
        return {
            "balance": lambda: self.balance(system, unbounded, *storage),
            "integrals": lambda: self.integrals(system, u, unbounded),
            "flux": lambda: self.flux(system, u),
        }

    def integrals(self, system: System, u: Field, unbounded: Field) -> dict[str, float]:
        found = {}
        for name, functional in self._scheme.integrals.items():
            field = unbounded if functional.integrands.is_flux else u
            values = system.nodes.owned_values(field.values, field.degree)
            quadrature = functional.integrands.quadrature(system.snapshot)
            (vector,) = functional.assemble(system.snapshot, system.trial, quadrature)
            found[name] = total(self._scheme.comm, vector @ values) + quadrature.offset
        return found

    def flux(self, system: System, u: Field) -> Array:
        """b u - κ∇u in the middle of each owned cell."""
        snapshot = system.snapshot
        return self._flux(
            snapshot.cells.including({self._u: u.values}), snapshot.grid.cell_slots()
        )[:, 0]


def relative_divergence(scheme: Discretisation) -> float:
    """∫|div b|, with the jumps of b·n, over the flow through or round the mesh. Collective."""
    data, snapshot = scheme.data, scheme.given

    def integral(**terms: Any) -> float:
        compiled = scheme.integral(lambda kind: [(terms[kind], 4)] if kind in terms else [])
        return total(data.comm, compiled.local_sum(snapshot.cells, snapshot.regions()))

    made = integral(
        cell=abs(data.divergence(data.velocity)), interior=abs(ufl.jump(data.velocity, data.normal))
    )
    through = integral(boundary=abs(scheme.forms.normal_flow) / 2)
    around = integral(cell=ufl.sqrt(ufl.dot(data.velocity, data.velocity))) / snapshot.diagonal
    made = max(made, abs(integral(boundary=scheme.forms.normal_flow)))
    return made / (max(through, around) or 1)
