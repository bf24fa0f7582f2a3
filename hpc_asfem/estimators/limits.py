"""The range of values that the maximum principle allows."""

import math
from collections.abc import Sequence

import numpy as np
import ufl

from hpc_asfem.assembly.subdivision import Subdivision
from hpc_asfem.grid import simplex
from hpc_asfem.kernels.kernel import Cells, Kernel, facet_kernel, point_kernel
from hpc_asfem.model.binding import is_zero
from hpc_asfem.model.discretisation import Discretisation
from hpc_asfem.model.system import System
from hpc_asfem.parallel import Array, largest, smallest

_NOISE = 1e-10  # Of the largest speed. Less than this across a wall is rounding.


class DataRange:
    """A constant M bounds u from above if M ≥ g, μM ≥ f and no flux adds to u; likewise below."""

    def __init__(self, scheme: Discretisation) -> None:
        """Collective."""
        data, forms = scheme.data, scheme.forms
        self._comm, self._in_cells = data.comm, None
        if not (is_zero(data.source) and is_zero(data.reaction)):
            both = ufl.as_vector([data.source, data.reaction])
            self._in_cells = point_kernel(data.comm, both, data.sample_points.copy())
        strength = forms.inflow + data.has_value * forms.normal_diffusion
        acts = ufl.Or(ufl.gt(strength, 0), ufl.gt(data.transfer, 0))
        level = ufl.conditional(ufl.gt(data.transfer, 0), data.ambient, forms.acting_value)
        watched = [ufl.conditional(acts, 1, 0), level, data.conditions.flux]
        watched.append(ufl.conditional(ufl.gt(data.has_value * strength, 0), 1, 0))
        # Where a wall stops all flux, a flow towards it piles u up, and one away thins it out.
        watched.append(data.is_wall * forms.normal_flow if data.is_conservative else 0)
        self._noise = _NOISE * scheme.survey.speed
        # With the nodes for points, each Lagrange function picks out one sample.
        points = np.ascontiguousarray(simplex.just_inside(simplex.nodes(data.dim - 1, 2))[:, 1:])
        rule = (points, np.ones(len(points))) if data.dim > 1 else 0
        self._on_boundary = facet_kernel(data.comm, data.domain, watched, rule, 2)
        self._nodes = len(simplex.nodes(data.dim, 2))
        self._point_sources, self._wells = data.point_sources, data.wells

    def _along_boundary(self, system: System) -> Array:
        sums = _samples(self._on_boundary, system.snapshot.cells, system.regions["boundary"], 6)
        sums = sums.reshape(-1, self._nodes, 6)
        sums = sums[sums[..., 0] > sums[..., :1].max(axis=1) / 2]
        return np.asarray((sums[:, 1:] / sums[:, :1]).T)

    def imposed(self, system: System) -> tuple[float, float]:
        """The least and the greatest boundary value that u must take. Collective."""
        _, values, _, is_imposed, _ = self._along_boundary(system)
        values = values[is_imposed > 0.5]
        return smallest(self._comm, values), largest(self._comm, values)

    def __call__(self, system: System, start: Sequence[float] = ()) -> tuple[float, float]:
        """The least and the greatest value; infinite where the data set no limit. Collective.

        In time, `start` is the range so far.
        """
        # The samples lie a millionth of a cell inside, and have that much of their neighbours.
        limits = np.array(self.unrounded(system, start))
        size = np.abs(limits).max(where=np.isfinite(limits), initial=0)
        low, high = np.round(limits, 4 - math.floor(math.log10(size))) if size else limits
        return float(low) + 0.0, float(high) + 0.0

    def unrounded(self, system: System, start: Sequence[float] = ()) -> tuple[float, float]:
        """Collective."""
        cells, regions = system.snapshot.cells, system.regions
        acts, values, fluxes, _, onto_walls = self._along_boundary(system)
        sources = reactions = np.zeros(0)
        if self._in_cells:
            sources, reactions = _samples(self._in_cells, cells, regions["cell"], 2).T
        levels = np.append(values[acts > 0.5], sources[reactions > 0] / reactions[reactions > 0])
        levels = np.concatenate([levels, start, self._wells.injected(system.snapshot.time)])
        levels = np.append(levels, [0] * int((abs(onto_walls) > self._noise).any()))
        piles_up = largest(self._comm, onto_walls) > self._noise
        supplies = np.concatenate(
            [fluxes, sources[reactions <= 0], self._point_sources.rates(system.snapshot.time)]
        )

        def limit(sign: int) -> float:
            unlimited = (sign * supplies > 0).any() or (reactions < 0).any()
            unlimited |= piles_up and (sign * levels > 0).any()
            highest = largest(self._comm, math.inf if unlimited else sign * levels)
            return sign * (highest if highest > -math.inf else math.inf)

        return limit(-1), limit(1)


def _samples(kernel: Kernel, cells: Cells, region: Subdivision, width: int) -> Array:
    parts = [kernel(cells, region.whole), *(found for *_, found in region.on_pieces(kernel, cells))]
    return np.concatenate([part.reshape(-1, width) for part in parts])
