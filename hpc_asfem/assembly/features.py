"""Features of the data that are smaller than a cell: where they may hide, and where they are."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from hpc_asfem.assembly.intervals import Enclosure, Interval, extremes, nodal_range
from hpc_asfem.grid import simplex
from hpc_asfem.kernels.kernel import Cells
from hpc_asfem.parallel import Array

# With degree 1, a feature that takes less than this share of a cell is too small for u⁺ to show.
# `least_fill` scales the share by the number of nodes that u⁺ has in a cell.
_SMALL_FILL = 0.1
# A feature with less than this share of the integral of the datum's magnitude is ignored.
_NEGLIGIBLE = 1e-3
# A spike on a corner can go unseen within this share of a piece, which is ten times the distance of
# the outermost samples from the corners.
_OFF_CORNERS = 1e-5


class FeatureSearch:
    """The search compares the data's interval bounds on pieces with their values at the corners."""

    def __init__(self, data: Sequence[Any], on_facets: bool) -> None:
        self._enclosures = [Enclosure(datum) for datum in data]
        self._on_facets = on_facets
        #: Whether each datum is free of comparisons, which may hold on a mere line.
        self.are_continuous = np.array([not extract_type(d, ufl.classes.Condition) for d in data])

    def hidden(
        self,
        cells: Cells,
        slots: Array,
        corners: Array,
        means: Array,
        typical: Array,
        weighty: Array,
    ) -> Array:
        """Estimate how far each datum may stray from its samples on each piece, or 0 if not far.

        The last of the `slots` are pieces with these `corners`, and the others are whole. `means`
        are the data's mean magnitudes on each, and `typical` those on the whole mesh. A datum of
        the size `weighty` on a piece would have the whole mesh's integral there.
        """
        size = cells.vertices.shape[1]
        parents, facets = np.divmod(slots, size)
        vertices, whole = cells.vertices[parents], len(slots) - len(corners)
        vertices[whole:] = corners @ vertices[whole:]
        if self._on_facets:
            vertices = simplex.facet_vertices(vertices, facets)
        low, high = extremes(vertices.swapaxes(0, 1))
        found = np.zeros(means.shape)
        everywhere = _leaves(cells, parents, facets)
        for index, enclosure in enumerate(self._enclosures):
            mean, scale = means[:, index], typical[index]
            least, most = enclosure(low, high, everywhere)
            with np.errstate(invalid="ignore"):
                (wide,) = np.nonzero(np.isfinite(most - least) & (most - least > mean / 4))
                if not len(wide):
                    continue
                leaves = _leaves(cells, parents[wide], facets[wide])
                seen = _at_corners(enclosure, low[wide], high[wide], size - 1, leaves)
                excess = np.maximum(most[wide] - seen[1], seen[0] - least[wide])
                # Bounds are loose where a variable occurs twice, by a few times its change.
                slack = 4 * (seen[1] - seen[0]) + np.maximum(-seen[0], seen[1]) / 4 + scale / 10
                # A spike on a corner shows there, but may be over before the first sample.
                height = np.maximum(-least[wide], most[wide])
                is_on_corner = _OFF_CORNERS * height > _NEGLIGIBLE * weighty[wide, index] + 1e-300
                found[wide, index] = np.select(
                    [is_on_corner, excess > slack + 1e-300], [height, excess]
                )
        return found


def _at_corners(enclosure: Enclosure, low: Array, high: Array, dim: int, leaves: Any) -> Interval:
    """Find the range of a datum over the corners of each box."""
    least, most = np.full(len(low), np.inf), np.full(len(low), -np.inf)
    for ends in itertools.product((False, True), repeat=dim):
        corner = np.where(np.pad(ends, (0, 3 - dim)), high, low)
        bounds = enclosure(corner, corner, leaves)
        least, most = np.fmin(least, bounds[0]), np.fmax(most, bounds[1])
    return least, most


def _leaves(cells: Cells, parents: Array, facets: Array) -> Callable[[Any, int], Interval]:
    """Make the function that bounds a component of any symbol on some cells or facets."""

    @cache
    def bounds(symbol: Any, component: int) -> Interval:
        if isinstance(symbol, ufl.FacetNormal):
            return (simplex.outward_normals(cells.vertices[parents], facets)[:, component],) * 2
        if not isinstance(symbol, ufl.Coefficient):
            return -np.inf, np.inf
        values = cells.data[symbol]
        if values.strides[0] == 0 and len(values):
            return (values[0, component],) * 2
        return nodal_range(values[(parents, facets)[: values.ndim - 1]], symbol, component)

    return bounds


def are_spikes(heights: Array, measures: Array, totals: Array, volume: float) -> Array:
    """Tell whether bounds of these heights on some pieces could add to the data's totals.

    The bounds must also be far above the data's means, as those of a long formula are loose.
    """
    is_tall = _NEGLIGIBLE * heights > totals / volume
    return is_tall & (heights * measures[:, None] > _NEGLIGIBLE * totals)


def least_fill(dim: int, degree: int) -> float:
    """Give the share of a cell that a feature must take for u⁺ to show the feature."""
    return _SMALL_FILL * math.comb(2 + dim, dim) / math.comb(degree + 1 + dim, dim)


def concentrated(roots: Array, shares: Array, sizes: Array, totals: Array, fill: float) -> Array:
    """List the slots in which some datum stands out on less than the share `fill` of the entity.

    `shares` are the pieces' parts of their entities, `sizes` the integrals of the data's
    magnitudes over the pieces, and `totals` those over the mesh.
    """
    slots, which = np.unique(roots[:, 0], return_inverse=True)
    found = np.zeros(len(slots), bool)
    for size, whole in zip(sizes.T, totals, strict=True):
        if not np.isfinite(whole):  # The assembled vectors report such data.
            continue
        deviations = (size / shares - np.bincount(which, size)[which]) / (whole or 1)
        mass, square = (np.bincount(which, shares * np.abs(deviations) ** n) for n in (1, 2))
        # For a spike, mass² / square is four times the share that it takes.
        found |= (mass > 2 * _NEGLIGIBLE) & (mass**2 < 4 * fill * square)
    return slots[found]
