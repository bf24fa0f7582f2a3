"""The jumps that formulas describe, and meshes that follow them.

A condition on the coordinates becomes a symbol that is 1 or 0 on each cell, and the mesh is cut
where the condition changes. A plane is cut once, and bisection keeps it. A curved surface is
replaced by the zero set of its function's linear interpolant, and is cut anew on each mesh. The
two sides of a thin shell are then parallel however coarse the mesh is.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.corealg.map_dag import map_expr_dag

from hpc_asfem import compat
from hpc_asfem.assembly.degrees import polynomial_degree
from hpc_asfem.assembly.intervals import Enclosure, Interval
from hpc_asfem.errors import InputError, format_point
from hpc_asfem.grid.cutting import PARENT, Snapper, as_parents, cut
from hpc_asfem.grid.grid import Field, Grid, extend_to_ghosts
from hpc_asfem.grid.partition import Sharing
from hpc_asfem.grid.probes import Located
from hpc_asfem.grid.refinement import SMALLEST_CELL, refine
from hpc_asfem.model.expressions import (
    expressions_in,
    has_unknown,
    indicator,
    is_scalar,
    largest_parts,
    rebuilt,
    symbols_in,
)
from hpc_asfem.model.keys import general_key
from hpc_asfem.model.levelsets import ON_THE_SURFACE, LevelSet, in_signs, is_in_space
from hpc_asfem.model.zones import Zone
from hpc_asfem.parallel import Array, largest, reduce_array, total
from hpc_asfem.problem import Problem

# These data lie on the boundary or are only reported, so they keep their formulas.
_NOT_IN_CELLS = ("boundary", "mesh.curve", "equation.exact", "output.", "goal", "well", "source[")
# A jump in these does not stay where it is, so it is not worth a cut of its own.
_AT_THE_START = ("time.initial", "equation.guess")
# A mesh that is cut anew keeps these fields: the interpolants of the curved level sets, a column
# for each zone, and the columns of its `Misfit`.
_LEVELS, _SIDES, _MISFIT = "(levels)", "(sides)", "(misfit)"
# While it is being cut it also has each interpolant's mean error in the uncut cell, that error over
# the cell's range, and whether an interface may still hide in the cell.
_GAPS, _BENDS, _HIDING = "(gaps)", "(bends)", "(hiding)"
# At most this many cells are added to find curved interfaces, which bounds the work before a solve.
_MOST_ADDED = 50_000
# Beyond this share, a first-order correction of a cell's volume means nothing.
_MOST_STRETCH = 0.5


class Misfit(NamedTuple):
    """A misfit says for each cell and ghost how the true interfaces differ from the mesh's."""

    stretches: Array
    """The true volume over that of the cell."""
    shifts: Array
    """How far the cell lies from its true place, over its own thickness."""
    too_coarse: Array
    """Whether an interface passes through the cell, or may hide in it."""
    normals: Array
    """The normal of the interface beside the cell, along which the cell is stretched."""


