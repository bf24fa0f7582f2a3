"""Bounds of a scalar UFL expression over boxes, by interval arithmetic.

Samples can miss a feature, however many there are. A bound cannot, so it shows where to look.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.corealg.traversal import cutoff_unique_post_traversal

from hpc_asfem.parallel import Array

#: The least and the greatest value. For a condition: whether it must hold, and whether it may.
Interval = tuple[Any, Any]
_ANYTHING = (-np.inf, np.inf)


class Enclosure:
    """An enclosure is a scalar expression that has been prepared for interval arithmetic."""

    def __init__(self, expression: Any, is_strict: bool = False) -> None:
        """A strict enclosure serves for points only, and gives NaN outside a function's domain."""
        rules = _RULES | _STRICT_RULES if is_strict else _RULES
        root = expand_indices(expand_derivatives(ufl.as_ufl(expression)))
        leaves = [False] * classes.Expr._ufl_num_typecodes_
        leaves[classes.Indexed._ufl_typecode_] = True
        places = {node: i for i, node in enumerate(cutoff_unique_post_traversal(root, leaves))}
        #: A rule with the places of its operands, or None with a symbol and its component.
        self._steps: list[tuple[Callable[..., Interval] | None, Any]] = []
        self.has_all_rules = True
        for node in places:
            if isinstance(node, classes.RealValue | classes.Zero):
                self._steps.append((partial(_point, np.float64(float(node))), ()))
            elif node._ufl_is_terminal_ or isinstance(node, classes.Indexed):
                self._steps.append((None, _component(node)))
            elif rule := rules.get(type(node)):
                self._steps.append((rule, [places[each] for each in node.ufl_operands]))
            else:
                self._steps.append((lambda: _ANYTHING, ()))
                self.has_all_rules = False

    def __call__(self, low: Array, high: Array, leaf: Callable[[Any, int], Interval]) -> Interval:
        """Bound the expression on boxes with these corners. `leaf` bounds a symbol's component."""
        known: list[Interval] = []
        with np.errstate(all="ignore"):
            for rule, operands in self._steps:
                if rule:
                    known.append(rule(*[known[place] for place in operands]))
                elif isinstance(operands[0], classes.SpatialCoordinate):
                    ends = (low[:, operands[1]], high[:, operands[1]])
                    known.append(_point(ends[0]) if low is high else ends)
                else:
                    known.append(leaf(*operands))
        least, greatest = (np.broadcast_to(bound, len(low)) for bound in known[-1])
        return least, greatest


def extremes(arrays: Iterable[Any]) -> Interval:
    """Find the least and the greatest entries along a short first axis, faster than NumPy does."""
    rows = list(arrays)
    return reduce(np.minimum, rows), reduce(np.maximum, rows)


def nodal_range(values: Array, symbol: Any, component: int) -> Interval:
    """Bound one component of a symbol, from rows of its values as (nodes * components)."""
    return extremes(values.T[component :: math.prod(symbol.ufl_shape)])


def _point(value: Any) -> Interval:
    """Make an interval whose ends are one object, which spares the rules half their work."""
    return value, value


def _ends(a: Interval) -> tuple[Any, ...]:
    return a[:1] if a[0] is a[1] else a


def _component(node: Any) -> tuple[Any, int]:
    if not isinstance(node, classes.Indexed):
        return node, 0
    symbol, index = node.ufl_operands
    return symbol, int(np.ravel_multi_index(tuple(map(int, index)), symbol.ufl_shape))


def _hull(*values: Any) -> Interval:
    return reduce(np.fmin, values), reduce(np.fmax, values)


def _monotone(
    function: Any, start: float = -np.inf, end: float = np.inf
) -> Callable[..., Interval]:
    return lambda a: _hull(*(function(np.clip(bound, start, end)) for bound in _ends(a)))


def _product(a: Interval, b: Interval) -> Interval:
    return _hull(*[x * y for x in _ends(a) for y in _ends(b)])


def _sum(a: Interval, b: Interval) -> Interval:
    return _point(a[0] + b[0]) if a[0] is a[1] and b[0] is b[1] else (a[0] + b[0], a[1] + b[1])


def _inverse(a: Interval) -> Interval:
    if a[0] is a[1] and np.all(a[0] != 0):
        return _point(1 / a[0])
    pole = (a[0] <= 0) & (a[1] >= 0)
    return np.where(pole, -np.inf, 1 / a[1]), np.where(pole, np.inf, 1 / a[0])


def _magnitude(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0), np.maximum(-a[0], a[1])


