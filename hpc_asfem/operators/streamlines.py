"""Coordinates in which a streamline is short, so that a partition made in them follows the flow.

A cut across a streamline costs the Schwarz method an iteration, and a cut along one nothing. Take
any function of place, and subtract how it has changed since the inflow: that is one solve with the
transport matrix. What is left is constant along streamlines, and where diffusion or a reaction
makes the flow unimportant, it is the function itself.
"""

import math
from collections.abc import Callable

import numpy as np
import ufl

from hpc_asfem.assembly.integral import Integral
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Field
from hpc_asfem.model.data import Data
from hpc_asfem.model.system import System
from hpc_asfem.parallel import Array, total

_LEAST_WIDTH = {2: 5, 3: 8}  # Of a rank's part, in cells; below it the overlap costs too much.
_RENEWED_AFTER = 8  # Times as many cells: parts may then be thinner, and the flow is better known.
_FLAT = 0.01  # With a streamline this short beside a part's width, new coordinates gain nothing.


class StreamCoordinates:
    """Every function here is collective."""

    def __init__(self, data: Data, degree: int) -> None:
        self._centre, self._length = data.binder.symbol(0, (data.dim,)), data.binder.symbol()
        self._renewal, self.are_in_use = 0.0, False
        offset = ufl.SpatialCoordinate(data.domain) - self._centre
        # Closed streamlines round one centre differ only in their mean distance from it.
        rates = [*data.velocity, 2 * ufl.dot(data.velocity, offset) / self._length]
        element = simplex.lagrange(data.dim, degree)
        self._loads = [
            Integral(
                data.comm,
                data.domain,
                lambda kind, v, rate=rate: [(rate * v, degree + 1)] * (kind == "cell"),
                [element],
                weight=data.weight,
            )
            for rate in rates
        ]

    def __call__(
        self, system: System, solve: Callable[[Array], Array], has_stalled: bool
    ) -> Field | None:
        """Compute the coordinates at each cell's vertices, or give None if the last still do.

        `solve` may be rough.
        Where the ILU alone `has_stalled`, coarse levels take over, and they need compact parts.
        """
        grid, comm = system.grid, system.grid.comm
        cells, dim = grid.cell_map.size_global, grid.dim
        if has_stalled and self.are_in_use:
            self.are_in_use, self._renewal = False, math.inf
            return Field(grid.vertices.reshape(-1, 3 * (dim + 1)), 1, (3,))
        if cells < self._renewal:
            return None
        cells_per_part = cells / total(comm, grid.owned > 0)
        kept = min(_LEAST_WIDTH[dim] ** dim / cells_per_part, 1) ** (1 if dim == 2 else 0.5)
        is_final = kept * comm.size < _FLAT
        if has_stalled and not is_final:
            return None
        self.are_in_use, self._renewal = True, math.inf if is_final else _RENEWED_AFTER * cells
        return self._shortened(system, solve, kept)

    def _shortened(self, system: System, solve: Callable[[Array], Array], kept: float) -> Field:
        """A streamline has the share `kept` of its length."""
        snapshot, grid = system.snapshot, system.snapshot.grid
        count, dim = len(grid.cell_markers), grid.dim
        centre, length = np.mean(grid.bounds, axis=0), np.array([snapshot.diagonal / 2])
        cells = snapshot.cells.including(
            {
                s: np.broadcast_to(v, (count, len(v)))
                for s, v in ((self._centre, centre), (self._length, length))
            }
        )
        offsets = grid.vertices[..., :dim] - centre
        places = np.dstack([offsets, np.einsum("ijk,ijk->ij", offsets, offsets) / length])
        for axis, load in enumerate(self._loads):
            (rhs,) = system.trial.assemble(load.chunks(cells, snapshot.regions()), dim + 1)
            places[..., axis] -= (1 - kept) * system.trial.on_cells([solve(rhs)])[:, : dim + 1]
        places[..., dim] *= 1 - kept
        return Field(places.reshape(count, (dim + 1) ** 2), 1, (dim + 1,))