class Interfaces:
    """These are the interfaces of one problem. Every function that takes a grid is collective."""

    def __init__(self, symbol: Callable[[], Any], problem: Problem) -> None:
        """`symbol` makes a symbol that is constant by cell.

        A curved jump is fitted only if it is in one of the `_materials`, whose averages over a
        cell would be wrong. Any other is integrated as it is, which leaves no error of shape.
        """
        self._symbol, self._rounding = symbol, max(problem.tagged_domain.rounding, ON_THE_SURFACE)
        # Conditions that hold the same function share one level set.
        self._level_of = cache(lambda function: LevelSet(function, symbol()))
        conditions = largest_parts(_materials(problem), is_in_space)
        self._of_materials = {level for c in conditions for level in self._zone("", c).levels}
        self._zones: dict[Any, Zone] = {}
        #: Moves a new mesh's vertices onto curved walls, if there are any.
        self.project: Callable[[Grid], None] | None = None

    def __bool__(self) -> bool:
        return bool(self._zones)

    @property
    def _all(self) -> list[LevelSet]:
        return list(dict.fromkeys(f for z in self._zones.values() for f in z.levels))

    @property
    def _curved(self) -> list[LevelSet]:
        return [level for level in self._all if not level.is_flat]

    @property
    def are_curved(self) -> bool:
        return bool(self._curved)

    @property
    def are_cut_anew(self) -> bool:
        """Tell whether each mesh is cut from whole cells. A curved wall bends even a flat cut."""
        return self.are_curved or bool(self and self.project)

    def are_in(self, expression: Any, curved: bool = False) -> bool:
        """Tell whether a bound expression holds any interface, or any `curved` one."""
        symbols = symbols_in(expression)
        return any(z.side in symbols and not (curved and z.is_flat) for z in self._zones.values())

    def substituted(self, key: str, expression: Any) -> Any:
        """Replace each condition that is fitted by a test of the cell's side."""
        if general_key(key).startswith(_NOT_IN_CELLS):
            return expression
        zones = {}
        is_lasting = not general_key(key).startswith(_AT_THE_START)
        for condition in largest_parts([expression], is_in_space):
            zone = self._zones.get(condition) or self._zone(key, condition)
            curved = {level for level in zone.levels if not level.is_flat}
            is_fitted = curved <= self._of_materials if curved else is_lasting
            if is_fitted and zone.levels:
                zones[condition] = self._zones[condition] = zone

        def rule(node: Any, *operands: Any) -> Any:
            if node in zones:
                return ufl.gt(zones[node].side, 0.5)
            if isinstance(node, classes.Conditional) and self.are_in(operands[0], curved=True):
                test, chosen, otherwise = operands
                operands = test, _defined(chosen, otherwise), _defined(otherwise, chosen)
            return rebuilt(node, operands)

        return map_expr_dag(rule, expression) if zones else expression

    def _zone(self, key: str, condition: Any) -> Zone:
        levels = []

        def is_negative(function: Any) -> Any:
            levels.append(level := self._level_of(function))
            return ufl.lt(level.symbol, 0)

        logic = Enclosure(indicator(in_signs(condition, is_negative)))
        return Zone(key, self._symbol(), list(dict.fromkeys(levels)), logic)

    def sides(self, grid: Grid) -> dict[Any, Array]:
        """Give the value of each zone's symbol on each cell."""
        zones = self._zones.values()
        if _SIDES in grid.fields:
            columns = list(grid.fields[_SIDES].values.T)
        else:
            centres = grid.vertices.mean(axis=1) if zones else np.empty(0)
            values = {level: (level(centres),) * 2 for level in self._all}
            columns = [zone.holds(values)[0] for zone in zones]
        return {z.side: c.astype(float)[:, None] for z, c in zip(zones, columns, strict=True)}

    def misfit(self, grid: Grid) -> Misfit:
        """Give the differences between the true interfaces and those of the grid."""
        if _MISFIT in grid.fields:
            rows = grid.fields[_MISFIT].values
            return Misfit(rows[:, 0].copy(), rows[:, 1], rows[:, 2] > 0, rows[:, 3:].copy())
        # Only the mesh of a checkpoint that was never fitted has mixed cells.
        mixed = self._mixed_cells(grid, self._zones.values())
        zeros = np.zeros((len(mixed), grid.dim))
        return Misfit(np.ones(len(mixed)), zeros[:, 0], mixed, zeros)

    def counterparts(self, grid: Grid, points: Array, found: Located) -> Array:
        """Shift each point beside an interface by the gap between the true and the meshed one.

        A point is beside an interface if its cell touches the interface, or if it lies within the
        gap.
        """
        points, curved = np.pad(points, ((0, 0), (0, 3 - grid.dim))), self._curved
        steps, nearest = np.zeros(points.shape), np.full(len(points), np.inf)
        for index, level in enumerate(curved if _LEVELS in grid.fields else ()):
            values = grid.fields[_LEVELS].values[:, index :: len(curved)]
            sizes = np.abs(values[found.cells])
            touches = found.points[sizes.min(axis=1) <= ON_THE_SURFACE * sizes.max(axis=1)]
            is_beside = reduce_array(grid.comm, np.bincount(touches, minlength=len(points))) > 0
            true, seen = level(points), found.values(grid, Field(values, 1))
            lengths = np.linalg.norm(slopes := level.gradient(points), axis=1) + 1e-150
            is_beside |= abs(true) < 2 * abs(true - seen)
            chosen = is_beside & (abs(true) / lengths < nearest)
            nearest[chosen] = (abs(true) / lengths)[chosen]
            steps[chosen] = (slopes * ((true - seen) / lengths**2)[:, None])[chosen]
        return (points + np.nan_to_num(steps))[:, : grid.dim]

    def fitted(self, grid: Grid, sharing: Sharing) -> Grid:
        """Cut the grid so that the interfaces lie on facets. The fields are kept exactly."""
        if not self.are_cut_anew:
            is_cut = self and total(grid.comm, self._mixed_cells(grid, self._zones.values()))
            return self._cut(self._snapped(grid, sharing), sharing) if is_cut else grid
        grid, hiding = self._resolved(grid, sharing)
        hiding = grid.with_ghosts(hiding[:, None].astype(float))
        fields = {PARENT: as_parents(grid), _HIDING: _by_cell(hiding)}
        grid = self._snapped(grid, sharing, fields)
        return self._with_sides(self._cut(self._with_levels(grid), sharing))

    def check(self, grid: Grid) -> None:
        """Refuse a layer that is too thin for its sides to be told apart."""
        centre, size = np.pad(np.mean(grid.bounds, axis=0), (0, 3 - grid.dim)), grid.diagonal()
        for zone in self._zones.values():
            if (point := zone.too_thin_at(centre, size, self._rounding)) is not None:
                raise InputError(
                    f"{zone.key}: it has a layer near {format_point(point[: grid.dim])} that is "
                    "too thin for the precision of its coordinates. Widen it and scale its value "
                    "to match, or move the origin there."
                )

    def _at_nodes(self, grid: Grid, level: LevelSet) -> Array:
        """Give the values that the mesh is cut by. All ranks have the same value at a node."""
        x, size = np.asarray(grid.mesh.geometry.x), grid.diagonal()
        if _LEVELS in grid.fields and not level.is_flat:
            values, curved = np.zeros(len(x)), self._curved
            carried = grid.fields[_LEVELS].values[:, curved.index(level) :: len(curved)]
            values[compat.cell_nodes(grid.mesh)] = carried
            values[abs(values) <= level.slack(x, size, self._rounding)] = 0
        else:
            values = level.rounded(x, size, self._rounding)
        node_map = grid.mesh.geometry.index_map()
        return extend_to_ghosts(node_map, 1, values[: node_map.size_local])

    def _at_corners(self, grid: Grid, level: LevelSet) -> Array:
        return self._at_nodes(grid, level)[compat.cell_nodes(grid.mesh)]

    def _mixed_cells(self, grid: Grid, zones: Iterable[Zone]) -> Array:
        """Tell whether any of the zones holds in only a part of each cell."""

        def ranges(level: LevelSet) -> Interval:
            values = self._at_corners(grid, level)
            low, high = values.min(axis=1), values.max(axis=1)
            return low, np.where(high == 0, low, high)

        found = np.zeros(len(grid.cell_markers), bool)
        for zone in zones:
            found |= zone.is_mixed({level: ranges(level) for level in zone.levels})
        return found

    def _needed(self, grid: Grid, level: LevelSet) -> Array:
        """Find the owned cells in which the level set may bound a zone."""
        zones = [zone for zone in self._zones.values() if level in zone.levels]
        return self._mixed_cells(grid, zones)[: grid.owned]

    def _snapped(self, grid: Grid, sharing: Sharing, fields: Mapping[str, Field] = {}) -> Grid:
        """Snap the nodes and attach `fields`. Moving a node would distort any field of the grid."""
        may_move, grid = not grid.fields, grid.with_fields({**grid.fields, **fields})
        if not may_move:
            return grid
        snapper = Snapper(refine(grid, np.zeros(grid.owned, bool), True, sharing))
        size = grid.diagonal()
        functions = {f: partial(f.rounded, size=size, rounding=self._rounding) for f in self._all}
        for level, at in functions.items():
            snapper.hold(at, level.gradient)
        for level, at in functions.items():
            snapper.snap(self._needed(snapper.grid, level), at, level.gradient)
        return snapper.grid

    def _cut(self, grid: Grid, sharing: Sharing) -> Grid:
        for level in self._all:
            grid = cut(grid, self._at_nodes(grid, level), self._needed(grid, level), sharing)
        return grid

    def _resolved(self, grid: Grid, sharing: Sharing) -> tuple[Grid, Array]:
        """Refine until the interpolants show each curved interface, as far as that is affordable.

        The second result marks the owned cells in which an interface may still hide.
        """
        most, least = grid.cell_map.size_global + _MOST_ADDED, np.abs(grid.bounds).max()
        while True:
            vertices = grid.vertices[: grid.owned]
            ranges = {f: f.range_in(vertices, self._depth(grid, f)) for f in self._all}
            hiding = np.any([zone.may_hide_in(ranges) for zone in self._zones.values()], axis=0)
            hiding &= np.ptp(vertices, axis=1).max(axis=1) > SMALLEST_CELL * least
            added = 2**grid.dim * total(grid.comm, hiding)
            if not added or grid.cell_map.size_global + added > most:
                return grid, hiding
            # Splitting all edges keeps the cells of an aquifer flat, as its lenses are.
            grid = refine(grid, hiding, False, sharing)
            if self.project:
                self.project(grid)

    @staticmethod
    def _depth(grid: Grid, level: LevelSet) -> float:
        """Find how far the function is known to reach on both sides of zero."""
        values = np.nan_to_num(level(np.asarray(grid.mesh.geometry.x)))
        return min(largest(grid.comm, values), largest(grid.comm, -values))

    def _with_levels(self, grid: Grid) -> Grid:
        """Add the fields that the parts of a cell inherit: its interpolants and their errors."""
        if not (curved := self._curved):
            return grid
        values = np.dstack([self._at_corners(grid, level) for level in curved])
        gaps = np.column_stack([level.mean_gap(grid.vertices) for level in curved])
        levels = values.reshape(len(values), (grid.dim + 1) * len(curved))
        fields = {_GAPS: _by_cell(gaps), _BENDS: _by_cell(gaps / (np.ptp(values, axis=1) + 1e-300))}
        return grid.with_fields(
            {**grid.fields, **fields, _LEVELS: Field(levels, 1, (len(curved),))}
        )

    def _with_sides(self, grid: Grid) -> Grid:
        """Add the sides and the misfit of a cut mesh's cells, and drop the working fields."""
        count, zones = len(grid.cell_markers), self._zones.values()
        values = {level: self._at_corners(grid, level) for level in self._all}
        means = {level: (each.mean(axis=1),) * 2 for level, each in values.items()}
        sides = np.column_stack([zone.holds(means)[0] for zone in zones])
        beside = {}
        for level in self._curved:
            either_side = means | {level: (-np.ones(count), np.ones(count))}
            bounds = np.any([zone.is_mixed(either_side) for zone in zones], axis=0)
            beside[level] = bounds & (values[level] == 0).any(axis=1) & (means[level][0] != 0)
        fields = {k: each for k, each in grid.fields.items() if k not in (_GAPS, _BENDS, _HIDING)}
        misfit = np.column_stack(_misfit(grid, values, beside))
        return grid.with_fields(fields | {_SIDES: _by_cell(sides), _MISFIT: _by_cell(misfit)})