def _power(base: Interval, exponent: Interval) -> Interval:
    whole = np.ndim(exponent[0]) == 0 and exponent[0] == exponent[1] == np.round(exponent[0])
    if not whole:
        return _hull(*(np.maximum(b, 0) ** e for b in base for e in exponent))
    if base[0] is base[1] and exponent[0] > 0:
        return _point(base[0] ** exponent[0])
    low, high = base if exponent[0] % 2 else _magnitude(base)
    result = (low ** abs(exponent[0]), high ** abs(exponent[0]))
    return result if exponent[0] > 0 else _inverse(result)


def _cosine(a: Interval) -> Interval:
    if a[0] is a[1]:
        return _point(np.cos(a[0]))
    low, high = _hull(np.cos(a[0]), np.cos(a[1]))
    first, last = a[0] / (2 * np.pi), a[1] / (2 * np.pi)
    has_trough, has_crest = (np.ceil(first - shift) <= last - shift for shift in (0.5, 0))
    return np.where(has_trough, -1, low), np.where(has_crest, 1, high)


def _angle(y: Interval, x: Interval) -> Interval:
    low, high = _hull(*(np.arctan2(b, a) for b in y for a in x))
    on_cut = (x[0] <= 0) & (y[0] < 0) & (y[1] >= 0)
    return np.where(on_cut, -np.pi, low), np.where(on_cut, np.pi, high)


def _erf(values: Array) -> Array:
    from scipy.special import erf  # Slow to import.

    return erf(values)


def _less(a: Interval, b: Interval) -> Interval:
    return a[1] < b[0], np.logical_not(a[0] >= b[1])


def _negation(a: Interval) -> Interval:
    return np.logical_not(a[1]), np.logical_not(a[0])


def _unequal(a: Interval, b: Interval) -> Interval:
    return _either(_less(a, b), _less(b, a))


def _either(a: Interval, b: Interval) -> Interval:
    return a[0] | b[0], a[1] | b[1]


def _choice(condition: Interval, chosen: Interval, otherwise: Interval) -> Interval:
    must, may = condition
    low, high = (
        np.where(must, a, np.where(may, extreme(a, b), b))
        for extreme, a, b in zip((np.fmin, np.fmax), chosen, otherwise, strict=True)
    )
    return low, high


_RULES: dict[type, Callable[..., Interval]] = {
    classes.Sum: _sum,
    classes.Product: _product,
    classes.Division: lambda a, b: _product(a, _inverse(b)),
    classes.Power: _power,
    classes.Abs: _magnitude,
    classes.Sqrt: _monotone(np.sqrt, 0),
    classes.Exp: _monotone(np.exp),
    classes.Ln: _monotone(np.log, 0),
    classes.Cos: _cosine,
    classes.Sin: lambda a: _cosine(_sum(a, _point(-np.pi / 2))),
    classes.Cosh: lambda a: _monotone(np.cosh)(_magnitude(a)),
    classes.Sinh: _monotone(np.sinh),
    classes.Tanh: _monotone(np.tanh),
    classes.Acos: _monotone(np.arccos, -1, 1),
    classes.Asin: _monotone(np.arcsin, -1, 1),
    classes.Atan: _monotone(np.arctan),
    classes.Atan2: _angle,
    classes.Erf: _monotone(_erf),
    classes.MinValue: lambda a, b: (np.minimum(a[0], b[0]), np.minimum(a[1], b[1])),
    classes.MaxValue: lambda a, b: (np.maximum(a[0], b[0]), np.maximum(a[1], b[1])),
    classes.LT: _less,
    classes.GT: lambda a, b: _less(b, a),
    classes.LE: lambda a, b: _negation(_less(b, a)),
    classes.GE: lambda a, b: _negation(_less(a, b)),
    classes.NE: _unequal,
    classes.EQ: lambda a, b: _negation(_unequal(a, b)),
    classes.AndCondition: lambda a, b: (a[0] & b[0], a[1] & b[1]),
    classes.OrCondition: _either,
    classes.NotCondition: _negation,
    classes.Conditional: _choice,
}
_STRICT_RULES: dict[type, Callable[..., Interval]] = {
    classes.Division: lambda a, b: _point(a[0] / b[0]),
    classes.Power: lambda a, b: _point(a[0] ** b[0]),
    classes.Sqrt: _monotone(np.sqrt),
    classes.Ln: _monotone(np.log),
    classes.Acos: _monotone(np.arccos),
    classes.Asin: _monotone(np.arcsin),
    classes.Tan: _monotone(np.tan),
}
