"""The solution within the coefficients, and how they are continued where it must not be.

An iterate or an unresolved front can be slightly negative, where a rate law has no meaning.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.corealg.map_dag import map_expr_dag

from hpc_asfem.errors import InputError, suggest
from hpc_asfem.model.expressions import rebuilt, replaced, symbols_in
from hpc_asfem.model.keys import general_key
from hpc_asfem.parallel import Array

#: The name of the one unknown of a problem without species.
ONLY = "u"
_MAY_DEPEND = (
    *("reaction", "source", "diffusion", "dispersion", "capacity", "storage"),
    *("value", "feed", "flux", "transfer", "ambient"),
)
#: A ramp's width is this share of the accuracy, so that it takes up little of the allowed error.
RAMP = 0.03
# A ramp's scale is at most so many times its threshold. A value at the threshold then still loses
# under a third of the error that is allowed, and a narrower ramp would only cost Newton's steps.
_THRESHOLDS = 10
# A ramp is at least this share of the range wide, as Newton's method resolves no less.
_NARROWEST = 1e-10
# A root is straight below this share of an unknown's size, and a threshold below it counts as zero.
# The share is the root of the rounding error, so a slope over it keeps half of its digits.
_SLIGHT = 1e-8
# Ramps and the straight parts of roots are this much narrower in u⁺ than in u. The two solutions
# then differ by 3/4 of the effect, which the error figures' safety factors make up to the whole.
_SHARPER = 1 / 4
# Beyond this argument, tanh is 1 in double precision.
_FLAT_TANH = 20
# A typical value only sets scales, so it is renewed when it is wrong by an order of magnitude.
_OUTGROWN = 10
_ROOTS = (classes.Power, classes.Sqrt, classes.Ln)
# This stands for infinity, which would give NaN in a product with zero.
_NO_LIMIT = 1e300
# A denominator is shifted by this share of its typical value, far below its rounding error.
_NEARLY_ZERO = 1e-38
# A derivative divides by a divisor twice, and must not overflow.
_LEAST_DIVISOR = 1e-125
# The typical value is a little short of the extreme one, so that a factor such as 1 - u does not
# vanish there. It is never exactly zero, so that a factor u does not either.
_TYPICAL, _LEAST_SIZE = 0.97, 1e-30


def derivative(expression: Any, symbol: Any, direction: Any) -> Any:
    """Differentiate by `symbol` in a direction. A derivative that vanishes is a literal zero."""
    if symbol not in symbols_in(expression):
        return ufl.zero()
    # UFL writes the slope of tanh with cosh², which overflows where tanh has long been ±1.
    saturated = {
        node: ufl.tanh(ufl.min_value(ufl.max_value(node.ufl_operands[0], -_FLAT_TANH), _FLAT_TANH))
        for node in extract_type(expression, classes.Tanh)
    }
    return expand_derivatives(ufl.derivative(replaced(expression, saturated), symbol, direction))


def _divisor(size: Any) -> Any:
    """Make a size safe to divide by. If the size is zero, nothing tells what the units are."""
    return ufl.conditional(ufl.gt(size, 0), ufl.max_value(size, _LEAST_DIVISOR), _NEARLY_ZERO)


class Unknowns:
    """Each unknown has a symbol, which has a typical value unless a level gives it its values."""

    def __init__(
        self,
        names: Sequence[str],
        degree: int,
        constant: Callable[..., Any],
        value_of: Callable[[Any], float | None],
    ) -> None:
        """`constant` makes a symbol of a degree, whose value follows an array."""
        self._constant, self._degree, self._value_of = constant, degree, value_of
        self._ranges = {name: np.full(1, _LEAST_SIZE) for name in names}
        self._range_symbols = {name: constant(self._ranges[name], 0) for name in names}
        self._ramp, self._widening = np.ones(()), np.ones(())
        self._ramp_symbol, self._widening_symbol = constant(self._ramp), constant(self._widening)
        self._bluntness = constant(np.ones(()))
        #: The replacement that brings the data of u⁺ nearer to the posed ones than those of u are.
        self.sharper = {self._bluntness: _SHARPER * self._bluntness}
        #: The integrals from zero of the powers in capacities that have one in closed form.
        self.primitives: dict[Any, Any] = {}
        #: For the position along each ramp, a symbol that stands in while it is held fixed.
        self._stand_ins: dict[Any, Any] = {}
        self._gates = {name: constant(np.ones(())) for name in names}
        self._typical = {name: np.full(64, _LEAST_SIZE) for name in names}
        self._limits = {name: np.array([-_NO_LIMIT, _NO_LIMIT]) for name in names}
        self.symbols = {name: constant(self._typical[name], degree) for name in names}
        self._typical_symbols = {self.symbols[n]: constant(self._typical[n], 0) for n in names}
        self._limit_symbols = {self.symbols[n]: constant(self._limits[n]) for n in names}
        self._zero, self._one = constant(np.zeros(())), constant(np.ones(()))
        #: For two species that react: how much of the second is used up with a unit of the first.
        self.ratios: dict[tuple[str, str], Array] = {}
        self._ratio_symbols: dict[tuple[str, str], Any] = {}
        #: Each is called when a typical value has been set.
        self.watchers: list[Callable[[], None]] = []
        #: The species whose data are being bound.
        self.current = names[0]

    def symbol(self, key: str, species: str | None) -> Any:
        """Give the symbol of a species, or of the current one, if this key may depend on it."""
        table, name, *_ = (*general_key(key).split("."), "")
        if not table.startswith(("equation", "boundary")) or name not in _MAY_DEPEND:
            raise InputError(
                f"{key}: it cannot depend on the solution; only reaction, source, diffusion, "
                "capacity and boundary data can. Write it without u or a species."
            )
        if species not in (None, *self.symbols):
            raise InputError(
                f"{key}: there is no species '{species}'. {suggest(species, self.symbols)}"
            )
        return self.symbols[species or self.current]

    def used_in(self, *expressions: Any) -> list[str]:
        """Name the unknowns that any of some bound expressions holds."""
        found = symbols_in(expressions)
        return [name for name, symbol in self.symbols.items() if symbol in found]

    def slope(self, expression: Any, name: str) -> Any:
        """Differentiate an expression by one unknown."""
        return derivative(expression, self.symbols[name], self._one)

    def size(self, name: str) -> float:
        return abs(float(self._typical[name][0]))

    def set_typical(self, name: str, extreme: float, extent: float) -> None:
        """Take the value of the greatest magnitude, and the size that errors are relative to."""
        self._typical[name][:] = _TYPICAL * extreme or _LEAST_SIZE
        self._ranges[name][:] = extent or _LEAST_SIZE
        for watcher in self.watchers:
            watcher()

    def grow_typical(self, name: str, size: float) -> None:
        """Raise a species' typical value to the size of an iterate that has far outgrown it."""
        if (factor := size / self.size(name)) > _OUTGROWN:
            self.set_typical(name, size, factor * self._ranges[name][0])

    def set_ramps(self, accuracy: float) -> None:
        """Make the ramps narrow enough for a solution of this relative accuracy."""
        self._ramp[...] = RAMP * accuracy

    @contextmanager
    def widened(self, factor: float) -> Iterator[None]:
        """Within this context, all ramps are so many times as wide."""
        self._widening[...] = factor
        try:
            yield
        finally:
            self._widening[...] = 1

    @property
    def has_switches(self) -> bool:
        return bool(self._stand_ins)

    def narrow(self, name: str, low: float, high: float) -> None:
        """Say that the true solution lies within these limits."""
        self._limits[name][:] = np.clip(self._limits[name], low, high)

    def typical(self, expression: Any) -> Any:
        """Replace the unknowns in an expression by their typical values."""
        used = self.used_in(expression)
        return ufl.replace(expression, self._typical_symbols) if used else expression

    def smoothed(self, expression: Any, switches: bool) -> Any:
        """Continue roots and powers of the unknowns as odd functions, and logarithms as even ones.

        Quotients such as exp(-1/u) and u/(u + v) get a value and a slope at zero. With `switches`,
        a choice by the unknowns becomes a short ramp, as a jump can leave no solution at all.
        Without, the expression is a capacity, which is integrated by u and is the same for u⁺.
        """

        def rule(node: Any, *operands: Any) -> Any:
            if isinstance(node, _ROOTS) and self.used_in(operands[0]):
                return self._smooth_root(node, not switches, *operands)
            if isinstance(node, classes.Division) and self.used_in(operands[1]):
                return operands[0] / self._nonzero(operands[1])
            if switches and isinstance(node, classes.Conditional) and self.used_in(operands[0]):
                condition, chosen, otherwise = operands
                share = self._share(condition)
                blend = ufl.conditional(share > 1, chosen, otherwise + share * (chosen - otherwise))
                return ufl.conditional(share < 0, otherwise, blend)
            return rebuilt(node, operands)

        return map_expr_dag(rule, expression)

    def _nonzero(self, denominator: Any) -> Any:
        """Shift a denominator off zero, by far less than its typical value.

        A large typical value does not count, as 1 + exp(u) is far smaller elsewhere.
        """
        return denominator + _divisor(
            _NEARLY_ZERO * ufl.min_value(abs(self.typical(denominator)), 1)
        )

    def _smooth_root(self, node: Any, is_capacity: bool, base: Any, exponent: Any = 0.5) -> Any:
        value = None if self.used_in(exponent) else self._value_of(exponent)
        if value is not None and value.is_integer():
            return base ** int(value) if value >= 0 else 1 / self._nonzero(base ** -int(value))
        least = _divisor(self._slight_change(base)) * (1 if is_capacity else self._bluntness)
        square = (base / least) ** 2 + 1  # In these units it neither overflows nor underflows.
        magnitude = least * ufl.sqrt(square)
        if isinstance(node, classes.Ln):
            return ufl.ln(magnitude)
        odd, even = base * magnitude ** (exponent - 1), magnitude**exponent
        if value is None:
            parity = ufl.cos(math.pi * exponent)  # It is ±1 where a varying exponent is whole.
            is_odd = ufl.Or(parity <= -1, ufl.And(exponent > 0, parity < 1))
            return ufl.conditional(is_odd, odd, even)
        if not (is_capacity and -1 < value < 0):
            return odd if value > 0 else even
        # Cutting off the pole would lose the amount under it, so this is a smoothed root's slope.
        power = even * (1 - exponent / (1 + exponent) / square)
        if (core := self.unscaled(base)) in self._typical_symbols:
            self.primitives[power] = core * even / (1 + exponent)
        return power

    def _slight_change(self, base: Any) -> Any:
        """Give the value of a root's argument below which the root is straight.

        A share of the argument's typical value would be far too much for u⁴ or 1 + exp(u). So the
        result is no more than the change as an unknown goes from zero to this share of its own
        typical value.
        """
        whole = _SLIGHT * abs(self.typical(base))
        if self.unscaled(base) in self._typical_symbols:
            return whole
        change = 0
        for symbol in (self.symbols[name] for name in self.used_in(base)):
            ends = self._zero, _SLIGHT * self._typical_symbols[symbol]
            at_zero, nearby = (self.typical(ufl.replace(base, {symbol: end})) for end in ends)
            change += abs(nearby - at_zero)
        return ufl.conditional(ufl.And(change > 0, change < whole), change, whole)

    def unscaled(self, term: Any) -> Any:
        """Strip a term of the factors and divisors that hold no unknown."""
        varying = [operand for operand in term.ufl_operands if self.used_in(operand)]
        is_divided = isinstance(term, classes.Division) and not self.used_in(term.ufl_operands[1])
        is_scaled = is_divided or isinstance(term, classes.Product)
        return self.unscaled(varying[0]) if is_scaled and len(varying) == 1 else term

    def _share(self, condition: Any) -> Any:
        """Turn a condition into a position that goes from 0 to 1 along the condition's ramp.

        The ramp lies where the strict form of a comparison holds.
        """
        left, right = condition.ufl_operands[0], condition.ufl_operands[-1]
        if not self.used_in(condition) or isinstance(condition, classes.EQ | classes.NE):
            return ufl.conditional(condition, 2, -1)
        if isinstance(condition, classes.NotCondition):
            return 1 - self._share(left)
        if isinstance(condition, classes.AndCondition):
            return ufl.min_value(self._share(left), self._share(right))
        if isinstance(condition, classes.OrCondition):
            return ufl.max_value(self._share(left), self._share(right))
        margin = left - right if isinstance(condition, classes.GT | classes.LE) else right - left
        share = margin / self._width(margin)
        if share not in self._stand_ins:
            self._stand_ins[share] = self._constant(np.ones(()))
        return share if isinstance(condition, classes.GT | classes.LT) else 1 - share

    def _width(self, margin: Any) -> Any:
        """Give the change of a comparison's margin along its ramp.

        The width is small beside the range that the unknowns give the margin, and beside the
        threshold.
        """
        extent = sum(
            abs(self.typical(derivative(margin, self.symbols[name], self._range_symbols[name])))
            for name in self.used_in(margin)
        )
        threshold = abs(ufl.replace(margin, dict.fromkeys(self.symbols.values(), self._zero)))
        lesser = ufl.min_value(_THRESHOLDS * threshold, extent)
        scale = ufl.conditional(threshold > _SLIGHT * extent, lesser, extent)
        width = _divisor(ufl.max_value(self._ramp_symbol * scale, _NARROWEST * extent))
        return width * self._widening_symbol * self._bluntness

    def _clipped_symbols(self, expression: Any) -> dict[Any, Any]:
        found = {}
        for symbol in (self.symbols[name] for name in self.used_in(expression)):
            low, high = self._limit_symbols[symbol]
            above = ufl.conditional(ufl.gt(symbol, high), high, symbol)
            found[symbol] = ufl.conditional(ufl.lt(symbol, low), low, above)
        return found

    def clipped(self, expression: Any) -> Any:
        """Continue an expression beyond the unknowns' limits with its value at the limits."""
        return replaced(expression, self._clipped_symbols(expression))

    def extended(self, expression: Any) -> Any:
        """Continue an expression beyond the limits along its tangent, which keeps stoichiometry.

        A ramp is so steep that its tangent is safe only where it pulls its species back to the
        limit. Elsewhere the switch is taken as it is. `gates` says where that is.
        """
        if not self.used_in(expression):
            return expression
        gated = {
            share: ufl.conditional(self._gates[names[0]] > 0, share, stand_in)
            if len(names := self.used_in(share)) == 1
            else stand_in
            for share, stand_in in self._stand_ins.items()
        }
        result = self._released(self._along_tangent(replaced(expression, gated)))
        # With the tangent alone, A B would fall as A and a negative B rise together.
        held, clipped = self._held(expression), self._clipped_symbols(expression)
        for first, second in itertools.permutations(self.used_in(held), 2):
            curvature = self.slope(self.slope(held, first), second)
            if not isinstance(curvature, classes.Zero):
                symbol = self.symbols[first]
                shortfall = ufl.min_value(symbol - clipped[symbol], 0)
                strength = self._ratio(first, second) * self._released(self.clipped(curvature))
                result -= ufl.conditional(ufl.lt(shortfall, 0), strength * shortfall**2, 0)
        return result

    def _along_tangent(self, expression: Any) -> Any:
        clipped = self._clipped_symbols(expression)
        steps = {symbol: self._constant(np.ones(64), self._degree) for symbol in clipped}
        slopes = {symbol: derivative(expression, symbol, step) for symbol, step in steps.items()}
        if not self.used_in(slopes, *extract_type(expression, classes.Condition)):
            return expression
        result = ufl.replace(expression, clipped)
        for symbol, inside in clipped.items():
            tangent = ufl.replace(slopes[symbol], clipped | {steps[symbol]: symbol - inside})
            result += ufl.conditional(ufl.ne(symbol, inside), tangent, 0)
        return result

    def gates(self, net_rates: Mapping[str, Any]) -> dict[Any, Any]:
        """Give the replacements that complete the `extended` rates, from all species' f - μu.

        A species' gate is positive where its own switches slow its gain as it rises. Without
        the replacements, as in a storage, all gates are open.
        """
        found = {}
        for name, rate in net_rates.items() if self.has_switches else ():
            held = self._held(rate)
            by_switches = sum(
                derivative(held, stand_in, self._one) * self.slope(share, name)
                for share, stand_in in self._stand_ins.items()
            )
            found[self._gates[name]] = -self.clipped(self._released(by_switches))
        return found

    def _held(self, expression: Any) -> Any:
        """Fix the switches of an expression, so that derivatives and clipping pass them by."""
        return replaced(expression, self._stand_ins)

    def _released(self, expression: Any) -> Any:
        """Free the switches that `_held` has fixed."""
        return replaced(expression, {symbol: share for share, symbol in self._stand_ins.items()})

    def curvature(self, expression: Any, first: str, second: str) -> Any:
        """Differentiate an expression by two species, with all switches fixed."""
        return self._released(self.slope(self.slope(self._held(expression), first), second))

    def _ratio(self, first: str, second: str) -> Any:
        if (first, second) not in self.ratios:
            self.ratios[first, second] = np.zeros(())
            self._ratio_symbols[first, second] = self._constant(self.ratios[first, second])
        return self._ratio_symbols[first, second]
