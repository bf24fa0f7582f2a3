"""Conditions on the coordinates, as logic on the signs of smooth functions."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from hpc_asfem.assembly.degrees import polynomial_degree
from hpc_asfem.assembly.intervals import Enclosure, Interval
from hpc_asfem.grid import simplex
from hpc_asfem.grid.cutting import EDGE_ENDS
from hpc_asfem.model.expressions import indicator, is_scalar, rebuilt
from hpc_asfem.model.parameters import Seam
from hpc_asfem.parallel import Array

#: A point within this share of its coordinates from a zero set lies on it. That is ten times the
#: rounding that a comparison in a case file allows for.
ON_THE_SURFACE = 1e-12
# A circle's function is within this share of linear in a cell of about half its radius.
_BENT = 0.1
_LOGIC = (classes.AndCondition, classes.OrCondition, classes.NotCondition)
_PIECEWISE = (classes.Abs, classes.MinValue, classes.MaxValue, classes.Conditional)
# Each choice within a comparison doubles its smooth pieces, so this allows 16 pieces.
_MOST_CHOICES = 4


def _constant(symbol: Any, component: int) -> Interval:
    return (np.float64(np.ravel(symbol.value)[component]),) * 2


def _as_number(expression: Any) -> float | None:
    if polynomial_degree(expression) != 0 or expression.ufl_free_indices:
        return None
    nowhere = np.zeros((1, 3))
    return float(Enclosure(expression)(nowhere, nowhere, _constant)[0][0])


class Range(NamedTuple):
    """A range estimates the least and the greatest value of a function in each of some cells."""

    low: Array
    high: Array
    is_bent: Array
    """Whether the function is too far from linear there for its interpolant to stand for it."""


class LevelSet:
    """A level set is a smooth function of the coordinates. Points are rows of three columns."""

    def __init__(self, function: Any, symbol: Any) -> None:
        """The `symbol` stands for the function in the logic of a zone."""
        self._function, self._enclosure, self.symbol = function, Enclosure(function), symbol
        self.is_flat = polynomial_degree(function) in (0, 1)

    def __call__(self, points: Array) -> Array:
        return np.array(self._enclosure(points, points, _constant)[0], float)

    def _at(self, points: Array) -> Array:
        """Evaluate the function at points of the shape (cells, points, 3)."""
        return np.nan_to_num(self(points.reshape(-1, 3))).reshape(points.shape[:2])

    def _halfway_errors(self, vertices: Array) -> Array:
        """Give the function less its linear interpolant, halfway along each edge of each cell."""
        ends = EDGE_ENDS[vertices.shape[1] - 1]
        linear = self._at(vertices)[:, ends].mean(axis=2)
        return self._at(vertices[:, ends].mean(axis=2)) - linear

    def mean_gap(self, vertices: Array) -> Array:
        """Average the function less its interpolant in each cell. This is exact for a quadratic."""
        dim = vertices.shape[1] - 1
        return 2 * dim / (dim + 2) * self._halfway_errors(vertices).mean(axis=1)

    def slope_error(self, vertices: Array, values: Array) -> Array:
        """Give the share by which a linear function with these corner values is too steep."""
        centres, spans = vertices.mean(axis=1), np.ptp(values, axis=1)
        slopes = self.gradient(centres)
        steps = slopes * (spans / (np.square(slopes).sum(axis=1) + 1e-300))[:, None]
        weights = simplex.locate(vertices, (centres + steps)[:, None])[:, 0]
        return ((weights * values).sum(axis=1) - values.mean(axis=1)) / spans - 1

    def range_in(self, vertices: Array, depth: float) -> Range:
        """Estimate the range in each cell. In the mesh, the function reaches both ±`depth`."""
        values, ends = self._at(vertices), EDGE_ENDS[vertices.shape[1] - 1]
        low, high = values.min(axis=1), values.max(axis=1)
        if self.is_flat:
            return Range(low, high, np.zeros(len(low), bool))
        # The slopes at the corners show the tip of a cone even when that is close to one of them.
        slopes = self.gradient(vertices.reshape(-1, 3)).reshape(vertices.shape)[:, ends]
        rises = (slopes * np.diff(vertices[:, ends], axis=2)).sum(axis=3)
        error = np.abs(rises - np.diff(values[:, ends], axis=2)).max(axis=(1, 2)) / 4
        error = np.maximum(error, np.abs(self._halfway_errors(vertices)).max(axis=1))
        # A tenth of the range is always allowed. A cell that is thin across the surface has a
        # small range, so it may err by up to all of that while that is small beside the depth.
        is_bent = error > np.clip(_BENT * depth / 2, _BENT * (high - low), high - low)
        low, high = low - 2 * error, high + 2 * error
        # Bounds are loose by a few times the change in a cell. More than that is a hidden spike.
        least, most = self._enclosure(vertices.min(axis=1), vertices.max(axis=1), _constant)
        is_spike = (np.maximum(low, -high) > (high - low) / _BENT) & (least < 0) & (most > 0)
        is_spike &= np.isfinite(least) & np.isfinite(most)
        return Range(
            np.where(is_spike, least, low), np.where(is_spike, most, high), is_bent | is_spike
        )

    @cached_property
    def _derivatives(self) -> list[Enclosure]:
        return list(map(Enclosure, ufl.grad(self._function)))

    def gradient(self, points: Array) -> Array:
        columns = [each(points, points, _constant)[0] for each in self._derivatives]
        return np.nan_to_num(np.pad(np.column_stack(columns), ((0, 0), (0, 3 - len(columns)))))

    def slack(self, points: Array, size: float, rounding: float) -> Array:
        """Give the largest value at each point that rounding alone could explain.

        `rounding` is the coordinates' relative precision. A point near the origin may also have
        the error of double precision in the domain's `size`.
        """
        errors = rounding * abs(points) + 1e-14 * size
        return np.einsum("ij,ij->i", abs(self.gradient(points)), errors)

    def rounded(self, points: Array, size: float, rounding: float) -> Array:
        """Evaluate the function, with zero wherever the value is within the `slack`."""
        values = self(points)
        return np.where(abs(values) > self.slack(points, size, rounding), values, 0)


def is_in_space(node: Any) -> bool:
    """Tell whether a node is a condition on the coordinates alone, which can be evaluated."""
    if not isinstance(node, classes.Condition):
        return False
    is_other = (classes.FormArgument, classes.GeometricQuantity, classes.EQ, classes.NE, Seam)
    others = [each for each in unique_pre_traversal(node) if isinstance(each, is_other)]
    if not others or not all(isinstance(each, classes.SpatialCoordinate) for each in others):
        return False
    return not node.ufl_free_indices and Enclosure(indicator(node)).has_all_rules


def in_signs(condition: Any, is_negative: Callable[[Any], Any]) -> Any:
    """Rewrite a condition's comparisons as `is_negative(f)`, each f as smooth and flat as can be.

    So |s| < w becomes the two planes s - w and -s - w, and both sides of a thin layer are found.
    """

    def logic(node: Any, choices: int) -> Any:
        if isinstance(node, _LOGIC):
            return rebuilt(node, [logic(each, choices) for each in node.ufl_operands])
        left, right = node.ufl_operands
        if isinstance(node, classes.GT | classes.GE):
            left, right = right, left
        return less(left, right, choices)

    def less(left: Any, right: Any, choices: int) -> Any:
        if _as_number(left) is not None and _as_number(right) is None:
            return ufl.Not(less(right, left, choices))
        if (simpler := _simplified(left, right)) is not None:
            return logic(simpler, choices)
        if polynomial_degree(function := left - right) == 0:
            return ufl.lt(function, 0)
        if isinstance(right, classes.RealValue) and polynomial_degree(left) not in (0, 1):
            # Without their allowances for rounding, r < a and r > a are one surface.
            function = left - float(f"{float(right):.12g}")
        nodes = unique_pre_traversal(function)
        choice = next((n for n in nodes if isinstance(n, _PIECEWISE) and _varies(n)), None)
        if choice is None or not choices:
            return is_negative(function)
        test, *branches = _branches(choice)
        chosen, otherwise = (
            less(ufl.replace(left, {choice: each}), ufl.replace(right, {choice: each}), choices - 1)
            for each in branches
        )
        test = logic(test, choices - 1)
        return ufl.Or(ufl.And(test, chosen), ufl.And(ufl.Not(test), otherwise))

    return logic(condition, _MOST_CHOICES)


def _varies(node: Any) -> bool:
    return is_scalar(node) and polynomial_degree(node) != 0


def _branches(choice: Any) -> tuple[Any, ...]:
    """Give a piecewise function's condition, its value where that holds, and its other value."""
    first, last = choice.ufl_operands[0], choice.ufl_operands[-1]
    if isinstance(choice, classes.Abs):
        return ufl.lt(first, 0), -first, first
    if isinstance(choice, classes.Conditional):
        return choice.ufl_operands
    return (ufl.lt if isinstance(choice, classes.MinValue) else ufl.gt)(first, last), first, last


def _simplified(left: Any, right: Any) -> Any:
    """Rewrite left < right in the operands of `left`, or give None if there is no rule for it."""
    if not _varies(left) or not left.ufl_operands:
        return None
    first, last, number = left.ufl_operands[0], left.ufl_operands[-1], _as_number(right)
    if isinstance(left, classes.Abs):
        return ufl.And(ufl.lt(first, right), ufl.lt(-first, right))
    if isinstance(left, classes.MinValue | classes.MaxValue):
        join = ufl.Or if isinstance(left, classes.MinValue) else ufl.And
        return join(ufl.lt(first, right), ufl.lt(last, right))
    is_product = isinstance(left, classes.Product) and _varies(first) and _varies(last)
    is_square = isinstance(left, classes.Power) and _as_number(last) == 2
    if (is_square or (is_product and first == last)) and number is not None and number > 0:
        return ufl.lt(abs(first), number**0.5)
    if is_product and number == 0:
        one, other = ufl.lt(first, 0), ufl.lt(last, 0)
        return ufl.Or(ufl.And(one, ufl.Not(other)), ufl.And(ufl.Not(one), other))
    return None
