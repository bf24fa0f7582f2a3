"""The solution within the coefficients, and how they are continued where it must not be.

An iterate or an unresolved front can be slightly negative, where a rate law has no meaning.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.corealg.traversal import unique_post_traversal

from hpc_asfem.errors import InputError, suggest
from hpc_asfem.parallel import Array

#: The name of the one unknown of a problem without species.
ONLY = "u"
_MAY_DEPEND = (
    *("reaction", "source", "diffusion", "dispersion", "capacity", "storage"),
    *("value", "feed", "flux", "transfer", "ambient"),
)
_SMOOTHING = 1e-8  # Of its typical argument: below it, a root is a straight line.
_OUTGROWN = 10
_ROOTS = (classes.Power, classes.Sqrt, classes.Ln)
_NO_LIMIT, _NEARLY_ZERO = 1e300, 1e-38
_TYPICAL, _LEAST_SIZE = 0.97, 1e-30  # Factors such as u and 1 - u must not vanish.


def check_may_depend(key: str) -> None:
    """Refuse a key that cannot use the solution."""
    table, name, *_ = (*key.split("."), "")
    if not table.startswith(("equation", "boundary")) or name not in _MAY_DEPEND:
        raise InputError(
            f"{key}: it cannot depend on the solution; only reaction, source, diffusion, capacity "
            "and boundary data can. Write it without u or a species."
        )


def slope(expression: Any, symbol: Any, direction: Any) -> Any:
    """The derivative by `symbol` in a direction. It is a literal zero if it vanishes."""
    if symbol not in extract_coefficients(ufl.as_ufl(expression)):
        return ufl.zero()
    return expand_derivatives(ufl.derivative(expression, symbol, direction))


class Unknowns:
    """A symbol for each. Unless a level gives it its values, it has a typical one everywhere."""

    def __init__(
        self,
        names: Sequence[str],
        degree: int,
        constant: Callable[..., Any],
        value_of: Callable[[Any], float | None],
    ) -> None:
        """`constant` makes a symbol of a degree from an array, which stays its value."""
        self._constant, self._degree, self._value_of = constant, degree, value_of
        self._ramps = {name: np.full(1, _LEAST_SIZE) for name in names}
        self._ramp_symbols = {name: constant(self._ramps[name], 0) for name in names}
        self._typical = {name: np.full(64, _LEAST_SIZE) for name in names}
        self._limits = {name: np.array([-_NO_LIMIT, _NO_LIMIT]) for name in names}
        self.symbols = {name: constant(self._typical[name], degree) for name in names}
        self._typical_symbols = {self.symbols[n]: constant(self._typical[n], 0) for n in names}
        self._limit_symbols = {self.symbols[n]: constant(self._limits[n]) for n in names}
        self._one = constant(np.ones(()))
        #: For two species that react: how much of the second is used up with a unit of the first.
        self.ratios: dict[tuple[str, str], Array] = {}
        self._ratio_symbols: dict[tuple[str, str], Any] = {}
        #: Each is called when a typical value has been set.
        self.watchers: list[Callable[[], None]] = []
        #: The species whose data are being bound.
        self.current = names[0]

    def symbol(self, key: str, species: str | None) -> Any:
        check_may_depend(key)
        if species not in (None, *self.symbols):
            raise InputError(
                f"{key}: there is no species '{species}'. {suggest(species, self.symbols)}"
            )
        return self.symbols[species or self.current]

    def used_in(self, *expressions: Any) -> list[str]:
        found = {s for each in expressions for s in extract_coefficients(ufl.as_ufl(each))}
        return [name for name, symbol in self.symbols.items() if symbol in found]

    def size(self, name: str) -> float:
        return abs(float(self._typical[name][0]))

    def set_typical(self, name: str, extreme: float, ramp: float) -> None:
        """From the value of the greatest magnitude. A switch takes the change `ramp` to act."""
        self._typical[name][:] = _TYPICAL * extreme or _LEAST_SIZE
        self._ramps[name][:] = ramp or _LEAST_SIZE
        for watcher in self.watchers:
            watcher()

    def grow_typical(self, name: str, size: float) -> None:
        """If an iterate has far outgrown it."""
        if (factor := size / self.size(name)) > _OUTGROWN:
            self.set_typical(name, size, factor * self._ramps[name][0])

    def limits(self, name: str) -> tuple[float, float]:
        low, high = np.where(abs(self._limits[name]) < _NO_LIMIT, 1, math.inf) * self._limits[name]
        return float(low), float(high)

    def narrow(self, name: str, low: float, high: float) -> None:
        """Say that the true solution lies within these limits."""
        self._limits[name][:] = np.clip(self._limits[name], low, high)

    def typical(self, expression: Any) -> Any:
        """With constants for the unknowns."""
        used = self.used_in(expression)
        return ufl.replace(expression, self._typical_symbols) if used else expression

    def smoothed(self, expression: Any, switches: bool) -> Any:
        """Roots and powers of the unknowns go on as odd functions below zero; logarithms, even.

        Quotients such as exp(-1/u) and u/(u + v) get a value and a slope at zero. With `switches`,
        a choice by the unknowns becomes a short ramp, as a jump can leave no solution at all.
        """
        rebuilt: dict[Any, Any] = {}
        for node in unique_post_traversal(expression):
            operands = [rebuilt[operand] for operand in node.ufl_operands]
            if isinstance(node, _ROOTS) and self.used_in(operands[0]):
                rebuilt[node] = self._smooth_root(node, *operands)
            elif isinstance(node, classes.Division) and self.used_in(operands[1]):
                rebuilt[node] = operands[0] / (operands[1] + _NEARLY_ZERO)
            elif switches and isinstance(node, classes.Conditional) and self.used_in(operands[0]):
                condition, chosen, otherwise = operands
                share = self._share(condition)
                blend = ufl.conditional(share > 1, chosen, otherwise + share * (chosen - otherwise))
                rebuilt[node] = ufl.conditional(share < 0, otherwise, blend)
            else:
                rebuilt[node] = node._ufl_expr_reconstruct_(*operands) if operands else node
        return rebuilt[expression]

    def _smooth_root(self, node: Any, base: Any, exponent: Any = 0.5) -> Any:
        square = base**2 + (_SMOOTHING * self.typical(base)) ** 2 + 1e-100
        if isinstance(node, classes.Ln):
            return ufl.ln(square) / 2
        value = None if self.used_in(exponent) else self._value_of(ufl.as_ufl(exponent))
        if value is not None and value.is_integer():
            return base ** int(value) if value >= 0 else 1 / (base ** -int(value) + _NEARLY_ZERO)
        odd, even = base * square ** ((exponent - 1) / 2), square ** (exponent / 2)
        if value is not None:
            return odd if value > 0 else even
        parity = ufl.cos(math.pi * exponent)  # It is ±1 where a varying exponent is whole.
        return ufl.conditional(ufl.Or(parity <= -1, ufl.And(exponent > 0, parity < 1)), odd, even)

    def _share(self, condition: Any) -> Any:
        """From 0 to 1 along the ramp, which lies where the strict form of a comparison holds."""
        left, right = condition.ufl_operands[0], condition.ufl_operands[-1]
        if not self.used_in(condition) or isinstance(condition, classes.EQ | classes.NE):
            return ufl.conditional(condition, 2, -1)
        if isinstance(condition, classes.NotCondition):
            return 1 - self._share(left)
        if isinstance(condition, classes.AndCondition | classes.OrCondition):
            extreme = (
                ufl.min_value if isinstance(condition, classes.AndCondition) else ufl.max_value
            )
            return extreme(self._share(left), self._share(right))
        margin = left - right if isinstance(condition, classes.GT | classes.LE) else right - left
        width = sum(
            abs(self.typical(slope(margin, self.symbols[name], self._ramp_symbols[name])))
            for name in self.used_in(margin)
        )
        share = margin / (width + _NEARLY_ZERO)
        return share if isinstance(condition, classes.GT | classes.LT) else 1 - share

    def _clipped_symbols(self, expression: Any) -> dict[Any, Any]:
        found = {}
        for symbol in (self.symbols[name] for name in self.used_in(expression)):
            low, high = self._limit_symbols[symbol]
            above = ufl.conditional(ufl.gt(symbol, high), high, symbol)
            found[symbol] = ufl.conditional(ufl.lt(symbol, low), low, above)
        return found

    def clipped(self, expression: Any) -> Any:
        """Beyond the limits, it keeps the value that it has at them."""
        symbols = self._clipped_symbols(expression)
        return ufl.replace(expression, symbols) if symbols else expression

    def extended(self, expression: Any) -> Any:
        """Beyond the limits, it follows its tangent. This is linear, so it keeps stoichiometry."""
        clipped = self._clipped_symbols(expression)
        if not clipped:
            return expression
        steps = {symbol: self._constant(np.ones(64), self._degree) for symbol in clipped}
        slopes = {symbol: slope(expression, symbol, step) for symbol, step in steps.items()}
        if not self.used_in(*slopes.values()) and not self._has_choice(expression):
            return expression
        result = ufl.replace(expression, clipped)
        for symbol, inside in clipped.items():
            tangent = ufl.replace(slopes[symbol], clipped | {steps[symbol]: symbol - inside})
            result += ufl.conditional(ufl.ne(symbol, inside), tangent, 0)
        # With the tangent alone, A B would fall as A and a negative B rise together.
        for first, second in itertools.permutations(self.used_in(expression), 2):
            if not isinstance(curvature := self.curvature(expression, first, second), classes.Zero):
                symbol = self.symbols[first]
                shortfall = ufl.min_value(symbol - clipped[symbol], 0)
                restoring = self._ratio(first, second) * self.clipped(curvature) * shortfall**2
                result -= ufl.conditional(ufl.lt(shortfall, 0), restoring, 0)
        return result

    def curvature(self, expression: Any, first: str, second: str) -> Any:
        """The second derivative by two species."""
        for name in (first, second):
            expression = slope(expression, self.symbols[name], self._one)
        return expression

    def _ratio(self, first: str, second: str) -> Any:
        if (first, second) not in self.ratios:
            self.ratios[first, second] = np.zeros(())
            self._ratio_symbols[first, second] = self._constant(self.ratios[first, second])
        return self._ratio_symbols[first, second]

    def _has_choice(self, expression: Any) -> bool:
        nodes = unique_post_traversal(ufl.as_ufl(expression))
        return any(isinstance(node, classes.Condition) and self.used_in(node) for node in nodes)
