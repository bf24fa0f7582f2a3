"""Weighted points at which wells and point sources act."""

from typing import Any, NamedTuple

import numpy as np

from hpc_asfem.assembly.spaces import Chunks
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Field, Grid
from hpc_asfem.grid.probes import Located
from hpc_asfem.parallel import Array, reduce_array


class WeightedPoints(NamedTuple):
    """Points in owned cells. On all ranks together, the `shares` of each well add up to one."""

    size: int
    """The number of wells."""
    wells: Array
    cells: Array
    weights: Array
    """Barycentric."""
    shares: Array

    @classmethod
    def at(cls, found: Located) -> "WeightedPoints":
        """A well at each of some points."""
        shares = 1 / found.hits[found.points]
        return cls(len(found.hits), found.points, found.cells, found.weights, shares)

    def vectors(self, element: Any, rates: Array) -> Chunks:
        """Give the element vectors of each well's rate times v."""
        factors = self.shares * rates[self.wells]
        slots = np.asarray(self.cells[:, None] * self.weights.shape[1], np.int32)
        return [(slots, factors[:, None] * simplex.basis_at(element, self.weights))]

    def matrices(self, test: Any, trial: Any, rates: Array) -> Chunks:
        """Give the element matrices of each well's rate times u v."""
        ((slots, rows),) = self.vectors(test, rates)
        return [(slots, rows[:, :, None] * simplex.basis_at(trial, self.weights)[:, None])]

    def sums(self, samples: Array) -> Array:
        """This rank's part of each well's mean of values at the points."""
        return np.bincount(self.wells, self.shares * samples, self.size)

    def samples(self, field: Field) -> Array:
        element = simplex.lagrange(self.weights.shape[1] - 1, field.degree)
        basis = simplex.basis_at(element, self.weights)
        return np.einsum("ij,ij->i", basis, field.values[self.cells])

    def means(self, grid: Grid, field: Field) -> Array:
        """u in each well. Collective."""
        return reduce_array(grid.comm, self.sums(self.samples(field)))
