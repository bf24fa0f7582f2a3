"""Where u comes from and where it goes: fluxes, sources, reaction, and other integrals."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import ufl

from hpc_asfem.assembly.degrees import with_degree
from hpc_asfem.assembly.integral import Integral
from hpc_asfem.grid.grid import UNTAGGED, Field
from hpc_asfem.kernels.kernel import point_kernel
from hpc_asfem.model.discretisation import Discretisation
from hpc_asfem.model.system import System
from hpc_asfem.parallel import Array, reduce_array, total
from hpc_asfem.state.state import State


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
    """Relative to the largest term, or to all that enters if that is more."""
    storage: float = 0.0
    """∫ c ∂u/∂t."""

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)


class Answers:
    """The figures that are computed from u on request. Every function here is collective."""

    def __init__(self, scheme: Discretisation) -> None:
        self._scheme, data, forms = scheme, scheme.data, scheme.forms
        self._u = u = data.binder.symbol(forms.p)
        carried = ufl.dot(data.velocity, ufl.grad(u))
        across = (1 - data.is_wall) * forms.normal_flow * u
        self._on_facets = self._integral("boundary", [sum(forms.outward_flux(u)), across])
        self._in_cells = self._integral(
            "cell", [data.source + data.consumption, data.decay * u + data.consumption, carried]
        )
        middle = np.full((1, data.dim), 1 / (data.dim + 1))
        self._flux = point_kernel(
            data.comm, data.velocity * u - data.diffusion * ufl.grad(u), middle
        )

    def _integral(self, kind: str, integrands: list[Any]) -> list[Integral]:
        forms = self._scheme.forms
        degree = forms.test_degree + forms.p + forms.extra_degree[kind]
        return [
            self._scheme.integral(
                lambda k, t=term: [with_degree(t, degree)] * (k == kind), [], True
            )
            for term in integrands
        ]

    def balance(self, system: System, u: Field, storage: float = 0.0) -> Balance:
        data, grid, regions = self._scheme.data, system.snapshot.grid, system.regions
        cells = system.snapshot.cells.including({self._u: u.values})
        tags = data.binder.facet_tags
        present = np.array(sorted({UNTAGGED, *tags.present}))
        by_facet = np.zeros(grid.facet_markers.size)
        for slots, values in self._on_facets[0].chunks(cells, regions):
            np.add.at(by_facet, slots[:, 0], values)
        slots = grid.facets.boundary[:, 0]
        places = np.searchsorted(present, grid.facet_markers.ravel()[slots])
        by_marker = reduce_array(
            grid.comm,
            [np.bincount(places, weights, len(present)) for weights in (by_facet[slots], None)],
        )
        sums = [part.local_sum(cells, regions) for part in (*self._in_cells, self._on_facets[1])]
        source, reaction, carried, across, exchange = reduce_array(
            grid.comm, [*sums, np.abs(by_facet[slots]).sum() / 2]
        ).tolist()
        source += float(data.point_sources.rates(system.snapshot.time).sum())
        divergence = 0.0 if data.is_conservative else across - carried
        fluxes = {
            name: float(by_marker[0, chosen].sum())
            for name, markers in tags.labels().items()
            if by_marker[1, chosen := np.isin(present, markers)].any()
        }
        outflow = float(by_marker[0].sum())
        size = max(map(abs, (*fluxes.values(), exchange, source, reaction, divergence, storage)))
        defect = abs(outflow - source + reaction - divergence + storage) / (size or 1)
        return Balance(fluxes, outflow, source, reaction, divergence, defect, storage)

    def on_request(
        self, system: System, state: State, storage: float
    ) -> dict[str, Callable[[], Any]]:
        """Fluxes through the boundary are those of the unbounded u, which solves the equation."""
        u, unbounded = state.solution, state.unbounded
        return {
            "balance": lambda: self.balance(system, unbounded, storage),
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
