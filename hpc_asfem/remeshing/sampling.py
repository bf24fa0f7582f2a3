"""The fields of one distributed grid on another. Every function here is collective."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import basix
import numpy as np

from hpc_asfem.exchange import Route
from hpc_asfem.grid import simplex
from hpc_asfem.grid.directory import Directory
from hpc_asfem.grid.grid import Field, Grid, largest_of_each
from hpc_asfem.grid.probes import CellBoxes
from hpc_asfem.parallel import Array, reduce_array

# A point on a facet counts for a cell even if rounding makes a barycentric coordinate negative.
_NEARLY_INSIDE = 1e-6


class Sampler:
    """A sampler evaluates the fields of a source grid at the points of any other grid."""

    def __init__(self, source: Grid) -> None:
        self._source = source
        corners = source.vertices[: source.owned]
        self._boxes = CellBoxes(source, 0.0)
        # A curved wall bulges out of the source.
        margins = np.ptp(corners, axis=1).max(axis=1)[:, None, None] / 2
        box = [
            (corners - margins).min(axis=(0, 1), initial=np.inf),
            (corners + margins).max(axis=(0, 1), initial=-np.inf),
        ]
        self._directory = Directory(source.comm, np.array(box))

    @cached_property
    def _centres(self) -> Any:
        from scipy.spatial import KDTree  # Slow to import.

        return KDTree(self._source.vertices[: self._source.owned].mean(axis=1))

    def __call__(self, field: Field, grid: Grid) -> Field:
        """Interpolate a field on the cells of another grid.

        Where the field jumps, each cell gets the values on its own side.
        """
        values = self.at(field, grid, simplex.nodes(grid.dim, field.degree))
        return field._replace(values=grid.with_ghosts(values))

    def at(self, field: Field, grid: Grid, weights: Array) -> Array:
        """Evaluate a field at owned cells' barycentric points, as (cells, points * components)."""
        corners, width = grid.vertices[: grid.owned], math.prod(field.shape)
        points = (weights @ corners).reshape(-1, 3)
        inside = (simplex.just_inside(weights) @ corners).reshape(-1, 3)
        route, which, cells, depths = self._search(inside)
        source, element = self._source, simplex.lagrange(grid.dim, field.degree)
        places = simplex.locate(source.vertices[cells], route.send(points[which])[:, None])[:, 0]
        nodal = field.values[cells].reshape(len(cells), element.dim, width)
        values = route.reply(np.einsum("ij,ijk->ik", simplex.basis_at(element, places), nodal))
        best = largest_of_each(which, route.reply(depths))
        return values[best].reshape(grid.owned, len(weights) * width)

    def fitted(self, fields: Sequence[Field], grid: Grid, degree: int) -> list[Array]:
        """Project each scalar field onto the polynomials of a degree, on each owned cell."""
        dim, count = grid.dim, len(fields)
        points, weights = simplex.quadrature(dim, 2 * degree, basix.QuadratureType.gauss_jacobi)
        points, roots = simplex.barycentric(points), np.sqrt(weights)
        basis = simplex.basis_at(simplex.lagrange(dim, degree), points)
        fit = (np.linalg.pinv(basis * roots[:, None]) * roots).T
        raised = np.dstack(
            [f.values @ simplex.interpolation(dim, f.degree, degree) for f in fields]
        )
        field = Field(raised.reshape(len(raised), count * fit.shape[1]), degree, (count,))
        samples = self.at(field, grid, points).reshape(grid.owned, len(points), count)
        return [samples[..., index] @ fit for index in range(count)]

    def least(self, points: Array, values: Array) -> Array:
        """Give each owned cell of the source the least value of all ranks' points in it."""
        route, which, cells, depths = self._search(points)
        found, inside = np.full(self._source.owned, np.inf), depths > -_NEARLY_INSIDE
        np.minimum.at(found, cells[inside], route.send(values[which])[inside])
        return found

    def _search(self, points: Array) -> tuple[Route, Array, Array, Array]:
        """Send the points to the ranks that may hold them.

        This gives the route, the point of each row sent, and the cell and depth of each received.
        """
        ranks, which = self._directory.candidates(points)
        route = Route(self._source.comm, ranks)
        return route, which, *self._cells_of(route.send(points[which]))

    def misfit(self, field: Field, sampled: Field, grid: Grid) -> float:
        """Estimate the relative L² distance between a field and its interpolant `sampled`."""
        weights = (simplex.nodes(grid.dim, 1) + 1 / (grid.dim + 1)) / 2
        true = self.at(field, grid, weights)
        basis = simplex.basis_at(simplex.lagrange(grid.dim, field.degree), weights)
        nodal = sampled.values[: grid.owned].reshape(-1, basis.shape[1], math.prod(field.shape))
        errors = (basis @ nodal).reshape(true.shape) - true
        volumes = grid.measures()
        error, size = reduce_array(grid.comm, [(volumes @ x**2).sum() for x in (errors, true)])
        return math.sqrt(error / (size or 1))

    def _cells_of(self, points: Array) -> tuple[Array, Array]:
        """Find the owned cell that holds each point, or a near one, and the point's depth there."""
        if len(points) == 0:
            return np.empty(0, int), np.empty(0)
        which, cells = self._boxes.around(points)
        (outside,) = np.nonzero(np.bincount(which, minlength=len(points)) == 0)
        if len(outside):
            which = np.concatenate([which, outside])
            cells = np.concatenate([cells, self._centres.query(points[outside])[1]])
        depths = simplex.locate(self._source.vertices[cells], points[which, None])[:, 0].min(axis=1)
        best = largest_of_each(which, depths)
        return cells[best], depths[best]
