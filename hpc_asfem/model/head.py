"""The equation of the head h, which is one of diffusion with wells for its point sources:

    -div(K∇h) = recharge + Σ_wells Q δ

Where the velocity b is given, h is the potential of a correction to it, with K = 1. The corrected
velocity b - ∇h then has no divergence but the water of the wells.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from hpc_asfem.assembly.degrees import with_degree
from hpc_asfem.assembly.integral import Terms
from hpc_asfem.assembly.spaces import Chunks
from hpc_asfem.grid.grid import Grid
from hpc_asfem.grid.probes import locate
from hpc_asfem.model.binding import Binder, is_zero, zero_if_nan
from hpc_asfem.model.data import Data
from hpc_asfem.model.forms import GalerkinForms, ratio
from hpc_asfem.model.keys import Keys
from hpc_asfem.model.snapshot import Snapshot
from hpc_asfem.model.weighted_points import WeightedPoints
from hpc_asfem.model.wells import Wells
from hpc_asfem.parallel import Array, largest, smallest
from hpc_asfem.problem import Boundary, Problem


class HeadData(Data):
    """The data of the head's equation. Every function here is collective."""

    is_head = True
    #: Whether no condition ties the head down, so that it is known only up to a constant.
    is_closed = False

    def __init__(self, problem: Problem, binder: Binder) -> None:
        """`problem` is that of the transport."""
        super().__init__(*_as_diffusion(problem), binder)
        self.given_velocity: Any = ufl.zero(self.dim)
        #: The size of the mesh, which is filled in once there is one.
        self.length = np.ones(())
        if problem.flow is None:
            self._open_where_crossed(binder.vector("equation.velocity", problem.velocity))
        elif problem.thickness is not None:
            self.source /= self.weight
        self.wells = Wells(binder, [replace(well, value=0) for well in problem.wells])
        given = [self.diffusion, self.source, self.value, self.flux, self.transfer]
        for datum in (*given, self.given_velocity, *self.wells.waters):
            binder.refuse_unknowns("flow" if problem.flow else "equation.velocity", datum)
            binder.parameters.refuse_in(datum, "it changes the flow, which has no adjoint")
        horizontal = self.diffusion
        if horizontal.ufl_shape:
            horizontal = horizontal[0, 0] + (horizontal[1, 1] if self.dim > 1 else 0)
        self._conductivity = binder.sampler([horizontal], self.sample_points[: self.dim + 1])

    def _open_where_crossed(self, velocity: Any) -> None:
        """Let the correction through the boundary where the given flow crosses it."""
        self.given_velocity = b = ufl.as_vector([zero_if_nan(each) for each in velocity])
        across = (1 - self.is_wall) * ufl.dot(b, self.normal)
        self.flux = -across
        self.transfer = ratio(abs(across), ufl.sqrt(ufl.dot(b, b))) / self.binder.view(self.length)

    def conductivities(self, snapshot: Snapshot) -> Array:
        """A multiple of the horizontal conductivity, at the corners of each owned cell."""
        return snapshot.in_cells(self._conductivity)[..., 0]

    def snapshot(self, grid: Grid, time: float | None) -> Snapshot:
        """Add the wells, whose screens take water in proportion to the transmissivity."""
        snapshot = super().snapshot(grid, time)
        factors = [self.conductivities(snapshot)]
        if snapshot.weights is not None:
            factors.append(snapshot.weights)
        return replace(snapshot, wells=self.wells.locate(snapshot.grid, factors, self.reach))


class HeadForms(GalerkinForms):
    """Galerkin's method, with one rule of quadrature, so that the velocity balances too."""

    data: HeadData

    def with_rule(self, kind: str, integrands: list[Any]) -> Terms:
        """Give some integrands the rule that all forms share on this kind of entity."""
        degree = 2 * self.test_degree + self.extra_degree[kind]
        if kind == "cell" and not is_zero(self.data.given_velocity):
            degree += 4  # A given velocity is seldom a polynomial.
        return [with_degree(each, degree) for each in integrands]

    def operator(self, kind: str, v: Any, u: Any) -> Terms:
        return self.with_rule(kind, [term for term, _ in super().operator(kind, v, u)])

    def load(self, kind: str, v: Any) -> Terms:
        integrands = [term for term, _ in super().load(kind, v)]
        if kind == "cell":
            integrands.append(ufl.dot(self.data.given_velocity, ufl.grad(v)))
        return self.with_rule(kind, integrands)

    def point_loads(self, snapshot: Snapshot) -> Chunks:
        """Each well adds its water."""
        assert snapshot.wells is not None
        waters, _ = self.data.wells.at(snapshot.time)
        return snapshot.wells.vectors(self.test_element, waters)

    def point_terms(self, snapshot: Snapshot) -> Chunks:
        """The head of a closed flow is tied to zero at one vertex, as stiffly as a cell ties it."""
        if not self.data.is_closed:
            return []
        stiffness = self.data.conductivities(snapshot)[:, 0] * snapshot.volumes
        strength = largest(self.data.comm, stiffness / snapshot.diameters**2)
        element = self.test_element
        return _first_vertex(snapshot.grid).matrices(element, element, np.array([strength]))


def _first_vertex(grid: Grid) -> WeightedPoints:
    """The vertex with the lowest coordinates, which does not depend on the partition."""
    vertices, point = grid.vertices[: grid.owned].reshape(-1, 3), []
    for axis in range(grid.dim):
        point.append(least := smallest(grid.comm, vertices[:, axis]))
        vertices = vertices[vertices[:, axis] == least]
    return WeightedPoints.at(locate(grid, np.array(point)))


def _as_diffusion(problem: Problem) -> tuple[Problem, Keys]:
    """Pose the head's equation as a problem of its own, with the keys of its data."""
    shape = Problem(
        problem.domain,
        thickness=problem.thickness,
        axisymmetric=problem.axisymmetric,
        curves=problem.curves,
    )
    if (flow := problem.flow) is None:
        opened = Boundary(transfer=1, ambient=0)
        entries = [
            replace(Boundary(wall=True) if each.wall else opened, on=each.on, where=each.where)
            for each in problem.boundary
        ]
        return replace(shape, diffusion=1, boundary=[*entries, opened]), Keys(own_entries=0)
    written = {"equation.diffusion": "flow.conductivity", "equation.source": "flow.recharge"}
    entries = []
    for index, entry in enumerate(flow.boundary):
        key = f"boundary[{index}]"
        written[f"{key}.value"] = f"flow.{key}.head"
        written[f"{key}.flux"] = f"flow.{key}.inflow"
        written[key] = f"flow.{key}"
        leak = {"transfer": entry.transfer, "ambient": entry.ambient}
        entries.append(
            Boundary(value=entry.head, flux=entry.inflow, on=entry.on, where=entry.where, **leak)
        )
    posed = replace(shape, diffusion=flow.conductivity, source=flow.recharge, boundary=entries)
    return posed, Keys(written)
