"""A layered grid of polygons is cut into simplices, with flows through all their facets.

This runs on one rank. Arrays are by layer, and then by column, side or triangle. Each simplex gets
its share by volume of its cell's divergence, and a uniform flow stays uniform.
"""

import numpy as np
from scipy.sparse import coo_array

from hpc_asfem.errors import InputError, format_point
from hpc_asfem.meshfiles.keys import lowest_connected, positions
from hpc_asfem.parallel import Array

#: A side below this share of its polygon's perimeter is a repeated point, rounded in two ways.
_SAME_POINT = 1e-7
#: A diagonal that cuts off less than this share of a quadrilateral would leave a sliver, so such a
#: quadrilateral is cut from its middle.
_LEAST_HALF = 0.05
#: Mean levels can cross where layers step, so a corner keeps this share of its cells' thickness.
_LEAST_HEIGHT = 0.25
#: A prism with corners a < b < c at its bottom (0 to 2) and top (3 to 5) makes these tetrahedra.
_TETRAHEDRA = np.array([[0, 1, 2, 5], [0, 1, 4, 5], [0, 3, 4, 5]])


class Plan:
    """A plan has the grid's polygons, each a fan of triangles about its middle or its first
    corner.
    """

    def __init__(self, points: Array, starts: Array, corners: Array) -> None:
        """Each polygon's `corners` go anticlockwise from its entry of `starts`."""
        self._link(points, starts, corners)
        if (is_short := self.lengths <= _SAME_POINT * self.sums(self.lengths)[self.columns]).any():
            # The two ends of each short side become one point.
            lowest = lowest_connected(corners[is_short], self._ends[is_short], len(points))
            kept, merged = np.unique(lowest, return_inverse=True)
            starts = np.append(0, self.sums(1 - is_short).cumsum())
            self._link(points[kept], starts, merged[corners[~is_short]])
        self._find_neighbours()
        self._cut()

    def _link(self, points: Array, starts: Array, corners: Array) -> None:
        """Make the sides, each of which runs from its corner to the next."""
        self.points, self._starts, self._corners = points, starts[:-1], corners.astype(np.int64)
        #: Each side belongs to this column.
        self.columns = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        self._next = np.arange(1, len(corners) + 1)
        self._next[starts[1:] - 1] = starts[:-1]
        self._ends = self._corners[self._next]
        self._along = points.take(self._ends, axis=0) - points.take(corners, axis=0)
        self.lengths: Array = np.linalg.norm(self._along, axis=1)

    def sums(self, values: Array) -> Array:
        """Sum values over each column's sides, along the last axis."""
        return np.add.reduceat(values, self._starts, axis=-1)

    def _cut(self) -> None:
        """Cut the polygons into triangles, and add the middles that this needs to the points."""
        points, columns, along = self.points, self.columns, self._along
        at = points.take(self._corners, axis=0)

        def areas(apexes: Array) -> Array:
            out = at - apexes.take(columns, axis=0)
            return (out[:, 0] * along[:, 1] - out[:, 1] * along[:, 0]) / 2

        halves, counts = areas(at[self._starts]), np.bincount(columns)
        self.areas = self.sums(halves)
        is_large = halves > _LEAST_HALF * self.areas[columns]
        has_middle = (counts > 4) | (self.sums(1 * is_large) < counts - 2)
        around = self.lengths + self.lengths[np.argsort(self._next)]
        is_first = np.arange(len(at)) == self._starts[columns]
        # The apex is the mean of the corners with these weights.
        self._shares = np.where(has_middle[columns], around / self.sums(around)[columns], is_first)
        middles = self.sums(self._shares * at.T).T
        numbers = np.where(
            has_middle, len(points) + has_middle.cumsum() - 1, self._corners[self._starts]
        )
        self.points = np.vstack([points, middles[has_middle]])
        #: Each of these sides makes one of `triangles` with its apex.
        (self.sides,) = np.nonzero(has_middle[columns] | is_large)
        #: Each triangle lies in this column.
        self.parents = columns[self.sides]
        self.triangles = np.column_stack([numbers[columns], self._corners, self._ends])[self.sides]
        self.triangle_areas = areas(middles)[self.sides]
        if self.triangle_areas.min() <= 0:
            side = self.sides[(self.triangle_areas <= 0).argmax()]
            raise InputError(
                f"its cell {columns[side] + 1}, at {format_point(at[side])}, is too concave to "
                "be cut into triangles, or its vertices go anticlockwise. Mend or split it."
            )

    def _find_neighbours(self) -> None:
        first, second, count = self._corners, self._ends, len(self.points)
        twins = positions(first * count + second, second * count + first)
        #: This column lies across each side; -1 stands for none.
        self.across = np.where(twins < 0, -1, self.columns[twins])
        _, pairs = np.unique(
            self.columns * (len(self._starts) + 1) + self.across, return_inverse=True
        )
        #: Each side has this share of the whole face between its two columns.
        self.face_shares = self.lengths / np.bincount(pairs, self.lengths)[pairs]

    def spread(self, amounts: Array) -> Array:
        """Share each column's amount among its triangles, by their areas."""
        return (amounts / self.areas)[self.parents] * self.triangle_areas

    def through_triangles(self, outflows: Array, nets: Array) -> Array:
        """Find one layer's flow out of each triangle through the edge opposite each corner.

        `outflows` leave the columns by their sides, and `nets` leave the triangles in all.
        """
        surplus = -outflows
        surplus[self.sides] += nets
        spokes = surplus.cumsum() - surplus
        spokes -= self.sums(self._shares * spokes)[self.columns]
        return np.column_stack([outflows, spokes[self._next], -spokes])[self.sides]