def _materials(problem: Problem) -> list[Any]:
    """List the expressions whose jumps put a kink in u or in the head."""
    everyone = [problem, *problem.species.values()]
    given = [getattr(each, key, None) for each in everyone for key in ("diffusion", "dispersion")]
    places = [zone.where for zone in problem.fixed]
    conductivity = problem.flow and problem.flow.conductivity
    return list(expressions_in([given, problem.thickness, conductivity, places]))


def _by_cell(rows: Array) -> Field:
    return Field(rows.astype(float), 0, rows.shape[1:])


def _misfit(
    grid: Grid, values: Mapping[LevelSet, Array], beside: Mapping[LevelSet, Array]
) -> Misfit:
    """Compute the misfit from the interpolants at the corners, in the cells `beside` each surface.

    Such a cell gains the gap δ between its surface and the true one. In a thin shell the gaps of
    the two sides cancel. That leaves the error of the interpolant's slope, which sets the shell's
    thickness, and the error δ/R of its area. As δ = h²/8R, that is 8 (δ/h)².
    """
    count = len(grid.cell_markers)
    gains, shifts, normals = np.zeros(count), np.zeros(count), np.zeros((count, 3))
    is_beside_one = np.zeros(count, bool)
    for index, (level, cells) in enumerate(beside.items()):
        gaps, bends = (grid.fields[name].values[cells, index] for name in (_GAPS, _BENDS))
        own = values[level][cells]
        shares = gaps / (np.abs(own).max(axis=1) * np.sign(own.mean(axis=1)))
        gains[cells] += shares + 8 * bends**2
        shifts[cells] = np.maximum(shifts[cells], abs(shares))
        normals[cells] = level.gradient(grid.vertices[cells].mean(axis=1))
        in_shell, is_beside_one = cells & is_beside_one, cells | is_beside_one
        gains[in_shell] += level.slope_error(grid.vertices[in_shell], values[level][in_shell])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
    stretches = 1 + gains.clip(-_MOST_STRETCH, _MOST_STRETCH)
    return Misfit(stretches, shifts, grid.fields[_HIDING].values[:, 0] > 0, normals[:, : grid.dim])


def _defined(chosen: Any, otherwise: Any) -> Any:
    """Fall back on the other branch where one has no value, just past a curved interface."""
    # A choice by the unknowns would count as a switch.
    if not is_scalar(chosen) or polynomial_degree(chosen) is not None or has_unknown(chosen):
        return chosen
    return ufl.conditional(ufl.ge(abs(chosen), 0), chosen, otherwise)
