"""Wells: their rates, and the points at which they act on a mesh."""

import itertools
from collections.abc import Sequence

import numpy as np

from hpc_asfem.errors import InputError, format_point
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Grid
from hpc_asfem.grid.probes import locate_all
from hpc_asfem.groundwater import Well
from hpc_asfem.model.binding import Binder
from hpc_asfem.model.points import checked_point, uniform_rate
from hpc_asfem.model.weighted_points import WeightedPoints
from hpc_asfem.parallel import Array, total

# Of the mesh's size. It moves a screen off the edges and facets that it may run along.
_NUDGE = 1e-9 * np.sqrt([2.0, 3.0, 5.0])
_POINTS_IN_A_CELL = 7  # Exact for the product of two functions of degree 6.


class Wells:
    def __init__(self, binder: Binder, wells: Sequence[Well]) -> None:
        self.names, self._ends = [well.name for well in wells], []
        #: Whether each was given as a point source, whose key is then its name.
        self.are_sources = np.array([name.startswith("source[") for name in self.names], bool)
        self.keys = [n if self.are_sources[i] else f"well[{i}]" for i, n in enumerate(self.names)]
        pairs = list(zip(self.keys, wells, strict=True))
        for key, well in pairs:
            ends = {"at": well.at} | ({} if well.to is None else {"to": well.to})
            self._ends.append([checked_point(f"{key}.{k}", x) for k, x in ends.items()])
        self.waters = [uniform_rate(binder, f"{key}.water", well.water) for key, well in pairs]
        self.values = [uniform_rate(binder, f"{key}.value", well.value) for key, well in pairs]
        #: The names of those in which u is a result: not of one that only injects.
        self.observed = [
            name
            for i, name in enumerate(self.names)
            if not self.are_sources[i] and (binder.value_of(self.waters[i]) or 0) <= 0
        ]
        self._at = binder.functions_of_time(self.waters + self.values)

    def __len__(self) -> int:
        return len(self.names)

    def at(self, time: float | None) -> tuple[Array, Array]:
        """Each one's water, and the value of what it injects."""
        found = self._at(time).reshape(2, -1)
        for kind, index in np.argwhere(~np.isfinite(found))[:1]:
            key = f"{self.keys[index]}.{('water', 'value')[kind]}"
            raise InputError(f"{key}: it is not finite at t = {time or 0:g}. Check the expression.")
        return found[0], found[1]

    def injected(self, time: float | None) -> Array:
        """The values of those that inject."""
        waters, values = self.at(time)
        return values[waters > 0]

    def of_observed(self, values: Array) -> dict[str, float]:
        return {name: float(values[self.names.index(name)]) for name in self.observed}

    def locate(self, grid: Grid, factors: Sequence[Array], reach: float) -> WeightedPoints:
        """Along a screen the water is shared as the product of the `factors` is. Collective.

        Each factor is given at the corners of the owned cells, or by one value in each.
        """
        parts = [(np.zeros(0, int), np.zeros(0, int), np.zeros((0, grid.dim + 1)), np.zeros(0))]
        for index, (key, ends) in enumerate(zip(self.keys, self._ends, strict=True)):
            found = locate_all(grid, f"{key}.at", ends[:1], reach)
            cells, weights, shares = found.cells, found.weights, np.ones(len(found.cells))
            if ends[-1] != ends[0]:
                locate_all(grid, f"{key}.to", ends[1:], reach)
                cells, weights, lengths = _along(grid, key, ends)
                # In a well on the axis of symmetry, a cell's mean radius would be far off.
                shares = lengths * np.prod([(weights * f[cells]).sum(1) for f in factors], axis=0)
            shares = shares / total(grid.comm, shares)
            parts.append((np.full(len(cells), index), cells, weights, shares))
        return WeightedPoints(len(self), *map(np.concatenate, zip(*parts, strict=True)))

    def distances(self, points: Array) -> Array:
        """To the nearest well."""
        least = np.full(len(points), np.inf)
        for ends in self._ends:
            offsets, along = points[:, : len(ends[0])] - ends[0], np.subtract(ends[-1], ends[0])
            shares = np.clip(offsets @ along / (along @ along or 1), 0, 1)
            least = np.minimum(least, np.linalg.norm(offsets - shares[:, None] * along, axis=1))
        return least


def _along(grid: Grid, key: str, given: Sequence[Sequence[float]]) -> tuple[Array, Array, Array]:
    """Gauss points on the part of a segment in each owned cell, with their shares of its length."""
    dim, size = grid.dim, grid.diagonal()
    ends, vertices = np.pad(given, ((0, 0), (0, 3 - dim))), grid.vertices[: grid.owned]
    margin = 2 * size * _NUDGE.max()
    is_near = vertices.min(axis=1) <= ends.max(axis=0) + margin
    (cells,) = np.nonzero((is_near & (vertices.max(axis=1) >= ends.min(axis=0) - margin)).all(1))
    for signs in itertools.product((1, -1), repeat=dim):
        moved = ends + size * _NUDGE * np.pad(signs, (0, 3 - dim))
        both = simplex.locate(vertices[cells], np.broadcast_to(moved, (len(cells), 2, 3)))
        first, change = both[:, 0], both[:, 1] - both[:, 0]
        with np.errstate(divide="ignore", invalid="ignore"):
            roots = -first / change
        start = np.where(change > 0, roots, 0).max(axis=1, initial=0)
        end = np.where(change < 0, roots, 1).min(axis=1, initial=1)
        lengths = np.maximum(end - start, 0) * ((change != 0) | (first > 0)).all(axis=1)
        if total(grid.comm, lengths) > 0.999:
            points, shares = np.polynomial.legendre.leggauss(_POINTS_IN_A_CELL)
            hit, places = np.nonzero(np.outer(lengths, shares))
            at = start[hit] + lengths[hit] * (points[places] + 1) / 2
            weights = first[hit] + at[:, None] * change[hit]
            return cells[hit], weights, lengths[hit] * shares[places]
    raise InputError(
        f"{key}: its screen leaves the mesh between {format_point(given[0])} and "
        f"{format_point(given[1])}. Shorten it, or make two wells of it."
    )
