"""Data that change in time as sums of f(t) g(x), whose g are integrated once on each mesh."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import ufl
from ufl import classes

from hpc_asfem.assembly.intervals import Enclosure
from hpc_asfem.model.binding import Binder, choose, is_zero
from hpc_asfem.model.expressions import is_scalar
from hpc_asfem.parallel import Array

#: The parts of a datum map each factor f(t) to its factor g(x).
Parts = dict[Any, Any]
_ONE = ufl.as_ufl(1)
# Each part costs an assembly and a stored vector on each mesh, and products multiply their number.
_MOST_PARTS = 8
_LINEAR_IN_ALL = (classes.Sum, classes.ListTensor)
_LINEAR_IN_EACH = (
    *(classes.Product, classes.Dot, classes.Inner, classes.Outer, classes.Grad, classes.Div),
    *(classes.Indexed, classes.IndexSum, classes.ComponentTensor),
)


class Separation:
    """A separation holds data Σ f(t) g(x), with the symbol `weights` in the place of the f."""

    def __init__(self, binder: Binder, parts: Sequence[Parts]) -> None:
        factors = list(dict.fromkeys(factor for each in parts for factor in each))
        self.weights = binder.symbol(0, (len(factors),))
        self.data = [
            sum((self.weights[factors.index(f)] * g for f, g in each.items()), ufl.zero())
            for each in parts
        ]
        self._factors = binder.functions_of_time(factors)

    @classmethod
    def of(cls, binder: Binder, data: Sequence[Any]) -> "Separation | None":
        """Separate the data, or give None if none changes in time or any does not separate."""
        parts = _all_separated(binder, data) or ()
        return cls(binder, parts) if any(f is not _ONE for each in parts for f in each) else None

    def at(self, time: float | None) -> Array:
        """Evaluate the `weights` at a time."""
        return self._factors(time)


def factors_in_time(binder: Binder, data: Sequence[Any]) -> Callable[[float], Array] | None:
    """Make one function of all factors f(t), or give None if any datum does not separate."""
    if (parts := _all_separated(binder, data)) is None:
        return None
    factors = dict.fromkeys(f for each in parts for f in each if f is not _ONE)
    return binder.functions_of_time(factors)


def _all_separated(binder: Binder, data: Sequence[Any]) -> list[Parts] | None:
    parts = [each for datum in data if (each := _separated(binder, datum)) is not None]
    factors = [factor for each in parts for factor in each if factor is not _ONE]
    is_known = all(Enclosure(factor, is_strict=True).has_all_rules for factor in factors)
    return parts if is_known and len(parts) == len(data) else None


def spatial_parts(binder: Binder, data: Iterable[Any]) -> list[Any]:
    """List the factors g(x) of the data that separate, and the other data whole."""
    return [g for datum in data for g in (_separated(binder, datum) or {0: datum}).values()]


def _separated(binder: Binder, datum: Any) -> Parts | None:
    try:
        return _parts(binder, ufl.as_ufl(datum))
    except _Inseparable:
        return None


class _Inseparable(Exception):
    pass


def _parts(binder: Binder, node: Any) -> Parts:
    if not binder.holds_time(node):
        return {_ONE: node}
    if is_scalar(node) and binder.is_free_of_place(node):
        return {node: _ONE}
    if isinstance(node, classes.Conditional):
        return _chosen(binder, *node.ufl_operands)
    if not isinstance(node, (*_LINEAR_IN_ALL, *_LINEAR_IN_EACH, classes.Division)):
        raise _Inseparable
    operands = [_parts(binder, each) for each in node.ufl_operands]
    rebuild = node._ufl_expr_reconstruct_
    if isinstance(node, _LINEAR_IN_ALL):
        return _aligned(rebuild, node.ufl_operands, operands)
    if isinstance(node, classes.Division):
        if len(operands[1]) != 1:
            raise _Inseparable
        operands[1] = {f if f is _ONE else 1 / f: g for f, g in operands[1].items()}
    choices = itertools.product(*(each.items() for each in operands))
    return _summed(
        (math.prod(f for f, _ in each), rebuild(*(g for _, g in each))) for each in choices
    )


def _chosen(binder: Binder, condition: Any, chosen: Any, otherwise: Any) -> Parts:
    """Separate a conditional, whose condition may depend on the place or on the time."""
    if not binder.holds_time(condition):
        branches = [_parts(binder, each) for each in (chosen, otherwise)]
        return _aligned(lambda *g: choose(condition, *g), (chosen, otherwise), branches)
    if binder.is_free_of_place(condition):
        first, second = (_parts(binder, each).items() for each in (chosen, otherwise))
        return _summed(
            [(ufl.conditional(condition, f, 0), g) for f, g in first]
            + [(ufl.conditional(condition, 0, f), g) for f, g in second]
        )
    left, right = condition.ufl_operands[0], condition.ufl_operands[-1]
    if isinstance(condition, classes.NotCondition):
        return _chosen(binder, left, otherwise, chosen)
    if isinstance(condition, classes.AndCondition):
        return _chosen(binder, left, choose(right, chosen, otherwise), otherwise)
    if isinstance(condition, classes.OrCondition):
        return _chosen(binder, left, chosen, choose(right, chosen, otherwise))
    raise _Inseparable


def _aligned(combine: Any, wholes: Sequence[Any], parts: Sequence[Parts]) -> Parts:
    """Apply a linear operation to several separated operands, one factor f(t) after another."""
    zeros = [classes.Zero(w.ufl_shape, w.ufl_free_indices, w.ufl_index_dimensions) for w in wholes]
    return _summed(
        (f, combine(*(each.get(f, zero) for each, zero in zip(parts, zeros, strict=True))))
        for f in dict.fromkeys(f for each in parts for f in each)
    )


def _summed(terms: Iterable[tuple[Any, Any]]) -> Parts:
    found: Parts = {}
    for f, g in terms:
        if not is_zero(g):
            found[f] = found[f] + g if f in found else g
    if len(found) > _MOST_PARTS:
        raise _Inseparable
    return found