class Sheet:
    """A sheet is the 2D mesh of a model with one layer."""

    def __init__(self, plan: Plan, is_wet: Array) -> None:
        self._plan, self._kept = plan, is_wet[0, plan.parents]
        self.points, self.cells = plan.points, plan.triangles[self._kept]
        #: Each simplex lies in this cell, numbered as layer * columns + column.
        self.parents = plan.parents[self._kept]
        #: Each cell has this measure in the mesh.
        self.measures = plan.areas[None]

    def outflows(self, lateral: Array, _down: Array) -> Array:
        """Find the flows out through each simplex's facets, from those by each side."""
        plan, (sides,) = self._plan, lateral
        return plan.through_triangles(sides, plan.spread(plan.sums(sides)))[self._kept]


class Stack:
    """A stack is the 3D mesh of several layers, joined at the mean heights of the cells'
    corners.
    """

    def __init__(self, plan: Plan, is_wet: Array, bottom: Array, thickness: Array) -> None:
        self._plan, count = plan, len(plan.points)
        self._order = np.argsort(plan.triangles, axis=1)
        corners = np.take_along_axis(plan.triangles, self._order, axis=1)
        levels = self._levels(is_wet, bottom, thickness)
        self._kept = is_wet[:, plan.parents]
        layers, triangles = np.nonzero(self._kept)
        above = layers[:, None] * count + corners[triangles]
        self.points = np.column_stack([np.tile(plan.points, (len(levels), 1)), levels.ravel()])
        self.cells = np.hstack([above + count, above])[:, _TETRAHEDRA].reshape(-1, 4)
        self.parents = np.repeat(layers * is_wet.shape[1] + plan.parents[triangles], 3)
        self._heights = levels.take(above) - levels.take(above + count)
        self._volumes = np.zeros(self._kept.shape)
        volumes = plan.triangle_areas[triangles] * self._heights.mean(axis=1)
        self._volumes[self._kept] = volumes
        self.measures = np.bincount(self.parents[::3], volumes, is_wet.size).reshape(is_wet.shape)

    def _levels(self, is_wet: Array, bottom: Array, thickness: Array) -> Array:
        """Find the height of each point on the top of each layer, and under the last layer."""
        plan = self._plan
        pairs = (plan.triangles.ravel(), np.repeat(plan.parents, 3))
        touches = coo_array((np.ones(len(pairs[0])), pairs), (len(plan.points), len(plan.areas)))
        touches = touches.tocsr().sign()
        counts, bottoms, depths = (
            (touches @ np.where(is_wet, each, 0).T).T for each in (1.0, bottom, thickness)
        )
        under, over = ((0, 1), (0, 0)), ((1, 0), (0, 0))
        levels = np.pad(bottoms + depths, under) + np.pad(bottoms, over)
        levels /= np.maximum(np.pad(counts, under) + np.pad(counts, over), 1)
        for layer in reversed(range(len(counts))):
            least = levels[layer + 1] + _LEAST_HEIGHT * depths[layer] / np.maximum(counts[layer], 1)
            levels[layer] = np.where(counts[layer], np.maximum(levels[layer], least), levels[layer])
        return levels

    def outflows(self, lateral: Array, down: Array) -> Array:
        """Find the flows out through each simplex's facets, from those by sides and bottoms."""
        plan, up = self._plan, -np.pad(down[:-1], ((1, 0), (0, 0)))
        divergences = (plan.sums(lateral) + down + up) / np.where(self.measures, self.measures, 1)
        result, end = np.empty((len(self._heights), 12)), 0
        for layer, kept in enumerate(self._kept):  # One layer's arrays fit into the cache.
            nets = divergences[layer, plan.parents] * self._volumes[layer]
            below, above = plan.spread(down[layer]), plan.spread(up[layer])
            sides = plan.through_triangles(lateral[layer], nets - below - above)
            sides = np.take_along_axis(sides, self._order, 1)[kept]
            prisms = slice(end, end + len(sides))
            end = prisms.stop
            result[prisms] = _through_tetrahedra(
                sides.T, below[kept], above[kept], nets[kept], self._heights[prisms].T
            ).T
        return result.reshape(-1, 4)


def _through_tetrahedra(
    sides: Array, below: Array, above: Array, net: Array, heights: Array
) -> Array:
    """Find the flows through the facets of `_TETRAHEDRA` from those out of prisms."""
    # Each upright face is two triangles, whose areas are as the heights of their upright edges.
    whole, (ha, hb, hc) = heights.sum(axis=0), heights
    (a, b, c), net = sides / (whole - heights), net / whole
    first, last = (net - a - b) * hc - below, (net - b - c) * ha - above
    lowest = [a * hc, b * hc, first, below]
    return np.array([*lowest, a * hb, -last, -first, c * hb, above, last, b * ha, c * ha])
